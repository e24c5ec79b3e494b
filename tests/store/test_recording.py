import json
import shutil

import numpy as np
import pytest
import sigmf

import testbed
from testbed.pipeline import Pipeline
from testbed.plan.planner import plan
from testbed.store.lab_file import read_lab
from testbed.store.recording import Recording
from tests.support import ROOT, command, entries


@pytest.fixture
def copy(recorded, tmp_path):
    return shutil.copytree(recorded[0], tmp_path / "copy")


def test_the_iq_is_valid_sigmf_and_holds_each_rounds_captures(recorded):
    folder, summary = recorded
    recording = Recording(folder)
    rounds = [round_ for round_ in recording.rounds() if not round_.faults]
    paths = sorted(folder.glob("iq/*.sigmf-meta"))
    assert (len(paths), len(rounds)) == (3, summary["rounds"])
    for radio, path in enumerate(paths):
        file = sigmf.fromfile(path)
        file.validate()
        span = recording.session.schedule.captures[radio]
        assert file.get_global_field("core:sample_rate") == 7.68e6
        for round_, segment in zip(rounds, file.get_captures(), strict=True):
            assert segment["core:global_index"] == round_.start_sample + span.start
            assert np.array_equal(file.read_samples(segment["core:sample_start"], span.count).T, round_.captures[radio])


def test_it_holds_the_lab_file_the_settings_and_the_schedule(recorded):
    folder, _ = recorded
    assert (folder / "lab.yaml").read_text() == (folder.parent / "lab.yaml").read_text()
    session = json.loads((folder / "recording.json").read_text())["session"]
    assert [(radio["name"], radio["carrier_hz"]) for radio in session["settings"]] == [(n, 3.5e9) for n in "abc"]
    assert len(session["schedule"]["turns"]) == 2
    assert list(testbed.load_calibration(folder / "calibration.npz").settings) == [
        radio | {"restarts": 0} for radio in session["settings"]
    ]


def test_every_round_replays_bit_for_bit(recorded):
    folder, summary = recorded
    recording = Recording(folder)
    pipeline = Pipeline(recording.session)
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


def test_half_a_last_line_is_no_round(copy):
    whole = len(entries(copy))
    with (copy / "rounds.jsonl").open("a") as file:
        file.write('{"round": 16, "sta')
    assert len(Recording(copy)) == whole


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("recording.json", '{"format_version": 3}', "newer"),
        ("recording.json", "{", "cannot be read"),
        ("rounds.jsonl", "oops\n", "rounds.jsonl:1"),
        ("rounds.jsonl", None, "not a recording"),
        ("iq/radio-000.sigmf-data", None, "whole folder"),
    ],
)
def test_a_broken_recording_is_refused(copy, name, content, reason):
    (copy / name).unlink() if content is None else (copy / name).write_text(content)
    with pytest.raises(testbed.InputError, match=reason):
        list(Recording(copy).rounds())


@pytest.mark.parametrize("folder", sorted(ROOT.glob("calib_sessions/format-*")), ids=lambda path: path.name)
def test_the_kept_recording_of_each_format_still_opens(folder):
    stored = testbed.load_calibration(folder / "calibration.npz")
    summary = command("replay", folder, "--json").json
    assert (summary["status"], summary["rounds"], stored.status) == ("pass", len(entries(folder)), "pass")
    assert summary["truth"]["phase_error_deg"] < 1
    assert plan(read_lab(folder / "lab.yaml").lab) == Recording(folder).session.schedule
