"""The bound, and `ml` against it."""

import numpy as np
import pytest

import testbed
from testbed.calibrate.solver import Solver
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.run_config import Method
from testbed.estimators.bound import cramer_rao
from testbed.experiments.efficiency import excess_over_bound_db, smoothing
from tests.support import gaussian, phase_error_deg, synthetic


@pytest.mark.parametrize("constraint", ["reference", "norm"])
def test_the_bound_is_that_of_the_full_fisher_matrix(constraint):
    """From the derivatives of y_ij = psi f_j and y_ji = psi f_i in both f and psi, with unit noise."""
    rng = np.random.default_rng(0)
    i, j = np.array([0, 0, 1, 1, 2, 3]), np.array([1, 2, 2, 4, 3, 4])
    f, psi, eye = gaussian(rng, 5) + 2, 30 * gaussian(rng, 6), np.eye(5)
    in_f = np.vstack([psi[:, None] * eye[j], psi[:, None] * eye[i]])
    in_psi = np.vstack([np.diag(f[j]), np.diag(f[i])])
    fisher = in_f.conj().T @ (np.eye(12) - in_psi @ np.linalg.pinv(in_psi)) @ in_f
    if constraint == "norm":
        expected = np.diag(np.linalg.pinv(fisher, rcond=1e-10)).real
    else:
        expected = np.append(0, np.diag(np.linalg.inv(fisher[1:, 1:])).real)
    precision = abs(psi * f[i] * f[j]) ** 2 / (abs(f[i]) ** 2 + abs(f[j]) ** 2)
    assert cramer_rao(Graph(5, i, j), precision[:, None], f[:, None], constraint)[:, 0] == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize(
    ("scene", "arrays", "most_db"),
    [("two groups", 4, 0.5), ("round robin", 8, 0.5), ("distributed", 8, 0.7), ("planar", 1, 1)],
)
def test_ml_is_near_the_bound(scene, arrays, most_db):
    assert -0.2 < excess_over_bound_db(scene, ("ml",), arrays)["ml"] <= most_db


@pytest.mark.parametrize("smooth", ["none", "auto"])
def test_corrupted_links_are_shed(smooth):
    (_, clean_db, _), (_, corrupted_db, ratio) = (smoothing(smooth, 20, 0, 12, share) for share in (0, 0.05))
    assert corrupted_db <= clean_db + 1
    assert 0.85 <= ratio <= 1.15


@pytest.mark.parametrize("noise_var", [1e-3, None])
def test_interference_on_a_few_subcarriers_is_shed(noise_var):
    h, truth = synthetic(10, 400, snr_db=30)
    h[0, 2, 5, 100:104] += 30 * gaussian(np.random.default_rng(1), 4)
    calibration = testbed.estimate(testbed.Soundings(h, np.arange(400), noise_var=noise_var))
    assert calibration.estimator == "ml"
    assert phase_error_deg(calibration.coefficient[:, 100:104], truth[:, 100:104]) < 1.5


@pytest.mark.parametrize(("spread", "most_db"), [(0, 0.5), (1.2, 1.5)])
def test_jitter_is_weighed_nearly_as_well_as_by_one_who_knows_it(spread, most_db):
    """Each antenna turns its links by its own amount, the same across the band and far above the noise."""
    over_best, over_std = [], []
    for seed in range(60):
        h, truth = synthetic(12, 16, snr_db=40, seed=seed)
        rng = np.random.default_rng(1000 + seed)
        own = np.radians(4) ** 2 * np.exp(spread * rng.standard_normal(12))
        jitter = np.add.outer(own, own)
        h *= np.exp(1j * np.sqrt(jitter) * rng.standard_normal(jitter.shape))[..., None]
        # The solver itself, since `estimate` would leave the worst antennas out.
        links = Links.from_soundings(testbed.Soundings(h, np.arange(16), noise_var=1e-4))
        solution = Solver(Method(), np.arange(16)).solve(LinkSums.from_links(links))
        weight = (1 - np.eye(12)) / (2 * jitter)
        best = np.diag(np.linalg.inv((np.diag(weight.sum(axis=1)) - weight)[1:, 1:]))
        error = np.angle(solution.coefficient / truth)[1:]
        over_best.append(np.mean(error**2) / best.mean())
        over_std.append(np.mean((error / solution.relative_std[1:]) ** 2))
    assert 10 * np.log10(np.mean(over_best)) < most_db
    assert 0.85 <= np.sqrt(np.mean(over_std)) <= 1.15
