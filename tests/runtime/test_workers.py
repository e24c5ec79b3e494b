"""Overload, and several workers."""

import itertools
import os
import signal
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import zmq

import testbed
from testbed.bus.messages import Hello, Ready, Record, Recorded, Settled, Work, pack_capture
from testbed.bus.transport import Reader
from testbed.calibrate.pipeline import Pipeline
from testbed.core.capture import Packed
from testbed.io.recording.reader import RecordingReader
from testbed.runtime.supervisor import ProcessSupervisor
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from tests.support import NARROW, SMALL_LAB, command, entries, finish, sockets, started, wait_until


def assert_replays(folder):
    recording = RecordingReader(folder)
    pipeline, whole = Pipeline(recording.run_config), [round_ for round_ in recording.rounds() if not round_.faults]
    replayed = {round_.index: again for round_ in whole if (again := pipeline.process(round_)) is not None}
    assert list(replayed) == sorted(int(path.stem) for path in folder.glob("results/*.npz")) != []
    for index, again in replayed.items():
        live = testbed.load_calibration(folder / "results" / f"{index:09d}.npz")
        assert (again.coefficient.tobytes(), again._tracking) == (live.coefficient.tobytes(), live._tracking)


@contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


class Bench:
    """A real worker and a real recorder, fed by hand as real radios would feed them."""

    def __init__(self, supervisor, folder, rounds, **keys):
        sessions, self.rounds = zip(*captured_rounds(simulated_lab(3, 2, **NARROW, **keys), rounds), strict=True)
        self.supervisor = supervisor
        for role, order in (
            ("worker", Work(sessions[0], supervisor.address("recorder"), supervisor.address("calibrations"))),
            ("recorder", Record(sessions[0], str(folder), "")),
        ):
            supervisor.expect(role, Hello)
            supervisor.send(role, order)
            supervisor.expect(role, Ready)
        self.outboxes = [supervisor.push_to("worker", 1000), supervisor.push_to("recorder", 24)]

    def send(self, round_):
        for outbox, (radio, samples) in itertools.product(self.outboxes, enumerate(round_.captures)):
            outbox.send(*pack_capture(round_.index, round_.start_sample, radio, Packed.of(samples), 0))

    def until(self, role, kind, index):
        while self.supervisor.expect(role, kind).round < index:
            pass


@pytest.mark.parametrize("full_every", [1, 5])
def test_a_worker_that_falls_behind_takes_the_newest_round_and_the_replay_skips_the_same(tmp_path, full_every):
    with ProcessSupervisor(["worker", "recorder"]) as supervisor:
        bench = Bench(supervisor, tmp_path, 9, full_every=full_every)
        with stopped(supervisor.pid("worker")):
            for round_ in bench.rounds[:8]:
                bench.send(round_)
        bench.until("recorder", Recorded, 7)
        bench.send(bench.rounds[8])
        bench.until("recorder", Recorded, 8)
        supervisor.stop()
    used = [entry["round"] for entry in entries(tmp_path) if entry["verdict"]]
    assert (used[-2:], len(used) < 9, full_every == 1 or 5 in used) == ([7, 8], True, True)
    summary = command("replay", tmp_path, "--json").json
    assert (summary["rounds"], summary["rounds_skipped"], summary["rounds_discarded"]) == (len(used), 9 - len(used), 0)
    assert summary["status"] == "pass"
    assert_replays(tmp_path)


def test_a_recorder_that_stalls_holds_up_nothing_and_its_loss_is_told(tmp_path):
    with ProcessSupervisor(["worker", "recorder"]) as supervisor:
        bench = Bench(supervisor, tmp_path, 200)
        with stopped(supervisor.pid("recorder")):
            for round_ in bench.rounds[:150]:
                bench.send(round_)
                bench.until("worker", Settled, round_.index)
        bench.until("recorder", Recorded, 5)
        for round_ in bench.rounds[150:]:
            bench.send(round_)
            bench.until("worker", Settled, round_.index)
            # Until the recorder has caught up, this round too may find its queue full.
            with suppress(testbed.TestbedError):
                while supervisor.wait(lambda: supervisor.take("recorder", Recorded), "", 1).round < round_.index:
                    pass
        supervisor.stop()
    summary = command("replay", tmp_path, "--json").json
    assert 30 < summary["rounds"] < 150
    assert "a replay differs" in summary["findings"][-1]["message"]


def with_helper(tmp_path, lab):
    """Writes a lab that takes remote workers. Returns their address, and their keys as arguments."""
    for name in ("controller", "helper"):
        assert command("keys", tmp_path / name).returncode == 0
    address = f"ipc://{tmp_path}/workers"
    network = f"network: {{workers: '{address}', key: controller.key_secret, allowed_keys: [helper.key]}}\n"
    (tmp_path / "lab.yaml").write_text(lab + network)
    return address, ("--key", tmp_path / "helper.key_secret", "--controller-key", tmp_path / "controller.key")


@pytest.mark.thorough
def test_a_remote_worker_holds_out_the_rounds_that_a_replay_does(tmp_path):
    (address, keys), out = with_helper(tmp_path, f"{SMALL_LAB}  wifi_probability: 0.3\n"), tmp_path / "run"
    with (
        started("worker", "--controller", address, *keys),
        started("run", tmp_path / "lab.yaml", "--rounds", 0, "--out", out, "--json") as run,
    ):
        wait_until(lambda: sum(entry["worker"] > 0 and entry["verdict"] is None for entry in entries(out)) > 3)
        run.send_signal(signal.SIGINT)
        finish(run)
    assert {tuple(entry["faults"]) for entry in entries(out)} == {()}
    assert_replays(out)


def test_workers_share_the_rounds_in_order_and_one_may_die(tmp_path):
    (address, keys), publish, out = with_helper(tmp_path, SMALL_LAB), f"ipc://{tmp_path}/out", tmp_path / "run"
    with (
        started("worker", "--controller", address, *keys) as first,
        started("run", tmp_path / "lab.yaml", "--rounds", 0, "--out", out, "--publish", publish, "--json") as run,
        sockets() as new_socket,
    ):
        subscriber = new_socket(zmq.SUB)
        testbed.bus.keys.ClientKeys.read(keys[1], keys[3]).apply(subscriber)
        subscriber.subscribe(b"")
        subscriber.connect(publish)
        wait_until(lambda: sum(entry["worker"] > 0 for entry in entries(out)) > 10)
        before = entries(out)
        first.kill()
        wait_until(lambda: any(entry["faults"] == ["worker: lost"] for entry in entries(out)[len(before) :]))
        joined = max(entry["worker"] for entry in entries(out))
        with started("worker", "--controller", address, *keys):
            wait_until(lambda: sum(entry["worker"] > joined for entry in entries(out)) > 10)
            run.send_signal(signal.SIGINT)
            summary = finish(run).json
        reader, heard = Reader(late_joiner=True), []
        while subscriber.poll(200):
            heard.append(reader.read(subscriber.recv_multipart()).body.round)
    assert len(heard) > 20
    assert np.all(np.diff(heard) > 0)
    assert {tuple(entry["faults"]) for entry in entries(out)} == {(), ("worker: lost",)}
    assert summary["truth"]["phase_error_deg"] < 1
    assert_replays(out)


def test_a_worker_needs_keys_to_leave_the_machine():
    result = command("worker", "--controller", "tcp://192.0.2.1:5571")
    assert (result.returncode, "needs keys" in result.stderr) == (2, True)
