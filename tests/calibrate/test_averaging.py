import numpy as np
import pytest

import testbed
from testbed.calibrate.averaging import RunningSums
from testbed.calibrate.solver import Solver
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.radio_graph import RadioGraph
from testbed.core.run_config import Method
from tests.support import phase_error_deg, synthetic

RADIOS = RadioGraph(Graph.joining(~np.eye(8, dtype=bool)), np.arange(8))


def add(average, h):
    links = Links.from_soundings(testbed.Soundings(h[None], np.arange(h.shape[2]), noise_var=0.01))
    return Solver(Method(), np.arange(h.shape[2]) * 1.0).solve(average.add(LinkSums.from_links(links)))


def test_it_averages_the_noise_and_keeps_the_newest_phase():
    h, truth = synthetic(8, 300, rounds=30, snr_db=20)
    phasors = np.exp(2j * np.pi * np.random.default_rng(1).random((30, 8, 1)))
    average = RunningSums(8, RADIOS)
    solutions = [add(average, one * phasor[None]) for one, phasor in zip(h, phasors, strict=True)]
    first, last = (phase_error_deg(solutions[n].coefficient, truth * phasors[n] / phasors[n, 0]) for n in (0, -1))
    assert last < first / 3.5
    assert average.rounds == 30
    error = np.abs(np.log(solutions[-1].coefficient / truth / phasors[-1] * phasors[-1, 0]))[1:]
    assert np.sqrt(np.mean((error / solutions[-1].relative_std[1:]) ** 2)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("change", [1.5, np.exp(2j * np.pi * np.linspace(0, 0.3, 300))], ids=["gain", "delay"])
def test_it_starts_again_when_an_antenna_changes(change):
    h, truth = synthetic(8, 300, rounds=9, snr_db=20)
    average = RunningSums(8, RADIOS)
    for one in h[:8]:
        add(average, one)
    h[8, :, 3] *= change
    solution = add(average, h[8])
    assert average.rounds == 1
    assert np.mean(solution.coefficient[3] / truth[3] / change) == pytest.approx(1, abs=0.03)
