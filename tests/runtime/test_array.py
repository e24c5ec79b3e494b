"""`testbed.Array` on simulated radios: its life, its queue, its settings and its recording."""

import gc
import json
import re
import signal
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed, wait
from contextlib import suppress

import numpy as np
import psutil
import pytest
import sigmf

import testbed
from testbed.io.recording.reader import RecordingReader
from tests.runtime.arrays import RATE_HZ, SMALL, null_db, small_array, tones, zero_forcing
from tests.support import SMALL_LAB, codes, command, entries, python, started, thorough, wait_until


@pytest.fixture(scope="module")
def array():
    with small_array() as opened:
        yield opened


def script(**keys):
    with small_array(**keys) as array:
        weights = zero_forcing(array)
        futures = [array.transmit(tones(), weights, wait=False) for _ in range(6)]
        capture = array.receive(100, users_send=tones(100))
        bursts = [future.result() for future in futures]
        times = [(one.time_s, one.age_s, one.phase_error_deg) for one in bursts]
        return times, array.time_s, capture.iq.tobytes(), bursts[-1].heard.tobytes()


def test_it_repeats_exactly_on_any_thread_with_no_process_or_signal_handler():
    handler, children = signal.getsignal(signal.SIGINT), psutil.Process().children()
    with small_array():
        assert (signal.getsignal(signal.SIGINT), psutil.Process().children()) == (handler, children)
    with ThreadPoolExecutor(3) as threads:
        first, second, other = threads.map(lambda seed: script(seed=seed), (5, 5, 6))
    assert first == second == script(seed=5) != other


def test_the_smallest_array_has_no_users_and_says_what_it_cannot_check():
    with small_array(radios=[{"name": "a", "driver": "sim", "antennas": 2}], users=[], scheme="round-robin") as array:
        burst = array.transmit(tones(1)[0].real * 0, [1, 1])
        assert (array.antenna, array.user, burst.heard.shape[0]) == (("a.0", "a.1"), (), 0)
        assert list(codes(array.transmit(tones()).findings)) == ["unverified"]
        assert array.receive(1).iq.shape == (2, 1)
        for call in (array.sound_users, array.verify, lambda: array.receive(9, users_send=tones())):
            with pytest.raises(testbed.InputError, match="no users"):
                call()


def test_it_calibrates_while_it_sleeps_whatever_rounds_says(array):
    before_s = array.time_s
    array.sleep(0.2)
    assert array.time_s == pytest.approx(before_s + 0.2)
    assert 2e-3 <= array.time_s - array.calibration.time_s < 7.5e-3


def test_queued_bursts_keep_their_order_and_their_slots_and_cost_no_round(tmp_path):
    with small_array(out=tmp_path / "out") as array:
        weights, first_round = zero_forcing(array), len(entries(tmp_path / "out"))
        futures = [array.transmit(tones(), weights, wait=False) for _ in range(40)]
        captures = [array.receive(1000, wait=False) for _ in range(10)]
    bursts = [future.result() for future in futures]
    assert min(map(null_db, bursts)) > 20
    assert (np.diff([one.time_s for one in bursts]) > 1024 / RATE_HZ).all()
    # The frame is DDDSU, with slots of 0.5 ms.
    in_frame = np.array([[round(one.time_s * RATE_HZ) % 19200 + n for n in (0, 1024)] for one in bursts])
    assert in_frame.max() <= 3 * 3840
    assert min(round(future.result().time_s * RATE_HZ) % 19200 for future in captures) >= 4 * 3840
    rounds = entries(tmp_path / "out")[first_round:]
    assert (set(np.diff([one["start_sample"] for one in rounds])), {one["verdict"] for one in rounds}) == (
        {38400},
        {"pass"},
    )


def test_a_burst_at_a_given_time_displaces_the_round_that_it_overlaps(array):
    weights = zero_forcing(array)
    round_s = array.calibration.time_s + 0.03
    burst = array.transmit(tones(), weights, at_s=round_s - 1e-4)
    assert burst.time_s == pytest.approx(round_s - 1e-4, abs=1 / RATE_HZ)
    assert (burst.status, null_db(burst) > 20) == ("pass", True)
    assert array.calibration.time_s == pytest.approx(round_s - 5e-3)


def test_bursts_longer_than_the_period_are_sent_whole_with_rounds_between_them(array):
    weights, count = zero_forcing(array), 256 * 400
    first, second = (future.result() for future in [array.transmit(tones(count), weights, wait=False) for _ in "12"])
    level = np.abs(second.heard[0, 256 : count - 256]).reshape(-1, 256).mean(axis=1)
    assert level.min() > 0.7 * level.max()
    assert first.end_phase_error_deg > 1.2 * first.phase_error_deg
    assert second.age_s < 0.011 < second.time_s - first.time_s - first.duration_s


def test_with_a_long_period_a_burst_waits_for_the_next_round():
    with small_array(period_s=0.05) as array:
        burst = array.transmit(tones(streams=1), testbed.precode(array.sound_users().h)[:, 0])
    assert (burst.status, burst.age_s < 0.01) == ("pass", True)


@pytest.mark.parametrize(("frame", "status"), [("D" * 30 + "SU", "pass"), ("DDDDDDDDDDDDDDSU", "warn")])
def test_a_long_frame_hides_no_frequency_offset(frame, status):
    """Rounds that kept to these frames of 16 and 8 ms could tell only 16 and 31 Hz."""
    simulation = {"drift_deg": 0, "faults": [{"kind": "unlocked-reference", "at": "b", "offset_hz": 35}]}
    with small_array(frame=frame, period_s=0.016, lead_s=0.02, simulation=simulation) as array:
        burst = array.transmit(tones(), zero_forcing(array))
    assert (burst.status, "drift-unknown" in codes(burst.findings)) == (status, status == "warn")
    assert status == "warn" or null_db(burst) > 20


def test_a_latency_that_weights_cannot_undo_is_named():
    with small_array(simulation={"latency_s": 24e-6}) as array:
        assert list(codes(array.transmit(tones(), zero_forcing(array)).findings)) == ["timing"]


def test_repeat_fills_every_run_of_downlink_slots_and_stops_with_its_loop(array):
    weights = zero_forcing(array)
    bursts = list(array.repeat(tones(256), weights, duration_s=0.02))
    assert np.allclose(np.diff([one.time_s for one in bursts]), 2.5e-3, atol=2e-4)
    assert len(bursts) == 8
    assert (min(one.duration_s for one in bursts), null_db(bursts[-1]) > 20) == (pytest.approx(1.5e-3), True)
    burst = next(array.repeat(tones(256), weights))
    # This would be refused if the bursts that were queued for that time were still there.
    assert array.receive(3000, at_s=burst.time_s + 0.015).status == "pass"


def test_futures_work_with_the_standard_library_and_can_be_cancelled(array):
    futures = [array.receive(64, wait=False) for _ in range(6)]
    assert (futures[2].cancel(), futures[0].done()) == (True, False)
    assert len(wait(futures[:3], timeout=60).done) == 3
    assert len(list(as_completed(futures[3:5], timeout=60))) == 2
    last = array.receive(64, at_s=array.time_s + 0.02, wait=False)
    wait_until(last.done)
    assert array.time_s > last.result().time_s
    assert not last.cancel()
    with pytest.raises(CancelledError):
        futures[2].result()


def test_a_late_radio_fails_its_burst_and_the_array_carries_on():
    with small_array(simulation={"late_probability": 0.05}) as array:
        while (uplink := array.sound_users()).status == "fail":
            assert uplink.late
        bursts = [array.transmit(tones(), testbed.precode(uplink.h), wait=False) for _ in range(30)]
    late = [future.result().late for future in bursts]
    assert late == [future.result().status == "fail" for future in bursts]
    assert 0 < sum(late) < 15


def test_clipping_is_reported_for_the_users_and_for_the_array():
    with small_array(simulation={"link_level_dbfs": -12}, users=[SMALL["users"][0] | {"rx_gain_db": 20}]) as array:
        burst, capture = (
            array.transmit(9 * tones(streams=1), np.ones(6), calibrate=False),
            array.receive(999, users_send=9.9 * tones()),
        )
    assert (burst.clipped, burst.status, burst.phase_error_deg, capture.clipped) == (True, "warn", None, True)
    assert set(codes(burst.findings)["clipping"]) <= {"u.0", "u.1"}


def test_new_gains_and_a_new_carrier_void_the_old_and_are_calibrated_and_recorded(tmp_path):
    out, address = tmp_path / "out", f"ipc://{tmp_path}/live"
    with (
        testbed.Subscriber(address) as subscriber,
        small_array(out=out, publish=address, max_tx_gain_db=3, simulation={"drift_deg": 0}) as array,
    ):
        for change in (lambda: array.set_gains([3, 0, -9], {"b": -6}), lambda: array.tune(3.6e9)):
            weights, before = zero_forcing(array), array.calibration
            queued = array.transmit(tones(), weights, wait=False)
            change()
            assert (queued.result().status, array.calibration.status) == ("pass", "pass")
            assert np.abs(np.angle(array.calibration.coefficient / before.coefficient, deg=True)).mean() > 1
            assert before.at(array.time_s).status == "fail"
            with pytest.raises(testbed.TestbedError, match="Sound the users again"):
                array.transmit(tones(), weights)
            assert null_db(array.transmit(tones(), zero_forcing(array))) > 20
        gains = [(one["tx_gain_db"], one["rx_gain_db"]) for one in array.calibration.settings]
        assert (gains, array.calibration.carrier_hz) == ([(3, 0), (0, -6), (-9, 0)], 3.6e9)
        wait_until(lambda: subscriber.latest().carrier_hz == 3.6e9)
    for folder in (out, out / "settings-2", out / "settings-3"):
        assert command("replay", folder, "--out", tmp_path / folder.name / "again", "--json").json["status"] == "pass"
        live, again = (
            testbed.load_calibration(one / "calibration.npz") for one in (folder, tmp_path / folder.name / "again")
        )
        assert (live.coefficient.tobytes(), RecordingReader(folder).findings()) == (again.coefficient.tobytes(), [])


def test_a_driver_of_ones_own_carries_bursts_and_says_that_it_cannot_retune(tmp_path):
    (tmp_path / "flat-1.dist-info").mkdir()
    (tmp_path / "flat-1.dist-info/entry_points.txt").write_text("[testbed.drivers]\nflat = flat_radio:open_radios\n")
    printed = python(f"""
import sys; sys.path += [{str(tmp_path)!r}, "examples/own_driver"]
import testbed
with testbed.Array("examples/own_driver/lab.yaml", lead_s=0.01) as array:
    try:
        array.tune(1e9)
    except testbed.InputError as error:
        print(error)
    print(array.verify(trials=1)["status"])
""")
    assert re.fullmatch(r"The driver 'flat' of \S+ cannot change its carrier.*\npass", printed)


def test_bursts_and_captures_are_recorded_as_sigmf_that_is_whole_at_every_moment(tmp_path):
    with small_array(out=tmp_path) as array:
        weights = zero_forcing(array)
        bursts = [array.transmit(tones(), weights), array.transmit(tones(99, 6), calibrate=False)]
        capture = array.receive(50)
        files = {
            name: sigmf.fromfile(tmp_path / "iq" / f"{name}.sigmf-meta") for name in ("bursts", "heard", "captures")
        }
    for file in files.values():
        file.validate()
    assert np.array_equal(files["heard"].read_samples().T, np.hstack([one.heard for one in bursts]))
    assert np.array_equal(files["captures"].read_samples().T, capture.iq)
    assert np.allclose(files["bursts"].read_samples().T[:, -99:], tones(99, 6))
    segments = json.loads((tmp_path / "iq/bursts.sigmf-meta").read_text())["captures"]
    assert [
        one["core:global_index"] - round(burst.time_s * RATE_HZ) for one, burst in zip(segments, bursts, strict=True)
    ] == [-192, 0]
    assert [one["testbed:phase_error_deg"] for one in segments] == [bursts[0].phase_error_deg, None]
    with pytest.raises(testbed.InputError, match="not an empty folder"):
        small_array(out=tmp_path)


def test_closing_ends_its_threads_and_fails_what_is_left():
    def own_threads():
        return {one for one in threading.enumerate() if one.name.startswith("testbed-") and "kernel" not in one.name}

    gc.collect()  # Or the files of earlier tests would hide a leak.
    before, files = own_threads(), psutil.Process().num_fds()
    with suppress(KeyError), small_array() as array:
        never = array.receive(64, at_s=1e4, wait=False)
        raise KeyError
    array.close()
    for call in (never.result, array.sound_users, lambda: array.time_s, lambda: array.transmit(tones(99, 6))):
        with pytest.raises(testbed.TestbedError, match="has been closed"):
            call()
    last = array.calibration
    assert (last.status, "radios-closed" in codes(last.at(last.time_s + 0.1).findings)) == ("pass", True)
    small_array()
    gc.collect()
    assert (own_threads(), psutil.Process().num_fds() <= files) == (before, True)


def test_a_program_that_never_closes_it_still_ends_with_a_whole_recording(tmp_path):
    opening = f"import testbed; array = testbed.Array(out={str(tmp_path)!r}, **{SMALL})"
    python(f"{opening}; array.receive(9, at_s=99, wait=False)")
    assert testbed.load_calibration(tmp_path / "calibration.npz").status == "pass"


def test_verify_with_no_calibration_file_measures_the_live_array(tmp_path):
    (lab := tmp_path / "lab.yaml").write_text(
        SMALL_LAB + "users: [{name: u, driver: sim, antennas: 2}]\nlead_s: 0.02\n"
    )
    result = command("verify", lab, "--trials", 2, "--json").json
    plain, calibrated, ideal = (result[case]["null_depth_db"] for case in ("uncalibrated", "calibrated", "ideal"))
    assert (result["status"], result["output"], plain + 15 < calibrated > ideal - 3) == ("pass", None, True)


def test_a_simulated_agent_on_another_process_gives_the_same_numbers(tmp_path):
    address = f"ipc://{tmp_path}/agents"
    remote = {key: [one | {"agent": "roof"} for one in SMALL[key]] for key in ("radios", "users")}
    with started("agent", "roof", "--controller", address):
        assert script(network={"listen": address}, **remote) == script()


@pytest.mark.parametrize(("count", "samples"), [(160, 11000), thorough(10_000, 256)])
def test_memory_is_flat_over_many_bursts(count, samples):
    """In a process of its own. Keeping the bursts' samples would add over 50 MB."""
    program = f"""
import psutil
from tests.runtime.arrays import *
with small_array(lead_s=5e-3) as array:
    sizes, weights = [], zero_forcing(array)
    for _ in range({count // 40}):
        futures = [array.transmit(tones({samples}), weights, wait=False) for _ in range(40)]
        assert all(future.result().status != "fail" for future in futures)
        sizes.append(psutil.Process().memory_info().rss / 2**20)
print(sizes[len(sizes) // 4], sizes[-1])
"""
    first_mb, last_mb = map(float, python(program).split())
    print(f"{first_mb:.1f} MB after a quarter, and {last_mb:.1f} MB at the end")
    assert last_mb < first_mb + 20
