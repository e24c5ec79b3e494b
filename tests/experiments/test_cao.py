from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from testbed.experiments.papers.cao import random_sites, two_radios
from testbed.experiments.papers.cao.methods import UNWEIGHTED, errors_deg
from testbed.experiments.papers.cao.prototype import DOWNLINK_SNRS_DB, TRACKED, PrototypeRoom
from testbed.experiments.papers.cao.scores import IDEAL, PooledEfficiencies, efficiencies


@pytest.fixture(scope="module")
def room():
    return PrototypeRoom.run(seed=3, delays_ms=(0, 5, 20), first_round=96, moments=20, methods=("tls",))


def test_errors_between_two_radios_follow_from_the_links():
    found = {method: errors[0] for method, errors in two_radios.trial(8, [25], 400, seed=0).items()}
    # An antenna's phase has the variance 1 / (snr sum |H|^2), whose mean over 8 links is 1 / (7 snr).
    assert found["tls"] == pytest.approx(np.degrees(np.sqrt(2 / np.pi * 2 / 7 / 10**2.5)), rel=0.1)
    assert found["averaged-argos"] == pytest.approx(found["tls"], rel=0.05)
    assert 1.5 * found["tls"] < found[UNWEIGHTED] < found["argos"] / 1.5


@pytest.mark.parametrize("times", [2, 10])
def test_a_gain_is_read_inside_and_beyond_the_curve(times):
    snrs_db = np.array([19.0, 25, 31])
    better_deg = 10 ** (-snrs_db / 20)
    assert two_radios.gain_db(snrs_db, better_deg, times * better_deg) == pytest.approx(20 * np.log10(times))


def test_errors_count_from_the_last_antenna_and_a_missing_one_as_a_guess():
    coefficient = 2 * np.exp(1j * np.radians([30, np.nan, 40]))
    assert errors_deg(coefficient, np.ones(3)) == pytest.approx([10, 90])


def test_the_link_budget_is_the_papers():
    assert random_sites.link_snr_db(np.array([0.0, 90.0]), 26) == pytest.approx([76.5, 42.51], abs=0.01)


def test_genetic_groups_are_balanced_and_the_closest():
    distance_m, groups = random_sites.drawn_site(np.random.default_rng(1))
    between_m = [np.delete(distance_m[list(half)], half, axis=1).sum() for half in combinations(range(8), 4)]
    assert [group.sum() for group in groups.values()] == [4, 4, 4]
    assert distance_m[groups["genetic"] == 0][:, groups["genetic"] == 1].sum() == pytest.approx(min(between_m))


def test_true_coefficients_give_the_downlink_up_to_a_factor_for_each_user(room):
    factor = room.downlink / (room.uplink * room.truth[:, None])
    assert np.allclose(factor, factor[0], rtol=1e-5)


def test_error_grows_with_delay_and_the_tracker_lowers_it(room):
    held, tracked = ([errors_deg(one, room.truth).mean() for one in room.coefficients[key]] for key in ("tls", TRACKED))
    assert held[0] == pytest.approx(1.5, rel=0.2)
    assert 2 * held[0] < held[1] < held[2] / 2
    assert tracked[0] < tracked[1] < 0.9 * held[1]


def test_efficiency_of_streams_that_do_not_meet():
    h = np.eye(4, dtype=complex)[:, :, None, None]
    room = PrototypeRoom(h, h, np.ones((4, 1, 1)), {})
    # The average link has a quarter of the power, and each stream a quarter of what is sent.
    expected = 4 * np.log2(1 + 10 ** (np.array(DOWNLINK_SNRS_DB) / 10))
    assert room.efficiency(room.truth, "zf")[:, 0] == pytest.approx(expected)


def test_delay_costs_joint_precoding_and_hardly_local(room):
    few = replace(room.with_one_antenna_a_user(), coefficients={TRACKED: room.coefficients[TRACKED][::2]})
    joint, local = (
        PooledEfficiencies([0, 20], efficiencies(few, *precoding))
        for precoding in (["rzf"], ["local-rzf", np.arange(16) // 4])
    )
    assert joint.mean(IDEAL, 20) > joint.mean(TRACKED, 0) > local.mean(TRACKED, 0)
    assert joint.delay_loss_percent(TRACKED, 20) > 10
    assert abs(local.delay_loss_percent(TRACKED, 20)) < 2
