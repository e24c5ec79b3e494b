import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import sigmf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import testbed
from testbed.calibrate.pipeline import Pipeline
from testbed.commands.replay import replay
from testbed.commands.report import report
from testbed.config.lab_file import read_lab
from testbed.io.recording.reader import RecordingReader
from testbed.plan.planner import plan
from tests.support import ROOT, codes, command, entries


@pytest.fixture
def copy(recorded, tmp_path):
    return shutil.copytree(recorded[0], tmp_path / "copy")


def test_the_iq_is_valid_sigmf_and_holds_each_rounds_captures(recorded):
    folder, summary = recorded
    recording = RecordingReader(folder)
    rounds = [round_ for round_ in recording.rounds() if not round_.faults]
    paths = sorted(folder.glob("iq/*.sigmf-meta"))
    assert (len(paths), len(rounds)) == (3, summary["rounds"])
    for radio, path in enumerate(paths):
        file = sigmf.fromfile(path)
        file.validate()
        span = recording.run_config.schedule.captures[radio]
        assert file.get_global_field("core:sample_rate") == 7.68e6
        for round_, segment in zip(rounds, file.get_captures(), strict=True):
            assert segment["core:global_index"] == round_.start_sample + span.start
            assert np.array_equal(file.read_samples(segment["core:sample_start"], span.count).T, round_.captures[radio])


def test_it_holds_the_lab_file_the_settings_and_the_schedule(recorded):
    folder, _ = recorded
    assert (folder / "lab.yaml").read_text() == (folder.parent / "lab.yaml").read_text()
    run_config = json.loads((folder / "recording.json").read_text())["session"]
    assert [(radio["name"], radio["carrier_hz"]) for radio in run_config["settings"]] == [(n, 3.5e9) for n in "abc"]
    assert len(run_config["schedule"]["turns"]) == 2
    assert list(testbed.load_calibration(folder / "calibration.npz").settings) == [
        radio | {"restarts": 0} for radio in run_config["settings"]
    ]


def test_every_round_replays_bit_for_bit(recorded):
    folder, summary = recorded
    recording = RecordingReader(folder)
    pipeline = Pipeline(recording.run_config)
    replayed = {round_.index: pipeline.process(round_) for round_ in recording.rounds() if not round_.faults}
    assert len(replayed) == len(list(folder.glob("results/*.npz"))) == summary["rounds"] > 8
    for index, calibration in replayed.items():
        live = testbed.load_calibration(folder / "results" / f"{index:09d}.npz")
        assert calibration.coefficient.tobytes() == live.coefficient.tobytes()
        assert calibration.std.tobytes() == live.std.tobytes()


def test_the_replay_command_gives_the_live_result_or_another_estimators(recorded, tmp_path):
    folder, live = recorded
    same = command("replay", folder, "--out", tmp_path / "same", "--json").json
    for key in ("status", "rounds", "rounds_discarded", "residual_db", "findings", "truth"):
        assert same[key] == live[key]
    other = command("replay", folder, "--estimator", "argos", "--out", tmp_path / "other", "--json").json
    first, second, third = (
        testbed.load_calibration(place / "calibration.npz") for place in (folder, tmp_path / "same", tmp_path / "other")
    )
    assert first.coefficient.tobytes() == second.coefficient.tobytes() != third.coefficient.tobytes()
    assert third.estimator == "argos"
    assert live["truth"]["phase_error_deg"] < other["truth"]["phase_error_deg"] < 2


def test_a_replay_never_replaces_a_recordings_result(copy):
    result = command("replay", copy, "--out", copy, "--force")
    assert (result.returncode, "is a recording" in result.stderr) == (2, True)


def test_damaged_iq_costs_only_its_round(recorded, copy):
    with (copy / "iq" / "radio-001.sigmf-data").open("r+b") as file:
        file.write(b"\xff" * 8)
    summary = command("replay", copy, "--json").json
    assert summary["rounds"] == recorded[1]["rounds"] - 1
    assert "b: damaged on disk (1)" in summary["findings"][0]["message"]


@pytest.mark.parametrize(
    ("name", "tail"), [("rounds.jsonl", b'{"round": 16, "sta'), ("iq/radio-000.sigmf-data", bytes(100))]
)
def test_a_torn_tail_is_dropped_with_a_message(copy, name, tail):
    whole = list(RecordingReader(copy).entries())
    assert RecordingReader(copy).findings() == []
    with (copy / name).open("ab") as file:
        file.write(tail)
    assert list(RecordingReader(copy).entries()) == whole
    assert "torn-tail" in codes(replay(copy, None, None, False).findings)


def contents(folder):
    stored = RecordingReader(folder)
    rounds = [round_ for round_ in stored.rounds() if not round_.faults]
    by_index = {one.index: (replace(one, captures=()), b"".join(map(bytes, one.captures))) for one in rounds}
    return stored.run_config, by_index, bool(stored.findings()) or any("damaged" in str(one) for one in stored.rounds())


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(
    st.sampled_from(["recording.json", "rounds.jsonl", "rounds.jsonl", "iq/radio-001.sigmf-data"]),
    st.floats(0, 1, exclude_max=True),
    st.sampled_from(b"\x0017\n }\xff"),
)
def test_any_damaged_byte_is_noticed_and_costs_two_rounds_at_most(recorded, copy, name, place, value):
    run_config, whole, _ = contents(recorded[0])
    raw = bytearray((recorded[0] / name).read_bytes())
    raw[int(place * len(raw))] = value
    (copy / name).write_bytes(raw)
    found, rounds, noticed = contents(copy)
    shutil.copy(recorded[0] / name, copy / name)
    assert (found, rounds.items() <= whole.items()) == (run_config, True)
    assert len(whole) - len(rounds) <= 2 * noticed


def test_a_copy_with_windows_line_ends_is_whole(recorded, copy):
    for path in (*copy.glob("*.json"), copy / "rounds.jsonl"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert contents(copy) == contents(recorded[0])


def test_a_damaged_result_or_truth_does_not_stop_the_report(copy):
    for path in (min(copy.glob("results/*")), copy / "truth.npz"):
        path.write_bytes(path.read_bytes()[:500])
    assert report(copy, (), None, False).status == "warn"


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("recording.json", '{"format_version": 4}', "newer"),
        ("recording.json", "{", "cannot be read"),
        ("recording.json", "[" * 10**5, "cannot be read"),
        ("rounds.jsonl", None, "not a recording"),
        ("iq/radio-000.sigmf-data", None, "whole folder"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_broken_recording_is_refused(copy, name, content, reason):
    (copy / "recording.copy.json").unlink()
    (copy / name).unlink() if content is None else (copy / name).write_text(content)
    with pytest.raises(testbed.InputError, match=reason):
        list(RecordingReader(copy).rounds())


@pytest.mark.parametrize("folder", sorted(ROOT.glob("calib_sessions/format-*")), ids=lambda path: path.name)
def test_the_kept_recording_of_each_format_still_opens(folder):
    stored = testbed.load_calibration(folder / "calibration.npz")
    summary = command("replay", folder, "--json").json
    assert (summary["status"], summary["rounds"], stored.status) == ("pass", len(entries(folder)), "pass")
    assert summary["truth"]["phase_error_deg"] < 1
    assert plan(read_lab(folder / "lab.yaml").lab) == RecordingReader(folder).run_config.schedule
