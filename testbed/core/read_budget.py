"""Limits on the memory that reading a file may take. Readers check its declared sizes before they allocate."""

import math
from collections.abc import Sequence
from pathlib import Path

from testbed.core.errors import InputError

MOST_ANTENNAS = 1024
MOST_SUBCARRIERS = 2**17
MOST_UNPACKED_BYTES = 4 * 2**30
NAME_LISTS = ("antenna", "radio", "user")
_MOST_NAME_LETTERS = 1024
_MOST_TEXT_BYTES = 2**26
# Integers are converted to these sizes once loaded, so a file of bytes costs many times its size.
_COMPLEX_BYTES, _REAL_BYTES = 16, 8


class ReadBudget:
    """The budget of one file, shared by all its arrays."""

    def __init__(self, path: Path) -> None:
        self.path, self.spent_bytes = path, 0

    def count(self, things: str, count: int, where: str) -> None:
        most = MOST_SUBCARRIERS if things == "subcarriers" else MOST_ANTENNAS
        if count > most:
            raise InputError(
                f"{self.path}: {where} has {count:,} {things}, and the limit is {most:,}. "
                "Check that it is what its name says, or keep fewer."
            )

    def admit(self, name: str, shape: Sequence[int], kind: str, item_bytes: int) -> None:
        """Charge an array to the budget, and raise InputError if it is too large. `kind` is numpy's `dtype.kind`."""
        if min(shape, default=0) < 0:
            raise ValueError(f"{name} has a negative length")
        size = math.prod(shape)
        if name == "frequency_hz":
            self.count("subcarriers", size, name)
        elif name in NAME_LISTS:
            self.count("names", size, name)
        elif name == "h" and len(shape) > 1:
            # The second axis is rx or tx in every layout. A wrong layout gets its own error later.
            self.count("antennas", shape[1] if shape[1] in (shape[0], *shape[2:3]) else 0, name)
            self.count("subcarriers", math.prod(shape[3:4]), name)
        elif name in ("uplink", "coefficient") and len(shape) > 1:
            self.count("antennas", shape[0], name)
            self.count("users", shape[1] if len(shape) > 2 else 0, name)
            self.count("subcarriers", shape[-1], name)
        if kind in "SU":
            if item_bytes > (4 * _MOST_NAME_LETTERS if name in NAME_LISTS else _MOST_TEXT_BYTES):
                raise InputError(f"{self.path}: {name} holds a text that is far too long. Shorten it, or leave it out.")
            item_bytes = max(item_bytes, 1)
        elif kind != "c":
            item_bytes = max(item_bytes, _COMPLEX_BYTES if name in ("h", "uplink") else _REAL_BYTES)
        self.spent_bytes += size * item_bytes
        if self.spent_bytes > MOST_UNPACKED_BYTES:
            raise InputError(
                f"{self.path}: With {name} of shape {tuple(shape)} it unpacks to {self.spent_bytes / 2**30:,.2f} GiB, "
                f"and the limit is {MOST_UNPACKED_BYTES // 2**30} GiB. Keep fewer rounds or subcarriers."
            )
