"""Both importers refuse hostile files, in a process with little memory and time."""

import json
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from tests.io.traces import write_trace
from tests.support import ROOT, gaussian


def hostile_files(folder):
    """{path: (format, reason)}, for both importers."""
    write_trace(genuine := folder / "genuine.hdf5", antennas=2, frames=2)
    shape, cases = (2, 1, 2, 2, 1040), {}
    link = "saveiq_w_tx/1/a/0/0/b"

    def case(kind, reason, **attributes):
        cases[path := folder / f"{len(cases)}.hdf5"] = kind, reason
        file = h5py.File(path, "w")
        if kind == "sounder":
            with h5py.File(genuine) as source:
                file.create_group("Data").attrs.update({**source["Data"].attrs, **attributes})
            return file, "Data/Pilot_Samples"
        file.create_group(link)["rxtime"] = [b"2024-01-01 00:00:00"]
        file["saveiq_w_tx/1"].attrs.update({"rxfreq": 1e9, "rxrate": 1e6, "txfile": "sent.iq"} | attributes)
        return file, f"{link}/rxsamples"

    def declared(kind, reason, shape, attributes=(), **options):
        file, name = case(kind, reason, **dict(attributes))
        with file:
            file.create_dataset(name, shape, ">i2" if kind == "sounder" else "c8", **options)

    for kind, dtype, size in (("sounder", ">i2", shape), ("shout", "c8", (1, 4160))):
        virtual = h5py.VirtualLayout(size, dtype)
        virtual[:] = h5py.VirtualSource(genuine, "Data/Pilot_Samples", size)
        for way in (h5py.ExternalLink(genuine, "Data/Pilot_Samples"), h5py.SoftLink("/elsewhere"), virtual):
            file, name = case(kind, "never followed")
            with file:
                file.create_virtual_dataset(name, way) if way is virtual else file.__setitem__(name, way)
        declared(kind, "never followed", size, external=[(str(genuine), 0, h5py.h5f.UNLIMITED)])
        declared(kind, "another method", size, compression="lzf")
        file, name = case(kind, "more than it declares")
        with file:
            bomb = file.create_dataset(name, size, dtype, chunks=size, compression="gzip")
            packer = zlib.compressobj()
            start, more = (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
            bomb.id.write_direct_chunk((0,) * len(size), start + more * 4096)

    slot = (1, 1, 1, 1, 1040)
    declared("sounder", "nothing was recorded", (2**40, *shape[1:]), chunks=slot)
    declared("sounder", "nothing was recorded", (2**40, *shape[1:]))
    declared("sounder", "antennas, and the limit is 512", (9, 1, 10**5, 10**5, 1040), {"ANT_TOTAL": 10**5}, chunks=slot)
    declared("sounder", "limits are 8 to 16384", (*shape[:4], 2**31), {"SLOT_SAMP_LEN": 2**30}, chunks=slot)
    declared("sounder", "limits are 8 to 4096", shape, {"FFT_SIZE": 2**20})
    declared("sounder", "chunks in a row", shape, chunks=(1,) * 5)
    declared("sounder", "bytes in a chunk", (10**5, *shape[1:]), chunks=(10**5, *shape[1:]))
    wide = {"ANT_TOTAL": 512, "BS_FRAME_LEN": 512, "FFT_SIZE": 304, "OFDM_PILOT": np.eye(608)[0]}
    declared("sounder", "channel values in a frame", (9, 1, 512, 512, 1040), wide, chunks=slot)
    declared("shout", "samples in a capture", (1, 2**40))
    declared("shout", "more captures", (2**40, 8))
    declared("shout", "bytes of samples", (2**10, 2**22))
    (folder / "sent.iq").write_bytes(gaussian(np.random.default_rng(0), 64).astype("<c8").tobytes())
    declared("shout", "period of its waveform", (1, 64), {"txrate": 1.0})
    with (folder / "long.iq").open("wb") as file:
        file.truncate(2**33)
    declared("shout", "samples in its waveform", (1, 64), {"txfile": "long.iq"})
    file, _ = case("shout", "more groups")
    with file:
        loop = file["saveiq_w_tx"].create_group("2")
        for index in range(100):
            loop[str(index)] = loop
    file, name = case("shout", "radios, and the limit is 256")
    with file:
        file[name] = np.ones((1, 64), "c8")
        for index in range(256):
            file[f"{link}{index}"] = file[link]

    for kind, method, reason in (
        ("shout", zipfile.ZIP_DEFLATED, "unpacks to"),
        ("sounder", zipfile.ZIP_BZIP2, "method"),
    ):
        cases[path := folder / f"{kind}.zip"] = kind, reason
        with zipfile.ZipFile(path, "w", method) as archive:
            archive.writestr("measurements.hdf5" if kind == "shout" else "trace.hdf5", bytes(1000))
            archive.filelist[0].file_size = 2**31  # It is refused unread, so the claim will do.

    # The library never gets past an entry of no size in its heap of strings.
    before, mark, heap = genuine.read_bytes().partition(b"GCOL")
    cases[path := folder / "endless.hdf5"] = "sounder", "is damaged"
    path.write_bytes(before + mark + heap[:12] + bytes(16) + heap[28:])
    return cases


CAPPED = """
import json, resource, sys
from pathlib import Path
import testbed.io.contained, testbed.io.imports.convert
from testbed.core.errors import InputError
from testbed.commands.files import import_recording

testbed.io.contained.STUCK_CPU_S = 0.5
testbed.io.imports.convert.MOST_MEMORY_BYTES = 2**27
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 4,) * 2)
for path, kind in json.load(sys.stdin).items():
    try:
        import_recording(kind, Path(path), None, Path(path + ".npz"), False)
        print(json.dumps("imported"))
    except InputError as error:
        print(json.dumps(str(error)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.thorough
def test_both_importers_refuse_hostile_files_within_128_mib_and_a_few_seconds(tmp_path):
    cases = hostile_files(tmp_path)
    orders = json.dumps({str(path): kind for path, (kind, _) in cases.items()})
    done = subprocess.run([sys.executable, "-c", CAPPED], input=orders, capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stderr) == (0, "")
    for (path, (_, reason)), line in zip(cases.items(), done.stdout.splitlines(), strict=True):
        assert reason in line
        assert str(path) in line
