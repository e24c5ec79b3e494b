"""What `testbed verify` measured, and its file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgspec

from testbed.core.arrays import Complex
from testbed.core.errors import InputError
from testbed.core.files import check_version
from testbed.core.finding import Finding, verdict
from testbed.core.npz import read_npz, write_npz

FORMAT_VERSION = 1
# The channels that the precoder is given: the raw uplink; the uplink times the stored coefficients; the same with each
# radio's phase measured again; and the downlink as the users measured it.
CASES = ("uncalibrated", "as_stored", "calibrated", "ideal")
# A coupling matrix adds a case that uses only its diagonal.
CASES_OF_MATRIX = (*CASES[:2], "diagonal", *CASES[2:])


class Beams(msgspec.Struct, frozen=True, kw_only=True):
    """The figures of one case, as `docs/beams.md` defines them. With one user, `null_depth_db` is None."""

    beamforming_gain_db: float
    null_depth_db: float | None
    evm_percent: float
    bit_errors: int
    bits: int
    spectral_efficiency_bps_hz: float


class Figures(msgspec.Struct, frozen=True, kw_only=True):
    format_version: int = FORMAT_VERSION
    precoder: str
    users: tuple[str, ...]
    trials: int
    findings: tuple[Finding, ...]
    cases: dict[str, Beams]


@dataclass(frozen=True)
class Verification:
    """`points` is [case, user, point], some of the equalised symbols."""

    figures: Figures
    points: Complex

    def as_json(self) -> dict[str, Any]:
        figures = msgspec.to_builtins(self.figures)
        del figures["format_version"]
        return {"status": verdict(self.figures.findings), **figures.pop("cases"), **figures}

    def save(self, path: Path) -> None:
        write_npz(path, {"points": self.points, "meta": msgspec.json.encode(self.figures).decode()})

    @classmethod
    def load(cls, path: Path) -> Self:
        arrays = read_npz(path, {"meta", "points"}.intersection)
        try:
            check_version(meta := str(arrays["meta"]), FORMAT_VERSION)
            figures = msgspec.json.decode(meta, type=Figures)
            return cls(figures, arrays["points"].reshape(len(figures.cases), len(figures.users), -1))
        except (KeyError, ValueError, msgspec.DecodeError) as error:
            raise InputError(f"{path} cannot be read as a result of `testbed verify`: {error}. Remove it.") from error
