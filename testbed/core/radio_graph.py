"""Estimates one phase for each radio from the links between their antennas."""

import numpy as np

from testbed.core.arrays import Complex, Index, Real
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.kernels import averaging


class RadioGraph:
    """The graph of radios, in which all the links between two radios form one edge. `radio` is [antenna]."""

    def __init__(self, graph: Graph, radio: Index) -> None:
        self.radio, count = radio, int(radio.max()) + 1
        self._ends = graph.first, graph.second
        pair = radio[graph.first] * count + radio[graph.second]
        between, self._pair = radio[graph.first] != radio[graph.second], np.full(len(pair), -1)
        pairs, self._pair[between] = np.unique(pair[between], return_inverse=True)
        self.graph = Graph(count, *np.divmod(pairs, count))

    def phasors(self, change: Complex) -> Complex:
        """Fit unit phasors [radio] to `change` [link], whose phase is its first end's minus its second's.

        The magnitude of `change` is its weight, and grows as the SNR squared. Fitting phasors instead of angles avoids
        phase wrapping.
        """
        phasor = np.empty(self.graph.antennas, dtype=np.complex128)
        averaging.radio_phases(
            *self._ends, self.radio, change, np.zeros((len(phasor),) * 2, dtype=np.complex128), phasor
        )
        return phasor

    def phase_variance(self, sums: LinkSums, reference: int) -> Real:
        """[radio], the variance of its phase across the band, relative to the reference antenna's radio.

        It is the diagonal of L^-1. L is the Laplacian of the radios' graph without the reference's row and column, and
        an edge's weight is the summed precision (1 / phase variance) of its links.
        """
        precision = np.zeros((len(self.graph.first), 1))
        averaging.pool_precision(self._pair, sums.totals, sums.noise_span, precision)
        return self.graph.pattern.variance(precision, self.radio.item(reference))[:, 0]


def sensitivity_s(graph: Graph, precision: Real, middle_s: Real, radio: Index, reference: int) -> Real:
    """[antenna, radio]: if a radio's coefficients rotate at w rad/s, an antenna's phase is off by w times this.

    `precision` [link] is the weight of each link in the fit. `middle_s` [link] is the time halfway between its two
    directions, counted from the moment that the estimate describes. `radio` is [antenna].
    """
    pull, push = np.zeros((graph.antennas, radio.max() + 1)), precision * middle_s
    for end, sign in ((graph.first, 1), (graph.second, -1)):
        np.add.at(pull, (end, radio[graph.first]), sign * push)
        np.add.at(pull, (end, radio[graph.second]), -sign * push)
    return graph.pattern.solve(precision, pull, reference)
