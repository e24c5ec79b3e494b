"""Converts another testbed's recording to a soundings file, in a child process."""

from functools import partial
from pathlib import Path

import numpy as np

from testbed.core.errors import InputError
from testbed.core.finding import Finding
from testbed.io.contained import ProcessLimits, contained

MOST_MEMORY_BYTES = 3 * 2**30


def convert(kind: str, path: Path, waveform: Path | None, out: Path) -> tuple[list[int], list[Finding]]:
    """Write `out`, and return the numbers of [rounds, rx, tx, subcarriers, directed links] and the findings."""
    try:
        return contained(
            partial(_convert, kind, path, waveform, out, MOST_MEMORY_BYTES), tuple[list[int], list[Finding]], path
        )
    except MemoryError:
        raise InputError(f"{path} needs more memory than there is. Give a shorter recording.") from None


def _convert(
    kind: str, path: Path, waveform: Path | None, out: Path, memory_bytes: int, limits: ProcessLimits
) -> tuple[list[int], list[Finding]]:
    # Imported here, because only the child needs them and they take a while to load.
    if kind == "shout":
        from testbed.io.imports.shout import import_shout

        read = partial(import_shout, path, waveform)
    else:
        from testbed.io.imports.sounder import import_sounder

        read = partial(import_sounder, path)
    limits.memory(memory_bytes)
    limits.time_per_call()
    soundings, findings = read()
    soundings.save(out)
    return [*soundings.h.shape, int(np.isfinite(soundings.h).any(axis=(0, 3)).sum())], findings
