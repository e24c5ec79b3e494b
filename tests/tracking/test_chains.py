"""Steps and drift of single chains, false jumps, and what a run says about its period."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import testbed
from testbed.bus.messages import phases_of
from testbed.calibrate.pipeline import Pipeline
from testbed.commands.summary import Summary
from testbed.core.phase_history import PhaseHistory
from testbed.core.phase_model import predicted
from testbed.kernels import chains
from testbed.runtime.late_phase import why_withheld
from testbed.runtime.precorrection import Precorrection
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations, captured_rounds
from testbed.simulation.truth import true_coefficient
from testbed.tracking.phase_filter import PhaseFilters
from tests.support import NARROW, codes, gaussian, thorough

PERIOD_S = 2.5e-3


def lab_with(antennas=2, full_every=1, period_s=PERIOD_S, **simulation):
    simulation = {"snr_db": 30} | simulation
    # Three single antennas in two groups would close no loop.
    radios = 4 if antennas == 1 else 3
    return simulated_lab(radios, antennas, period_s=period_s, full_every=full_every, simulation=simulation, **NARROW)


@cache
def captured(antennas=2, full_every=1):
    return list(captured_rounds(lab_with(antennas, full_every), 20))


def spoiled(radio, channel, damage, when, antennas=2, full_every=1):
    """The calibrations, with one receiver's samples passed through `damage` in the rounds `when`."""
    pipeline, found = Pipeline(captured(antennas, full_every)[0][0]), []
    for _, round_ in captured(antennas, full_every):
        captures = [capture.copy() for capture in round_.captures]
        if round_.index in when:
            captures[radio][channel] = damage(captures[radio][channel])
        found.append(pipeline.process(replace(round_, captures=tuple(captures))))
    return found


@cache
def healthy():
    return spoiled(0, 0, np.negative, ())


def slip(samples):
    return np.roll(samples, 1)


def named(results):
    return {index: codes(one.findings) for index, one in enumerate(results) if one.findings}


def test_the_kernel_gives_the_errors_of_its_equations():
    rng, radio = np.random.default_rng(0), np.array([0, 0, 0, 1, 1])
    before, after = gaussian(rng, 2, 5, 9).astype(np.complex64)
    std, change, found = rng.random((5, 9)), np.empty(5, dtype=complex), np.empty((chains.ROWS, 5))
    after[1, 3] = np.nan
    chains.chain_changes(before, after, std, radio, change, found)
    size = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)
    cross = np.nan_to_num(np.sum(after * before.conj(), axis=1) * (1 / size))
    phases = np.angle([np.add.reduceat(cross, [0, 3])[radio], cross])[:, :, None]
    errors = np.sum(abs(after - before * np.exp(1j * phases)) ** 2, axis=2) / size
    variance = np.sum(std**2, axis=1) / np.sum(abs(after) ** 2, axis=1)
    np.testing.assert_allclose(change, cross, atol=1e-5)
    np.testing.assert_allclose(found, np.nan_to_num([*errors, variance]), atol=1e-5)


@pytest.mark.parametrize("damage", [np.negative, slip, thorough(lambda samples: 1j * samples)])
@pytest.mark.parametrize(("radio", "channel"), [(0, 0), thorough(0, 1), (1, 0), thorough(2, 1)])
def test_a_step_is_named_and_leaves_the_phase_models_alone(radio, channel, damage):
    results = spoiled(radio, channel, damage, range(12, 20))
    assert named(results) == {12: {"chain-step": (f"ru{radio + 1}.{channel}",)}}
    for model, unspoiled in zip(*(one[-1]._tracking.phase_models[1:] for one in (results, healthy())), strict=True):
        assert model.phase_rad == pytest.approx(unspoiled.phase_rad, abs=0.02)
        variance, unspoiled_variance = predicted([model, unspoiled], np.array([PERIOD_S]))[1, :, 0]
        assert variance == pytest.approx(unspoiled_variance, rel=0.5)


def test_a_channel_that_keeps_flipping_fails_ahead_and_its_burst_is_withheld(tmp_path):
    results = spoiled(1, 1, np.negative, {3, 4, 8, 13, 14})
    assert named(results) == {index: {"chain-step": ("ru2.1",)} for index in (3, 5, 8, 9, 13, 15)}
    assert {one.at(one.time_s + PERIOD_S).status for one in results[3:]} == {"fail"}
    results[-1].save(tmp_path / "c.npz")
    last = testbed.load_calibration(tmp_path / "c.npz")
    assert codes(last.at(last.time_s + 1e-4).findings) == {"stale": ("ru2.1",)}
    assert (last.at(last.time_s).status, last.period_s(5)) == ("pass", None)
    precorrection = Precorrection(last, PhaseHistory(), last.time_s, 1.0)
    for senders, reason in ((np.arange(6) >= 0, "uncertain"), (np.arange(6) != 3, None)):
        assert why_withheld(phases_of(last), precorrection.correction(senders), last.time_s + 1e-3) == reason


def test_a_radio_s_only_antenna_that_keeps_flipping_fails_ahead():
    last = spoiled(1, 0, np.negative, {9, 10, 14, 15}, antennas=1)[-1]
    assert codes(last.at(last.time_s + 1e-4).findings) == {"stale": ("ru2.0",)}


@pytest.mark.parametrize("damage", [np.negative, thorough(slip)])
def test_a_step_between_full_rounds_is_named_at_once_and_later_tracking_rounds_allow_for_it(damage):
    results = spoiled(1, 1, damage, range(10, 20), full_every=4)
    step, lost = {"chain-step": ("ru2.1",)}, {"tracking-lost": ("ru2.1",)}
    assert named(results) == dict.fromkeys((10, 11, 12), step) | dict.fromkeys((13, 14, 15, 17, 18, 19), lost)
    assert [one.status for one in results[10:13]] == ["fail", "fail", "warn"]
    assert results[13].std[3].mean() > 10 * results[13].std[2].mean()


def test_a_jump_in_a_tracking_round_is_doubted_until_a_full_round():
    results = spoiled(1, slice(None), np.negative, range(9, 20), full_every=4)
    lost = {"tracking-lost": ("ru2.1",)}
    assert named(results) == {9: {"phase-jump": ("ru2.0", "ru2.1")}, 10: lost, 11: lost}


def test_fading_is_no_step_in_a_tracking_round():
    assert not named(calibrations(lab_with(full_every=3, doppler_hz=60), 15))


def test_the_lag_behind_a_drifting_chain_is_in_std():
    lab = lab_with(drift_deg=0, snr_db=20)
    pipeline, ratios = None, []
    for run_config, round_ in captured_rounds(lab, 24):
        pipeline, phasor = pipeline or Pipeline(run_config), np.exp(1j * np.radians(0.3) * round_.index)
        round_.captures[1][1] *= phasor
        calibration = pipeline.process(round_)
        truth = true_coefficient(lab, calibration)
        error = calibration.coefficient[3] - truth[3] / truth[0] / phasor
        ratios.append(np.mean(abs(error / calibration.std[3]) ** 2))
        assert not calibration.findings
    assert 0.6 < np.sqrt(np.mean(ratios[12:])) < 1.5


@pytest.mark.parametrize(("drift_deg", "white_deg"), [(16, 0), (0, 3)])
def test_a_young_model_calls_no_healthy_drift_a_jump(drift_deg, white_deg):
    rng, radios, times_s = np.random.default_rng(5), 300, 0.01 * np.arange(16)
    apart = abs(times_s - times_s[:, None]) / 14e-3
    covariance = drift_deg**2 * (1 + apart) * np.exp(-apart) + (white_deg**2 + 0.01) * np.eye(16)
    phase_rad = np.radians(np.linalg.cholesky(covariance) @ rng.standard_normal((16, radios)))
    filters, measured_var = PhaseFilters(radios, 0.01), np.full(radios, np.radians(0.1) ** 2)
    for time_s, step_rad in zip(times_s, np.diff(phase_rad, axis=0, prepend=0), strict=True):
        assert not filters.add(time_s, step_rad, measured_var).any()


def test_a_steady_offset_is_no_jump_and_a_jump_in_the_first_interval_is_named_in_the_second():
    results = list(calibrations(lab_with(period_s=0.01, frequency_offset_hz=30), 5))
    assert np.abs(results[1]._tracking.predicted(0.01)[0]).max() > np.pi / 2
    assert not any("phase-jump" in found for found in named(results).values())
    jumped = spoiled(1, slice(None), lambda samples: np.exp(2.3j) * samples, range(1, 20))
    assert named(jumped) == {2: {"phase-jump": ("ru2.0", "ru2.1")}}


@pytest.mark.parametrize(("period_s", "found"), [(0.01, set()), (0.05, {"period-too-long"})])
def test_a_run_says_if_its_period_is_too_long_and_what_its_advice_rests_on(period_s, found):
    results = list(calibrations(lab_with(1, period_s=period_s, drift_deg=20), 40))
    summary = Summary(results[-1], 40)
    assert set(codes(summary.findings)) == found
    assert not Summary(results[9], 10).findings
    assert "39 rounds" in summary.as_json()["needed"]["from"]
    assert "rough guide" in summary.as_json()["needed"]["from"]
