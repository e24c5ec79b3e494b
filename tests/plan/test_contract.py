"""What every scheme must do, with every estimator that fits it, from a lab through time-domain IQ."""

from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.calibrate.pipeline import Pipeline
from testbed.config.lab import SCHEME_KEYS, SCHEMES_WITH_USERS
from testbed.core.errors import LabError
from testbed.core.graph import Graph
from testbed.core.run_config import ESTIMATORS, why_unfit
from testbed.core.solution import phase_error_deg
from testbed.plan.numerology import numerology_of
from testbed.plan.planner import plan
from testbed.plan.predict import predict
from testbed.plan.schemes import SCHEMES
from testbed.plan.site import site_of
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import mean_phase_error_deg, phase_errors_deg, true_coefficient
from tests.support import NARROW, codes

OF_THE_ARRAY = [name for name in SCHEME_KEYS if name not in SCHEMES_WITH_USERS]
CASES = {name: {"scheme": name} for name in OF_THE_ARRAY} | {
    "three groups": {"groups": 3},
    "groups of antennas": {"groups": [["ru1.0", "ru2", "ru3.1"], ["ru1.1", "ru3.0"], ["ru4"]]},
    "clusters": {"scheme": "clusters", "cluster_antennas": 4},
    "simultaneous": {"scheme": "simultaneous", "groups": 3, "pilots": [2, 3, 1]},
    "neighbours": {"scheme": "neighbours", "simulation": {"channel": "planar"}},
}
WITHOUT_LOOPS = ("star", "daisy-chain", "loop")
each_case = pytest.mark.parametrize("case", CASES)


@cache
def captured(case, **simulation):
    """Eight antennas on four radios, for one round or one cycle."""
    keys = CASES[case]
    simulation = {"snr_db": 30, "drift_deg": 0} | keys.get("simulation", {}) | simulation
    lab = simulated_lab(4, 2, **NARROW, **keys | {"simulation": simulation})
    cycle = plan(lab).cycle_rounds
    sessions, rounds = zip(*captured_rounds(lab, 1 if cycle == 1 else cycle + 16), strict=True)
    return lab, sessions[0], rounds


def calibrate(run_config, rounds, **method):
    run_config = msgspec.structs.replace(run_config, method=msgspec.structs.replace(run_config.method, **method))
    pipeline = Pipeline(run_config)
    return [pipeline.process(round_) for round_ in rounds][-1]


def changed(rounds, change):
    for round_ in rounds:
        captures = [capture.copy() for capture in round_.captures]
        change(captures)
        yield replace(round_, captures=tuple(captures))


def test_every_name_has_a_scheme():
    assert set(SCHEMES) | {"auto"} == set(SCHEME_KEYS)


@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=6),
    st.sampled_from(OF_THE_ARRAY),
    st.sampled_from([15e3, 30e3, 60e3, 120e3]),
    st.integers(0, 3),
)
def test_any_schedule_is_half_duplex_connected_captured_and_within_its_period(counts, scheme, spacing_hz, guard):
    lab = simulated_lab(
        radios=[{"name": f"r{n}", "driver": "sim", "antennas": count} for n, count in enumerate(counts)],
        sample_rate_hz=512 * spacing_hz,
        ofdm={"subcarrier_spacing_hz": spacing_hz, "resource_blocks": 24},
        scheme=scheme,
        guard_symbols=guard,
        simulation={"channel": "planar"},
        **{"cluster_antennas": 5} if scheme == "clusters" else {},
    )
    schedule = plan(lab)
    two_way = schedule.two_way()
    assert not Graph.joining(two_way).components().any()
    assert max(span.stop for span in schedule.captures) - min(span.start for span in schedule.captures) <= (
        schedule.period_samples
    )
    parts = [(t.round_in_cycle, t.symbol, antenna) for t in schedule.turns for antenna in (*t.senders, *t.listeners)]
    assert len(set(parts)) == len(parts)
    for turn in schedule.turns:
        assert two_way[np.ix_(turn.listeners, turn.senders)].all()
        assert len({(port.comb, port.shift) for port in turn.ports}) == (
            1 if schedule.simultaneous else len(turn.ports)
        )
        for antenna in turn.listeners:
            capture = schedule.captures[schedule.antenna_radio[antenna]]
            assert 0 <= capture.start < turn.burst.start < turn.burst.stop < capture.stop


@each_case
def test_every_estimator_that_fits_finds_the_truth_and_says_how_well(case):
    lab, run_config, rounds = captured(case, snr_db=40, image_rejection_db=None)
    fitting = [name for name in ESTIMATORS if why_unfit(name, run_config.schedule) is None]
    assert len(fitting) >= 4
    for estimator in fitting:
        calibration = calibrate(run_config, rounds[: run_config.schedule.cycle_rounds], estimator=estimator)
        error_deg = mean_phase_error_deg(calibration, true_coefficient(lab, calibration))
        assert calibration.estimator == estimator
        assert error_deg < 1.5
        assert 0.4 < error_deg / phase_error_deg(calibration.std / abs(calibration.coefficient))[1:].mean() < 1.7


@each_case
def test_the_verdict_the_error_bars_and_the_prediction_hold(case):
    true_deg, stated_deg = [], []
    for seed in range(2 if case == "pairs" else 6):
        lab, run_config, rounds = captured(case, seed=seed)
        calibration = calibrate(run_config, rounds)
        assert list(codes(calibration.findings)) == ["unverified"] * (case in WITHOUT_LOOPS)
        true_deg.append(mean_phase_error_deg(calibration, true_coefficient(lab, calibration)))
        stated_deg.append(phase_error_deg(calibration.std / abs(calibration.coefficient))[1:].mean())
    predicted_deg = predict(run_config.schedule, site_of(lab, numerology_of(lab), None), 0).mean_error_deg
    assert np.mean(true_deg) == pytest.approx(np.mean(stated_deg), rel=0.35)
    assert np.mean(true_deg) == pytest.approx(predicted_deg, rel=0.35)


@each_case
def test_smoothing_and_another_reference(case):
    lab, run_config, rounds = captured(case, seed=0)
    calibration = calibrate(run_config, rounds, smooth="auto", reference=5)
    assert (calibration.reference, calibration.smooth, (calibration.coefficient[5] == 1).all()) == (5, "auto", True)
    assert mean_phase_error_deg(calibration, true_coefficient(lab, calibration)) < 1.5


@each_case
@pytest.mark.parametrize("antenna", [0, 5])
def test_a_dead_receiver_is_named_and_no_wrong_coefficient_looks_right(case, antenna):
    lab, run_config, rounds = captured(case, seed=0)
    calibration = calibrate(run_config, changed(rounds, lambda captures: captures[antenna // 2][antenna % 2].fill(0)))
    assert codes(calibration.findings)["dead-receiver"] == (run_config.antenna[antenna],)
    assert np.isnan(calibration.coefficient[antenna]).all()
    wrong = phase_errors_deg(calibration, true_coefficient(lab, calibration)) > 10
    assert calibration.status == "fail" or not wrong.any()


@each_case
def test_swapped_receive_cables_never_pass(case):
    def swap(captures):
        captures[1] = captures[1][::-1]

    _, run_config, rounds = captured(case, seed=0)
    assert calibrate(run_config, changed(rounds, swap)).status != "pass"


@each_case
@pytest.mark.parametrize("fault", [{"frequency_offset_hz": 150}, {"drift_deg": 150}, {"doppler_hz": 300}], ids=str)
def test_a_world_that_moves_during_the_round_gives_no_wrong_pass(case, fault):
    lab, run_config, rounds = captured(case, **fault)
    calibration = calibrate(run_config, rounds)
    assert calibration.status != "pass" or phase_errors_deg(calibration, true_coefficient(lab, calibration)).max() < 10


@each_case
def test_silence_is_unheard(case):
    _, run_config, rounds = captured(case, seed=0)
    calibration = calibrate(run_config, changed(rounds, lambda captures: [capture.fill(0) for capture in captures]))
    assert (calibration.status, "unheard" in codes(calibration.findings)) == ("fail", True)


@pytest.mark.parametrize(
    ("scheme", "estimator", "reason"),
    [
        ("grouped", "avalanche", "needs the pilots of scheme: avalanche"),
        ("fast", "argos", "hears only their sums"),
        ("fast", "avalanche", "begin with one antenna"),
    ],
)
def test_an_estimator_that_does_not_fit_the_scheme_is_refused(scheme, estimator, reason):
    with pytest.raises(LabError, match=reason):
        plan(simulated_lab(scheme=scheme, estimator=estimator))
