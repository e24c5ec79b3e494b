"""Vieira et al.'s experiments, against the paper's equations written out in full, and closed forms."""

from itertools import combinations, islice

import numpy as np
import pytest
from scipy import stats

from testbed.experiments.papers.vieira import components, convergence, evm, mse, wideband
from testbed.experiments.papers.vieira.array import Array, noise_var_at, sounded, sums_of
from testbed.experiments.papers.vieira.bound import paper_covariance
from testbed.experiments.papers.vieira.steps import em_steps


def db(ratio):
    return 10 * np.log10(ratio)


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def test_the_array_has_the_papers_numbering_and_levels():
    array = Array()
    coupling, multipath = array.gains
    assert (array.antennas, array.reference + 1) == (100, 38)
    np.testing.assert_allclose(db(coupling[0, [1, 25, 2, 26]]), [-20, -20, -27, -20 - 7 * (2**0.5 - 1)])
    assert db(multipath) == pytest.approx(-60)
    np.testing.assert_allclose(db(Array(steepness=0.5).gains[0][0, [1, 2]]), [-20, -23.5])
    # Along rows, along columns and across the diagonals, each in both directions.
    assert array.within(mse.NEIGHBOURS_WAVELENGTHS).sum() == 2 * (4 * 24 + 3 * 25 + 2 * 3 * 24)


@pytest.mark.parametrize("kind", ["narrowband", "wideband"])
def test_a_scene_is_reciprocal_but_for_its_coefficient(kind):
    array = Array(3)
    is_narrow = kind == "narrowband"
    scene = array.narrowband(4, np.random.default_rng(0)) if is_narrow else array.wideband(np.array([-2e6, 0, 1e6]))
    calibrated = scene.coefficient[:, None] * scene.clean
    np.testing.assert_allclose(calibrated, calibrated.swapaxes(0, 1), atol=1e-7)
    air = scene.clean / (scene.receive[:, None] * scene.transmit)
    assert db(np.mean(abs(air[array.within(0.5)]) ** 2)) == pytest.approx(-20, abs=0.1)


def test_the_bound_is_that_of_equations_26_to_31_by_finite_differences():
    rng, antennas, multipath, noise = np.random.default_rng(1), 4, 0.3, 0.2
    coupling, linked = gaussian(rng, antennas, antennas), ~np.eye(antennas, dtype=bool)
    linked[0, 3] = linked[3, 0] = False
    theta = 1 + 0.3 * rng.standard_normal(4 * antennas - 4)

    def chains(theta):
        return np.insert(theta.view(complex).reshape(-1, 2), 1, 1, axis=0).T

    def slopes(function):
        return np.array([(function(theta + step) - function(theta - step)) / 2e-6 for step in 1e-6 * np.eye(12)])

    information = np.zeros((12, 12))
    for n, m in (pair for pair in combinations(range(antennas), 2) if linked[pair]):

        def v(theta, n=n, m=m):
            t, r = chains(theta)
            return np.array([r[n] * t[m], r[m] * t[n]])

        def covariance(theta, v=v):
            return multipath * np.outer(v(theta), v(theta).conj()) + noise * np.eye(2)

        inverse, of_mean = np.linalg.inv(covariance(theta)), coupling[n, m] * slopes(v)
        of_covariance = inverse @ slopes(covariance)
        information += np.einsum("pab,qba->pq", of_covariance, of_covariance).real
        information += 2 * (of_mean.conj() @ inverse @ of_mean.T).real
    of_ratio = slopes(lambda theta: np.divide(*chains(theta))).T
    expected = of_ratio @ np.linalg.inv(information) @ of_ratio.conj().T
    found = paper_covariance(tuple(chains(theta)), coupling, multipath, noise, linked, 1)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("epsilon", [0, 0.01, 0.1])
def test_each_step_is_one_of_algorithm_1_after_rescaling(epsilon):
    array, rng, noise = Array(3), np.random.default_rng(2), 1e-4
    soundings = sounded(array.narrowband(3, rng).clean, noise, rng)
    y, c = soundings.h[0] * array.within()[..., None], gaussian(rng, array.antennas, 3)
    for found in islice(em_steps(sums_of(soundings), c, array.reference, epsilon, noise), 1, 5):
        c = c / np.sqrt(np.mean(abs(c) ** 2, axis=0))
        matched = y * c.conj()
        psi = (matched + matched.swapaxes(0, 1)) / (abs(c) ** 2 + abs(c[:, None]) ** 2 + epsilon)
        c = np.sum(psi.conj() * y, axis=0) / (np.sum(abs(psi) ** 2, axis=0) + epsilon)
        np.testing.assert_allclose(found, c / c[array.reference], rtol=1e-3)


def test_at_high_snr_the_estimators_and_both_bounds_meet():
    found = mse.errors(columns=3, steepness=1, inverse_noise_db=80, draws=1000, seed=0)
    for name in ("ls", "aml", "from_gmm", "ml", "blind"):
        np.testing.assert_allclose(db(found[name] / found["bound"]), 0, atol=0.5, err_msg=name)
    assert np.all(found["reduced"] > 1.1 * found["bound"])


def test_a_curve_has_settled_once_it_stays_near_its_end_in_both_places():
    edge, beside = [9, 0.5, 3, 0.9, 0], [9, 0, 0, 0, 0]
    assert convergence.steps_to_settle(np.transpose([edge, beside])) == 3
    assert convergence.steps_to_settle(np.zeros((5, 2))) == 0


def test_with_true_coefficients_the_evm_is_no_less_than_the_noise_and_calibration_nears_it():
    found = evm.transmission(columns=12, subcarriers=16, seed=0)
    true, em = found["true"][-1], np.array(found["em"])[:, -1]
    # The noise is 20 dB below the mean of the ideal gains, and a gain learned from 8 pilots adds an eighth.
    assert db(np.mean(true)) > db(0.01 * 9 / 8) - 0.5
    np.testing.assert_allclose(db(em[-1] / true), 0, atol=1)
    assert db(np.mean(found["none"][-1]) / np.mean(true)) > 6


def test_straight_lines_miss_only_what_is_bent():
    x = np.linspace(-1, 1, 16)
    straight, bend = (1 + 0.2 * x) * np.exp(9j * x), 0.01 * (x**2 - np.mean(x**2))
    found = components.off_straight(np.array([straight, (1 + bend) * np.exp(9j * x)]))
    np.testing.assert_allclose(found, [0, np.sum(bend**2)], atol=1e-12)


def test_the_lesser_components_hold_the_error_that_the_bound_predicts():
    array, shares = Array(3), components.expansion(columns=3, realisations=30, seed=0)["shares"]
    relative = array.bound(noise_var_at(components.ENERGY_DB))[array.others].mean()
    # The simulator's chains are a decibel or so from the paper's, for which the bound is.
    assert db(np.mean(1 - shares[:, 0]) / relative) == pytest.approx(0, abs=2)


def test_the_p_values_are_scipys():
    rng = np.random.default_rng(3)
    samples = np.array([rng.standard_normal(500), rng.uniform(-1, 1, 500), 0.2 + rng.standard_normal(500)])
    expected = [stats.kstest(row / np.sqrt(np.mean(row**2)), stats.norm.cdf, method="asymp").pvalue for row in samples]
    np.testing.assert_allclose(wideband.gaussian_p_values(samples), expected)


def test_a_fit_of_two_unknowns_gains_half_the_subcarriers_and_leaves_white_errors():
    found = wideband.fitted(columns=5, subcarriers=200, ripple_deg=0)
    assert found["gain_db"] == pytest.approx(db(200 / 2), abs=1.5)
    assert found["between_subcarriers"] < 4 / 200**0.5
