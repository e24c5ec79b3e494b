"""The private folder of a run's sockets."""

import errno
import os
import socket
import tempfile
import time
from contextlib import suppress
from pathlib import Path

# A socket's path must fit in about 100 bytes.
_LONGEST_TEMPORARY_FOLDER = 60
# A socket exists for a moment before it listens.
_LEAST_AGE_S = 1.0


def socket_folder() -> "tempfile.TemporaryDirectory[str]":
    """Make a new one, and remove those that this user's killed runs have left beside it."""
    root = tempfile.gettempdir() if len(tempfile.gettempdir().encode()) <= _LONGEST_TEMPORARY_FOLDER else "/tmp"
    for folder in Path(root).glob("testbed-????????"):
        with suppress(OSError):
            if _is_abandoned(folder):
                for path in list(folder.iterdir()):
                    path.unlink()
                folder.rmdir()
    return tempfile.TemporaryDirectory("", "testbed-", root, ignore_cleanup_errors=True)


def _is_abandoned(folder: Path) -> bool:
    """Whether it holds only sockets, and nobody listens on its controller's."""
    if folder.is_symlink() or folder.stat().st_uid != os.getuid() or not all(map(Path.is_socket, folder.iterdir())):
        return False
    controller = folder / "controller"
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        is_old = time.time() > controller.stat().st_mtime + _LEAST_AGE_S
        return is_old and probe.connect_ex(str(controller)) == errno.ECONNREFUSED
