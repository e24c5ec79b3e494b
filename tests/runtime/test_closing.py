"""A run that closes its radios tells its subscribers, and says so in its last file."""

import json
import os
import signal
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq

import testbed
from testbed.commands import apply as workflow
from testbed.core.calibration import meta_of
from tests.runtime.runs import endless_run
from tests.support import codes, command, entries, finish, sockets, thorough, wait_until

ONE_RADIO = """\
carrier_hz: 2.45 GHz
sample_rate_hz: 7.68 MS/s
ofdm: {subcarrier_spacing_hz: 30 kHz, resource_blocks: 11}
radios: [{name: a, driver: sim, antennas: 3}]
scheme: round-robin
period_s: 50 ms
rounds: 8
"""


@pytest.fixture
def lab(tmp_path):
    (path := tmp_path / "lab.yaml").write_text(ONE_RADIO)
    return path


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of a run that played all its rounds, and what a subscriber with nothing of testbed heard."""
    folder = tmp_path_factory.mktemp("finished")
    (folder / "lab.yaml").write_text(ONE_RADIO)
    with plain_subscriber(address := f"ipc://{folder}/live") as heard:
        result = command("run", folder / "lab.yaml", "--out", folder / "out", "--publish", address, "--json")
        assert (result.returncode, result.json["status"]) == (0, "pass")
    return folder / "out", heard


@contextmanager
def plain_subscriber(address):
    """Reads without pause, and gives the list of headers, which is complete after the block."""
    headers, done = [], threading.Event()

    def read():
        with sockets() as new_socket:
            (socket := new_socket(zmq.SUB)).reconnect_ivl = 10
            socket.subscribe(b"")
            socket.connect(address)
            while (ready := socket.poll(300)) or not done.is_set():
                if ready:
                    headers.append(json.loads(socket.recv_multipart()[0]))

    (thread := threading.Thread(target=read)).start()
    try:
        yield headers
    finally:
        done.set()
        thread.join()


def assert_ends_with_closing(headers):
    bodies = [header["body"] for header in headers]
    *before, last = (body["meta"] for body in bodies)
    assert {(header["version"], header["body"]["type"]) for header in headers} == {(1, "calibration")}
    assert {(meta["verdict"], meta["closed_s"]) for meta in before} == {("pass", None)}
    assert (last["verdict"], [one["code"] for one in last["findings"]]) == ("fail", ["radios-closed"])
    assert (np.diff([body["round"] for body in bodies]) > 0).all()


def test_after_its_rounds_a_run_publishes_one_more_calibration_that_fails(finished):
    assert_ends_with_closing(finished[1])


def signal_everyone(run, children):
    """As a service manager does. The worker then stops before the controller asks it to."""
    for process in (children["worker"], run, children["agent"], children["recorder"]):
        with suppress(psutil.NoSuchProcess):
            process.terminate()


def signal_recorder_as_it_finishes(run, children):
    out = Path(run.args[run.args.index("--out") + 1])
    run.terminate()
    # No pause, since the file is written in a millisecond.
    while run.poll() is None and not any(out.glob("*calibration.npz*")):
        pass
    with suppress(psutil.NoSuchProcess):
        children["recorder"].terminate()


def lose_worker_and_interrupt(run, children):
    children["worker"].kill()
    run.send_signal(signal.SIGINT)


def hang_worker_and_interrupt(run, children):
    children["worker"].suspend()
    run.send_signal(signal.SIGINT)


ENDINGS = {
    "ctrl-c": lambda run, _: os.killpg(run.pid, signal.SIGINT),
    "sigterm": lambda run, _: run.terminate(),
    "hang-up": lambda run, _: run.send_signal(signal.SIGHUP),
    "sigterm to all": signal_everyone,
    "sigterm in the last file": signal_recorder_as_it_finishes,
    "radios lost": lambda _, children: children["agent"].kill(),
    "controller killed": lambda run, _: run.kill(),
    "worker lost": lose_worker_and_interrupt,
    "worker hung": hang_worker_and_interrupt,
}
SLOWER = ("hang-up", "worker lost", "worker hung")


@pytest.mark.parametrize("ending", [thorough(name) if name in SLOWER else name for name in ENDINGS])
def test_however_a_run_ends_its_subscribers_and_its_last_file_know(lab, ending):
    address = f"ipc://{lab.parent}/live"
    with testbed.Subscriber(address) as subscriber, plain_subscriber(address) as heard:
        with endless_run(lab, "--publish", address) as (run, children, out):
            held = subscriber.wait(60)
            assert (held.at(held.time_s + 1).status, (out / "calibration.npz").exists()) == ("pass", False)
            ENDINGS[ending](run, children)
            finish(run)
        wait_until(lambda: subscriber.latest().status == "fail", 5)
        closing = subscriber.latest()
    assert_ends_with_closing(heard)

    uplink, after_s = np.ones(held.coefficient.shape), meta_of(closing).closed_s + 1
    assert [one.code for one in closing.at(after_s).findings] == ["radios-closed"]
    with pytest.raises(testbed.TestbedError, match=r"no longer holds\. Its run closed the radios"):
        closing.apply(uplink)
    assert (held.status, held.at(held.time_s).status) == ("pass", "pass")
    assert ("radios-closed", "fail") in [(one.code, one.severity) for one in held.at(after_s).findings]
    with pytest.raises(testbed.TestbedError, match="closed the radios"):
        held.apply(uplink, time_s=after_s)
    last = testbed.load_calibration(out / "calibration.npz")
    assert (last.status, list(codes(last.at(last.time_s + 1).findings))) == ("pass", ["radios-closed"])


@pytest.mark.thorough
def test_a_worker_that_is_stopped_alone_claims_no_closing(lab):
    address = f"ipc://{lab.parent}/live"
    with plain_subscriber(address) as heard, endless_run(lab, "--publish", address) as (run, children, out):
        children["worker"].terminate()
        wait_until(lambda: sum(entry["generation"] for entry in entries(out)) > 20)
        assert command("replay", out, "--out", lab.parent / "early").returncode == 0
        run.terminate()
        finish(run)
    assert_ends_with_closing(heard)
    assert meta_of(testbed.load_calibration(lab.parent / "early/calibration.npz")).closed_s is None


@pytest.mark.thorough
def test_a_subscriber_follows_the_next_run_and_the_last_stays_closed(lab):
    address = f"ipc://{lab.parent}/live"
    with testbed.Subscriber(address) as subscriber:
        command("run", lab, "--out", lab.parent / "first", "--publish", address, "--rounds", 100)
        wait_until(lambda: subscriber.latest() and subscriber.latest().status == "fail", 5)
        closed = subscriber.latest()
        with endless_run(lab, "--publish", address) as (run, _, _):
            fresh = subscriber.wait(60)
            assert (fresh.at(fresh.time_s + 20).status, meta_of(closed).closed_s > 4.9) == ("pass", True)
            run.terminate()
            finish(run)


def test_only_the_last_file_says_closed_and_a_replay_repeats_it(finished, tmp_path):
    out, headers = finished
    last = testbed.load_calibration(out / "calibration.npz")
    assert (last.status, meta_of(last).format_version) == ("pass", 1)
    assert last.time_s < meta_of(last).closed_s == headers[-1]["body"]["meta"]["closed_s"] < last.time_s + 1e-3
    assert {meta_of(testbed.load_calibration(path)).closed_s for path in out.glob("results/*.npz")} == {None}
    assert command("replay", out, "--out", tmp_path / "again", "--json").json["status"] == "pass"
    with np.load(out / "calibration.npz") as live, np.load(tmp_path / "again/calibration.npz") as again:
        assert {name: live[name].tobytes() for name in live} == {name: again[name].tobytes() for name in again}


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (lambda own_s, epoch_s: {"unix_s": epoch_s + own_s}, []),
        (lambda own_s, epoch_s: {"unix_s": epoch_s + 0.1}, []),
        (lambda own_s, epoch_s: {"time_s": own_s, "epoch_unix_s": epoch_s}, []),
        (lambda own_s, epoch_s: {"time_s": own_s, "unix_s": epoch_s + own_s}, []),
        (lambda own_s, epoch_s: {"time_s": own_s}, ["radios-closed"]),
        (lambda own_s, epoch_s: {"time_s": own_s, "restarts": 0}, ["radios-closed"]),
        (lambda own_s, epoch_s: {"time_s": own_s, "unix_s": epoch_s + 20}, ["radios-closed"]),
        (lambda own_s, epoch_s: {"time_s": own_s + 0.1, "epoch_unix_s": epoch_s}, ["radios-closed"]),
        (lambda own_s, epoch_s: {"unix_s": epoch_s + own_s + 0.1}, ["radios-closed"]),
        (lambda own_s, epoch_s: {"unix_s": epoch_s - 1}, ["radios-closed"]),
        (lambda own_s, epoch_s: {"epoch_unix_s": epoch_s}, ["radios-closed", "age-unknown"]),
        (lambda own_s, epoch_s: {}, ["radios-closed", "age-unknown"]),
    ],
)
def test_apply_warns_unless_the_uplink_is_shown_to_be_from_inside_the_run(
    finished, tmp_path, monkeypatch, times, expected
):
    last = testbed.load_calibration(stored := finished[0] / "calibration.npz")
    monkeypatch.setattr(time, "time", lambda: last.epoch_unix_s + 5)
    variables = {"uplink": np.ones(last.coefficient.shape), "frequency_hz": last.frequency_hz}
    np.savez(tmp_path / "u.npz", **variables, **times(last.time_s, last.epoch_unix_s))
    written = workflow.apply(stored, tmp_path / "u.npz", workflow.Steering("mrt", 20), 600, tmp_path / "d.npz", False)
    assert [(one.code, one.severity) for one in written.findings] == [(code, "warn") for code in expected]
