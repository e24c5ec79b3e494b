import numpy as np
import pytest

import testbed
from testbed.calibrate.common_rotation import rotation_between_hz
from testbed.core.links import Links
from tests.support import codes, phase_error_deg, synthetic


def rotating(rotation_hz, steps_s, slot_s, antennas=6, still=True, seed=0):
    """Antenna n sends from n * slot_s on, and again after each of `steps_s` [round, antenna]."""
    sent_s = np.arange(antennas) * slot_s + np.cumsum(steps_s * np.ones(antennas), axis=0)
    time_s = 1.7e9 * (slot_s > 1) + np.repeat(sent_s[:, None], antennas, axis=1)
    h, truth = synthetic(antennas, 8, len(time_s), snr_db=40, still=still, seed=seed)
    h = h * np.exp(2j * np.pi * rotation_hz * (time_s - time_s.min()))[..., None]
    return testbed.Soundings(h, np.arange(8), time_s=time_s, noise_var=1e-4), truth


UNEVEN_S = np.random.default_rng(3).integers(10, 12, (5, 6))


@pytest.mark.parametrize("rotation_hz", [-0.109, 0.004, 0.31, -0.47])
def test_found_beyond_the_rate_of_the_rounds_when_their_steps_are_uneven(rotation_hz):
    soundings, truth = rotating(rotation_hz, UNEVEN_S, 61)
    calibration = testbed.estimate(soundings)
    assert calibration.frequency_offset_hz == pytest.approx(rotation_hz, abs=3e-5)
    assert phase_error_deg(calibration.coefficient, truth) < 2
    assert calibration.status == "pass"


def test_found_in_a_changing_channel_with_its_uncertainty_in_std():
    soundings, truth = rotating(0.2, UNEVEN_S, 61, still=False)
    calibration = testbed.estimate(soundings)
    assert calibration.frequency_offset_hz == pytest.approx(0.2, abs=1e-3)
    assert np.all(np.abs(calibration.coefficient - truth) <= 3 * calibration.std + 1e-12)


@pytest.mark.parametrize("still", [True, False])
def test_none_is_invented(still):
    for seed in range(40):
        soundings, _ = rotating(0, np.full((4, 1), 10e-3), 1e-4, still=still, seed=seed)
        calibration = testbed.estimate(soundings)
        assert (calibration.frequency_offset_hz, calibration.status) == (0, "pass")


def test_even_steps_give_the_slowest_alias_and_warn_only_if_it_matters():
    quick = testbed.estimate(rotating(7.0, np.full((4, 1), 10e-3), 1e-4)[0])
    assert (round(quick.frequency_offset_hz, 1), quick.status) == (7.0, "pass")
    assert "rotation" in codes(testbed.estimate(rotating(-0.109, np.full((4, 1), 10.0), 61)[0]).findings)


def test_rounds_left_empty_are_stepped_over():
    soundings, _ = rotating(-0.109, UNEVEN_S, 61)
    soundings.h[1::2] = np.nan
    calibration = testbed.estimate(soundings)
    assert (round(calibration.frequency_offset_hz, 3), calibration.rounds) == (-0.109, 3)


def test_two_live_rounds_show_it_however_the_oscillators_moved():
    soundings, _ = rotating(7.0, np.full((2, 1), 10e-3), 1e-4)
    turn = np.exp(2j * np.pi * np.random.default_rng(0).random((6, 1)))
    soundings.h[1] *= turn[None] / turn[:, None]
    rounds = [
        Links.from_soundings(testbed.Soundings(soundings.h[[n]], np.arange(8), time_s=soundings.time_s[[n]]))
        for n in (0, 1)
    ]
    assert rotation_between_hz(*rounds) == pytest.approx(7, abs=0.05)
