"""Following each radio's phase, and `Calibration.at`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import testbed
from testbed.calibrate.pipeline import Pipeline
from testbed.core.phase_model import PhaseModel
from testbed.experiments.bench.tracking import tracking_row
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations, captured_rounds
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from testbed.tracking.phase_filter import PhaseFilters
from tests.support import NARROW, codes, synthetic

LAB = simulated_lab(4, 2, period_s=2.5e-3, simulation={"snr_db": 30}, **NARROW)


@cache
def captured(rounds=260):
    sessions, rounds = zip(*captured_rounds(LAB, rounds), strict=True)
    return sessions[0], rounds


@cache
def tracked():
    run_config, rounds = captured()
    return list(map(Pipeline(run_config).process, rounds))


def error(calibration, lab=LAB):
    truth = true_coefficient(lab, calibration)
    return (calibration.coefficient - truth / truth[0])[2:]


@given(st.floats(1, 500), st.floats(0.01, 5).filter(lambda z: abs(z - 1) > 1e-3), st.booleans(), st.floats(1e-4, 0.01))
def test_a_motion_is_carried_on_as_its_differential_equation_says(pace, damping, integrated, elapsed_s):
    phase_model = PhaseModel(
        pace_rad_s=pace, damping=damping, integrated=integrated, spring_var=2, walk_var_s=3, measured_var=0
    )
    matrix = np.array([[0, 1, pace * integrated, 0], [0] * 4, [0, 0, 0, pace], [0, 0, -pace, -2 * damping * pace]])
    driven, small_s = np.diag([3, 0, 0, 4 * damping * pace * 2]), elapsed_s / 64
    both = linalg.expm(np.block([[-matrix, driven], [0 * matrix, matrix.T]]) * small_s)
    carry, added = both[4:, 4:].T, both[4:, 4:].T @ both[:4, 4:]
    for _ in range(6):
        carry, added = carry @ carry, carry @ added @ carry.T + added
    np.testing.assert_allclose(phase_model._carried(elapsed_s), [carry, added], atol=1e-8)


@pytest.mark.parametrize("smoothness", [1, 3])
def test_the_kernel_is_the_plain_kalman_filter_of_the_model_that_it_believes(smoothness):
    phase_rad = 1e-4 * np.random.default_rng(0).standard_normal(63)
    for _ in range(smoothness):
        phase_rad = phase_rad.cumsum()
    phase_models, checked = PhaseFilters(1, 0.01), 0
    for index, step_rad in enumerate(np.diff(phase_rad)):
        before = phase_models.phase_models()[0][0]
        phase_models.add(0.01 * index, np.array([step_rad]), np.array([1e-9]))
        (after,), rounds = phase_models.phase_models()
        if index > 2 and (before.pace_rad_s, before.damping, before.integrated) == (
            after.pace_rad_s,
            after.damping,
            after.integrated,
        ):
            if (before.walk_var_s > 0) != (after.walk_var_s > 0):
                continue
            carry, added = before._carried(0.01)
            unfolded = np.zeros((4, 4))
            unfolded[np.triu_indices(4)] = before.covariance
            covariance = (carry @ (unfolded + np.triu(unfolded, 1).T) @ carry.T + added) / (1 + 12 / rounds)
            state, seen = carry @ before.state - [step_rad, 0, 0, 0], before._seen
            gain = covariance @ seen / (seen @ covariance @ seen + 1e-9 + 1e-14)
            np.testing.assert_allclose(after.state, state - gain * (seen @ state), rtol=1e-4, atol=1e-9)
            checked += 1
    assert checked > 30


@pytest.mark.parametrize(
    "drift", ["Cao's", "Cao's, with 30 Hz", "Cao's, half the rounds lost", "random walk", "a loop ringing at 35 Hz"]
)
def test_it_predicts_nearly_as_well_as_one_who_knows_the_drift(drift):
    row = tracking_row(drift, 1500, seed=1)
    assert -1 < row["over_best_percent"] < 10
    assert 0.85 < row["error_over_std"] < 1.15
    assert row["phase_jumps"] == 0


def test_from_iq_a_prediction_beats_holding_and_its_error_bar_is_true_and_grows():
    results = tracked()
    assert {one.status for one in results} == {"pass"}
    later = [one.at(one.time_s + 5e-3) for one in results[60:]]
    held = [replace(one, time_s=one.time_s + 5e-3) for one in results[60:]]
    predicted, holding = (np.sqrt(np.mean([abs(error(one)) ** 2 for one in each])) for each in (later, held))
    assert predicted < 0.8 * holding
    assert predicted / np.sqrt(np.mean([one.std[2:] ** 2 for one in later])) == pytest.approx(1, abs=0.2)
    last = results[-1]
    stds = [last.at(last.time_s + age_s).std[2:].mean() for age_s in (0, 1e-3, 5e-3, 20e-3)]
    assert stds == sorted(stds)
    assert [last.at(last.time_s + age_s).status for age_s in (1e-3, 15e-3)] == ["pass", "warn"]
    assert codes(last.at(last.time_s + 15e-3).findings)["stale"] == last.antenna[2:]


def test_the_first_rounds_do_not_claim_to_know_the_drift():
    assert tracked()[0].at(tracked()[0].time_s + 2.5e-3).status == "fail"
    later = [one.at(one.time_s + 5e-3) for one in tracked()[1:20]]
    assert max(np.mean(abs(error(one)) / one.std[2:]) for one in later) < 2.5


def test_the_period_that_it_names_gives_the_error_that_was_asked_for():
    period_s = tracked()[-1].period_s(3)
    every = round(period_s / 2.5e-3)
    assert 2 <= every <= 3
    run_config, rounds = captured()
    results = list(map(Pipeline(run_config).process, rounds[::every]))[30:]
    error_deg = [mean_phase_error_deg(c := one.at(one.time_s + period_s), true_coefficient(LAB, c)) for one in results]
    assert np.mean(error_deg) * 7 / 6 == pytest.approx(3, rel=0.3)  # One antenna is on the reference's radio.
    assert tracked()[-1].period_s(1e-3) is None


def test_tracking_survives_a_file(tmp_path):
    last = tracked()[-1]
    last.save(tmp_path / "c.npz")
    again = testbed.load_calibration(tmp_path / "c.npz")
    assert np.array_equal(again.at(1.0).coefficient, last.at(1.0).coefficient)


@pytest.mark.parametrize(("radio", "named"), [(2, ("ru3.0", "ru3.1")), (0, ("ru1.0", "ru1.1"))])
def test_a_jump_is_named_and_followed_at_once(radio, named):
    run_config, rounds = captured()
    pipeline, turn = Pipeline(run_config), np.exp(0.5j)
    for round_ in rounds[:44]:
        captures = [
            capture * np.complex64(turn if n == radio and round_.index >= 40 else 1)
            for n, capture in enumerate(round_.captures)
        ]
        calibration = pipeline.process(replace(round_, captures=tuple(captures)))
        assert codes(calibration.findings) == ({"phase-jump": named} if round_.index == 40 else {})
        if round_.index >= 40:
            later = calibration.at(calibration.time_s + 1e-3)
            truth = true_coefficient(LAB, later) / np.where(np.arange(8) // 2 == radio, turn, 1)[:, None]
            assert mean_phase_error_deg(later, truth) < 2


def test_a_restart_forgets_the_drift():
    run_config, rounds = captured()
    pipeline = Pipeline(run_config)
    *_, before, after = (
        pipeline.process(replace(one, restarts=(0, int(one.index == 20), 0, 0))) for one in rounds[:21]
    )
    assert [one.at(one.time_s + 2.5e-3).status for one in (before, after)] == ["pass", "fail"]


@pytest.mark.parametrize("scheme", ["grouped", "round-robin", "fast"])
def test_tracking_rounds_follow_the_radios_between_full_ones(scheme):
    lab = LAB.with_scheme(scheme, full_every=5)
    results = list(calibrations(lab, 10))
    assert ([one.status for one in results], [one.rounds for one in results]) == (["pass"] * 10, [1] * 5 + [2] * 5)
    assert max(mean_phase_error_deg(one, true_coefficient(lab, one)) for one in results) < 1
    assert np.sqrt(np.mean([abs(error(one, lab) / one.std[2:]) ** 2 for one in results])) < 1.5
    held = replace(results[0], time_s=results[4].time_s)
    assert mean_phase_error_deg(held, true_coefficient(lab, held)) > 3


@pytest.mark.parametrize("fault", ["silent", "delayed", "restarted"])
def test_a_tracking_round_that_cannot_follow_fails(fault):
    sessions, (full, short) = zip(*captured_rounds(LAB.with_scheme("grouped", full_every=2), 2), strict=True)
    captures = list(short.captures)
    captures[2] = {"silent": 0 * captures[2], "delayed": np.roll(captures[2], 1, axis=1)}.get(fault, captures[2])
    pipeline = Pipeline(sessions[0])
    assert pipeline.process(short) is None
    pipeline.process(full)
    calibration = pipeline.process(
        replace(short, captures=tuple(captures), restarts=(0, 0, int(fault == "restarted"), 0))
    )
    assert (calibration.status, "ru3.1" in codes(calibration.findings)["tracking-lost"]) == ("fail", True)


@pytest.mark.parametrize("time_s", ["now", np.nan, [1, 2], None])
def test_a_bad_time_is_refused(time_s):
    with pytest.raises(testbed.InputError, match="time_s"):
        tracked()[-1].at(time_s)


def test_soundings_give_nothing_to_predict_from():
    calibration = testbed.estimate(testbed.Soundings(synthetic()[0], np.arange(32)))
    with pytest.raises(testbed.InputError, match="does not know how its radios drift"):
        calibration.at(0)
