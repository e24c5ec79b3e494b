"""What sets each scheme apart."""

import itertools

import numpy as np
import pytest

from testbed.config.lab import Lab
from testbed.experiments.planning import grouping_errors_deg, random_site
from testbed.plan.numerology import numerology_of
from testbed.plan.planner import compare, plan
from testbed.plan.predict import predict
from testbed.plan.search import cheapest_split
from testbed.plan.site import site_of
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from tests.support import NARROW, codes

PLANAR = {"channel": "planar", "drift_deg": 0}


def achieved(lab, rounds=1):
    *_, calibration = calibrations(lab, rounds)
    return calibration, mean_phase_error_deg(calibration, true_coefficient(lab, calibration))


def predicted_deg(lab):
    return predict(plan(lab), site_of(lab, numerology_of(lab), None), 0).mean_error_deg


def steps(schedule):
    return len({turn.symbol for turn in schedule.turns})


@pytest.mark.parametrize(
    ("scheme", "sizes"), [("fast", [5] * 8 + [6] * 4), ("avalanche", [1, 1, 2, 3, 4, 5, 6, 7, 8, 8, 9, 10])]
)
def test_64_antennas_take_12_channel_uses(scheme, sizes):
    assert sorted(len(turn.ports) for turn in plan(simulated_lab(16, 4, scheme=scheme)).turns) == sizes


def test_fast_calibration_of_64_antennas_from_iq():
    calibration, error_deg = achieved(simulated_lab(16, 4, scheme="fast", **NARROW))
    assert (calibration.status, error_deg < 1.5) == ("pass", True)


def test_with_no_equation_to_spare_the_result_is_unverified():
    calibration, _ = achieved(simulated_lab(4, 4, scheme="fast", simulation={"snr_db": 40}, **NARROW), 3)
    assert list(codes(calibration.findings)) == ["unverified"]


def test_simultaneous_pilots_gain_from_rounds_and_shed_a_dead_transmitter():
    radios = [{"name": f"r{n}", "driver": "sim", "antennas": 1} for n in range(9)]
    keys = {"scheme": "simultaneous", "groups": 6, "simulation": {"snr_db": 15, "drift_deg": 0}, **NARROW}
    lab = simulated_lab(radios=radios, **keys)
    alone_deg, averaged_deg = (
        np.mean([mean_phase_error_deg(c, true_coefficient(lab, c)) for c in calibrations(each, 10)][4:])
        for each in (lab.model_copy(update={"average_rounds": 1}), lab)
    )
    assert averaged_deg < 0.8 * alone_deg
    radios[0] |= {"tx_gain_db": -100}
    calibration, error_deg = achieved(simulated_lab(radios=radios, **keys))
    assert codes(calibration.findings) == {"unheard": ("r0.0",), "reference-changed": ("r0.0",)}
    assert error_deg < 5


def test_interleaved_groups_beat_adjacent_ones_on_a_planar_array():
    interleaved, adjacent = (
        predicted_deg(simulated_lab(4, 16, scheme="simultaneous", groups=16, grouping=grouping, simulation=PLANAR))
        for grouping in ("interleaved", "adjacent")
    )
    assert 20 * np.log10(adjacent / interleaved) > 8


def test_pairs_give_no_calibration_until_they_reach_everyone_and_own_up_to_drift():
    lab = simulated_lab(4, 1, scheme="pairs", **NARROW)
    results = list(calibrations(lab, 16))
    assert len(results) == 16 - 2
    assert ["drift-unknown" in codes(one.findings) for one in results] == [True] * 11 + [False] * 3
    assert "inaccurate" in codes(results[-1].findings)
    one_radio, error_deg = achieved(simulated_lab(1, 4, scheme="pairs", simulation={"doppler_hz": 30}, **NARROW), 6)
    assert (one_radio.status, error_deg < 1) == ("pass", True)


def test_neighbours_are_the_eight_around_and_distant_ones_share_their_symbols():
    lab = simulated_lab(4, 25, scheme="neighbours", simulation=PLANAR, **NARROW)
    schedule = plan(lab)
    row, column = np.divmod(np.arange(100), 25)
    assert np.array_equal(schedule.two_way(), np.maximum(abs(row[:, None] - row), abs(column[:, None] - column)) == 1)
    assert steps(schedule) <= 25
    calibration, error_deg = achieved(lab)
    assert (calibration.status, error_deg < 1) == ("pass", True)


def test_clusters_far_apart_reuse_their_pilots_and_are_tied_together():
    radios = [{"name": f"r{n}", "driver": "sim", "antennas": 2, "position_m": [40 * n, 0, 0]} for n in range(36)]
    simulation = {"channel": "distributed", "drift_deg": 0}
    lab = simulated_lab(radios=radios, scheme="clusters", cluster_antennas=12, simulation=simulation, **NARROW)
    schedule = plan(lab)
    assert max(len(turn.ports) for turn in schedule.turns) <= 6
    assert steps(schedule) <= len(schedule.turns) / 2
    calibration, error_deg = achieved(lab)
    assert (calibration.status, error_deg < 2) == ("pass", True)


def test_genetic_groups_have_the_least_distance_between_them():
    lab = random_site(3).with_scheme("grouped", grouping="genetic")
    place = np.array(lab.position_m)
    distance = np.linalg.norm(place[:, None] - place, axis=2)
    halves = (np.isin(lab.antenna_radio, half) for half in itertools.combinations(range(12), 6))
    first, second = plan(lab).turns
    assert distance[np.ix_(first.senders, second.senders)].sum() == pytest.approx(
        min(distance[half][:, ~half].sum() for half in halves)
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_genetic_search_finds_what_the_exhaustive_one_does(seed):
    place = np.random.default_rng(seed).random((16, 2))
    distance = np.linalg.norm(place[:, None] - place, axis=2)
    between = lambda splits: np.sum((splits @ distance) * (1 - splits), axis=1)  # noqa: E731
    found = np.array([cheapest_split(between, np.arange(16)[None] // 8, tries, True) for tries in (2**12, 2**15)])
    assert found.sum(axis=1).tolist() == [8, 8]
    assert between(found)[0] <= 1.001 * between(found)[1]


@pytest.mark.thorough
def test_the_best_groups_beat_the_others_as_predicted():
    errors = grouping_errors_deg(0, rounds=2)
    achieved_deg, _, from_check_deg = errors["best, from check"]
    assert from_check_deg == min(predicted for *_, predicted in errors.values())
    assert achieved_deg < errors["random"][0]
    assert abs(20 * np.log10(from_check_deg / achieved_deg)) < 1.5


@pytest.mark.parametrize(("air_time_us", "turns"), [(150, 2), (400, 4), (5000, 16)])
def test_auto_spends_its_air_time_when_nothing_drifts(air_time_us, turns):
    lab = simulated_lab(scheme="auto", air_time_s=air_time_us * 1e-6, simulation={"drift_deg": 0})
    _, own, others = compare(lab)
    assert (steps(own.schedule), own.schedule) == (turns, plan(lab))
    assert own.schedule.air_time_s <= lab.air_time_s
    rivals = [other for other in others if other.schedule.air_time_s <= lab.air_time_s]
    rivals = [other for other in rivals if other.schedule.cycle_rounds == 1]
    assert all(own.prediction.mean_error_deg <= 1.01 * other.prediction.mean_error_deg for other in rivals)


def test_auto_stays_short_when_the_radios_drift():
    assert steps(plan(simulated_lab(scheme="auto", simulation={"drift_deg": 60}))) == 2


@pytest.mark.parametrize(("gap_m", "source"), [(None, "multipath"), (0.1, "planar"), (30, "distributed")])
def test_the_channel_of_real_radios_is_guessed_from_their_positions(gap_m, source):
    radios = [{"name": f"r{n}", "driver": "uhd", "args": f"serial={n}", "antennas": 2} for n in range(3)]
    if gap_m:
        radios = [radio | {"position_m": [0, n * gap_m, 0]} for n, radio in enumerate(radios)]
    lab = Lab.model_validate(simulated_lab().model_dump(exclude_unset=True) | {"radios": radios})
    assert site_of(lab, numerology_of(lab), None).source == source
