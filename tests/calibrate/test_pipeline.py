"""From simulated time-domain IQ to calibrations, scored against the simulator's truth."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from testbed.calibrate.pipeline import Pipeline
from testbed.calibrate.smoothing import Smoother
from testbed.core.calibration import load_calibration
from testbed.core.run_config import LINK_ESTIMATORS
from testbed.core.solution import phase_error_deg
from testbed.experiments.accuracy import waveform_error_deg
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations, captured_rounds
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from tests.support import NARROW, codes, gaussian, thorough

both_schemes = pytest.mark.parametrize("scheme", ["grouped", "round-robin"])


def last(lab, rounds=1):
    *_, calibration = calibrations(lab, rounds)
    return calibration, mean_phase_error_deg(calibration, true_coefficient(lab, calibration))


@pytest.mark.parametrize(
    ("scheme", "antennas"), [("grouped", 16), ("grouped", 64), ("round-robin", 16), thorough("round-robin", 64)]
)
def test_the_error_keeps_falling_with_snr(scheme, antennas):
    low, middle, high = (waveform_error_deg(scheme, antennas, snr_db) for snr_db in (10, 30, 50))
    assert high < middle / 7 < low / 49
    assert middle < 0.2


@pytest.mark.parametrize("estimator", LINK_ESTIMATORS)
def test_every_estimator_with_every_impairment(estimator):
    calibration, error_deg = last(simulated_lab(estimator=estimator, reference="ru3.1"), 3)
    assert (calibration.status, calibration.estimator, calibration.reference) == ("pass", estimator, 9)
    assert error_deg < (2 if estimator == "linear-array" else 1)  # Its errors add up along the chain.


@pytest.mark.parametrize(
    "keys",
    [
        {"sample_rate_hz": 7.68e6, "ofdm": {"subcarrier_spacing_hz": 15e3, "resource_blocks": 25}},
        {"sample_rate_hz": 30.72e6, "ofdm": {"subcarrier_spacing_hz": 60e3, "resource_blocks": 24}},
        {"sample_rate_hz": 61.44e6, "ofdm": {"subcarrier_spacing_hz": 120e3, "resource_blocks": 32}},
        {"sample_rate_hz": 122.88e6, "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 272}},
        {"sample_rate_hz": 20e6, "ofdm": {"fft_size": 64, "subcarriers": 52, "prefix_samples": 16}},
        {"sample_rate_hz": 21e6, "ofdm": {"fft_size": 250, "subcarriers": 201, "prefix_samples": 30}},
    ],
    ids=["15kHz", "60kHz", "120kHz", "100MHz", "wifi", "odd-and-coerced"],
)
@both_schemes
def test_numerologies(keys, scheme):
    radios = [{"name": f"r{n}", "driver": "sim", "antennas": count} for n, count in enumerate((2, 1, 2))]
    radios[1] |= {"tx_gain_db": 6, "rx_gain_db": -3}
    calibration, error_deg = last(simulated_lab(radios=radios, scheme=scheme, simulation={"snr_db": 35}, **keys))
    assert calibration.status == "pass"
    assert error_deg < 1


def test_rounds_accumulate_under_drift_while_the_channel_moves():
    lab = simulated_lab(simulation={"snr_db": 10, "doppler_hz": 30})
    (_, one_deg), (calibration, many_deg) = last(lab, 1), last(lab, 12)
    assert calibration.rounds == 12
    assert many_deg < one_deg / 1.7  # The newest round alone gives the phase, and sets a floor.


@both_schemes
def test_frequency_offsets_do_not_pass_for_coefficients(scheme):
    lab = simulated_lab(scheme=scheme, simulation={"frequency_offset_hz": 200}, limits={"frequency_offset_hz": 500})
    calibration, error_deg = last(lab, 1 + (scheme == "round-robin"))  # It removes them once they are confirmed.
    assert calibration.status == "pass"
    assert error_deg < 0.5


@both_schemes
@pytest.mark.parametrize("latency_us", [34, 36, 45, 60, 67, 80, 100, 133, 300])
def test_any_latency_is_either_found_or_fails(scheme, latency_us):
    calibration, error_deg = last(simulated_lab(2, 3, scheme=scheme, simulation={"latency_s": latency_us * 1e-6}))
    assert calibration.status == "fail" or error_deg < 1
    assert latency_us > 35 or calibration.status == "pass"


@pytest.mark.parametrize(
    ("simulation", "code", "status"),
    [
        ({"link_level_dbfs": -10}, "clipping", "warn"),
        ({"snr_db": -7}, "low-snr", "warn"),
        ({"latency_s": 45e-6}, "timing", "fail"),
        ({"snr_db": -35, "link_level_dbfs": -60}, "unheard", "fail"),
    ],
)
def test_trouble_is_named(simulation, code, status):
    calibration, _ = last(simulated_lab(simulation=simulation, **NARROW), 2)
    assert (code in codes(calibration.findings), calibration.status) == (True, status)


def test_limits_come_from_the_lab_file():
    calibration, _ = last(simulated_lab(limits={"phase_error_deg": 0.01}, **NARROW))
    assert (list(codes(calibration.findings)), calibration.status) == (["inaccurate"], "fail")


def test_a_receiver_that_goes_silent_loses_its_coefficient_at_once_and_gets_it_back():
    lab = simulated_lab(**NARROW)
    rounds = list(captured_rounds(lab, 5))
    pipeline = Pipeline(rounds[0][0])
    for _, round_ in rounds:
        if silent := round_.index == 3:
            captures = [capture.copy() for capture in round_.captures]
            captures[2][1] = 0
            round_ = replace(round_, captures=tuple(captures))
        calibration = pipeline.process(round_)
        assert codes(calibration.findings) == ({"dead-receiver": ("ru3.1",)} if silent else {})
        assert np.isnan(calibration.coefficient[9]).all() == silent
        assert mean_phase_error_deg(calibration, true_coefficient(lab, calibration)) < 1


@both_schemes
@pytest.mark.parametrize("level", [0, 0.01])
def test_captures_with_no_pilot_are_unheard_and_nothing_else(scheme, level):
    ((run_config, round_),) = captured_rounds(simulated_lab(scheme=scheme, **NARROW), 1)
    rng = np.random.default_rng(0)
    empty = replace(round_, captures=tuple(level * gaussian(rng, *capture.shape) for capture in round_.captures))
    calibration = Pipeline(run_config).process(empty)
    assert (calibration.status, list(codes(calibration.findings))) == ("fail", ["unheard"])


def test_smoothing_from_the_lab_file_helps_a_weak_array():
    (_, alone_deg), (calibration, pooled_deg) = (
        last(simulated_lab(smooth=smooth, simulation={"snr_db": 3, "ripple_deg": 0})) for smooth in ("none", "auto")
    )
    assert (calibration.smooth, calibration.status) == ("auto", "pass")
    assert pooled_deg < 0.7 * alone_deg


def test_std_allows_for_the_phase_resting_on_the_newest_round():
    true_deg, expected_deg = [], []
    for seed in range(12):
        simulation = {"snr_db": 10, "ripple_deg": 0, "image_rejection_db": None, "seed": seed}
        calibration, error_deg = last(simulated_lab(4, 2, smooth="auto", simulation=simulation, **NARROW), 10)
        true_deg.append(error_deg)
        expected_deg.append(phase_error_deg(calibration.std / abs(calibration.coefficient))[1:].mean())
    assert np.mean(true_deg) / np.mean(expected_deg) == pytest.approx(1, abs=0.25)


def test_a_large_offset_seen_through_poor_mixers_does_not_pass():
    simulation = {"frequency_offset_hz": 2000, "image_rejection_db": 17, "snr_db": 35}
    calibration, _ = last(simulated_lab(scheme="round-robin", simulation=simulation))
    assert "inaccurate" in codes(calibration.findings)


def test_an_offset_too_small_to_measure_in_a_burst_shows_in_the_loops():
    true_deg, stated_deg = [], []
    for seed in range(6):
        simulation = {"snr_db": 10, "frequency_offset_hz": 30, "drift_deg": 0, "seed": seed}
        calibration, error_deg = last(simulated_lab(3, 3, scheme="round-robin", simulation=simulation, **NARROW))
        true_deg.append(error_deg)
        stated_deg.append(phase_error_deg(calibration.std / abs(calibration.coefficient))[1:].mean())
    assert np.mean(true_deg) / np.mean(stated_deg) < 1.4


def test_smoothing_that_follows_from_round_to_round_is_the_one_chosen_afresh(monkeypatch):
    lab = simulated_lab(smooth="auto", simulation={"snr_db": 15})
    chosen = []
    original = Smoother._chosen
    monkeypatch.setattr(Smoother, "_chosen", lambda *arguments: chosen.append(1) or original(*arguments))
    followed, _ = last(lab, 16)
    assert len(chosen) < 8
    monkeypatch.setattr(Smoother, "_followed", lambda *_: None)
    afresh, _ = last(lab, 16)
    assert np.mean(abs(followed.coefficient - afresh.coefficient)[1:] / afresh.std[1:]) < 0.4
    assert np.mean(followed.std[1:] / afresh.std[1:]) == pytest.approx(1, abs=0.1)


def test_std_holds_the_noise_that_is_the_same_in_every_round():
    true_deg, expected_deg = [], []
    for seed in range(4):
        simulation = {"snr_db": 35, "drift_deg": 0, "seed": seed}
        calibration, error_deg = last(simulated_lab(4, 2, simulation=simulation, **NARROW), 24)
        true_deg.append(error_deg)
        expected_deg.append(phase_error_deg(calibration.std / abs(calibration.coefficient))[1:].mean())
    assert np.mean(true_deg) / np.mean(expected_deg) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("skew_us", [0.05, 1, 5])
def test_subcarriers_between_those_that_are_solved_are_as_good(skew_us):
    lab = simulated_lab(4, 2, simulation={"snr_db": 40, "skew_s": skew_us * 1e-6})
    calibration, _ = last(lab)
    truth = true_coefficient(lab, calibration)
    assert np.abs(np.angle(calibration.coefficient * truth[0] / truth, deg=True)).max() < 1


def test_an_offset_that_sets_in_during_a_run_gives_no_wrong_pass():
    steady, off = (
        simulated_lab(4, 2, scheme="round-robin", simulation={"frequency_offset_hz": hz}, **NARROW) for hz in (0, 300)
    )
    rounds = [*captured_rounds(steady, 3), *list(captured_rounds(off, 24))[3:]]
    results = list(map(Pipeline(rounds[0][0]).process, (round_ for _, round_ in rounds)))[3:]
    errors_deg = [mean_phase_error_deg(one, true_coefficient(off, one)) for one in results]
    assert all(one.status != "pass" or error_deg < 5 for one, error_deg in zip(results, errors_deg, strict=True))
    assert errors_deg[-1] < 1


def test_a_run_whose_links_all_turn_can_be_published_and_saved(tmp_path):
    sessions, rounds = zip(*captured_rounds(simulated_lab(**NARROW), 3), strict=True)
    pipeline = Pipeline(sessions[0])
    for round_ in rounds:
        turn = np.exp(2j * np.pi * 3 * round_.start_sample / NARROW["sample_rate_hz"]).astype(np.complex64)
        calibration = pipeline.process(replace(round_, captures=tuple(one * turn for one in round_.captures)))
    for one in (calibration, replace(calibration, frequency_offset_hz=np.float32(3), rounds=np.int64(3))):
        one.save(tmp_path / "c.npz")
        assert load_calibration(tmp_path / "c.npz").frequency_offset_hz == pytest.approx(3, abs=0.1)


@both_schemes
def test_a_steady_round_enters_each_stage_once(scheme):
    def folder_of(frame):
        """The folder of the nearest caller that does a stage's work. `core` holds the data types that all share."""
        while frame is not None:
            package, folder, *_ = (*frame.f_globals.get("__name__", "").split("."), None)
            if package == "testbed" and folder not in ("core", "kernels"):
                return folder
            frame = frame.f_back

    def note(frame, event, _):
        if event == "call" and folder_of(frame) != folder_of(frame.f_back):
            entered.append(folder_of(frame))

    played, entered = list(captured_rounds(simulated_lab(scheme=scheme), 8)), []
    pipeline = Pipeline(played[0][0])
    for _, round_ in played[:-1]:
        pipeline.process(round_)
    sys.setprofile(note)
    try:
        pipeline.process(played[-1][1])
    finally:
        sys.setprofile(None)
    assert entered == ["calibrate", "phy", "diagnostics", "estimators", "diagnostics", "tracking"]
