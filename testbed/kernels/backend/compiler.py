"""Decorators that compile kernels with numba, and aligned memory for their SIMD vectors."""

import ctypes
import hashlib
import math
from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from testbed.kernels.backend.simd import LANES

Floats = NDArray[np.float32]
Ints = NDArray[np.int32]
Function = TypeVar("Function", bound=Callable[..., Any])

_LINE_BYTES = 64


@cache
def _source_digest() -> str:
    folders = (resources.files("testbed.kernels"), resources.files("testbed.kernels.backend"))
    sources = [pair for folder in folders for pair in sorted((entry.name, entry) for entry in folder.iterdir())]
    return hashlib.sha256(b"".join(entry.read_bytes() for name, entry in sources if name.endswith(".py"))).hexdigest()


def kernel(function: Function) -> Function:
    """Compile a function on its first call, and cache it on disk. It has no reference counting, and cannot allocate."""
    # numba names its cache files by this, and notices only changes in the kernel's own source file. pip leaves the
    # cache behind, so without the digest an upgrade would run old code that a kernel had inlined from other files.
    function.__qualname__ += f"_{_source_digest()[:10]}"
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy", _nrt=False)
    except RuntimeError:  # There is no folder that it may write to.
        return numba.njit(function, nogil=True, error_model="numpy", _nrt=False)


def part(function: Function) -> Function:
    """Compile a function that is inlined into kernels, and cannot be called from Python."""
    return numba.njit(
        function, forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )


def tiles_of(count: int) -> int:
    """Return how many SIMD vectors hold `count` values."""
    return -(-count // LANES)


def lanes(*shape: int) -> Floats:
    """Allocate uninitialised float32 memory [*shape, lane], with each SIMD vector aligned to a cache line."""
    size = math.prod(shape) * LANES
    memory = np.empty(size + _LINE_BYTES // 4, dtype=np.float32)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _LINE_BYTES // memory.itemsize
    return memory[first : first + size].reshape(*shape, LANES)
