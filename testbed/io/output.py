"""The folder that a command writes its results to."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from testbed.core.errors import InputError

CALIBRATION, PLOT, TRUTH, REPORT = "calibration.npz", "calibration.png", "truth.npz", "report.html"
_LONGEST_STEM = 50


@contextmanager
def claimed(out: Path | None, name: str, force: bool) -> Iterator[Path]:
    """Lock and yield the output folder: `out`, or else a new one named from `name` and the time.

    A folder that was created here is removed again if nothing is written to it.
    """
    folder, is_new = (_fresh(name), True) if out is None else (out, not out.exists())
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the output is a folder. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _lock(descriptor, folder)
        if not force and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Choose another --out, or overwrite it with --force.")
        try:
            yield folder
        finally:
            if is_new:
                with suppress(OSError):
                    folder.rmdir()
    finally:
        os.close(descriptor)


def _lock(descriptor: int, folder: Path) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"Another command is writing to {folder}. Stop it, or choose another --out.") from None
    except OSError:  # Some network file systems have no locks.
        pass


def _fresh(name: str) -> Path:
    stem = f"{name[:_LONGEST_STEM]}-{datetime.now():%Y%m%d-%H%M%S}"
    Path("calib_sessions").mkdir(exist_ok=True)
    for number in count(1):
        with suppress(FileExistsError):
            (folder := Path("calib_sessions", stem if number == 1 else f"{stem}-{number}")).mkdir()
            break
    return folder


def verifications(folder: Path) -> list[Path]:
    """The files that `testbed verify` wrote beside the folder's calibration, oldest first."""
    return sorted(folder.glob("verification-[0-9][0-9][0-9][0-9].npz"))


def next_verification(calibration: Path) -> Path | None:
    """The path for the next result of `testbed verify`, or None unless `calibration` is named calibration.npz."""
    if calibration.name != CALIBRATION:
        return None
    last = max((int(path.stem[-4:]) for path in verifications(calibration.parent)), default=0)
    return calibration.with_name(f"verification-{last + 1:04d}.npz")


def clear_results(folder: Path) -> None:
    for path in (*(folder / name for name in (CALIBRATION, PLOT, TRUTH, REPORT)), *verifications(folder)):
        path.unlink(missing_ok=True)
