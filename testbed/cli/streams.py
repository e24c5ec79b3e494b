"""Standard output and error that outlast their reader, so that a closed pipe or terminal does not end a run."""

import errno
import io
import sys
from typing import Any


class _Outlasting(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            # A result that does not fit on the disk is an error. A log that does not is no reason to stop.
            if error.errno not in (errno.EPIPE, errno.EIO) and self.fileno() == 1:
                raise
            return memoryview(data).nbytes


def outlast_readers() -> None:
    for name in ("stdout", "stderr"):
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper) and stream is getattr(sys, f"__{name}__"):
            raw = io.BufferedWriter(_Outlasting(stream.fileno(), "w", closefd=False))
            # A name may not fit the terminal's encoding.
            setattr(sys, name, io.TextIOWrapper(raw, stream.encoding, "backslashreplace", line_buffering=True))
