"""Links that leak, disagree or hold only noise spoil neither the coefficients nor their error bars."""

import numpy as np
import pytest

import testbed
from testbed.calibrate.drift import within_round_rad
from testbed.calibrate.outliers import OutlierRejector
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.run_config import Method
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from tests.support import codes, gaussian, phase_error_deg, synthetic


def leaking(radios, each, leak_db, seed=0, stated=True):
    """Links inside a radio are 20 dB stronger than the others, and have leakage `leak_db` over their coupling."""
    radio = np.repeat(np.arange(radios), each)
    inside = radio[:, None] == radio
    h, truth = synthetic(len(radio), 32, snr_db=40, seed=seed, link_gain=np.where(inside, 10, 1))
    leak = np.exp(2j * np.pi * np.random.default_rng(seed).random(inside.shape)) * 10 ** (1 + leak_db / 20)
    h = h + (leak * inside)[:, :, None]
    return testbed.Soundings(h, np.arange(32), noise_var=1e-4 if stated else None, radio=radio), truth


def error_over_std(calibration, truth):
    return np.sqrt(np.mean(abs(calibration.coefficient - truth)[1:] ** 2 / calibration.std[1:] ** 2))


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(("radios", "each"), [(4, 2), (2, 2), (2, 4), (3, 4)])
def test_leakage_is_named_and_left_out(radios, each, stated):
    for seed in range(3):
        soundings, truth = leaking(radios, each, -10, seed, stated)
        calibration = testbed.estimate(soundings)
        assert codes(calibration.findings) == {"board-leakage": calibration.antenna}
        assert phase_error_deg(calibration.coefficient, truth) < 1
        assert 0.7 < error_over_std(calibration, truth) < 1.4


@pytest.mark.parametrize("leak_db", [-30, -200])
def test_slight_leakage_gives_no_finding_and_no_error(leak_db):
    soundings, truth = leaking(4, 2, leak_db)
    calibration = testbed.estimate(soundings)
    assert calibration.status == "pass"
    assert 0.7 < error_over_std(calibration, truth) < 1.4


def test_an_antenna_that_is_not_reciprocal_is_not_called_leakage():
    soundings, _ = leaking(4, 2, -200)
    soundings.h[0, 3] *= np.exp(2j * np.pi * np.random.default_rng(1).random((8, 1)))
    assert codes(testbed.estimate(soundings).findings) == {"not-reciprocal": ("3",)}


def test_leakage_is_followed_as_it_comes_and_goes():
    rejector = OutlierRejector(Method(), np.arange(32.0), np.repeat(np.arange(2), 4))
    for leak_db, shed in ((-200, 0), (-10, 12), (-10, 12), (-200, 0)):
        solution = rejector.solve(LinkSums.from_links(Links.from_soundings(leaking(2, 4, leak_db)[0])))
        assert np.count_nonzero(~solution.heard) == shed


def test_a_shed_link_is_no_evidence_of_drift():
    gain = np.ones((8, 8))
    gain[2, 5] = gain[5, 2] = 10
    h, _ = synthetic(8, 32, snr_db=40, link_gain=gain)
    h[0, 2, 5] *= np.exp(0.5j)
    time_s = np.broadcast_to(1e-4 * np.arange(8), (1, 8, 8))
    links = Links.from_soundings(testbed.Soundings(h, np.arange(32), time_s=time_s, noise_var=1e-4))
    solution = OutlierRejector(Method(), np.arange(32.0)).solve(LinkSums.from_links(links))
    assert np.degrees(within_round_rad(links, solution.misfit, np.zeros(8), np.arange(8) // 2, 0)).max() < 0.2
    assert solution.phase_error_deg.max() < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_two_links_that_contradict_each_other_check_nothing(seed):
    half = np.arange(10) < 5
    gain = 1.0 * (half[:, None] == half)
    gain[0, 5] = gain[5, 0] = 0.3
    gain[4, 9] = gain[9, 4] = 1
    h, truth = synthetic(10, 32, snr_db=40, seed=seed, link_gain=gain)
    h[0, 4, 9] *= np.exp(1j)
    calibration = testbed.estimate(testbed.Soundings(h, np.arange(32), noise_var=1e-4))
    assert calibration.status != "pass" or phase_error_deg(calibration.coefficient, truth) < 2


@pytest.mark.parametrize("understated", [1.0, 1.6, 3.0, 8.0])
def test_links_of_pure_noise_harm_nothing(understated):
    gain = np.zeros((6, 6))
    gain[0] = gain[:, 0] = 1
    h, truth = synthetic(6, 400, snr_db=40, link_gain=gain)
    h[0, 1, 2:] += gaussian(np.random.default_rng(1), 4, 400) * np.sqrt(1e-4 * (understated - 1))
    h[0, 2:, 1] += gaussian(np.random.default_rng(2), 4, 400) * np.sqrt(1e-4 * (understated - 1))
    calibration = testbed.estimate(testbed.Soundings(h, np.arange(400), noise_var=1e-4))
    assert set(codes(calibration.findings)) == {"unverified"}
    assert phase_error_deg(calibration.coefficient, truth) < 1.5


@pytest.mark.parametrize("seed", [14, 15])
def test_pilots_that_determine_nothing_still_give_a_verdict(seed):
    simulation = {"seed": seed, "converter_bits": 4, "gain_spread_db": 6, "frequency_offset_hz": 1000}
    ofdm = {"subcarrier_spacing_hz": 30e3, "resource_blocks": 4}
    keys = {"scheme": "avalanche", "full_every": 3, "average_rounds": 1, "sample_rate_hz": 7.68e6}
    lab = simulated_lab(4, 2, ofdm=ofdm, simulation=simulation, **keys)
    assert "pass" not in {calibration.status for calibration in calibrations(lab, 12)}
