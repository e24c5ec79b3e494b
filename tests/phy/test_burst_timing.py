import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.phy.burst_timing import SETTLED, margin_samples, measure_timing, timing_burst
from testbed.plan.numerology import nr_numerology
from tests.support import gaussian

BURST = timing_burst(nr_numerology(7.68e6, 30e3, 16))


def heard(delay, time_constant, snr_db=35, offset_hz=0, error=0.4j, seed=0):
    """Four captures, each through three paths of its own."""
    rng, margin = np.random.default_rng(seed), margin_samples(BURST)
    sent = np.pad(BURST, (delay, 1))[: len(BURST) + 1]
    sent = np.pad(sent * (1 - error * np.exp(-np.arange(len(sent)) / time_constant)), (margin + 30, margin))
    sent = sent[: len(BURST) + 2 * margin]
    rotated = sent * np.exp(2j * np.pi * offset_hz / 7.68e6 * np.arange(len(sent)))
    paths = np.exp(2j * np.pi * rng.random((4, 3))) * [1, 0.4, 0.2]
    return [
        np.convolve(rotated, own)[: len(sent)] + 0.1 + gaussian(rng, len(sent)) * 10 ** (-snr_db / 20) for own in paths
    ]


@settings(max_examples=30)
@given(st.integers(1, 300), st.integers(1, 160), st.integers(-200, 200), st.integers(0, 1000))
def test_the_delay_and_the_settling_time_are_found(delay, time_constant, offset_hz, seed):
    timing = measure_timing(BURST, heard(delay, time_constant, offset_hz=offset_hz, seed=seed))
    assert timing.delay_samples == pytest.approx(delay, abs=2)
    expected = max(time_constant * np.log(0.4 / SETTLED) - delay, 0)
    assert timing.settling_samples == pytest.approx(expected, abs=18 + 0.35 * time_constant)


def test_an_amplifier_that_is_too_slow_is_not_called_settled():
    assert measure_timing(BURST, heard(40, 1500)).settling_samples is None


@pytest.mark.parametrize("captures", [[], heard(40, 20, snr_db=-10), [np.zeros(len(heard(1, 1)[0]))]], ids=len)
def test_nothing_is_claimed_of_a_burst_that_is_not_heard_well(captures):
    assert measure_timing(BURST, captures) is None
