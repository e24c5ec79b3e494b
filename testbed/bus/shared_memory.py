"""Shared memory for large arrays between two processes of one host. A message then carries only a block number.

The memory is a header and 1,024 blocks, of 32 KiB each. The header holds the sender's name, a flag that the reader sets
once it has opened the pool, and an in-use flag for each block. The sender sets the in-use flags when it writes an
array, and the reader clears them when that array is garbage collected, so no array is overwritten while it is read.
If the pool is full, or the reader cannot open it, arrays go through the socket instead.
"""

import mmap
import os
import re
import weakref
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

_NAME = "testbed-memory-pool"
_BLOCK_BYTES, _BLOCKS = 2**15, 2**10
# Byte offsets in the header, of the reader's flag and of the first in-use flag.
_OPENED, _FLAGS = 32, 64
_SIZE_BYTES = (1 + _BLOCKS) * _BLOCK_BYTES


def _blocks(size_bytes: int) -> int:
    return -(-size_bytes // _BLOCK_BYTES)


class SharedMemoryPool:
    """The shared memory of one sender, its owner.

    `path` is under /proc, and is valid while the owner's process lives. The memory has no name in any file system, so a
    crash leaves nothing behind.
    """

    def __init__(self, path: str, memory: mmap.mmap) -> None:
        self.path, self._memory = path, memory

    @classmethod
    def new(cls, owner: str) -> Self | None:
        """Create a pool for the sender named `owner`. Return None if the system has no anonymous shared memory."""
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
    def attach(cls, path: str, owner: str) -> Self | None:
        """Open a sender's pool as its reader. Return None unless `path` is a pool that belongs to `owner`."""
        try:
            if not (re.fullmatch(r"/proc/\d+/fd/\d+", path) and _NAME in Path(path).readlink().name):
                return None
            with Path(path).open("r+b") as file:
                memory = mmap.mmap(file.fileno(), _SIZE_BYTES)
        except (OSError, ValueError):
            return None
        if memory[:_OPENED].rstrip(b"\0") != owner.encode():
            return None
        memory[_OPENED] = 1
        return cls(path, memory)

    def put(self, array: NDArray[Any]) -> int | None:
        """Copy `array` into the pool, and return the number of its first block.

        Return None if it must go through the socket: it is smaller than a block, the reader has not yet opened the
        pool, or there is no room.
        """
        if array.nbytes < _BLOCK_BYTES or not self._memory[_OPENED]:
            return None
        # Take the lowest free blocks: they were used most recently, and so are still in the CPU cache.
        count = _blocks(array.nbytes)
        if (at := self._memory.find(bytes(count), _FLAGS, _FLAGS + _BLOCKS)) < 0:
            return None
        self._memory[at : at + count] = b"\1" * count
        start = (1 + at - _FLAGS) * _BLOCK_BYTES
        self._memory[start : start + array.nbytes] = array.data.cast("B")
        return at - _FLAGS

    def free(self, block: int, size_bytes: int) -> None:
        """Clear the in-use flags of the array that begins at `block`."""
        self._memory[_FLAGS + block : _FLAGS + block + _blocks(size_bytes)] = bytes(_blocks(size_bytes))

    def take(self, block: int, dtype: str, count: int) -> NDArray[Any]:
        """Return a view of `count` elements from `block` on. Raise ValueError if they do not all lie in the pool."""
        if not (0 <= block < _BLOCKS and 0 <= count < _SIZE_BYTES):
            raise ValueError("the array lies outside the shared memory")
        array = np.frombuffer(self._memory, dtype, count, (1 + block) * _BLOCK_BYTES)
        weakref.finalize(array, self.free, block, array.nbytes)
        return array
