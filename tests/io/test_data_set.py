"""A recording as a data set: `load_recording`, `export` of a folder, and what `estimate` and `replay` make of it."""

import csv
import json
import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.io
import sigmf
import xarray
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.commands import files
from testbed.commands.export_recording import export_recording
from testbed.commands.replay import replay
from testbed.commands.report import report
from testbed.config.lab import SCHEME_KEYS, SCHEMES_WITH_USERS
from testbed.core.band_figures import band_figures
from testbed.io import output
from testbed.io.recording import measured_links
from testbed.io.recording.reader import RecordingReader
from testbed.simulation.labs import simulated_lab
from testbed.simulation.truth import phase_errors_deg, true_coefficient, world_of
from tests.support import NARROW, ROOT, codes, command, entries, record, thorough

KEPT = sorted(ROOT.glob("calib_sessions/format-*"))
SUPERPOSED = ("fast", "avalanche", "simultaneous")


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long") / "run"
    return folder, record(folder, 120, simulation={"snr_db": 20, "frequency_offset_hz": 20})


@pytest.fixture
def copy(recorded, tmp_path):
    return shutil.copytree(recorded[0], tmp_path / "copy")


def wrapped(phase_deg):
    return (np.asarray(phase_deg) + 180) % 360 - 180


def test_a_live_runs_rounds_calibrations_and_iq(recorded):
    folder, summary = recorded
    recording = testbed.load_recording(str(folder))
    assert recording.rounds == [entry["round"] for entry in entries(folder) if entry["verdict"]]
    assert len(recording.rounds) == summary["rounds"] < 16
    last = testbed.load_calibration(folder / "calibration.npz")
    assert np.array_equal(recording.calibration(recording.rounds[-1]).coefficient, last.coefficient)
    assert recording.calibration().time_s == last.time_s
    stored = next(one for one in RecordingReader(folder).rounds() if one.index == recording.rounds[2])
    iq = recording.iq(stored.index)
    for row, captured in zip(iq, (channel for capture in stored.captures for channel in capture), strict=True):
        assert np.array_equal(np.trim_zeros(row), np.trim_zeros(captured))
    late = min(set(range(16)) - set(recording.rounds))
    for call, wrong in ((recording.calibration, late), (recording.iq, late), (recording.soundings, [99])):
        with pytest.raises(testbed.InputError, match=r"has no .* from round \d+ to \d+, with gaps"):
            call(wrong)
    with pytest.raises(testbed.InputError, match="whole number"):
        recording.calibration("3")


def test_the_stored_history_is_that_of_the_results_and_of_a_replay(recorded, copy):
    recording = testbed.load_recording(recorded[0])
    history = recording.history()
    assert (history["round"].values.tolist(), tuple(history.antenna.values)) == (recording.rounds, recording.antenna)
    for number in recording.rounds:
        one, row = recording.calibration(number), history.sel(round=number)
        gain_db, phase_deg, _ = band_figures(one.coefficient, one.frequency_hz, one.delay_ns)
        assert (float(row.time_s), str(row.verdict.values)) == (one.time_s, one.status)
        assert np.allclose(row.gain_db, 20 * np.log10(np.abs(one.coefficient)).mean(axis=1), atol=1e-3)
        assert np.allclose([row.gain_db, row.delay_ns], [gain_db, one.delay_ns], atol=0.02)
        assert np.abs(wrapped(row.phase_deg - phase_deg)).max() < 0.01
    # As in a recording of the first release, with no table; and with a damaged one.
    table = (copy / "figures.bin").read_bytes()
    for content in (b"", table[:300] + bytes(8) + table[308:-5]):
        (copy / "figures.bin").write_bytes(content)
        xarray.testing.assert_allclose(testbed.load_recording(copy).history(), history, atol=0.02)


@given(st.floats(-4000, 4000), st.floats(-179, 179), st.floats(-40, 40), st.sampled_from([2, 12, 132, 3264]))
def test_band_figures_are_those_that_made_the_coefficient(delay_ns, phase_deg, gain_db, count):
    frequency_hz = 30e3 * (np.arange(count) - count // 2)
    f = 10 ** (gain_db / 20) * np.exp(1j * (np.radians(phase_deg) - 2e-9 * np.pi * frequency_hz * delay_ns))
    found = band_figures(np.array([f, f * np.nan], np.complex64), frequency_hz)
    assert np.allclose(found[:, 0], [gain_db, phase_deg, delay_ns], atol=0.01)
    assert np.isnan(found[:, 1]).all()


def test_a_rounds_own_estimate_is_what_a_run_with_no_average_publishes(long_run, tmp_path):
    folder, lab = long_run
    record(tmp_path / "single", 120, lab.model_copy(update={"average_rounds": 1}))
    history, single = (testbed.load_recording(one).history() for one in (folder, tmp_path / "single"))
    for name in ("gain_db", "delay_ns"):
        own, published, alone = (one[20:, 1:] for one in (history[f"own_{name}"], history[name], single[name]))
        assert np.abs(own - alone).mean() < 0.2 * own.std("round").mean()
        assert 3 < own.std("round").mean() / published.std("round").mean() < 6
    assert np.abs(wrapped(history.own_phase_deg - single.phase_deg)).max() < 0.2


def test_the_radios_phases_and_allan_deviation_are_the_oscillators(long_run):
    folder, lab = long_run
    history, world = testbed.load_recording(folder).history(), world_of(lab)
    phase_rad = np.array([world.phase_rad(radio, history.time_s.values) for radio in range(3)])
    phase_rad -= phase_rad[0]
    followed = np.radians(history.radio_phase_deg.values.T)
    assert np.ptp(followed) > 4 * np.pi
    assert np.std(followed - 2 * phase_rad, axis=1).max() < 0.01
    assert np.allclose(history.tau_s, 2.5e-3 * 2.0 ** np.arange(6))
    error_s = phase_rad[1:] / (2 * np.pi * 3.5e9)
    for lag, found in zip(2 ** np.arange(6), history.allan_deviation.values, strict=True):
        # By its definition: half the mean square of the change in mean fractional frequency.
        frequency = (error_s[:, lag:] - error_s[:, :-lag]) / (lag * 2.5e-3)
        assert np.allclose(found[1:], np.sqrt(np.mean((frequency[:, lag:] - frequency[:, :-lag]) ** 2, 1) / 2), 0.15, 0)
    with_gaps = testbed.load_recording(folder).history([n for n in range(120) if n % 7 != 3])
    assert np.allclose(with_gaps.allan_deviation[:3], history.allan_deviation[:3], 0.3, 0)
    report(folder, (), folder.parent / "report.html", True)
    assert 'alt="Allan deviation"' in (folder.parent / "report.html").read_text()


def test_rounds_are_chosen_by_list_range_or_slice(long_run):
    recording = testbed.load_recording(long_run[0])
    for rounds, expected in (
        (7, [7]),
        ([9, -1, np.int64(3)], [3, 9, 119]),
        (range(100, 500, 10), [100, 110]),
        (slice(-2, None), [118, 119]),
        (slice(200, 300), []),
    ):
        assert recording.history(rounds)["round"].values.tolist() == expected


@pytest.mark.parametrize(
    "scheme",
    [
        *(name for name in SCHEME_KEYS if name not in (*SUPERPOSED, *SCHEMES_WITH_USERS)),
        {"full_every": 3},
        {"simulation": {"hardware": "b210", "snr_db": 35}},
        thorough({"scheme": "round-robin", "simulation": {"frequency_offset_hz": 20, "doppler_hz": 20}}),
    ],
    ids=str,
)
def test_an_estimate_of_the_soundings_agrees_with_the_run(scheme, tmp_path):
    keys = scheme if isinstance(scheme, dict) else {"scheme": scheme}
    keys = keys | {"clusters": {"cluster_antennas": 4}, "loop": {"simulation": {"channel": "loop"}}}.get(
        str(scheme), {}
    )
    lab = record(tmp_path / "run", 40 if scheme == "pairs" else 10, **keys)
    recording = testbed.load_recording(tmp_path / "run")
    run, truth = recording.calibration(), true_coefficient(lab, recording.calibration())
    for rounds, smooth in ((None, "none"), (None, "auto"), ([-1], "none")):
        found = testbed.estimate(recording.soundings(rounds), smooth=smooth)
        assert found.time_s == pytest.approx(run.time_s)
        squared, variance = np.abs(found.coefficient - run.coefficient) ** 2, found.std**2 + run.std**2
        assert np.sqrt(squared[1:].mean() / variance[1:].mean()) < 1.5
        if not {"drift-unknown", "unverified"} & codes(found.findings).keys():
            real = np.abs(found.coefficient - truth / truth[0])[1:]
            assert np.sqrt(np.mean(real**2) / np.mean(found.std[1:] ** 2)) < 2


def test_the_soundings_are_the_simulators_channels(tmp_path):
    lab = record(tmp_path / "run", 3, scheme="round-robin", simulation={"snr_db": 50, "drift_deg": 0})
    soundings, world = testbed.load_recording(tmp_path / "run").soundings(), world_of(lab)
    true, _ = world.sound(soundings.frequency_hz, 0.0, np.random.default_rng(0))
    links = ~np.eye(6, dtype=bool)
    assert (soundings.h.shape, np.isnan(soundings.h[:, ~links]).all()) == ((3, 6, 6, 192), True)
    for measured in soundings.h[:, links]:
        scale = np.vdot(true[links], measured) / np.vdot(true[links], true[links])
        assert np.linalg.norm(measured / scale - true[links]) < 0.02 * np.linalg.norm(true[links])


@pytest.mark.parametrize("kind", ["frozen-capture", "swapped-iq", "clipping"])
def test_what_only_the_iq_shows_is_not_lost_in_an_estimate(kind, tmp_path):
    fault = {"kind": kind, "at": "ru3", "from_s": 0.011}
    lab = simulated_lab(4, 2, period_s=2.5e-3, simulation={"faults": [fault]}, **NARROW)
    record(tmp_path / "run", 10, lab)
    in_python = testbed.estimate(testbed.load_recording(tmp_path / "run").soundings())
    # Mild clipping spoils no link, so those are kept.
    assert (in_python.status == "pass") == (kind == "clipping")
    assert np.nanmax(phase_errors_deg(in_python, true_coefficient(lab, in_python))) < 3
    by_command = files.estimate(tmp_path / "run", None, "none", None, tmp_path / "c.npz", False)
    assert codes(by_command.findings)[kind] == ("ru3.0", "ru3.1")


def test_superposed_pilots_have_a_history_and_no_soundings(tmp_path):
    record(tmp_path / "run", 4, scheme="fast", simulation={"snr_db": 35})
    recording = testbed.load_recording(tmp_path / "run")
    history = recording.history()
    assert 0 < np.abs(history.own_gain_db - history.gain_db).max() < 0.1
    with pytest.raises(testbed.InputError, match=r"sums of links.*testbed replay"):
        recording.soundings()


@pytest.mark.parametrize("folder", KEPT, ids=lambda path: path.name)
def test_every_released_format_is_a_data_set(folder, tmp_path):
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    recording, last = testbed.load_recording(folder), testbed.load_calibration(folder / "calibration.npz")
    history, soundings = recording.history(), testbed.load_soundings(folder)
    assert recording.rounds == [entry["round"] for entry in entries(folder)]
    assert len(recording.iq()) == len(soundings.antenna) == len(last.antenna) + len(last.user)
    assert np.allclose(history.delay_ns[-1], last.delay_ns, atol=0.1)
    assert np.isfinite(history.own_phase_deg).all() == (not last.user)
    found = testbed.estimate(soundings)
    apart_deg = np.abs(np.angle(found.coefficient[: len(last.antenna)] / last.coefficient, deg=True)).mean()
    # One coefficient for each antenna cannot describe a coupled array.
    assert found.status != "pass" if last.coupling_m else apart_deg < 1, (found.findings, apart_deg)
    assert before == {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    export_recording(copy := shutil.copytree(folder, tmp_path / "copy"), None, None, True, None, False)
    assert len(sigmf.fromfile(copy / "iq/radio-000.sigmf-meta").get_annotations()) >= len(recording.rounds)


def test_a_growing_recording_is_followed(long_run, tmp_path):
    folder = shutil.copytree(long_run[0], tmp_path / "run")
    lines = (folder / "rounds.jsonl").read_bytes().splitlines(keepends=True)
    (folder / "rounds.jsonl").write_bytes(b"")
    recording = testbed.load_recording(folder)
    assert (recording.rounds, recording.history().sizes["round"]) == ([], 0)
    with pytest.raises(testbed.InputError, match="No round"):
        recording.calibration()
    for count in (1, 50, 119):
        (folder / "rounds.jsonl").write_bytes(b"".join(lines[:count]) + lines[count][:40])
        assert recording.rounds == recording.history()["round"].values.tolist() == list(range(count))
        assert recording.soundings(-1).time_s[0, 0, 3] == pytest.approx(recording.calibration().time_s, abs=1e-3)
    (folder / "rounds.jsonl").write_bytes(lines[0])
    with pytest.raises(testbed.InputError, match="replaced"):
        recording.history()


def test_memory_follows_the_request_and_one_too_large_is_refused(long_run, monkeypatch):
    recording = testbed.load_recording(long_run[0])
    recording.soundings([0])
    tracemalloc.start()
    recording.soundings([100])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < sum(path.stat().st_size for path in long_run[0].glob("iq/*")) / 4
    monkeypatch.setattr(measured_links, "MOST_BYTES", 2**21)
    with pytest.raises(testbed.InputError, match=r"--rounds 102\.\.119, or in Python rounds=range\(102, 120\)"):
        recording.soundings()
    assert len(recording.soundings(range(102, 120)).h) == 18


def test_the_exports_hold_what_python_gives(tmp_path):
    radios = [{"name": name, "driver": "sim", "antennas": 2} for name in ("=1+1", "天线")]
    record(folder := tmp_path / "run", 9, radios=radios)
    recording = testbed.load_recording(folder)
    history = recording.history(range(2, 9))
    options = ("--soundings", tmp_path / "s.npz", "--history", tmp_path / "h.csv", "--rounds", "2..")
    assert command("export", folder, *options, "--json").json["rounds"] == 7
    for suffix in (".nc", ".mat"):
        export_recording(folder, None, tmp_path / f"h{suffix}", False, "2..8", False)
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "h.nc"), history)
    in_matlab = scipy.io.loadmat(tmp_path / "h.mat", simplify_cells=True)
    assert np.array_equal(in_matlab["own_phase_deg"], history.own_phase_deg)
    assert tuple(in_matlab["antenna"]) == recording.antenna
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text("utf-8-sig").splitlines()))
    assert [row["antenna"] for row in rows[:4]] == ["'=1+1.0", "'=1+1.1", "天线.0", "天线.1"]
    assert np.allclose([float(row["own_delay_ns"]) for row in rows], history.own_delay_ns.values.ravel(), atol=1e-4)
    of_file, of_folder = (
        files.estimate(source, None, "auto", None, tmp_path / "c.npz", True, rounds).calibration
        for source, rounds in ((tmp_path / "s.npz", None), (folder, "2.."))
    )
    assert (np.array_equal(of_file.coefficient, of_folder.coefficient), of_folder.rounds) == (True, 7)
    export_recording(folder, None, tmp_path / "one.nc", False, "3..3", False)
    assert xarray.load_dataset(tmp_path / "one.nc").sizes["round"] == 1


@pytest.mark.parametrize(
    ("soundings", "history", "rounds", "reason"),
    [
        ("s.mat", None, None, r"like S\.npz"),
        ("s.npz", "h.xlsx", None, r"\.csv, \.nc, \.mat"),
        (None, "h.csv", "5", r"like 100\.\.199"),
        (None, "h.csv", "9..3", "ends before"),
        (None, "h.csv", "500..", "from round"),
        ("copy/calibration.npz", None, None, "part of a recording"),
        ("copy/results/000000003.npz", None, None, "part of a recording"),
    ],
)
def test_a_bad_export_is_refused_and_writes_nothing(copy, soundings, history, rounds, reason):
    with pytest.raises(testbed.InputError, match=reason):
        export_recording(copy, *(name and copy.parent / name for name in (soundings, history)), False, rounds, True)
    assert list(copy.parent.iterdir()) == [copy]


@pytest.mark.parametrize("keys", [{"scheme": "round-robin"}, {"full_every": 2}, {"scheme": "pairs"}], ids=str)
def test_another_tool_can_take_a_link_apart_with_the_sigmf_alone(keys, tmp_path):
    record(folder := tmp_path / "run", 8, simulation={"snr_db": 40, "delay_spread_s": 0, "ripple_deg": 0}, **keys)
    collection = sigmf.fromfile(folder / "iq/recording.sigmf-collection")
    assert collection.get_stream_names() == ["radio-000", "radio-001", "radio-002"]
    pilots, file = sigmf.fromfile(folder / "pilots.sigmf-meta"), collection.get_SigMFFile("radio-001")
    pilots.validate()
    file.validate()
    annotations = file.get_annotations()
    assert len(annotations) >= 3
    for annotation in annotations:
        count, size = annotation["core:sample_count"], pilots.get_global_field("testbed:fft_size")
        period = slice(count // 3, count // 3 + size)
        heard = file.read_samples(annotation["core:sample_start"], count)[period, annotation["testbed:channels"][0]]
        sent = [pilots.read_samples(start, count)[period] for start in annotation["testbed:pilots"]]
        assert len(sent) == len(annotation["testbed:senders"])
        model = np.transpose([np.roll(one, delay) for one in sent for delay in range(4, 20)])
        left = heard - heard.mean() - model @ np.linalg.lstsq(model, heard - heard.mean(), rcond=None)[0]
        assert np.linalg.norm(left) < 0.1 * np.linalg.norm(heard - heard.mean())


def test_the_metadata_of_a_killed_run_is_rebuilt_but_not_while_it_runs(recorded, copy):
    for path in (*copy.glob("iq/*.sigmf-meta"), *copy.glob("iq/*collection"), *copy.glob("pilots*")):
        path.unlink(missing_ok=True)
    with output.claimed(copy, "", True), pytest.raises(testbed.InputError, match="is writing"):
        export_recording(copy, None, None, True, None, False)
    assert command("export", copy, "--sigmf").returncode == 0
    for path in (*recorded[0].glob("iq/*"), *recorded[0].glob("pilots*")):
        assert (copy / path.relative_to(recorded[0])).read_bytes() == path.read_bytes()
    segments = json.loads((copy / "iq/radio-000.sigmf-meta").read_text())["captures"]
    assert [one["testbed:round"] for one in segments] == testbed.load_recording(copy).rounds


def test_a_replay_with_other_settings_is_a_run_with_them(tmp_path):
    lab = record(tmp_path / "run", 8)
    keys = {"smooth": "auto", "average_rounds": 3, "reference": "ru2.1"}
    record(tmp_path / "other", 8, lab.model_copy(update=keys))
    options = [word for key, value in keys.items() for word in (f"--{key.replace('_', '-')}", value)]
    assert command("replay", tmp_path / "run", *options, "--rounds", "..5", "--out", tmp_path / "out").returncode == 0
    replayed, other = testbed.load_calibration(tmp_path / "out/calibration.npz"), tmp_path / "other"
    assert replayed.coefficient.tobytes() == testbed.load_recording(other).calibration(5).coefficient.tobytes()
    part = replay(tmp_path / "run", None, None, False, "4..6").as_json()
    assert (part["status"], part["rounds"], part["rounds_discarded"]) == ("pass", 3, 0)
    for wrong, reason in (({"rounds": "8.."}, "to 7"), ({"smooth": "x"}, "auto"), ({"reference": "ru2"}, "ru2.")):
        with pytest.raises(testbed.InputError, match=reason):
            replay(tmp_path / "run", None, None, False, **wrong)


def test_the_example_plots_a_run_tries_an_estimator_and_compares(long_run, tmp_path):
    record(tmp_path / "second", 9, long_run[1])
    line = [sys.executable, ROOT / "examples/compare_runs.py", long_run[0], tmp_path / "second"]
    printed = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Own estimator: pass, 0." in printed
    assert "PASS  6 of 6 antennas agree" in printed
    assert (tmp_path / "compare_runs.png").stat().st_size > 10_000
