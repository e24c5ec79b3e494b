"""The inner loops, compiled by numba. Most use single-precision SIMD, on sixteen subcarriers at a time. Private.

A lane is one of the sixteen values in a SIMD vector, and a tile is sixteen consecutive subcarriers. In shapes, `part`
is the axis of real and imaginary parts, and the last axis of lanes is often left out. Kernels cannot allocate, so the
caller passes in their outputs and their scratch memory (`space`).

Kernels take plain arrays and import nothing else of the package. `tests/kernels` checks each against plain numpy.
"""
