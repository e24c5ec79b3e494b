"""The estimators for simultaneous pilots, on mixtures that owe nothing to the product's simulator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.core.run_config import SUPERPOSED_ESTIMATORS
from testbed.core.superposed_pilots import Pilots, SuperposedPilots
from testbed.estimators.superposed import BY_NAME
from testbed.estimators.superposed.equations import Iterate, log_variance
from tests.support import gaussian, synthetic

AVALANCHE_64 = [1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 8]
EQUAL_64 = [5] * 8 + [6] * 4


def mixed(sizes, uses, subcarriers, noise_var, seed=0):
    """Noisy mixtures, the same without noise, and the true f [subcarrier, antenna]. Receivers differ in noise."""
    rng = np.random.default_rng(seed)
    group = np.repeat(range(len(sizes)), sizes)
    h, truth = synthetic(len(group), subcarriers, seed=seed)
    used = np.arange(max(uses)) < np.array(uses)[:, None]
    pilots = Pilots(len(sizes), group, np.exp(2j * np.pi * rng.random((len(group), max(uses)))) * used[group])
    listens = (1 - pilots.member.T)[:, :, None] * used
    clean = np.einsum("ijk,gj,jv->kigv", h[0], pilots.member, pilots.weight) * listens
    variance = np.broadcast_to(noise_var * rng.uniform(0.5, 1.5, (len(group), 1, 1)) * listens, clean.shape)
    noisy = clean + np.sqrt(variance) * gaussian(rng, *clean.shape)
    return *(SuperposedPilots(pilots, heard, variance, np.zeros(len(sizes))) for heard in (noisy, clean)), truth.T


def squared_error(name, superposed, truth):
    f = BY_NAME[name](superposed, 0)
    return abs(f / f[:, :1] / truth - 1)[:, 1:] ** 2


def test_every_name_has_an_estimator():
    assert set(BY_NAME) == set(SUPERPOSED_ESTIMATORS)


@pytest.mark.parametrize("name", SUPERPOSED_ESTIMATORS)
@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 3)), min_size=1, max_size=4), st.integers(-9, 6))
def test_exact_for_any_groups_and_pilots_at_any_scale(name, groups, exponent):
    sizes, uses = [1], [1]
    for size, count in groups:
        uses.append(min(count, size))
        sizes.append(min(size, uses[-1] * sum(uses[:-1])))
    _, clean, truth = mixed(sizes, uses, 3, 1e-10)
    scaled = SuperposedPilots(
        clean.pilots, clean.heard * 10.0**exponent, clean.noise_var * 100.0**exponent, clean.time_s
    )
    assert squared_error(name, scaled, truth).max() < 1e-12


def test_the_bound_is_that_of_the_full_fisher_matrix():
    """From the derivatives of every mixture in both f and the symmetric channel."""
    _, clean, truth = mixed([2, 3, 2, 1], [2, 2, 1, 1], 1, 1e-4)
    h, f, pilots = synthetic(8, 1)[0][0, ..., 0], truth[0], clean.pilots
    psi, heard = h / f, clean.noise_var[0] > 0
    whitened = lambda y: y[heard] / np.sqrt(clean.noise_var[0][heard])  # noqa: E731
    sent = pilots.member[:, :, None] * pilots.weight
    eye = np.eye(8)
    in_f = np.transpose([whitened(psi[:, j, None, None] * sent[:, j]) for j in range(8)])
    links = [np.outer(eye[i], eye[j]) + np.outer(eye[j], eye[i]) for i in range(8) for j in range(i)]
    in_psi = np.transpose([whitened(np.einsum("ij,j,gjv->igv", link, f, sent)) for link in links])
    fisher = in_f.conj().T @ (in_f - in_psi @ np.linalg.lstsq(in_psi, in_f, rcond=1e-10)[0])
    covariance = Iterate(clean, truth).covariance()
    np.testing.assert_allclose(covariance[0], np.linalg.pinv(fisher, rcond=1e-10), rtol=1e-4)
    with_reference = np.diag(np.linalg.inv(fisher[1:, 1:])).real / abs(f[1:]) ** 2
    np.testing.assert_allclose(log_variance(covariance, truth, 0)[0, 1:], with_reference, rtol=1e-4)


@pytest.mark.parametrize("name", ["aml", "ml"])
@pytest.mark.parametrize("uses", [1, 2])
def test_the_likelihood_estimators_meet_the_bound(name, uses):
    noisy, clean, truth = mixed([2] * 7, [uses] * 7, 400, 1e-3)
    bound = log_variance(Iterate(clean, truth).covariance(), truth, 0)[:, 1:]
    assert np.mean(squared_error(name, noisy, truth) / bound) == pytest.approx(1, abs=0.12)


def test_64_antennas_in_12_uses_are_best_in_equal_groups_solved_together():
    errors_db = []
    for sizes, name in ((EQUAL_64, "tls"), (AVALANCHE_64, "tls"), (AVALANCHE_64, "avalanche")):
        noisy, _, truth = mixed(sizes, [1] * 12, 60, 1e-7)
        errors_db.append(10 * np.log10(np.median(squared_error(name, noisy, truth).mean(axis=1))))
    assert np.diff(errors_db).min() > 5


def test_with_no_equation_to_spare_avalanche_is_least_squares():
    noisy, _, truth = mixed([1, 1, 2, 3], [1] * 4, 5, 1e-3)
    assert noisy.pilots.redundant_equations == 0
    np.testing.assert_allclose(*(squared_error(name, noisy, truth) for name in ("avalanche", "ls")), rtol=1e-6)
