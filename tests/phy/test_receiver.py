import numpy as np
import pytest

from testbed.core.schedule import Numerology
from testbed.phy.channel_estimator import GAIN
from testbed.phy.delay_fit import Comb, DelayFit, find_window
from testbed.phy.receiver import Receiver
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import world_of
from testbed_drivers.sim.config import IMPAIRMENTS_OFF
from tests.support import gaussian


def receive(receiver, round_):
    return receiver.receive(round_.captures, round_.peaks, 0)


def links_and_truth(lab):
    ((run_config, round_),) = captured_rounds(lab, 1)
    received = receive(Receiver(run_config.schedule, run_config.settings), round_)
    links = received.observed
    quiet = lab.model_copy(update={"simulation": lab.simulation.model_copy(update={"snr_db": 200})})
    h, _ = world_of(quiet).sound(received.grid.frequency_hz, 0.0, np.random.default_rng(0))
    graph = links.graph
    level = GAIN * 10 ** (lab.simulation.link_level_dbfs / 20)
    return links, level * np.stack([h[graph.first, graph.second], h[graph.second, graph.first]])[:, None]


@pytest.mark.parametrize("scheme", ["grouped", "round-robin"])
@pytest.mark.parametrize("snr_db", [10, 40])
def test_each_link_is_found_with_the_noise_that_it_states(scheme, snr_db):
    links, truth = links_and_truth(simulated_lab(scheme=scheme, simulation=IMPAIRMENTS_OFF | {"snr_db": snr_db}))
    error = np.abs(links.channel - truth) ** 2
    assert np.mean(error / links.noise_var) == pytest.approx(1, abs=0.3)
    assert 10 * np.log10(error.mean() / np.mean(np.abs(truth) ** 2)) < -snr_db - 12


@pytest.mark.parametrize(
    ("radios", "antennas_each", "timing"),
    [
        (4, 4, {"latency_s": 0}),
        (4, 4, {"latency_s": 30e-6}),
        (4, 4, {"skew_s": 5e-6}),  # more than the 4.2 us between cyclic shifts
        (2, 16, {"skew_s": 3e-6}),
        (8, 1, {"latency_s": 9e-6, "skew_s": 4e-6}),  # combs alone
    ],
)
def test_true_delays_survive_whatever_the_timing(radios, antennas_each, timing):
    links, truth = links_and_truth(simulated_lab(radios, antennas_each, simulation=IMPAIRMENTS_OFF | timing))
    assert np.sum(np.abs(links.channel - truth) ** 2) < 1e-3 * np.sum(np.abs(truth) ** 2)


def test_timing_is_found_again_when_the_pilots_move():
    before, after = (simulated_lab(simulation=IMPAIRMENTS_OFF | {"latency_s": s}) for s in (1e-6, 2.3e-6))
    ((run_config, first),), ((_, second),) = captured_rounds(before, 1), captured_rounds(after, 1)
    receiver = Receiver(run_config.schedule, run_config.settings)
    receive(receiver, first)
    _, truth = links_and_truth(after)
    moved = receive(receiver, second).observed.channel
    assert np.sum(np.abs(moved - truth) ** 2) < 1e-3 * np.sum(np.abs(truth) ** 2)


def test_a_weak_distant_echo_is_kept():
    numerology = Numerology(sample_rate_hz=1.0, fft_size=1024, subcarriers=612, prefix_samples=72)
    comb = Comb(numerology, 1, 1, 0)
    h = np.exp(-2j * np.pi * np.outer([3.4, 61.7], numerology.bins) / 1024).T @ [1, 0.03]
    subcombs = comb.subcombs(h + 0.01 * gaussian(np.random.default_rng(1), 1, 612), np.ones(612))
    found = DelayFit(comb, subcombs, find_window(comb, subcombs)).channels()[0, 0]
    assert np.sqrt(np.mean(np.abs(found - h) ** 2)) < 0.005
