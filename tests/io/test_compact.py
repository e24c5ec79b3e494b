"""Compact recordings, and their pruning."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from testbed.commands.export_recording import export_recording
from testbed.commands.replay import replay
from testbed.commands.report import report
from testbed.io.recording import layout
from testbed.io.recording.parts import AROUND_FAULT_ROUNDS, Parts
from testbed.io.recording.reader import RecordingReader
from tests.support import codes, entries, record

ROUNDS, MAX_GB = 300, 0.009
FAULT = {"kind": "dead-receiver", "at": "ru2.1", "from_s": 0.1, "until_s": 0.11}  # In rounds 40 to 43.


def size_bytes(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


@pytest.fixture(scope="module")
def pruned(tmp_path_factory):
    record(folder := tmp_path_factory.mktemp("pruned"), ROUNDS, compact=("all", MAX_GB), simulation={"faults": [FAULT]})
    return folder


def test_it_holds_what_a_plain_recording_does_in_less_room(tmp_path):
    record(tmp_path / "plain", 12)
    record(tmp_path / "compact", 12, compact=("all", None))
    plain, compact = (testbed.load_recording(tmp_path / name) for name in ("plain", "compact"))
    assert compact.rounds == plain.rounds == list(range(12))
    assert np.abs(compact.iq(5) - plain.iq(5)).max() < 2**-15 * np.abs(plain.iq(5)).max()
    assert compact.calibration(7).coefficient.tobytes() == plain.calibration(7).coefficient.tobytes()
    assert compact.history().drop_attrs().equals(plain.history().drop_attrs())
    assert np.allclose(compact.soundings(-1).h, plain.soundings(-1).h, rtol=1e-2, atol=1e-5, equal_nan=True)
    assert size_bytes(tmp_path / "compact") < 0.7 * size_bytes(tmp_path / "plain")


def test_the_newest_rounds_and_those_around_a_fault_are_kept_and_replay(pruned):
    kept = testbed.load_recording(pruned).rounds
    assert size_bytes(pruned) < MAX_GB * 1e9
    assert {*range(40 - AROUND_FAULT_ROUNDS, 44 + AROUND_FAULT_ROUNDS), *range(ROUNDS - 40, ROUNDS)} <= set(kept)
    assert not {10, 100, 150} & set(kept)
    summary = replay(pruned, None, None, False)
    assert (summary.rounds, summary.counts["rounds_pruned"]) == (len(kept), ROUNDS - len(kept))
    assert codes(summary.findings) == {"dead-receiver": ("ru2.1",)}
    stored = testbed.load_recording(pruned).calibration()
    assert np.abs(np.angle(summary.calibration.coefficient / stored.coefficient, deg=True)).mean() < 0.1
    assert replay(pruned, None, None, False, "100..").counts["rounds_discarded"] == 0
    with pytest.raises(testbed.InputError, match="holds none of the rounds"):
        replay(pruned, None, None, False, "100..150")


def test_its_report_history_and_sigmf_cover_what_is_kept(pruned, tmp_path):
    folder = shutil.copytree(pruned, tmp_path / "copy")
    recording = testbed.load_recording(folder)
    assert recording.history()["round"].values.tolist() == recording.rounds
    report(folder, (), None, False)
    assert f"{ROUNDS - len(recording.rounds)} more pruned" in (folder / "report.html").read_text()
    export_recording(folder, None, None, True, "40..41", False)
    (file := sigmf.fromfile(folder / "iq/radio-000.sigmf-meta")).validate()
    assert [one["testbed:round"] for one in file.get_captures()] == [40, 41]
    stored = next(RecordingReader(folder).rounds(within=range(41, 42))).captures[0]
    assert np.array_equal(file.read_samples(stored.shape[1], stored.shape[1]).T, stored)
    with pytest.raises(testbed.InputError, match="part of a recording"):
        report(folder, (), next(folder.glob("parts/*/rounds.bin")), True)


def test_damage_costs_only_its_rounds_and_a_round_in_two_parts_counts_once(pruned, tmp_path):
    folder = shutil.copytree(pruned, tmp_path / "copy")
    kept, parts = len(entries(folder)), sorted(folder.glob("parts/*[0-9]"))
    shutil.copytree(parts[0], f"{parts[0]}-faults")
    with (parts[-3] / "rounds.bin").open("r+b") as file:
        file.write(b"damage")
    (parts[-5] / "rounds.jsonl").write_text((parts[-5] / "rounds.jsonl").read_text().replace("faults", "fouls", 1))
    summary = replay(folder, None, None, False)
    assert (summary.rounds, summary.counts["rounds_discarded"]) == (kept - 2, 2)


def test_an_open_recording_follows_the_pruning(pruned, tmp_path):
    recording = testbed.load_recording(folder := shutil.copytree(pruned, tmp_path / "copy"))
    before, oldest = recording.rounds, min(folder.glob("parts/*[0-9]"))
    gone = [entry["round"] for entry in entries(oldest)]
    shutil.rmtree(oldest)
    assert recording.rounds == [index for index in before if index not in gone]
    with pytest.raises(testbed.InputError, match=f"Round {gone[0]} has no IQ"):
        recording.iq(gone[0])


def test_results_alone_give_a_history_and_a_report_and_no_replay(tmp_path):
    record(tmp_path, 8, compact=("results", None))
    recording = testbed.load_recording(tmp_path)
    assert np.isfinite(recording.history().own_phase_deg).all()
    assert report(tmp_path, (), None, False).status == "pass"
    for needs_iq in (recording.iq, recording.soundings, lambda: replay(tmp_path, None, None, False)):
        with pytest.raises(testbed.InputError, match=r"holds no IQ.*--record all"):
            needs_iq()


@settings(max_examples=25, deadline=None)
@given(st.integers(1000, 60_000), st.integers(20, 400), st.sets(st.integers(0, 599), max_size=30))
def test_the_parts_never_pass_their_size_and_keep_the_newest_faults(round_bytes, capacity, faults):
    most_bytes = capacity * (round_bytes + 10_000)
    with tempfile.TemporaryDirectory() as name:
        parts, folder = Parts(Path(name), most_bytes, 0, np.dtype([("round", "<i8"), ("crc32", "<u4")])), Path(name)
        for index in range(600):
            if index in faults:
                parts.keep_around(index)
            entry = layout.CompactEntry(round=index, start_sample=0, faults=(), result_bytes=round_bytes)
            parts.append(entry, [bytes(round_bytes)], b"")
            assert index % 50 < 49 or size_bytes(folder) <= most_bytes
        parts.close()
        kept, files = [entry["round"] for entry in entries(folder)], len(list(folder.glob("parts/*/*")))
    assert (kept, files < 1000) == (sorted(set(kept)), True)
    assert set(range(600 - capacity // 5, 600)) <= set(kept)
    around = sorted(
        {n for at in faults for n in range(at - AROUND_FAULT_ROUNDS, at + AROUND_FAULT_ROUNDS + 1) if 0 <= n < 600}
    )
    assert set(around[-capacity // 5 :]) <= set(kept)
