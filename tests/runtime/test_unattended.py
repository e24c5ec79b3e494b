"""Runs that nobody watches: their limits, their log, and what they outlast."""

import logging
import os
import re
import signal
import socket
import time

import pytest

import testbed
from testbed.config.edits import with_options
from testbed.config.lab_file import read_lab
from testbed.core.finding import Finding
from testbed.core.round_fault import REFERENCE_UNLOCKED, SKIPPED, RoundFault
from testbed.core.run_stats import RunStats
from testbed.io.recording.reader import RecordingReader
from testbed.runtime import event_log
from testbed.runtime.socket_folder import socket_folder
from tests.runtime.runs import endless_run
from tests.support import TESTBED, command, entries, record, thorough, wait_until
from tools import kill_campaign


def test_a_run_with_a_duration_is_compact_logs_its_faults_and_replays(lab_path):
    out, log = lab_path.parent / "out", lab_path.parent / "events.log"
    fault = "simulation.faults=[{kind: dead-receiver, at: b.1, from_s: 35 ms, until_s: 60 ms}]"
    result = command("run", lab_path, "--duration", "3s", "--set", fault, "--log", log, "--out", out, "--json")
    assert (result.json["status"], result.json["rounds"] > 25, (out / "results").exists()) == ("warn", True, False)
    lines = log.read_text().splitlines()
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3}[-+]\d\d:\d\d [A-Z]{4} ", line) for line in lines)
    assert set(lines) <= set(result.stderr.splitlines())
    events = "\n".join(line[35:] for line in lines)
    assert "Round 10: dead-receiver began on b.1." in events
    assert "Round 19: dead-receiver ended on b.1, after 10 rounds from round 10 on." in events
    stated_gb = float(re.search(r"grows by ([\d.]+) GB an hour. The disk will be full in", events)[1])
    round_bytes = sum(path.stat().st_size for path in out.glob("parts/*/*")) / result.json["rounds"]
    assert stated_gb == pytest.approx(round_bytes * 3600 / 2.5e-3 / 1e9, rel=0.1)
    assert read_lab(out / "lab.yaml").lab.simulation.faults[0].until_s == 0.06
    command("replay", out, "--out", out.with_name("again"))
    live, again = (testbed.load_calibration(out.with_name(name) / "calibration.npz") for name in ("out", "again"))
    assert live.coefficient.tobytes() == again.coefficient.tobytes()


@pytest.mark.thorough
def test_a_run_that_records_nothing_leaves_its_last_calibration_in_place_of_an_old_recording(lab_path):
    record(out := lab_path.parent / "out", 3)
    assert command("run", lab_path, "--record", "none", "--out", out, "--force", "--json").json["rounds"] == 5
    assert sorted(path.name for path in out.iterdir()) == [
        "calibration.npz",
        "calibration.png",
        "lab.yaml",
        "truth.npz",
    ]
    assert command("report", out).returncode == 0


@pytest.mark.parametrize(
    ("written", "seconds"), [("8h", 28800), ("1 h 30 MIN", 5400), ("90", 90), ("0.5 days", 43200), ("2m", 120)]
)
def test_durations_as_people_write_them(lab_path, written, seconds):
    assert with_options(read_lab(lab_path), (), {"duration": written}).lab.duration == seconds


@pytest.mark.parametrize(
    ("assignment", "reason"),
    [
        ("duration=8:00", "not a length of time"),
        ("duration=1,5 h", "has a comma"),
        ("max_gb=0", "max_gb"),
        ("record=iq", "all"),
        ("period_s", "Give a key and its value"),
        ("perod_s=5 ms", "period_s"),
        ("radios.antennas=2", r"radios\[0\].antennas"),
        ("groups=[[a", "cannot be read"),
        ("simulation.faults=[{kind: timing, at: a, from_s: 2, until_s: 1}]", "end before it begins"),
    ],
)
def test_a_bad_setting_is_named(lab_path, assignment, reason):
    with pytest.raises(testbed.InputError, match=reason):
        with_options(read_lab(lab_path), [assignment], {})


@pytest.mark.parametrize(
    ("options", "status", "reason"),
    [
        thorough(("--max-gb", "1 MB"), 2, r"too small for this array's rounds. Give 0.00\d or more"),
        thorough(("--log", "out/rounds.jsonl"), 2, "would spoil"),
        (("--set", "simulation.late_probability=1"), 1, "no-rounds"),
    ],
)
def test_force_keeps_the_old_recording_if_there_is_nothing_to_replace_it(lab_path, options, status, reason):
    record(out := lab_path.parent / "out", 3)
    before = {path: path.read_bytes() for path in out.rglob("*.*")}
    result = command("run", lab_path, "--out", out, "--force", "--json", *options, cwd=out.parent)
    assert (result.returncode, bool(re.search(reason, result.stdout))) == (status, True)
    assert before == {path: path.read_bytes() for path in out.rglob("*.*")}


def on_a_small_disk(lab_path, mount_options, before, *options):
    """Runs on a new file system, after the shell commands `before`. Returns the result and a copy of its folder."""
    (disk := lab_path.parent / "disk").mkdir()
    script = (
        f'mount -t tmpfs -o {mount_options} none disk; {before}; "$@"; status=$?; cp -r disk/out kept; exit $status'
    )
    small = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", *TESTBED]
    result = command("run", lab_path, "--out", disk / "out", "--json", *options, cwd=disk.parent, testbed=small)
    return result, disk.with_name("kept")


def test_force_on_a_full_disk_keeps_the_old_recording(lab_path):
    record(lab_path.parent / "old", 3)
    result, kept = on_a_small_disk(lab_path, "size=3m", "cp -r old disk/out; cat /dev/zero > disk/rest", "--force")
    assert (result.returncode, "older recording is left" in result.json["error"]) == (2, True)
    assert [round_.faults for round_ in RecordingReader(kept).rounds()] == [()] * 3


@pytest.mark.thorough
def test_running_out_of_inodes_is_a_full_disk(lab_path):
    result, kept = on_a_small_disk(lab_path, "nr_inodes=50", "true", "--rounds", 40)
    assert (result.returncode, result.json["rounds"], "The disk is full" in result.stderr) == (0, 40, True)
    assert 2 < len(RecordingReader(kept)) < 40
    assert (kept / "calibration.png").exists()


def test_a_run_outlasts_a_hangup_under_nohup_a_closed_pipe_and_a_suspension(lab_path):
    fault = "simulation.faults=[{kind: dead-receiver, at: b.1, from_s: 0.5, until_s: 0.51}]"
    with endless_run(lab_path, "--set", fault, prefix=["nohup"]) as (run, children, out):
        run.stderr.close()
        for process in (run, *children.values()):
            process.send_signal(signal.SIGHUP)
        # Ctrl-Z reaches the controller alone. This is longer than a remote agent would wait for it.
        run.send_signal(signal.SIGSTOP)
        time.sleep(3.5)
        run.send_signal(signal.SIGCONT)
        wanted = max(len(entries(out)) + 20, 220)
        wait_until(lambda: len(entries(out)) > wanted)
        run.stdout.close()
        run.terminate()
        assert run.wait(60) == 0
    assert {(tuple(entry["restarts"]), tuple(entry["faults"])) for entry in entries(out)} == {((0, 0, 0), ())}
    assert (out / "calibration.png").exists()


def test_only_the_socket_folders_of_killed_runs_are_removed(tmp_path_factory, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(root := tmp_path_factory.mktemp("t")))
    monkeypatch.setattr("testbed.runtime.socket_folder._LONGEST_TEMPORARY_FOLDER", 1000)
    with socket.socket(socket.AF_UNIX) as listening:
        for name in ("testbed-killed00", "testbed-running0", "testbed-own_data"):
            (root / name).mkdir()
            monkeypatch.chdir(root / name)
            with socket.socket(socket.AF_UNIX) as closed:
                (listening if "running" in name else closed).bind("controller")
            os.utime("controller", (0, 0))
        listening.listen()
        (root / "testbed-own_data" / "notes.txt").touch()
        socket_folder().cleanup()
    assert sorted(path.name for path in root.iterdir()) == ["testbed-own_data", "testbed-running0"]


def test_the_log_has_one_start_and_one_end_of_a_flickering_finding_and_a_line_of_health(caplog, monkeypatch):
    monkeypatch.setattr(event_log, "HEALTH_EVERY_S", 0)
    caplog.set_level(logging.INFO, "testbed.events")
    log, weak = event_log.EventLog(), Finding("low-snr", "warn", ("a", "b"), "Weak.")
    for index in range(10):
        log.add(index, (), [weak] * (index % 2))
    log.add(10, [SKIPPED], None)
    log.add(11, [RoundFault(REFERENCE_UNLOCKED, "r1")], None)
    log.tick(RunStats(seen=12, used=10, skipped=1, last_verdict="warn"))
    log.add(12, (), [])
    monkeypatch.setattr(log, "_health_s", float("inf"))
    log.tick(RunStats(), is_last=True)
    assert caplog.messages == [
        "Round 1: low-snr began on a, b. Weak.",
        "Round 11: discarding (r1: reference unlocked) began.",
        "Health: last verdict warn; 10 of 12 rounds used, 0 failed, 1 discarded, 1 skipped; "
        "still discarding (r1: reference unlocked), low-snr.",
        "Round 9: low-snr ended on a, b, after 5 rounds from round 1 on.",
        "Round 11: discarding (r1: reference unlocked) ended, after 1 round from round 11 on.",
    ]


@pytest.mark.parametrize("seed", list(map(thorough, range(4))))
def test_a_kill_under_the_cap_loses_no_round_that_was_to_be_kept(tmp_path, seed):
    _, seen, _, errors = kill_campaign.killed_run(seed, tmp_path, is_compact=True)
    wanted, whole, _ = kill_campaign.kept_under_the_cap(tmp_path / "out", seen)
    assert (whole, "Traceback" in errors) == (wanted, False)
