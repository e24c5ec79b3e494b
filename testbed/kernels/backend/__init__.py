"""SIMD types, atomics, the thread pool and compilation: all that uses numba's or llvmlite's internals. Private."""
