"""Files past the limits are refused from what they declare, by a process with little memory and time."""

import json
import os
import subprocess
import sys
import zipfile
import zlib

import numpy as np

from tests.io.saved import append_npy, append_v7, array_head, element, mark, save, save_v73
from tests.support import ROOT, synthetic

H = synthetic(3, 2)[0]
AXIS = {"frequency_hz": [0.0, 1.0]}
HUGE = (1000, 256, 256, 3300)
CAPPED = """
import json, resource, sys
from pathlib import Path
from testbed import InputError, load_calibration, load_soundings
from testbed.core.verification import Verification
from testbed.io.measurements.uplink_file import load_uplink

resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
loaders = {"calibration": load_calibration, "uplink": load_uplink, "verification": Verification.load}
said = {}
for path in Path(sys.argv[1]).iterdir():
    try:
        said[path.name] = repr(loaders.get(path.stem, load_soundings)(path))
    except InputError as error:
        said[path.name] = str(error)
print(json.dumps(said))
"""


def _declared(shape, dtype="f8"):
    return lambda group, name: mark(group.create_dataset(name, shape[::-1], dtype, chunks=True), "double")


def _swelling_chunk(group, name):
    """Declares 72 KiB, and unpacks to 2 GiB."""
    packer = zlib.compressobj()
    first, again = (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    dataset = mark(group.create_dataset(name, (1024, 3, 3), "f8", chunks=(1024, 3, 3), compression="gzip"), "double")
    dataset.id.write_direct_chunk((0, 0, 0), first + again * 2047 + packer.flush())


def write_cases(folder):
    """What must be said of each file."""
    expected = {}

    def case(name, reason):
        expected[name] = reason
        return folder / name

    for name, variable, shape, descr, reason in (
        ("size.npz", "h", HUGE, "<c16", "limit is 4 GiB"),
        ("bytes.npz", "h", (100, 64, 64, 1024), "|i1", "limit is 4 GiB"),
        ("antennas.npz", "h", (1, 1025, 1025, 1), "<c8", "1,025 antennas, and the limit is 1,024"),
        ("subcarriers.npz", "h", (1, 2, 2, 2**17 + 1), "<c8", "131,073 subcarriers, and the limit is 131,072"),
        ("lying.npz", "h", (50, 64, 64, 1024), "<c16", "size that its header gives"),
        ("uplink.npz", "uplink", (1024, 1024, 3300), "<c8", "limit is 4 GiB"),
        ("calibration.npz", "matrix", (1024, 1024, 3300), "<c8", "limit is 4 GiB"),
        ("verification.npz", "points", (4, 4, 10**9), "<c8", "limit is 4 GiB"),
    ):
        append_npy(save(case(name, reason), "npz", AXIS), variable, shape, descr)
    append_npy(save(case("names.npz", "limit is 1,024"), "npz", AXIS | {"h": H}), "antenna", (10**12,), "<U0")
    append_npy(save(case("unneeded.npz", "3 antennas"), "npz", AXIS | {"h": H}), "iq", HUGE)
    with zipfile.ZipFile(save(case("bzip2.npz", "numpy does not write"), "npz", AXIS), "a", zipfile.ZIP_BZIP2) as file:
        file.writestr("h.npy", b"")

    most = 2**32 - 8
    field_names = element(5, np.int32(16).tobytes()) + element(1, b"h".ljust(16, b"\0") + b"frequency_hz\0\0\0\0")
    in_struct = array_head(b"s", (1, 1), 2) + field_names + np.uint32([14, most - 256]).tobytes()
    for name, body, reason in (
        ("size.mat", array_head(b"h", HUGE), "limit is 4 GiB"),
        ("antennas.mat", array_head(b"h", (2000, 2000)), "2,000 antennas"),
        ("struct.mat", in_struct + array_head(b"", HUGE), "limit is 4 GiB"),
        ("lying.mat", array_head(b"h", (3, 3)) + np.uint32([9, 2**31]).tobytes(), "more than its shape says"),
        ("free-memory.mat", array_head(b"h", (50, 64, 64, 1024)), "free memory"),
    ):
        append_v7(save(case(name, reason), "v7", AXIS), body, most)
    for name, body, reason in (
        ("cells.mat", array_head(b"antenna", (10**9, 1), 1), "limit is 1,024"),
        ("unneeded.mat", array_head(b"iq", HUGE), "3 antennas"),
    ):
        append_v7(save(case(name, reason), "v7", AXIS | {"h": H}), body, most)

    save_v73(case("size-7.3.mat", "limit is 4 GiB"), AXIS | {"h": _declared(HUGE)})
    save_v73(case("chunk-7.3.mat", "not a whole MATLAB file"), AXIS | {"h": _swelling_chunk})
    save_v73(case("unneeded-7.3.mat", "1 round, 3 antennas"), AXIS | {"h": H, "iq": _declared(HUGE)})

    rows = "".join(f"{n % 500},{(n + 1) % 500},{n},{n},1,1\n" for n in range(1000))
    case("dense.csv", "limit is 4 GiB").write_text(f"rx,tx,round,f_hz,re,im\n{rows}")
    case("antennas.csv", "limit is 1,024").write_text("rx,tx,h\n" + "".join(f"0,{n},1j\n" for n in range(1025)))
    case("lines.csv", "10,000,000 lines").write_text("rx,tx,h" + "\n" * (10**7 + 1))
    case("line.csv", "16,384 characters").write_text("rx,tx,h\n" + "," * 10**5)
    with case("size.csv", "512 MiB").open("w") as file:
        file.truncate(2**31)
    os.mkfifo(case("pipe.npz", "Give a file"))
    return expected


def test_files_past_the_limits_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    expected = write_cases(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, tmp_path],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        timeout=120,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert {name: said for name, said in json.loads(done.stdout).items() if expected[name] not in said} == {}
