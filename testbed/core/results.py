"""What a study found: curves to draw, and a paper's claims beside ours."""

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
    """`ours` is made from what was measured. `agrees` follows from it by the rule in `criterion`.

    `why` says what lies behind a difference, and is shown only where there is one.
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
