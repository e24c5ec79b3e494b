"""How kernels are compiled and given memory."""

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
    """Compiled on its first call, and kept on disk. It cannot allocate, and so counts no references to its arrays."""
    # numba names its files by this, and itself notices a change only in the kernel's own file. pip leaves those files
    # behind, so an upgrade would otherwise run the old code of the parts that a kernel takes from other files.
    function.__qualname__ += f"_{_source_digest()[:10]}"
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy", _nrt=False)
    except RuntimeError:  # There is no folder that it may write to.
        return numba.njit(function, nogil=True, error_model="numpy", _nrt=False)


def part(function: Function) -> Function:
    """A piece of a kernel."""
    return numba.njit(
        function, forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )


def tiles_of(count: int) -> int:
    return -(-count // LANES)


def lanes(*shape: int) -> Floats:
    """Unset memory [*shape, lane], with each run of lanes on one cache line."""
    size = math.prod(shape) * LANES
    memory = np.empty(size + _LINE_BYTES // 4, dtype=np.float32)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _LINE_BYTES // memory.itemsize
    return memory[first : first + size].reshape(*shape, LANES)
