"""`Calibration.at` and `apply` for an uplink that is older than the moment of use, and the history behind them."""

from functools import cache

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from testbed.bus.messages import pack_calibration
from testbed.bus.transport import Outbox
from testbed.config.edits import lab_with_keys
from testbed.core import phase_history
from testbed.core.phase_history import PhaseHistory
from testbed.core.phase_model import PhaseModel, Tracking
from testbed.simulation.simulate import calibrations
from tests.support import ROOT, codes, command, sockets, thorough, wait_until
from tools.live_array import Truth, lab_keys, radios


def keys_with(period_s=2.5e-3, **simulation):
    simulation = {"snr_db": 40, "frequency_offset_hz": 10} | simulation
    return lab_keys(radios=radios(3, 2), users=radios(2, 1, "ue"), period_s=period_s, simulation=simulation)


KEYS, UPLINK_S = keys_with(), 0.0323


def run(keys, rounds):
    return list(calibrations(lab_with_keys(None, 1, keys).lab, rounds))


@cache
def tracked():
    return run(KEYS, 40)


def error_db(calibration, keys=KEYS, uplink_s=UPLINK_S, ahead_s=1e-3, **options):
    """The error of the downlink that `apply` gives, at the best factor for each user and subcarrier."""
    truth, time_s, frequency_hz = Truth(1, keys), calibration.time_s + ahead_s, calibration.frequency_hz
    options = {"time_s": time_s, "uplink_time_s": uplink_s} | options
    found = calibration.apply(truth.uplink(frequency_hz, uplink_s), **options)
    true = truth.downlink(frequency_hz, time_s)
    alike = abs(np.sum(found * true.conj(), axis=0)) ** 2 / np.sum(abs(found) ** 2, 0) / np.sum(abs(true) ** 2, 0)
    return 10 * np.log10(1 - alike.mean())


def test_both_times_are_needed():
    last = tracked()[-1]
    assert error_db(last) < -35
    assert error_db(last, uplink_time_s=None) > -10
    assert error_db(last, ahead_s=0, time_s=None) < -35
    assert error_db(tracked()[25]) < -35
    moved = last.at(last.time_s + 1e-3, uplink_time_s=UPLINK_S)
    assert moved.status == "pass"
    assert error_db(moved, ahead_s=0, time_s=None, uplink_time_s=None) < -35


def test_a_simulated_array_and_its_saved_calibration_have_the_history(tmp_path):
    calibration = testbed.SimulatedArray(seed=1, rounds=20, **KEYS).calibration
    calibration.save(tmp_path / "c.npz")
    assert error_db(testbed.load_calibration(tmp_path / "c.npz")) == error_db(calibration) < -35


def test_a_subscriber_keeps_the_history_and_states_the_error_before_it_joined():
    with sockets() as new_socket:
        socket = new_socket(zmq.XPUB)
        socket.rcvtimeo = 30_000
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with testbed.Subscriber(f"tcp://127.0.0.1:{port}") as subscriber:
            socket.recv()
            outbox = Outbox(socket)
            for index, calibration in enumerate(tracked()[10:]):
                outbox.send(*pack_calibration(index, calibration))
            wait_until(lambda: subscriber.latest() and subscriber.latest().time_s == calibration.time_s)
            last = subscriber.latest()
    assert error_db(last) == pytest.approx(error_db(calibration))
    assert "stale" in codes(last.at(last.time_s, uplink_time_s=0.005).findings)


@pytest.mark.thorough
def test_a_run_and_its_replay_keep_the_history_and_one_round_s_result_states_its_lack(tmp_path):
    lab = lab_with_keys(None, 1, KEYS | {"rounds": 40})
    (tmp_path / "lab.yaml").write_text(lab.text)
    assert command("run", tmp_path / "lab.yaml", "--out", tmp_path / "run").returncode == 0
    assert command("replay", tmp_path / "run", "--out", tmp_path / "again").returncode == 0
    for folder in ("run", "again"):
        last = testbed.load_calibration(tmp_path / folder / "calibration.npz")
        assert error_db(last, uplink_s=last.time_s - 0.07, ahead_s=0) < -35
    alone = testbed.load_calibration(max((tmp_path / "run" / "results").iterdir()))
    assert error_db(alone, uplink_s=alone.time_s - 1e-3, ahead_s=0) < -35
    assert "stale" in codes(alone.at(alone.time_s, uplink_time_s=alone.time_s - 0.07).findings)


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_a_kept_recording_is_corrected_for_its_own_moment_or_says_that_it_cannot_be(name):
    calibration = testbed.load_calibration(ROOT / "calib_sessions" / name / "calibration.npz")
    uplink, time_s = np.ones_like(calibration.coefficient), calibration.time_s
    if calibration._tracking is None:
        with pytest.raises(testbed.InputError, match="does not know how its radios drift"):
            calibration.apply(uplink, uplink_time_s=time_s - 1e-4)
    else:
        found = calibration.apply(uplink, uplink_time_s=time_s - 1e-5)
        np.testing.assert_allclose(found, calibration.apply(uplink), atol=0.05)


@pytest.mark.thorough
def test_a_matrix_takes_each_row_s_phase_from_the_use_and_each_column_s_from_the_uplink():
    coupled = {"s_parameters": "dipoles", "reflection_spread_db": -10, "drift_deg": 0, "frequency_offset_hz": 2}
    keys = keys_with(0.02, doppler_hz=10, **coupled)
    keys |= {"scheme": "user-assisted", "coupling": "full", "radios": radios(2, 2), "users": radios(4, 1, "ue")}
    last = run(keys, 30)[-1]
    truth, uplink_s = Truth(1, keys), last.time_s - 0.11
    then, now = (truth.chains(last.frequency_hz, time_s)[0][:4] for time_s in (uplink_s, last.time_s))
    true = truth.world.matrix(last.frequency_hz, uplink_s)[:4, :4] * (now / then)[:, None]
    found = last.at(last.time_s, uplink_time_s=uplink_s).matrix
    assert np.mean(abs(found / found[0, 0] - true / true[0, 0]) ** 2) < 1e-3


@pytest.mark.parametrize("keys", [{}, thorough({"full_every": 4}), thorough({"radios": radios(2, 1)})], ids=str)
@pytest.mark.parametrize("phase_deg", [360, thorough(60), thorough(-355)])
def test_an_uplink_from_before_a_jump_is_refused(phase_deg, keys):
    jump = {"kind": "phase-jump", "at": "ru2", "phase_deg": phase_deg, "from_s": 0.0355}
    keys = keys_with(faults=[jump]) | keys
    results = run(keys, 22)
    for last in results[15:]:
        with pytest.raises(testbed.TestbedError, match="Measure the uplink again"):
            error_db(last, keys)
    assert error_db(last, keys, uplink_s=last.time_s - 1e-4) < -30


@pytest.mark.parametrize(
    "simulation",
    [{"doppler_hz": 100}, thorough({"snr_db": 5}), thorough({"doppler_hz": 30}), thorough({"late_probability": 0.1})],
    ids=str,
)
def test_fading_noise_and_lost_rounds_do_not_void_an_uplink(simulation):
    last = run(keys_with(**simulation), 60)[-1]
    assert "Measure the uplink" not in str(last.at(last.time_s, uplink_time_s=UPLINK_S).findings)


@pytest.mark.parametrize(("period_s", "offset_hz"), [(0.01, 45), thorough(0.05, 20), thorough(0.05, 45)])
def test_an_offset_that_the_rounds_may_have_aliased_never_passes(period_s, offset_hz):
    last = run(keys_with(period_s, frequency_offset_hz=offset_hz, drift_deg=0), 20)[-1]
    assert last.at(last.time_s + 1e-3).status != "pass"
    assert last.at(last.time_s, uplink_time_s=last.time_s - 2.3 * period_s).status != "pass"


@settings(max_examples=20)
@given(st.integers(1, 2000), st.lists(st.floats(0, 1), max_size=5))
def test_the_history_is_bounded_and_keeps_the_rounds_around_each_kept_time(rounds, shares):
    history, kept_s = PhaseHistory(), {int(share * (rounds - 1)) for share in shares}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(phase_history, "_MOST_ROUNDS", 128)
        for index in range(rounds + 1):
            model = PhaseModel(pace_rad_s=1, damping=2, spring_var=0, walk_var_s=0, measured_var=0, phase_rad=index**2)
            history.add(index, Tracking(radio=(0, 1), phase_models=(None, model), rounds=index, limit_deg=5))
            if index in kept_s:
                history.keep(index + 0.5)
    table = history.until(np.inf)
    assert table.base.shape[0] <= 256
    assert np.array_equal(table[:, 2], table[:, 0] ** 2)
    assert (np.diff(table[:, 0]) > 0).all()
    assert {*kept_s, *(one + 1 for one in kept_s), *range(max(rounds - 63, 0), rounds + 1)} <= set(table[:, 0])
