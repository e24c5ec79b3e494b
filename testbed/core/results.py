"""The results of a study: curves to plot, and a paper's claims compared with our measurements."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Curve:
    """A `reference` is a bound or an ideal, and is drawn dashed. `spread` is half the height of a bar about each y."""

    label: str
    x: Sequence[float] | Sequence[str]
    y: Sequence[float]
    reference: bool = False
    spread: Sequence[float] | None = None


@dataclass(frozen=True)
class Panel:
    """Labels carry their units."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_y: bool = False


@dataclass(frozen=True)
class Claim:
    """One claim of a paper. `ours` states what was measured, and `agrees` follows from it by the rule in `criterion`.

    `why` explains a difference, and is shown only where there is one.
    """

    claim: str
    paper: str
    ours: str
    agrees: bool
    criterion: str
    why: str = ""


@dataclass(frozen=True)
class Results:
    panels: Sequence[Panel]
    claims: Sequence[Claim]
