import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.core.delay import strongest_delay_s
from testbed.core.run_config import LINK_ESTIMATORS
from testbed.experiments.efficiency import smoothing
from tests.support import gaussian, phase_error_deg, synthetic

BAND_HZ = (np.arange(200) - 100) * 100e3
GAPPED_HZ = np.random.default_rng(0).permutation(BAND_HZ[(np.abs(BAND_HZ) > 1.5e6) & (np.abs(BAND_HZ - 5e6) > 1e6)])
DELAYS_NS = np.array([0, 12, -30, 400, -950, 3.3])


def delayed(frequency_hz, snr_db, seed=0, jitter_deg=0):
    """Six antennas whose coefficients are a gain, a phase and a delay. Jitter turns a direction's whole band."""
    rng = np.random.default_rng(seed)
    truth = np.exp(0.1j * 60 * rng.random((6, 1)) - 2e-9j * np.pi * np.outer(DELAYS_NS, frequency_hz))
    air = gaussian(rng, 6, 6, len(frequency_hz))
    h = (
        (air + air.transpose(1, 0, 2))
        / np.sqrt(2)
        * truth[None]
        * np.exp(1j * np.radians(jitter_deg) * rng.standard_normal((6, 6, 1)))
    )
    h += gaussian(rng, *h.shape) * 10 ** (-snr_db / 20)
    return testbed.Soundings(h[None], frequency_hz, noise_var=10 ** (-snr_db / 10)), truth / truth[0]


@pytest.mark.parametrize(("snr_db", "ripple_deg", "most_deg"), [(20, 0, 0.3), (-3, 0, 6), (30, 3, 0.4)])
def test_eight_and_eight(snr_db, ripple_deg, most_deg):
    assert smoothing("auto", snr_db, ripple_deg, 12)[0] <= most_deg


@pytest.mark.parametrize(("smooth", "snr_db", "ripple_deg"), [("auto", 20, 0), ("auto", 20, 1), ("vieira", 30, 3)])
def test_std_holds_the_noise_and_the_bias(smooth, snr_db, ripple_deg):
    assert 0.85 <= smoothing(smooth, snr_db, ripple_deg, 12)[2] <= 1.15


@pytest.mark.parametrize("frequency_hz", [BAND_HZ, GAPPED_HZ], ids=["whole", "gapped-and-unsorted"])
@pytest.mark.parametrize("smooth", ["auto", "vieira"])
def test_delays_are_found_and_reported(frequency_hz, smooth):
    soundings, truth = delayed(frequency_hz, 15)
    calibration = testbed.estimate(soundings, smooth=smooth)
    assert (calibration.status, calibration.smooth) == ("pass", smooth)
    assert calibration.delay_ns == pytest.approx(DELAYS_NS, abs=1)
    assert phase_error_deg(calibration.coefficient, truth) < 0.8


@pytest.mark.parametrize("estimator", LINK_ESTIMATORS)
def test_every_estimator_gains_from_it(estimator):
    soundings, truth = delayed(BAND_HZ, 25)
    alone, pooled = (testbed.estimate(soundings, estimator, smooth).coefficient for smooth in ("none", "auto"))
    assert phase_error_deg(pooled, truth) < phase_error_deg(alone, truth) / 4


@pytest.mark.parametrize(("subcarriers", "snr_db"), [(1, 30), (2, 30), (5, 30), (200, 30), (200, 3), (200, -2)])
def test_coefficients_that_are_not_smooth_are_left_alone(subcarriers, snr_db):
    h, _ = synthetic(8, subcarriers, snr_db=snr_db)
    soundings = testbed.Soundings(h, np.arange(subcarriers), noise_var=10 ** (-snr_db / 10))
    alone, pooled = (testbed.estimate(soundings, smooth=smooth) for smooth in ("none", "auto"))
    assert np.array_equal(pooled.coefficient, alone.coefficient)
    assert subcarriers < 3 or testbed.estimate(soundings, smooth="vieira").status == "fail"


@pytest.mark.parametrize("smooth", ["none", "auto"])
@pytest.mark.parametrize("jitter_deg", [1, 5])
def test_jitter_common_to_the_band_does_not_seem_to_average_away(smooth, jitter_deg):
    ratios = []
    for seed in range(20):
        soundings, truth = delayed(BAND_HZ, 30, seed, jitter_deg)
        calibration = testbed.estimate(soundings, smooth=smooth)
        ratios.append(np.abs(calibration.coefficient - truth)[1:] / calibration.std[1:])
    assert 0.4 < np.sqrt(np.mean(np.square(ratios))) < 1.5


@given(st.floats(-4.9e-6, 4.9e-6), st.floats(0, 6), st.booleans())
def test_a_pure_delay_is_found_exactly(delay_s, phase_rad, gapped):
    frequency_hz = GAPPED_HZ if gapped else BAND_HZ
    response = np.exp(1j * phase_rad - 2j * np.pi * frequency_hz * delay_s)
    assert strongest_delay_s(response, frequency_hz) == pytest.approx(delay_s, abs=1e-12)


def test_with_no_way_to_know_the_noise_nothing_is_pooled():
    h, truth = synthetic(2, 9)
    calibration = testbed.estimate(testbed.Soundings(h, np.arange(9)), smooth="vieira")
    np.testing.assert_allclose(calibration.coefficient, truth, rtol=1e-5)
    assert [finding.code for finding in calibration.findings] == ["unverified"]
