"""The compiled inner loops, in single precision, sixteen subcarriers at a time. Private.

They know arrays and nothing of the rest of the package. `tests/kernels` holds each to a plain numpy version.
"""
