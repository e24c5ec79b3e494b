"""Why an antenna has no coefficient, from what its links show. `docs/findings.md` gives the rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from testbed.core.arrays import Mask, Real, decibels, divide, median, power, some
from testbed.core.finding import FindingKind
from testbed.core.finding_kinds import (
    DEAD_RECEIVER,
    DEAD_TRANSMITTER,
    LOW_SNR,
    NOT_RECIPROCAL,
    SWAPPED_CABLES,
    UNHEARD,
)
from testbed.core.graph import Graph
from testbed.core.links import Links
from testbed.core.solution import Solution
from testbed.diagnostics.capture_checks import Fault

DISCONNECTED = FindingKind(
    "disconnected",
    ("warn", "fail"),
    "Move a radio between the parts, raise the gains, or use a scheme that sounds more links.",
    "fault",
)
# A direction is dead if it is lost in noise while the other direction is _ONE_WAY times stronger. It is also dead if it
# is LEAKAGE times weaker than the other, because it may then be only the leakage of other pilots.
_ONE_WAY, LEAKAGE = 10.0, 2000.0
_CLEAR_SNR, _WEAK = 1.0, 8.0
_MOST_SUSPECTS, _SAMPLED_SUBCARRIERS, _SAMPLED_ROUNDS = 16, 48, 8
_AGREES, _SAME_LEVEL = 0.8, 1.3

# An excess residual of -6 dB is too large to come from another antenna's noise or interference.
GROSS = 10**-0.6

DISTURBED = FindingKind("disturbed", ("warn", "fail"), "Fix the other fault first.")
SPOILED_BY_ANOTHER = "Another of the faults listed also spoils the links of these antennas."


@dataclass(frozen=True)
class Evidence:
    """What the links show, as the input of a diagnosis.

    Attributes:
        snr: [direction, link], as heard at a link's first end and at its second.
        least_snr: The highest SNR estimate that noise alone can give.
        links: The links that were solved, if the scheme measures links.
        found: [link], whether a pilot was found in either direction, however faint.
        swamped: [antenna], whether another radio's fault disturbs its receiver.
        overlapped: [antenna], whether another antenna's fault lands on its pilot.
    """

    graph: Graph
    snr: Real
    least_snr: float
    links: Links | None
    found: Mask
    swamped: Mask
    overlapped: Mask

    def best(self) -> tuple[Real, Real]:
        """Each antenna's best SNR as a receiver, and its best as a transmitter. Both are [antenna]."""
        hears, heard = np.zeros((2, self.graph.antennas))
        ends = np.stack([self.graph.first, self.graph.second])
        np.maximum.at(hears, ends, self.snr)
        np.maximum.at(heard, ends[::-1], self.snr)
        return hears, heard

    def weak(self) -> Mask:
        """[antenna], whether it is 9 dB or more below the median antenna both as a receiver and as a transmitter."""
        hears, heard = self.best()
        return (hears * _WEAK < median(hears)) & (heard * _WEAK < median(heard))


def causes(solution: Solution, evidence: Evidence, lost: Mask, names: Sequence[str]) -> Iterator[Fault]:
    """Assign each antenna in `lost` [antenna] to the first fault that explains why it has no coefficient."""
    lost, graph, snr = lost.copy(), evidence.graph, evidence.snr

    def blame(kind: FindingKind, antennas: Mask, message: str) -> Iterator[Fault]:
        if some(antennas := antennas & lost):
            lost[antennas] = False
            yield Fault(kind, antennas, message)

    (hears, heard), least, swamped = evidence.best(), evidence.least_snr, evidence.swamped
    for kind, works, fails, sign in (
        (DEAD_TRANSMITTER, hears, heard, "hear the others at {} but are not heard"),
        (DEAD_RECEIVER, heard, hears, "are heard at {} but hear nothing"),
    ):
        if not some(lost):
            return
        silent = (fails < np.minimum(least, works / _ONE_WAY)) | ((fails < works / LEAKAGE) & ~swamped.any())
        if (dead := lost & silent & (works > max(min(_ONE_WAY * least, median(works) / 3), least))).any():
            level = f"{decibels(works[dead].min()):.0f} dB"
            yield from blame(kind, dead, f"These antennas {sign.format(level)}.")

    if not some(lost):
        return
    part = graph.components(
        snr.min(axis=0) > np.maximum(_CLEAR_SNR + evidence.least_snr, snr.min(axis=0).max() / LEAKAGE)
    )
    apart = (np.bincount(part)[part] > 1) & ~np.isin(part, part[solution.measurements > 0])
    message = "These antennas hear each other, but no link joins them to the rest in both directions."
    yield from blame(DISCONNECTED, apart & (solution.measurements > 0).any(), message)

    weak = evidence.weak()
    if solution.astray is not None and (astray := lost & (solution.astray > 0)).any():
        if (swapped := swapped_cables(evidence, astray, names)) is not None:
            yield from blame(swapped.kind, swapped.antennas, swapped.evidence)
        level_db = decibels((solution.astray * lost).max())
        message = f"Held out of the fit, the two directions of these antennas' links differ by {level_db:.1f} dB."
        # Another radio's fault seldom spoils just one antenna.
        stands_out = (solution.astray > GROSS) | (np.count_nonzero(astray) == 1)
        certain = ~swamped | (stands_out & ~weak & (hears > 3 * _CLEAR_SNR))
        yield from blame(NOT_RECIPROCAL, astray & certain & ~evidence.overlapped, message)
    yield from blame(DISTURBED, swamped & ~weak, SPOILED_BY_ANOTHER)
    faint = (graph.total(evidence.found, evidence.found) > 0) | (solution.faint is not None and solution.faint)
    if (faint & lost).any():
        best_db = decibels(np.minimum(hears, heard)[faint & lost].max() + 0.01)
        message = f"The links of these antennas reach only {best_db:.0f} dB both ways, too faint to calibrate by."
        yield from blame(LOW_SNR, faint, message)
    message = "These antennas have no link to the rest that is above the noise in both directions."
    yield from blame(UNHEARD, lost, message)


def swapped_cables(evidence: Evidence, suspects: Mask, names: Sequence[str]) -> Fault | None:
    """The pairs among `suspects` [antenna] whose receive cables are exchanged, if any.

    If a and b are swapped, the round trips y_aj y_ja and y_bj y_jb both contain the propagation H_aj H_bj. Their ratio
    is then the same for every third antenna j.
    """
    graph, links, clear = evidence.graph, evidence.links, evidence.snr.min(axis=0) > _CLEAR_SNR / 4
    if links is None or np.count_nonzero(suspects) > _MOST_SUSPECTS:
        return None
    some = links.h[:, :: max(links.h.shape[1] // _SAMPLED_SUBCARRIERS, 1)]
    trips = {}
    for antenna in np.flatnonzero(suspects).tolist():
        own = np.flatnonzero(clear & ((graph.first == antenna) | (graph.second == antenna)))
        trips[antenna] = trip = np.zeros((graph.antennas, min(links.rounds, _SAMPLED_ROUNDS), some.shape[1]), complex)
        there, back = np.nan_to_num(some[links.rows[:, :_SAMPLED_ROUNDS, own]] * links.scale, posinf=0, neginf=0)
        trip[graph.first[own] + graph.second[own] - antenna] = (there * back).swapaxes(0, 1)
    pairs = []
    for a, b in combinations(trips, 2):
        ratio = trips[a] * trips[b].conj()
        third = ratio.any(axis=(1, 2))
        if np.count_nonzero(third & ~suspects) > 1:
            third &= ~suspects
        elif third.any():
            # Among suspects, phases agree by chance too often, so the levels must agree as well.
            levels = power(trips[a][third]).sum(axis=(1, 2)) / power(trips[b][third]).sum(axis=(1, 2))
            if levels.max() > _SAME_LEVEL * np.median(levels) or np.median(levels) > _SAME_LEVEL * levels.min():
                continue
        ratio = ratio[third]
        ratio = divide(ratio, np.abs(ratio) ** 0.75)
        # The mean cosine between the phases that two different third antennas give.
        alone = power(ratio).sum()
        most = np.sum(np.abs(ratio).sum(axis=0) ** 2) - alone
        if most > 1e-6 * alone and power(ratio.sum(axis=0)).sum() - alone > _AGREES * most:
            pairs.append((a, b))
    if not pairs:
        return None
    listed = "; ".join(f"{names[a]} with {names[b]}" for a, b in pairs)
    message = f"The links fit once these receivers change places: {listed}."
    return Fault(SWAPPED_CABLES, np.isin(np.arange(graph.antennas), pairs), message)
