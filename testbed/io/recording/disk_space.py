"""How much room a recording's disk has left, in bytes and in files."""

import math
import os
from pathlib import Path
from typing import NamedTuple

from testbed.core.run_config import RunConfig
from testbed.io.recording import layout

# For the plot at the end of a run, and for the files that are written then.
_CLOSING_BYTES, _CLOSING_FILES = 2**20, 16
# Space for the next round, and for the last calibration and the simulator's truth, which are each about as large.
_SPARE_ROUNDS = 4


class Room(NamedTuple):
    """Each is infinite on a file system that does not say."""

    size_bytes: float
    files: float


def free_room(folder: Path) -> Room:
    """Running out of inodes fills a disk as running out of bytes does."""
    disk = os.statvfs(folder)
    return Room(
        disk.f_bavail * disk.f_frsize if disk.f_blocks else math.inf, disk.f_favail if disk.f_files else math.inf
    )


def needed_room(run_config: RunConfig) -> Room:
    """For another round, and for the files that end the run."""
    size_bytes = _SPARE_ROUNDS * sum(layout.capture_bytes(run_config)) + _CLOSING_BYTES
    return Room(size_bytes, _CLOSING_FILES + len(run_config.settings))


def has_room(folder: Path, needed: Room, more_bytes: int = 0) -> bool:
    free = free_room(folder)
    return free.size_bytes > needed.size_bytes + more_bytes and free.files > needed.files


def has_room_if_replaced(folder: Path, run_config: RunConfig) -> bool:
    """Whether a new recording could take any rounds, once the old one in `folder` is gone."""
    size_bytes, files = needed_room(run_config)
    # The new one's manifests, pilots and SigMF files take up to as much again.
    size_bytes, files = 2 * size_bytes, 2 * files + len(run_config.settings)
    old = (path for name in (layout.IQ, layout.RESULTS, layout.PARTS) for path in (folder / name).rglob("*"))
    while not has_room(folder, Room(size_bytes, files)):
        if (path := next(old, None)) is None:
            return False
        size_bytes, files = size_bytes - path.lstat().st_size, files - 1
    return True
