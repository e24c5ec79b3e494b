"""Jiang et al.'s experiments, against closed forms and full Fisher matrices."""

import numpy as np
import pytest

from testbed.experiments.papers.jiang import accumulation, groups, links, round_robin, zero_forcing
from testbed.experiments.papers.jiang.channels import ChainGains, by_distance, rayleigh
from testbed.experiments.papers.jiang.scores import mean_db, mse


def db(ratio):
    return 10 * np.log10(ratio)


def test_the_chains_make_the_links_reciprocal_but_for_f():
    rng = np.random.default_rng(0)
    chains = ChainGains.drawn(rng, 200, 6, spread=0.5)
    h = chains.around(rayleigh(rng, 6, 200))
    calibrated = chains.f[:, :, None] * h
    np.testing.assert_allclose(calibrated, calibrated.swapaxes(1, 2))
    np.testing.assert_allclose(chains.f[:, 0], 1)
    assert (abs(chains.transmit).min(), abs(chains.transmit).max()) == pytest.approx((0.5, 1.5), abs=0.01)


def test_in_free_space_the_power_falls_with_the_square_of_distance():
    place_m = np.array([0.0, 0.1, 0.3])
    air = by_distance(np.random.default_rng(0), abs(place_m[:, None] - place_m), 2, 1)
    np.testing.assert_allclose(abs(air[0, 0]) ** 2, [0, 1, 1 / 9])


@pytest.mark.parametrize(("constraint", "expected"), [("reference", 2), ("norm", 4 - 2 * np.sqrt(2))])
def test_the_error_is_summed_over_antennas_once_the_common_factor_is_fixed(constraint, expected):
    assert mse(3j * np.array([[1, 1j]]), np.ones((1, 2)), constraint) == pytest.approx(expected)


def test_tasks_are_averaged_before_the_logarithm():
    trials = [{"scheme": "a", "mse": [1]}, {"scheme": "a", "mse": [19]}, {"scheme": "b", "mse": [500]}]
    assert mean_db(trials, "mse", scheme="a") == pytest.approx([10])


def test_zero_forcing_has_the_sinr_of_theory():
    """A beam gains M - K + 1 and has a power of 8. Each of the 7 others leaks that power times the error variance."""
    result, noise_var = zero_forcing.trial(40, 0), np.array([0.01, 0.1, 1])
    at_minus_20_db = result["achieved"][6]
    np.testing.assert_allclose(result["ideal"], 8 * np.log2(1 + 8 * 57 / noise_var), rtol=0.01)
    # The leak varies from draw to draw, so the mean of the logarithm is a little higher.
    np.testing.assert_allclose(at_minus_20_db, 8 * np.log2(1 + 8 * 57 / (noise_var + 7 * 8 * 0.01)), rtol=0.03)


def test_equal_groups_meet_both_bounds_and_beat_avalanches_groups_by_12_db():
    equal = groups.rayleigh_trial("fast", 64, ["ls", "tls"], [50], 30, 0)
    growing = groups.rayleigh_trial("avalanche", 64, [], [50], 30, 0)
    assert db(equal["tls norm"] / equal["bound norm"]) == pytest.approx([0], abs=1)
    assert db(equal["ls reference"] / equal["bound reference"]) == pytest.approx([0], abs=1.5)
    assert db(growing["bound norm"] / equal["bound norm"]) == pytest.approx([12], abs=2)


def test_at_67_antennas_every_estimator_is_avalanche():
    result = groups.rayleigh_trial("avalanche", 67, ["avalanche", "tls", "ml"], [40], 4, 0)
    assert [*result["tls norm"], *result["ml norm"]] == pytest.approx(2 * result["avalanche norm"], rel=1e-4)


def test_the_bound_is_not_capped_where_the_groups_barely_fix_f():
    """The product's prior alone would cap the bound at 1,000 for each antenna."""
    assert groups.rayleigh_trial("avalanche", 67, [], [0], 10, 0)["bound norm"][0] > 1e6


def test_the_known_channel_bound_is_that_of_the_full_fisher_matrix():
    rng, eye = np.random.default_rng(0), np.eye(5)
    chains, air = ChainGains.drawn(rng, 1, 5, spread=0.5), rayleigh(rng, 5)
    t, r, f = chains.transmit[0], chains.receive[0], chains.f[0]
    slopes = np.array([np.outer(r, one) * air for one in eye] + [np.outer(one, t) * air for one in eye]).reshape(10, -1)
    of_log_f = np.hstack([eye / t, -eye / r])
    of_f = f[:, None] * (of_log_f - of_log_f[0])
    expected = np.trace(of_f @ np.linalg.pinv(slopes.conj() @ slopes.T, rcond=1e-10) @ of_f.conj().T).real
    assert links.known_air_bound(chains.around(air)[0], f) == pytest.approx(expected, rel=1e-3)


def test_aml_meets_the_bound_where_least_squares_is_far_above_it():
    result = round_robin.trial(0.5, 20, 500)
    assert db(result["aml"] / result["bound"]) == pytest.approx(0, abs=0.4)
    assert result["argos"] > result["ls"] > 4 * result["bound"]


@pytest.mark.parametrize(("loss_exponent", "expected_db"), [(2, 4.8), (4, 14)])
def test_interleaving_gains_more_the_steeper_the_path_loss(loss_exponent, expected_db):
    adjacent, interleaved = (
        groups.grid_trial(grouping, loss_exponent, [], [40], 20, 0)["bound norm"]
        for grouping in ("adjacent", "interleaved")
    )
    assert db(adjacent / interleaved) == pytest.approx([expected_db], abs=1)


def test_repeats_lower_the_noise_but_not_the_bias_of_least_squares():
    same, fresh = (accumulation.trial(coherent, [1, 16], [20], 96, 0) for coherent in (True, False))
    assert db(same["ml"][0][0] / same["ml"][1][0]) == pytest.approx(12, abs=1)
    assert db(fresh["ls"][0][0] / fresh["ls"][1][0]) == pytest.approx(0, abs=1)
    assert fresh["ls"][1][0] < 0.95 * same["ls"][1][0]
