"""Converts another testbed's recording to a soundings file, in a child process."""

from functools import partial
from pathlib import Path

import numpy as np
from msgspec import Struct

from testbed.core.errors import InputError
from testbed.core.finding import Finding, verdict
from testbed.core.wrong_kind import naming_wrong_kind
from testbed.io.contained import ProcessLimits, contained

MOST_MEMORY_BYTES = 3 * 2**30


class Imported(Struct, frozen=True):
    """The numbers of [rounds, rx, tx, subcarriers, directed links], and each radio's carrier offset if any is off."""

    sizes: list[int]
    findings: list[Finding]
    offsets_hz: dict[str, float]


def convert(kind: str, path: Path, waveform: Path | None, out: Path) -> Imported:
    """Write `out`, unless a finding fails."""
    try:
        with naming_wrong_kind(path, kind):
            return contained(partial(_convert, kind, path, waveform, out, MOST_MEMORY_BYTES), Imported, path)
    except MemoryError:
        raise InputError(f"{path} needs more memory than there is. Give a shorter recording.") from None


def _convert(
    kind: str, path: Path, waveform: Path | None, out: Path, memory_bytes: int, limits: ProcessLimits
) -> Imported:
    offsets_hz: dict[str, float] = {}
    # Imported here, because only the child needs them and they take a while to load.
    if kind == "shout":
        from testbed.io.imports.shout import import_shout

        read = partial(import_shout, path, waveform, offsets_hz)
    else:
        from testbed.io.imports.sounder import import_sounder

        read = partial(import_sounder, path)
    limits.memory(memory_bytes)
    limits.time_per_call()
    soundings, findings = read()
    if verdict(findings) != "fail":
        soundings.save(out)
    return Imported([*soundings.h.shape, int(np.isfinite(soundings.h).any(axis=(0, 3)).sum())], findings, offsets_hz)
