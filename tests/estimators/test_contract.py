"""What every estimator must do, through the public interface."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import testbed
from testbed.core.run_config import LINK_ESTIMATORS
from testbed.estimators import BY_NAME
from testbed.experiments.accuracy import two_group_errors_deg
from tests.support import phase_error_deg, synthetic

each_estimator = pytest.mark.parametrize("estimator", LINK_ESTIMATORS)


def estimate(h, estimator, **known):
    return testbed.estimate(testbed.Soundings(h, np.arange(h.shape[3]), **known), estimator)


def test_every_name_has_an_estimator():
    assert set(BY_NAME) == set(LINK_ESTIMATORS)


@each_estimator
@given(st.integers(2, 9), st.integers(1, 3), st.floats(0, 1), st.integers(-12, 6), st.booleans(), st.integers(0, 999))
def test_exact_on_any_connected_links_at_any_scale(estimator, antennas, rounds, density, exponent, stated, seed):
    h, truth = synthetic(antennas, 4, rounds, seed=seed)
    rng = np.random.default_rng(seed)
    measured = rng.random(h.shape) < density
    order = rng.permutation(antennas)
    measured[0, order[:-1], order[1:]] = measured[0, order[1:], order[:-1]] = True
    calibration = estimate(np.where(measured, h, np.nan) * 10.0**exponent, estimator, noise_var=0 if stated else None)
    np.testing.assert_allclose(calibration.coefficient, truth, rtol=1e-5)
    assert calibration.status != "fail"


@each_estimator
def test_rounds_accumulate_while_the_channel_changes(estimator):
    h, truth = synthetic(8, 200, rounds=16, snr_db=25)
    one, all_ = (phase_error_deg(estimate(part, estimator).coefficient, truth) for part in (h[:1], h))
    assert all_ < one / 3.6


@each_estimator
@pytest.mark.parametrize("noise_var", [1e-3, None])
def test_std_is_the_size_of_the_real_error(estimator, noise_var):
    h, truth = synthetic(8, 500, snr_db=30)
    calibration = estimate(h, estimator, noise_var=noise_var)
    ratio = np.abs(calibration.coefficient - truth)[1:] / calibration.std[1:]
    assert np.sqrt(np.mean(ratio**2)) == pytest.approx(1, abs=0.1)
    assert (calibration.coefficient[0] == 1).all()
    assert not calibration.std[0].any()


@each_estimator
def test_an_antenna_cut_off_on_some_subcarriers_is_nan_only_there(estimator):
    h, truth = synthetic(6, 8, rounds=2)
    h[:, :4, 4:, 2] = np.nan  # antennas 4 and 5 still hear each other
    h[..., 5] = np.nan
    truth[4:, 2] = truth[:, 5] = np.nan
    calibration = estimate(h, estimator)
    calibration.coefficient[0, 5] = np.nan
    np.testing.assert_allclose(calibration.coefficient, truth, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["averaged-argos", "tls", "aml", "ml"])
def test_links_that_hold_only_noise_do_no_harm(estimator):
    apart = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    h, truth = synthetic(12, 200, snr_db=30, link_gain=apart <= 3)
    with_noise = estimate(h, estimator, noise_var=1e-3)
    without = estimate(np.where((apart <= 3)[..., None], h, np.nan), estimator, noise_var=1e-3)
    assert phase_error_deg(with_noise.coefficient, truth) < 1.01 * phase_error_deg(without.coefficient, truth)


def test_argos_is_the_plain_ratio():
    h, _ = synthetic(5, 16, snr_db=15)
    np.testing.assert_allclose(estimate(h, "argos", noise_var=0.03).coefficient, h[0, 0] / h[0, :, 0], rtol=1e-6)


def test_tls_is_the_smallest_singular_vector_of_the_link_equations():
    h, _ = synthetic(5, 1, rounds=3, snr_db=20)
    eye = np.eye(5)
    rows = [y[i, j] * eye[i] - y[j, i] * eye[j] for y in h[..., 0] for i in range(5) for j in range(i)]
    f = np.linalg.svd(np.array(rows))[2][-1].conj()
    np.testing.assert_allclose(estimate(h, "tls", noise_var=0.01).coefficient[:, 0], f / f[0], rtol=1e-6)


@pytest.mark.parametrize("estimator", ["aml", "ml"])
def test_the_likelihood_is_maximised_with_unequal_noise(estimator):
    h, _ = synthetic(5, 1, rounds=3, snr_db=20)
    noise_var = np.linspace(0.004, 0.02, 5)
    i, j = np.triu_indices(5, 1)

    def whitened(parts):
        f = np.append(1, parts.view(complex))
        spread = np.sqrt(abs(f[i]) ** 2 * noise_var[i] + abs(f[j]) ** 2 * noise_var[j])
        return ((f[i] * h[:, i, j, 0] - f[j] * h[:, j, i, 0]) / spread).ravel().view(float)

    start = estimate(h, "tls").coefficient[1:, 0].copy().view(float)
    best = least_squares(whitened, start).x.view(complex)
    calibration = estimate(h, estimator, noise_var=noise_var[:, None, None])
    assert np.all(abs(calibration.coefficient[1:, 0] - best) < 0.03 * calibration.std[1:, 0])


def test_two_groups_of_16_at_25_db():
    error_deg = two_group_errors_deg(16, 25, draws=1000)
    assert 0.9 < error_deg["tls"] <= 1.05
    assert 0.9 < error_deg["aml"] <= 1.05
    assert 0.9 < error_deg["averaged-argos"] <= 1.2
    assert error_deg["argos"] == pytest.approx(5.9, abs=0.5)
