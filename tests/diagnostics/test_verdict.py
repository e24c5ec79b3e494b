import numpy as np
import pytest

import testbed
from tests.support import codes, gaussian, phase_error_deg, synthetic

with_and_without_noise = pytest.mark.parametrize("noise_var", [1e-3, None])


def estimate(h, noise_var, estimator="aml"):
    return testbed.estimate(testbed.Soundings(h, np.arange(h.shape[3]), noise_var=noise_var), estimator)


@with_and_without_noise
def test_a_healthy_array_passes_with_the_residual_of_its_noise(noise_var):
    calibration = estimate(synthetic(16, 64, rounds=4, snr_db=30)[0], noise_var)
    assert (calibration.status, calibration.findings, calibration.rounds) == ("pass", (), 4)
    assert calibration.residual_db == pytest.approx(-27, abs=0.5)


@with_and_without_noise
@pytest.mark.parametrize("rounds", [1, 5])
def test_unrelated_directions_fail(noise_var, rounds):
    calibration = estimate(gaussian(np.random.default_rng(0), rounds, 8, 8, 64), noise_var)
    assert calibration.status == "fail"
    assert "not-reciprocal" in codes(calibration.findings)


@with_and_without_noise
@pytest.mark.parametrize("side", ["transmitter", "receiver"])
@pytest.mark.parametrize("dead", [0, 5])
def test_a_dead_antenna_is_named_and_the_rest_calibrated(noise_var, side, dead):
    h, truth = synthetic(8, 64, snr_db=30)
    (h if side == "receiver" else h.transpose(0, 2, 1, 3))[:, dead] = 0.03 * gaussian(np.random.default_rng(1), 8, 64)
    calibration = estimate(h, noise_var)
    assert codes(calibration.findings)[f"dead-{side}"] == (str(dead),)
    assert ("reference-changed" in codes(calibration.findings)) == (dead == 0)
    assert calibration.status == "warn"
    assert np.isnan(calibration.coefficient[dead]).all()
    healthy = np.arange(8) != dead
    assert phase_error_deg(calibration.coefficient[healthy], (truth / truth[calibration.reference])[healthy]) < 2


@with_and_without_noise
@pytest.mark.parametrize("pair", [[2, 7], [0, 3]])
def test_swapped_receive_cables_are_named_and_the_rest_calibrated(pair, noise_var):
    h, truth = synthetic(10, 64, snr_db=30)
    h[:, pair] = h[:, pair[::-1]]
    calibration, healthy = estimate(h, noise_var), ~np.isin(np.arange(10), pair)
    assert (calibration.status, codes(calibration.findings)["swapped-cables"]) == ("warn", tuple(map(str, pair)))
    assert np.isnan(calibration.coefficient[pair]).all()
    assert phase_error_deg(calibration.coefficient[healthy], (truth / truth[calibration.reference])[healthy]) < 2


def test_swapped_cables_in_an_array_too_small_to_do_without_them_fail():
    h, _ = synthetic(4, 64, snr_db=30)
    h[:, [0, 1]] = h[:, [1, 0]]
    calibration = estimate(h, 1e-3)
    assert (calibration.status, {"0", "1"} <= set(codes(calibration.findings)["swapped-cables"])) == ("fail", True)


@pytest.mark.parametrize(("antennas", "within_db"), [(4, 2), (8, 0.7)])
def test_the_held_out_residual_is_that_of_fits_made_without_each_link(antennas, within_db):
    flat = np.exp(2j * np.pi * np.random.default_rng(0).random((antennas, antennas, 200)))
    h = (flat * flat.swapaxes(0, 1) + 0.03 * gaussian(np.random.default_rng(1), *flat.shape))[None]
    residuals = []
    for i, j in zip(*np.triu_indices(antennas, 1), strict=True):
        rest = h.copy()
        rest[0, i, j] = np.nan
        f = estimate(rest, 9e-4, "ml").coefficient
        there, back = f[i] * h[0, i, j], f[j] * h[0, j, i]
        residuals.append(2 * np.sum(abs(there - back) ** 2) / np.sum(abs(there) ** 2 + abs(back) ** 2))
    calibration = estimate(h, 9e-4, "ml")
    assert calibration.held_out_db == pytest.approx(10 * np.log10(np.mean(residuals)), abs=0.3)
    assert calibration.held_out_db > calibration.residual_db + within_db


def test_a_fault_that_the_fit_absorbs_shows_once_its_links_are_held_out():
    h = np.ones((1, 3, 3, 64)) + 1e-3 * gaussian(np.random.default_rng(0), 1, 3, 3, 64)
    h[0, 0, 1] *= np.exp(0.2j)
    calibration = estimate(h, 1e-6, "ml")
    assert calibration.residual_db < -20 < calibration.held_out_db
    assert "not-reciprocal" in codes(calibration.findings)


def test_an_array_in_two_halves_fails():
    half = np.arange(8) < 4
    calibration = estimate(synthetic(8, 64, snr_db=30, link_gain=half[:, None] == half)[0], 1e-3)
    assert (calibration.status, codes(calibration.findings)["disconnected"]) == ("fail", ("4", "5", "6", "7"))


@pytest.mark.parametrize(("snr_db", "status"), [(20, "pass"), (10, "warn"), (0, "fail"), (-30, "fail")])
def test_the_verdict_follows_the_snr(snr_db, status):
    assert estimate(synthetic(8, 64, snr_db=snr_db)[0], 10 ** (-snr_db / 10)).status == status


def test_a_crude_estimator_is_blamed_rather_than_the_radios():
    h, _ = synthetic(8, 64, snr_db=20)
    assert set(codes(estimate(h, 0.01, "argos").findings)) == {"inaccurate"}


@with_and_without_noise
def test_a_fit_that_cannot_be_checked_does_not_pass(noise_var):
    calibration = estimate(gaussian(np.random.default_rng(0), 1, 2, 2, 64), noise_var)
    assert "unverified" in codes(calibration.findings)


def test_phase_jitter_is_in_std_even_when_the_stated_noise_is_tiny():
    h, truth = synthetic(12, 200, rounds=2, snr_db=60)
    h *= np.exp(1j * np.radians(10) * np.random.default_rng(2).standard_normal(h.shape))
    calibration = estimate(h, 1e-6)
    ratio = np.abs(calibration.coefficient - truth)[1:] / calibration.std[1:]
    assert np.sqrt(np.mean(ratio**2)) == pytest.approx(1, abs=0.25)
    assert "not-reciprocal" in codes(calibration.findings)


def test_bluetooth_soundings_that_have_no_calibration_fail(public_data):
    calibration = testbed.estimate(testbed.load_soundings(public_data / "ble-two-way" / "soundings.npz"))
    assert (calibration.status, list(codes(calibration.findings))) == ("fail", ["not-reciprocal"])


@pytest.mark.parametrize("subcarriers", [1, 24])
@pytest.mark.parametrize("still", [True, False])
def test_more_rounds_check_a_star_only_if_its_channel_changes(still, subcarriers):
    h, _ = synthetic(5, subcarriers, rounds=12, snr_db=35, still=still)
    h[:, 1:, 1:] = np.nan
    right, swapped = (
        testbed.estimate(testbed.Soundings(one, np.arange(subcarriers), noise_var=10**-3.5))
        for one in (h, h[:, [0, 2, 1, 3, 4]])
    )
    assert codes(right.findings) == ({"unverified": ("1", "2", "3", "4")} if still else {})
    assert swapped.status != "pass"
