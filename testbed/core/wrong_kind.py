"""Names a file or folder of the wrong kind for what it is, and says which command takes it."""

import re
import shlex
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from testbed.core.errors import InputError

_HEAD_BYTES = 2**20
# Each kind: what it is, and the remedy. {path} is the file, and {recording} the recording that it is a part of.
_KINDS = {
    "recording": (
        "a recording",
        "`testbed replay {path}` reads it, and `testbed export {path} --soundings S.npz` writes its channels. Its "
        "last calibration is calibration.npz in it, and its lab file is lab.yaml.",
    ),
    "part": ("one file of a recording", "Give its folder to `testbed replay {recording}`, estimate, export or report."),
    "packed recording": ("a zip of a recording", "Unpack it, and give the folder."),
    "shout": ("raw IQ from Shout", "Turn it into soundings with `testbed import shout {path} --out S.npz`."),
    "sounder": ("raw IQ from Sounder", "Turn it into soundings with `testbed import sounder {path} --out S.npz`."),
    "sigmf": (
        "a part of a SigMF recording, which holds raw IQ",
        "Nothing in it says which pilots were sent. Estimate the channels from it, and save them with numpy.savez as "
        "h [round, rx, tx, subcarrier] and frequency_hz for `testbed estimate`.",
    ),
    "iq": (
        "raw IQ samples, to judge by its name",
        "If it is the waveform of a Shout recording, give it to `testbed import shout` as --waveform. Otherwise "
        "estimate the channels from it, and save them as h and frequency_hz for `testbed estimate`.",
    ),
    "calibration": ("a calibration", "`testbed report {path}` shows it; apply, export and compare take it too."),
    "soundings": ("a file of soundings", "Make a calibration of it with `testbed estimate {path} --out C.npz`."),
    "touchstone": ("a Touchstone file", "Make a calibration of it with `testbed estimate {path} --out C.npz`."),
    "uplink": ("a file of uplink channels", "It goes second in `testbed apply C.npz {path} --out D.npz`."),
    "channel": ("a file of paths for the simulator", "Name it in a lab file, as simulation.channel."),
    "lab": ("a lab file", "`testbed run {path}` calibrates that array, and records to a folder."),
    "picture": ("a picture or a page", "Give the data that it was made from."),
}
_BY_ARRAY = {"coefficient": "calibration", "h": "soundings", "uplink": "uplink", "delay_s": "channel", "tau": "channel"}
_RAW_IQ = (".iq", ".cfile", ".cf32", ".fc32", ".sc16", ".cs16")
_OF_RECORDING = re.compile(r"recording(\.copy)?\.json|rounds\.(jsonl|bin)|figures\.bin|.*\.sigmf-\w+")


def is_touchstone(path: Path, head: bytes) -> bool:
    """By its name, or by an option line such as `# GHz S MA R 50` among its first bytes."""
    options = rb"(?im)^[ \t]*#[ \t]*[kmg]?hz[ \t]+[syz][ \t]+(?:ri|ma|db)\b"
    return bool(re.fullmatch(r"(?i)\.s\d+p", path.suffix) or re.search(options, head))


def _has_index(folder: Path) -> bool:
    return (folder / "rounds.jsonl").is_file() or any(folder.glob("parts/*/rounds.jsonl"))


def _recording_around(path: Path) -> Path | None:
    return next(filter(_has_index, path.parents[:3][::-1] if _OF_RECORDING.fullmatch(path.name) else ()), None)


def _of_folder(path: Path) -> str | None:
    if _has_index(path):
        return "recording"
    held = [one for pattern in ("*.hdf5", "*/measurements.hdf5", "*.zip") for one in sorted(path.glob(pattern))[:4]]
    return next((kind for one in held if (kind := kind_of(one)) in ("shout", "sounder")), None)


def _of_zip(path: Path) -> str | None:
    with zipfile.ZipFile(path) as archive:
        names = {PurePosixPath(name).name for name in archive.namelist()}
    if "measurements.hdf5" in names or "rounds.jsonl" in names:
        return "packed recording" if "rounds.jsonl" in names else "shout"
    # A simulated run's truth has coefficients too, and no meta.
    arrays = {name.removesuffix(".npy") for name in names} - ({"coefficient"} if "meta.npy" not in names else set())
    return next((kind for name, kind in _BY_ARRAY.items() if name in arrays), None)


def kind_of(path: Path) -> str | None:
    """The key in `_KINDS` that the content shows, if any."""
    if path.is_dir():
        return _of_folder(path)
    if not path.is_file():
        return None
    if _recording_around(path) is not None:
        return "part"
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if path.suffix.lower().startswith(".sigmf") or (head.lstrip()[:1] == b"{" and b'"core:datatype"' in head):
        return "sigmf"
    if head.startswith(b"PK"):
        return _of_zip(path)
    if head.startswith(b"\x89HDF"):
        is_shout = b"saveiq_w_tx" in head or path.name == "measurements.hdf5"
        return "shout" if is_shout else "sounder" if b"Pilot_Samples" in head or b"FFT_SIZE" in head else None
    if re.match(rb"(?i)\x89PNG|\xff\xd8\xff|%PDF|\s*<(?:!doctype html|html|svg)", head):
        return "picture"
    if path.suffix.lower() in _RAW_IQ:
        return "iq"
    if is_touchstone(path, head):
        return "touchstone"
    return "lab" if re.search(rb"(?m)^radios *:", head) and re.search(rb"(?m)^carrier_hz *:", head) else None


@contextmanager
def naming_wrong_kind(path: Path, *expected: str) -> Iterator[None]:
    """If reading `path` fails because it is of another kind than those `expected`, the error says so instead."""
    try:
        yield
    except InputError as error:
        kind = None
        with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
            kind = kind_of(path)
        if kind is None or kind in expected:
            raise
        what, remedy = _KINDS[kind]
        paths = {"path": shlex.quote(str(path)), "recording": shlex.quote(str(_recording_around(path)))}
        raise InputError(f"{path} is {what}, not {_KINDS[expected[0]][0]}. {remedy.format(**paths)}") from error
