"""The controller, agent, worker and recorder, as real processes."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import sigmf
import zmq

import testbed
from testbed.bus.messages import Hello, Ready, Record, Recorded, Work, pack_capture
from testbed.bus.transport import Outbox
from testbed.calibrate.pipeline import Pipeline
from testbed.core.calibration import meta_of
from testbed.core.capture import Packed
from testbed.io.recording.reader import RecordingReader
from testbed.runtime.supervisor import ProcessSupervisor
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from tests.runtime.runs import endless_run, is_alive
from tests.support import NARROW, SMALL_LAB, TESTBED, command, entries, finish, sockets, started, thorough, wait_until
from tools import kill_campaign


def assert_whole(folder):
    replayed = command("replay", folder, "--out", folder.parent / "again", "--json").json
    assert (replayed["status"], replayed["rounds_discarded"]) == ("pass", 0)
    live, again = (testbed.load_calibration(place / "calibration.npz") for place in (folder, folder.parent / "again"))
    assert live.coefficient.tobytes() == again.coefficient.tobytes()
    for path in folder.glob("iq/*.sigmf-meta"):
        file = sigmf.fromfile(path)
        file.validate()
        assert len(file.get_captures()) == replayed["rounds"]
    return replayed["rounds"]


@pytest.mark.parametrize("number", [signal.SIGINT, thorough(signal.SIGTERM)])
def test_ctrl_c_leaves_a_whole_recording_and_no_process(lab_path, number):
    with endless_run(lab_path) as (run, children, out):
        assert set(children) == {"agent", "worker", "recorder"}
        os.killpg(run.pid, number)
        os.killpg(run.pid, number)  # People press it twice.
        summary = finish(run).json
        assert not any(map(is_alive, children.values()))
    assert (run.returncode, summary["status"], summary["messages_lost"]) == (0, "pass", 0)
    assert assert_whole(out) == summary["rounds"] >= 5


def test_the_recorder_lowers_its_own_priority_and_not_its_terminals(lab_path):
    with endless_run(lab_path) as (run, children, _):
        niceness = {role: child.nice() - psutil.Process(run.pid).nice() for role, child in children.items()}
        autogroup = Path(f"/proc/{run.pid}/autogroup")
        of_session = autogroup.read_text().split()[-1:] if autogroup.exists() else []
        run.terminate()
        finish(run)
    assert (niceness["agent"], niceness["worker"], niceness["recorder"]) == (0, 0, min(10, 19 - os.nice(0)))
    assert of_session in ([], ["0"])


def test_ctrl_c_while_starting(lab_path):
    with endless_run(lab_path, rounds_first=0) as (run, _, _):
        os.killpg(run.pid, signal.SIGINT)
        summary = finish(run).json
    assert (run.returncode, summary["status"] == "fail") == (int(summary["rounds"] == 0),) * 2


def test_a_killed_controller_takes_the_others_with_it(lab_path):
    with endless_run(lab_path) as (run, _, out):
        run.kill()
    assert assert_whole(out) >= 4


@pytest.mark.parametrize("role", ["agent", thorough("recorder")])
def test_a_killed_process_ends_the_run_with_its_name(lab_path, role):
    with endless_run(lab_path) as (run, children, out):
        children[role].kill()
        summary = finish(run).json
    assert (run.returncode, f"The {role} ended unexpectedly" in summary["error"]) == (1, True)
    assert (assert_whole(out) if role == "agent" else len(RecordingReader(out))) >= 4
    assert (summary["status"], summary["findings"][-1]["code"], summary["rounds"] >= 4) == ("fail", "run-ended", True)


def test_a_killed_worker_is_replaced_for_the_same_subscribers_and_the_run_replays(lab_path):
    address = f"ipc://{lab_path.parent}/live"
    with (
        testbed.Subscriber(address) as subscriber,
        sockets() as new_socket,
        endless_run(lab_path, "--publish", address, rounds_first=12) as (run, children, out),
    ):
        # It never reads, and holds up nobody.
        (stalled := new_socket(zmq.SUB)).rcvhwm = 1
        stalled.subscribe(b"")
        stalled.connect(address)
        children["worker"].kill()
        wait_until(lambda: sum(entry["generation"] for entry in entries(out)) > 100)
        restarted = next(entry for entry in entries(out) if entry["generation"])
        wait_until(lambda: subscriber.wait(60).time_s > restarted["start_sample"] / 7.68e6)

        second = command("run", lab_path, "--out", out, "--force")
        assert (second.returncode, "Another command is writing to" in second.stderr) == (2, True)
        run.terminate()
        summary = finish(run).json
    assert {one["code"] for one in summary["findings"]} - {"rounds-discarded"} == {"worker-restarted"}
    assert (run.returncode, summary["rounds_discarded"] <= 4, summary["messages_lost"]) == (0, True, 0)
    stored = RecordingReader(out)
    pipeline, whole = Pipeline(stored.run_config), [entry for entry in stored.entries() if not entry.faults]
    assert len(whole) == summary["rounds"]
    for entry in whole:
        again, live = pipeline.process(stored.round_of(entry)), stored.result(entry)
        assert (again.coefficient.tobytes(), meta_of(again)) == (live.coefficient.tobytes(), meta_of(live))


def test_a_worker_that_keeps_dying_ends_the_run(lab_path):
    with started("run", lab_path, "--out", lab_path.parent / "out", "--json") as run:
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(run.pid).children():
                    if "testbed.runtime.worker" in child.cmdline():
                        child.kill()
            time.sleep(0.02)
        result = finish(run)
    assert (result.returncode, result.stderr.count("Starting it again")) == (1, 3)
    assert "The worker ended unexpectedly" in result.json["error"]


@pytest.mark.parametrize("seed", [0, *map(thorough, range(1, 8))])
def test_every_reported_round_outlives_a_kill(tmp_path, seed):
    _, seen, used, errors = kill_campaign.killed_run(seed, tmp_path)
    assert (kill_campaign.replayed(tmp_path / "out", seen)[0], "Traceback" in errors) == (used, False)
    assert used or seed


def test_a_disk_that_fills_stops_the_recording_and_not_the_run(lab_path):
    """On a file system of 3 MB, which lasts as long as its mount namespace."""
    disk, kept = lab_path.parent / "disk", lab_path.parent / "kept"
    disk.mkdir()
    script = 'disk=$1 kept=$2; shift 2; mount -t tmpfs -o size=3m none "$disk" && "$@" && cp -r "$disk/out" "$kept"'
    small = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", disk, kept, *TESTBED]
    result = command("run", lab_path, "--rounds", 40, "--out", disk / "out", "--json", testbed=small)
    assert_stopped(result, kept, "The disk is full")
    assert (kept / "calibration.png").exists()


def test_a_write_that_fails_midway_leaves_whole_rounds(lab_path):
    limited = ["prlimit", "--fsize=300000", *TESTBED]
    result = command("run", lab_path, "--rounds", 40, "--out", lab_path.parent / "out", "--json", testbed=limited)
    assert_stopped(result, lab_path.parent / "out", "File too large")


def assert_stopped(result, out, reason):
    (finding,), stored = result.json["findings"], RecordingReader(out)
    assert (result.returncode, result.json["rounds"], finding["code"]) == (0, 40, "recording-stopped")
    assert f"{reason}, so the recording holds only the first {len(stored)} of 40" in finding["message"]
    assert f"{reason}: the recording stops" in result.stderr
    assert (stored.findings(), [round_.faults for round_ in stored.rounds()]) == ([], [()] * len(stored))
    assert len(sigmf.fromfile(out / "iq" / "radio-002.sigmf-meta").get_captures()) == len(stored) > 2
    assert testbed.load_calibration(out / "calibration.npz").rounds == 40


def test_a_subscriber_started_first_gets_what_is_recorded(lab_path):
    address = f"ipc://{lab_path.parent}/live"
    with testbed.Subscriber(address) as subscriber, endless_run(lab_path, "--publish", address) as (run, _, out):
        first, second = subscriber.wait(60), subscriber.wait(60)
        wait_until(lambda: len(list(out.glob("results/*.npz"))) > second.rounds)
        run.terminate()
        finish(run)
    assert (first.time_s < second.time_s, second.status, second.antenna[2]) == (True, "pass", "b.0")
    stored = testbed.load_calibration(out / "results" / f"{second.rounds - 1:09d}.npz")
    assert np.array_equal(second.coefficient, stored.coefficient)


@pytest.mark.thorough
def test_a_port_in_use_is_named_and_costs_no_older_recording(lab_path):
    out = lab_path.parent / "out"
    command("run", lab_path, "--out", out)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = command(
            "run", lab_path, "--out", out, "--force", "--publish", f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        )
    assert (result.returncode, "Address already in use" in result.stderr) == (2, True)
    assert len(RecordingReader(out)) == 5


def test_late_rounds_are_discarded_counted_and_named(recorded):
    _, summary = recorded
    assert summary["rounds"] + summary["rounds_discarded"] == 16
    assert (summary["status"], [finding["code"] for finding in summary["findings"]]) == ("warn", ["rounds-discarded"])
    assert ": late (" in summary["findings"][0]["message"]
    assert summary["truth"]["phase_error_deg"] < 1


def test_a_run_with_no_whole_round_fails(lab_path):
    lab_path.write_text(SMALL_LAB + "  late_probability: 1\n")
    result = command("run", lab_path, "--out", lab_path.parent / "out", "--json")
    assert (result.returncode, result.json["status"], result.json["rounds"]) == (1, "fail", 0)
    assert not (lab_path.parent / "out" / "calibration.npz").exists()


def test_captures_lost_on_the_bus_cost_their_rounds_and_are_counted(tmp_path):
    """The test plays the agent, and loses one capture to the worker and another to the recorder."""
    sessions, rounds = zip(*captured_rounds(simulated_lab(2, 2, **NARROW), 5), strict=True)
    with ProcessSupervisor(["worker", "recorder"]) as supervisor, sockets() as new_socket:
        for role, order in (
            (
                "worker",
                Work(
                    sessions[0], supervisor.address("recorder"), supervisor.address("calibrations"), newest_only=False
                ),
            ),
            ("recorder", Record(sessions[0], str(tmp_path), "")),
        ):
            supervisor.expect(role, Hello)
            supervisor.send(role, order)
            supervisor.expect(role, Ready)
        for role, lost in (("worker", (1, 0)), ("recorder", (3, 1))):
            push = new_socket(zmq.PUSH)
            push.connect(supervisor.address(role))
            outbox = Outbox(push)
            for round_ in rounds:
                for radio, capture in enumerate(round_.captures):
                    if (round_.index, radio) == lost:
                        outbox._number += 1
                    else:
                        outbox.send(*pack_capture(round_.index, round_.start_sample, radio, Packed.of(capture), 0))
        faults = [supervisor.expect("recorder", Recorded).faults for _ in rounds]
        supervisor.stop()
    assert faults == [(), ("ru1: lost on the bus",), (), ("not recorded in time",), ()]
    assert supervisor.messages_lost == 2


def test_an_agent_loads_no_estimator():
    modules = "testbed.commands.agent, testbed_drivers.hardware.uhd, testbed_drivers.sim.radio"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "testbed.runtime.radio_group" in loaded
    assert not [
        name for name in loaded if name.startswith(("testbed.estimators", "testbed.calibrate.pipeline", "scipy"))
    ]
