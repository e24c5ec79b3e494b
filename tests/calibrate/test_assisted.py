"""Calibrations with users' help, from time-domain IQ of a coupled array."""

from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

import testbed
from testbed.calibrate.pipeline import Pipeline
from testbed.commands import apply, report
from testbed.core.errors import LabError
from testbed.estimators.assisted.phases import found_phasors
from testbed.estimators.assisted.smooth_matrix import Exchanges
from testbed.plan.planner import plan
from testbed.simulation.labs import coupled_lab
from testbed.simulation.simulate import calibrations, captured_rounds
from testbed.simulation.truth import downlink_error_db, mean_phase_error_deg, true_coefficient, world_of
from tests.support import NARROW, codes, command, gaussian, thorough

COUPLED_LAB = """\
carrier_hz: 3.5e9
sample_rate_hz: 7.68e6
ofdm: {subcarrier_spacing_hz: 30e3, resource_blocks: 16}
radios: [{name: a, driver: sim, antennas: 4}, {name: b, driver: sim, antennas: 4}]
users: [{name: u, driver: sim, antennas: 2}, {name: v, driver: sim, antennas: 2}]
scheme: round-trip
coupling: full
period_s: 1 s
rounds: 12
simulation: {snr_db: 35, doppler_hz: 0.2, s_parameters: Dipoles, reflection_spread_db: -10}
"""


def small(**keys):
    return coupled_lab(3, 2, **NARROW | keys)


def last(lab, rounds=8):
    return list(calibrations(lab, rounds))[-1]


@cache
def captured():
    sessions, rounds = zip(*captured_rounds(small(), 8), strict=True)
    return sessions[0], rounds


@cache
def solved(**method):
    run_config, rounds = captured()
    pipeline = Pipeline(
        msgspec.structs.replace(run_config, method=msgspec.structs.replace(run_config.method, **method))
    )
    return [pipeline.process(round_) for round_ in rounds][-1]


def stated_db(calibration):
    return 10 * np.log10(np.mean(calibration.std**2) / np.mean(abs(calibration.coefficient) ** 2) / 2)


@pytest.mark.parametrize(
    ("method", "within_db"),
    [
        ({}, -38),
        ({"estimator": "tls"}, -28),
        ({"estimator": "tls-cg"}, -28),
        ({"estimator": "tls-qr"}, -28),
        ({"estimator": "alternating"}, -28),
        ({"feedback_bits": 5}, -30),
    ],
    ids=str,
)
def test_the_matrix_predicts_any_users_downlink_as_well_as_it_says(method, within_db):
    calibration = solved(**method, **{"coupling_m": 1.0} if method else {})
    error_db = downlink_error_db(small(), calibration)
    assert (calibration.status, error_db < within_db) == ("pass", True)
    assert -1.5 < stated_db(calibration) - error_db < 8


def test_the_diagonal_alone_is_poor_and_says_so():
    calibration = solved(coupling_m=0.0)
    assert (calibration.matrix, downlink_error_db(small(), calibration) > -17) == (None, True)
    assert "not-reciprocal" in codes(calibration.findings)


def test_an_array_that_does_not_couple_gets_no_matrix():
    calibration = last(lab := small(simulation={"s_parameters": None, "doppler_hz": 0}), 2)
    assert (calibration.status, calibration.matrix, calibration.coupling_m) == ("pass", None, 0)
    assert mean_phase_error_deg(calibration, true_coefficient(lab, calibration)) < 0.5


def test_users_who_stand_still_in_a_flat_channel_do_not_pass_for_a_matrix():
    lab = small(coupling="full", simulation={"doppler_hz": 0, "delay_spread_s": 0})
    calibration = last(lab, 2)
    assert calibration.residual_db < -30 < -20 < downlink_error_db(lab, calibration)
    assert (calibration.status, "underdetermined" in codes(calibration.findings)) == ("fail", True)


@pytest.mark.parametrize(
    ("kind", "at"),
    [("dead-transmitter", ("ru1.0",)), ("dead-receiver", ("ue2.0",)), thorough("swapped-cables", ("ru2.0", "ru2.1"))],
)
def test_a_fault_is_named(kind, at):
    calibration = last(small(coupling="full", simulation={"faults": [{"kind": kind, "at": at}]}), 6)
    assert (codes(calibration.findings)[kind], calibration.status) == (at, "warn")
    assert calibration.held_out_db < -25


def test_an_echo_needs_none_of_the_users_own_measurements_and_outlives_a_lost_round():
    lab = small(scheme="round-trip", coupling="full", users=small().users[:3], rounds_ahead=2)
    sessions, rounds = zip(*captured_rounds(lab, 10), strict=True)
    pipeline, found = Pipeline(sessions[0]), {}
    for round_ in rounds[:4] + rounds[5:]:
        # As loud and as late as they were, but at another phase.
        heard = (*round_.captures[:3], *(capture * np.complex64(1j) for capture in round_.captures[3:]))
        found[round_.index] = pipeline.process(replace(round_, captures=heard))
    assert [index for index, one in found.items() if one is None] == [0, 1, 6]
    assert (found[9].status, downlink_error_db(lab, found[9]) < -32) == ("pass", True)
    truth = world_of(lab.with_users()).coefficient(found[9].frequency_hz, found[9].time_s)
    assert abs(found[9].user_coefficient * truth[0] / truth[6:] - 1).max() < 0.1


def test_apply_gives_the_true_downlink_on_any_frequencies_and_undoes_the_users(tmp_path):
    solved().save(tmp_path / "c.npz")
    calibration, frequency_hz = testbed.load_calibration(tmp_path / "c.npz"), np.array([-2.01e6, 1234.0, 2.5e6])
    world, array, users = world_of(small().with_users()), np.arange(6), np.arange(6, 10)
    transmit, receive = world._chains_at(frequency_hz, calibration.time_s)
    paths = world.propagation.path_responses(frequency_hz)
    uplink = receive[array, None] * world.links(array, users, frequency_hz, paths, 5.0) * transmit[users]
    downlink = (
        transmit[array, None] * world.links(users, array, frequency_hz, paths, 5.0).swapaxes(0, 1) * receive[users]
    )
    found = calibration.apply(uplink, frequency_hz, user=calibration.user)
    assert np.linalg.norm(found - downlink) < 0.03 * np.linalg.norm(downlink)
    with pytest.raises(testbed.InputError, match=r"no factor for user 'ue9\.0'"):
        calibration.apply(uplink[:, 0], frequency_hz, user=["ue9.0"])


def test_at_turns_rows_and_columns_by_half():
    calibration = solved()
    later = calibration.at(calibration.time_s + 4e-3)
    turn = np.angle(later.coefficient / calibration.coefficient)[:, 0]
    assert np.ptp(turn) > 1e-3
    assert np.angle(later.matrix[0, 2] / calibration.matrix[0, 2]) == pytest.approx((turn[0] + turn[2]) / 2, abs=1e-5)
    assert np.allclose(np.einsum("aak->ak", later.matrix), later.coefficient, atol=1e-6)


@given(st.integers(0, 1000))
def test_the_radios_phases_are_found_with_their_signs(seed):
    rng, radio = np.random.default_rng(seed), np.arange(8) // 2
    matrix = np.eye(8) + 0.2 * gaussian(rng, 8, 8) * (abs(radio[:, None] - radio) == 1)
    turn, uplink = np.exp(2j * np.pi * rng.random(4)), gaussian(rng, 12, 8, 3)
    downlink = turn[radio, None] * matrix * turn[radio] @ uplink * gaussian(rng, 12, 1, 3)
    links = Exchanges(uplink[:, :, None], downlink[:, :, None], np.zeros(12))
    found = found_phasors(links, matrix * np.ones((12, 1, 1)), radio, np.ones((4, 1), dtype=complex))[:, 0]
    assert found / found[0] == pytest.approx(turn / turn[0], abs=0.02)


def test_the_array_itself_sees_too_little_of_its_coupling_to_fail():
    lab = small(scheme="round-robin", simulation={"doppler_hz": 0})
    calibration = last(lab, 1)
    assert (calibration.status, calibration.held_out_db < -20) == ("pass", True)
    assert downlink_error_db(lab, calibration) > -17


def test_a_loop_is_as_good_as_it_is_symmetric():
    lab = small(scheme="loop", simulation={"s_parameters": None, "channel": "loop", "drift_deg": 0})
    calibration = last(lab, 1)
    truth = true_coefficient(lab, calibration)
    assert abs(calibration.coefficient * truth[0] / truth - 1)[1:].mean() == pytest.approx(10 ** (-24 / 20), rel=0.1)
    assert set(codes(calibration.findings)) == {"unverified"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"users": []}, "two antennas or more"),
        ({"scheme": "round-trip"}, "half as many users"),
        ({"estimator": "aml"}, "Use one of: tls, tls-cg"),
        ({"scheme": "grouped", "estimator": "alternating"}, "user-assisted or round-trip"),
        ({"full_every": 2}, "Tracking rounds"),
        ({"ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 3}}, r"Widen the band\.$"),
    ],
)
def test_what_cannot_work_is_refused(keys, words):
    with pytest.raises(LabError, match=words):
        plan(small(**keys))


@pytest.mark.thorough
def test_a_round_trip_is_run_replayed_verified_and_exported(tmp_path):
    (lab := tmp_path / "lab.yaml").write_text(COUPLED_LAB)
    run = command("run", lab, "--out", tmp_path / "run", "--json").json
    assert (run["status"], run["rounds"]) == ("pass", 8)
    assert command("replay", tmp_path / "run", "--out", tmp_path / "again").returncode == 0
    live, again = (testbed.load_calibration(tmp_path / name / "calibration.npz") for name in ("run", "again"))
    assert np.array_equal(live.matrix, again.matrix)

    beams = command("verify", lab, path := tmp_path / "run" / "calibration.npz", "--trials", 1, "--json").json
    diagonal, whole, ideal = (beams[case]["spectral_efficiency_bps_hz"] for case in ("diagonal", "calibrated", "ideal"))
    assert (beams["status"], whole > 0.9 * ideal, whole > 1.5 * diagonal) == ("pass", True, True)

    lab.write_text(COUPLED_LAB.replace("doppler_hz: 0.2", "doppler_hz: 20"))
    moving = command("verify", lab, path, "--trials", 1, "--out", tmp_path / "moving.npz", "--json").json
    assert [one["code"] for one in moving["findings"]] == ["inconclusive"]

    assert apply.export(path, "mat", "t/r", None, False).status == "pass"
    assert np.array_equal(loadmat(path.with_suffix(".mat"))["matrix"], live.matrix)
    assert set(codes(apply.export(path, "csv", "t/r", None, False).findings)) == {"diagonal-only"}
    assert "<h2>Coupling</h2>" in report.report(path.parent, (), None, False).output.read_text()
