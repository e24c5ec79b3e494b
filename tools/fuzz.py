"""Fuzzes our own parsers with atheris. Each must give a value or a `TestbedError`, within 10 s and 2 GB.

Usage: pip install atheris; python tools/fuzz.py [SECONDS [TARGET ...]]

An input that breaks one is written to the current folder. `python tools/fuzz.py FILE TARGET` runs it again.
"""

import copy
import io
import json
import logging
import random
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import atheris
import msgspec
import numpy as np
from scipy.io import savemat

with atheris.instrument_imports(["testbed", "testbed_drivers"], ["testbed.kernels"]):
    from testbed.bus.messages import VERSION, ArraySpec, Header, Published, pack_calibration, unpack_calibration
    from testbed.bus.transport import Reader
    from testbed.config.lab_file import read_lab, template, template_names
    from testbed.core.calibration import Calibration, load_calibration
    from testbed.core.errors import TestbedError
    from testbed.io.measurements.soundings_file import load_soundings
    from testbed.io.recording.reader import RecordingReader
    from testbed.plan.numerology import numerology_of

_KEPT = Path(__file__).parents[1] / "calib_sessions"
_H = np.arange(1, 19).reshape(1, 3, 3, 2) * (1 + 2j)
_SOUNDINGS: dict[str, Any] = {"h": _H, "frequency_hz": [0, 1e3], "noise_var": 0.1, "time_s": np.ones((1, 3, 3))}
_ODD: Any = (None, 0, -1, 1, 2, 10**9, 2**63, 10**30, 0.5, 1e-300, 1e300, -1e300, "", "x", True, [], [0], [[]], {})
_TABLES = (
    b"rx,tx,real,imag,frequency_hz,round,time_s,noise_var\na,b,1.5,2,0,1,0.5,1e-3\nb,a,2,-1,0,1,0.6,1e-3\n",
    b'sep=;\nTitle\nRx;Tx;Freq (MHz);Gain (dB);Phase (deg)\r\n"A";B;-1,5;-20;30\r\nB;A;-1,5;1.234,5;0\r\n',
    b"to\tfrom\th\ttimestamp\n1\t2\t0.5-1.2i\t2025-03-14 09:26:53.589\n2\t1\t(1+1j)\t2025-03-14 09:26:54\n",
)


@dataclass(frozen=True)
class Target:
    seeds: Callable[[], list[bytes]]
    read: Callable[[bytes, Path], object]


def _with_odd_value(value: Any, rng: random.Random) -> Any:
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.1:
        return copy.deepcopy(rng.choice(_ODD))
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[key]
    else:
        value[key] = _with_odd_value(value[key], rng)
    return value


def _mutated(data: bytes, most_bytes: int, seed: int) -> bytes:
    """Mutate an input. Random bytes seldom leave JSON valid, so most mutations of JSON change one value instead."""
    if (rng := random.Random(seed)).random() < 0.7:
        with suppress(ValueError, RecursionError):
            first, end, rest = data.partition(b"\n") if data.startswith(b'{"round"') else (data, b"", b"")
            return json.dumps(_with_odd_value(json.loads(first), rng), separators=(",", ":")).encode() + end + rest
    return atheris.Mutate(data, most_bytes)


def _written(data: bytes, path: Path) -> Path:
    path.write_bytes(data)
    return path


def _saved(save: Callable[[io.BytesIO], object]) -> bytes:
    save(file := io.BytesIO())
    return file.getvalue()


def _lab(data: bytes, folder: Path) -> None:
    with redirect_stderr(io.StringIO()):
        lab = read_lab(_written(data, folder / "lab.yaml")).lab
    lab.check()
    numerology_of(lab)


def _mat_seeds() -> list[bytes]:
    named = _SOUNDINGS | {"antenna": np.array(["a", "b", "c"], dtype=object), "radio": ["r", "r", "s"]}
    return [
        _saved(lambda file: savemat(file, named)),
        _saved(lambda file: savemat(file, {"s": named})),
        _saved(lambda file: savemat(file, named, do_compression=True)),
        _saved(lambda file: savemat(file, {"h": _H[0, :, :, 0], "frequency_hz": 0.0}, format="4")),
    ]


def _kept_arrays(version: int) -> dict[str, Any]:
    with np.load(_KEPT / f"format-{version}" / "calibration.npz") as arrays:
        return dict(arrays)


def _used(calibration: Calibration) -> None:
    with np.errstate(all="ignore"):
        calibration.apply(np.ones(calibration.coefficient.shape), time_s=0.02, settings={"tx_gain_db": 0}, force=True)


def _meta(data: bytes, folder: Path) -> None:
    """Fuzz a calibration's `meta` inside a valid archive, since the zip's checksums would reject any other mutation."""
    arrays: Any = _kept_arrays(2 if b'"user":["' in data else 1) | {"meta": data.decode(errors="replace")}
    np.savez(folder / "calibration.npz", **arrays)
    _used(load_calibration(folder / "calibration.npz"))


def _part_of_recording(name: str) -> Target:
    """Fuzz one file of a recording that has no checksums, since they would reject every mutation."""

    def read(data: bytes, folder: Path) -> None:
        if not (own := folder / "recording").exists():
            shutil.copytree(_KEPT / "format-1", own)
        stored = RecordingReader(_written(data, own / name).parent)
        stored.findings()
        list(stored.rounds())

    return Target(lambda: [(_KEPT / "format-1" / name).read_bytes()], read)


_BODY, _ARRAYS = pack_calibration(0, load_calibration(_KEPT / "format-1" / "calibration.npz"))


def _header() -> list[bytes]:
    specs = tuple(ArraySpec(array.dtype.str, array.shape) for array in _ARRAYS)
    return [msgspec.json.encode(Header(VERSION, "sender", 0, _BODY, specs))]


def _message(data: bytes, _: Path) -> None:
    message = Reader().read([data, *(array.tobytes() for array in _ARRAYS)])
    if message is not None and isinstance(message.body, Published):
        try:
            calibration = unpack_calibration(message.body, message.arrays)
        except ValueError:
            return
        _used(calibration)


def _soundings(name: str) -> Callable[[bytes, Path], object]:
    return lambda data, folder: load_soundings(_written(data, folder / name))


_TARGETS = {
    "lab": Target(lambda: [re.sub(" *#.*", "", template(name)).encode() for name in template_names()], _lab),
    "csv": Target(lambda: list(_TABLES), _soundings("s.csv")),
    "mat": Target(_mat_seeds, _soundings("s.mat")),
    "npz": Target(lambda: [_saved(lambda file: np.savez(file, **_SOUNDINGS))], _soundings("s.npz")),
    "calibration": Target(lambda: [str(_kept_arrays(version)["meta"]).encode() for version in (1, 2)], _meta),
    "manifest": _part_of_recording("recording.json"),
    "index": _part_of_recording("rounds.jsonl"),
    "bus": Target(_header, _message),
}


def _fuzz(name: str, folder: Path, how: str) -> None:
    """`how` is a number of seconds or one input's file. libFuzzer ends the process."""
    target, corpus = _TARGETS[name], folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(target.seeds()):
        _written(seed, corpus / str(number))

    def attempt(data: bytes) -> None:
        with suppress(TestbedError):
            target.read(data, folder)

    logging.disable()
    source = [f"-max_total_time={how}", str(corpus)] if how.isdecimal() else [how]
    limits = ["-timeout=10", "-rss_limit_mb=2048", "-max_len=16384"]
    atheris.Setup(["fuzz", "-seed=1", *limits, f"-artifact_prefix={name}-", *source], attempt, custom_mutator=_mutated)
    atheris.Fuzz()


def main(how: str = "60", *names: str) -> int:
    broken = 0
    for name in names or _TARGETS:
        with tempfile.TemporaryDirectory() as folder:
            line = [sys.executable, __file__, "--child", name, folder, how]
            done = subprocess.run(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace")
        lines = done.stdout.splitlines()
        print(f"{name}:", "\n".join(lines[-25 if done.returncode else -1 :]), flush=True)
        broken += bool(done.returncode)
    return broken


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        _fuzz(sys.argv[2], Path(sys.argv[3]), sys.argv[4])
    sys.exit(main(*sys.argv[1:]))
