"""Memory that two processes of one host share, so that a large array crosses the bus as its place there.

The first page has the owner's name, a flag that the reader has found it, and a flag for each block that is in use. The
owner sets those, and the reader clears them when it lets go of the array. So nothing is overwritten while it is read,
and with a reader that is behind, or cannot open the shelf, arrays go through the socket as usual.
"""

import mmap
import os
import re
import weakref
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

_NAME = "testbed-shelf"
_BLOCK_BYTES, _BLOCKS = 2**15, 2**10
_FOUND, _FLAGS = 32, 64
_SIZE_BYTES = (1 + _BLOCKS) * _BLOCK_BYTES


def _blocks(size_bytes: int) -> int:
    return -(-size_bytes // _BLOCK_BYTES)


class SharedMemoryPool:
    """`path` opens it for as long as its owner lives. It has no other name, so no crash leaves it behind."""

    def __init__(self, path: str, memory: mmap.mmap) -> None:
        self.path, self._memory = path, memory

    @classmethod
    def new(cls, owner: str) -> Self | None:
        """None where the system has no such memory."""
        try:
            descriptor = os.memfd_create(_NAME)
            os.ftruncate(descriptor, _SIZE_BYTES)
            memory_pool = cls(f"/proc/{os.getpid()}/fd/{descriptor}", mmap.mmap(descriptor, _SIZE_BYTES))
        except (AttributeError, OSError):
            return None
        weakref.finalize(memory_pool, os.close, descriptor)
        memory_pool._memory[: len(owner)] = owner.encode()
        return memory_pool

    @classmethod
    def found(cls, path: str, owner: str) -> Self | None:
        """None unless `path` is a shelf of that owner."""
        try:
            if not (re.fullmatch(r"/proc/\d+/fd/\d+", path) and _NAME in Path(path).readlink().name):
                return None
            with Path(path).open("r+b") as file:
                memory = mmap.mmap(file.fileno(), _SIZE_BYTES)
        except (OSError, ValueError):
            return None
        if memory[:_FOUND].rstrip(b"\0") != owner.encode():
            return None
        memory[_FOUND] = 1
        return cls(path, memory)

    def put(self, array: NDArray[Any]) -> int | None:
        """The first block of its copy; None if it is to go through the socket."""
        if array.nbytes < _BLOCK_BYTES or not self._memory[_FOUND]:
            return None
        # The lowest that are free were used last, and so are still in the cache.
        count = _blocks(array.nbytes)
        if (at := self._memory.find(bytes(count), _FLAGS, _FLAGS + _BLOCKS)) < 0:
            return None
        self._memory[at : at + count] = b"\1" * count
        start = (1 + at - _FLAGS) * _BLOCK_BYTES
        self._memory[start : start + array.nbytes] = array.data.cast("B")
        return at - _FLAGS

    def free(self, block: int, size_bytes: int) -> None:
        self._memory[_FLAGS + block : _FLAGS + block + _blocks(size_bytes)] = bytes(_blocks(size_bytes))

    def take(self, block: int, dtype: str, count: int) -> NDArray[Any]:
        """Uncopied. Raises ValueError if that is not all on the shelf."""
        if not (0 <= block < _BLOCKS and 0 <= count < _SIZE_BYTES):
            raise ValueError("not on the shelf")
        array = np.frombuffer(self._memory, dtype, count, (1 + block) * _BLOCK_BYTES)
        weakref.finalize(array, self.free, block, array.nbytes)
        return array
