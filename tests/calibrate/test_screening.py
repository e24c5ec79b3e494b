"""Frozen captures and passing packets, made by editing the simulator's captures."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from testbed.calibrate.pipeline import Pipeline
from testbed.commands.replay import replay_rounds
from testbed.core.calibration import load_calibration
from testbed.core.finding import Finding
from testbed.core.round_fault import HELD_OUT
from testbed.core.run_stats import RunStats
from testbed.io.recording.reader import RecordingReader
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations, captured_rounds
from tests.support import NARROW, SMALL_LAB, codes, command, entries, gaussian, thorough


@cache
def played(scheme="grouped", full_every=1):
    run_configs, rounds = zip(
        *captured_rounds(simulated_lab(4, 2, scheme=scheme, full_every=full_every, **NARROW), 8), strict=True
    )
    return run_configs[0], rounds


def with_packet(round_, level_db=6, share=(0, 1)):
    """Adds one white source, `level_db` over the captures' RMS, to that `share` of each capture."""
    rng, captures = np.random.default_rng(round_.index), []
    signal = gaussian(rng, max(one.shape[1] for one in round_.captures))
    signal[: int(share[0] * len(signal))] = signal[int(share[1] * len(signal)) :] = 0
    for one in round_.captures:
        gain = one.std() * 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random((len(one), 1)))
        captures.append((one + gain * signal[: one.shape[1]]).astype(np.complex64))
    return replace(round_, captures=tuple(captures))


def with_repeat(round_, earlier, radio, channels):
    captures = [one.copy() for one in round_.captures]
    captures[radio][channels] = earlier.captures[radio][channels]
    return replace(round_, captures=tuple(captures))


@pytest.mark.parametrize(
    ("scheme", "full_every", "level_db", "share"),
    [
        ("grouped", 1, 6, (0, 1)),
        ("round-robin", 1, -5, (0.3, 0.6)),
        ("grouped", 2, 6, (0, 1)),
        thorough("grouped", 1, 25, (0.5, 1)),
        thorough("grouped", 1, -12, (0, 1)),
        thorough("round-robin", 1, 15, (0, 1)),
    ],
)
def test_a_run_with_packets_is_the_run_without_those_rounds(scheme, full_every, level_db, share):
    (run_config, rounds), hit = played(scheme, full_every), (3, 4, 7)
    spoiled = replay_rounds(
        run_config, [with_packet(one, level_db, share) if one.index in hit else one for one in rounds]
    )
    clean = replay_rounds(run_config, [one for one in rounds if one.index not in hit]).calibration
    assert (spoiled.calibration.status, spoiled.calibration.time_s) == ("pass", clean.time_s)
    assert np.array_equal(spoiled.calibration.coefficient, clean.coefficient)
    assert np.array_equal(spoiled.calibration.at(0.1).std, clean.at(0.1).std)
    (finding,) = spoiled.run_stats.findings()
    assert "3 of 8 rounds were discarded: held out for passing interference (3)" in finding.message
    assert "The run ended on such a round" in finding.message


def test_interference_that_lasts_is_reported():
    run_config, rounds = played()
    pipeline = Pipeline(run_config)
    results = [pipeline.process(with_packet(one, -10) if one.index > 1 else one) for one in rounds]
    assert [one and "interference" in codes(one.findings) for one in results] == [0, 0, None, None, None, 1, 1, 1]


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "timing", "late_s": 33e-6},
        {"kind": "unlocked-reference", "offset_hz": 4000},
        {"kind": "clipping"},
        thorough({"kind": "timing", "late_s": -30e-6}),
        thorough({"kind": "timing", "late_s": 60e-6}),
        thorough({"kind": "dead-transmitter"}),
    ],
)
@pytest.mark.parametrize("scheme", ["grouped", thorough("round-robin")])
def test_a_fault_of_the_array_is_never_held_out(fault, scheme):
    lab = simulated_lab(4, 2, scheme=scheme, simulation={"faults": [fault | {"at": "ru2", "from_s": 0.009}]}, **NARROW)
    assert [one.status == "pass" for one in calibrations(lab, 2)] == [True, False]


@pytest.mark.parametrize(("back", "channels", "names"), [(1, [0, 1], ("ru2.0", "ru2.1")), (2, [1], ("ru2.1",))])
def test_a_frozen_capture_is_left_out_for_as_long_as_it_lasts(back, channels, names):
    run_config, rounds = played()
    pipeline = Pipeline(run_config)
    for one in rounds[:5]:
        frozen = one.index == 3
        calibration = pipeline.process(with_repeat(one, rounds[3 - back], 1, channels) if frozen else one)
        assert codes(calibration.findings) == ({"frozen-capture": names} if frozen else {})
        assert np.array_equal(np.isnan(calibration.coefficient[:, 0]), np.isin(calibration.antenna, names) & frozen)


@pytest.mark.parametrize("index", [1, 2])
def test_a_repeat_across_full_and_tracking_rounds_fails(index):
    run_config, rounds = played("grouped", 2)
    last = replay_rounds(run_config, [*rounds[:index], with_repeat(rounds[index], rounds[index - 1], 1, [0, 1])])
    assert (last.calibration.status, codes(last.calibration.findings)["frozen-capture"]) == ("fail", ("ru2.0", "ru2.1"))


def test_each_antenna_has_its_own_count_of_rounds():
    run_stats = RunStats()
    for index, jumps in enumerate([["ab"], ["a", "a"], ["ac"], []]):
        run_stats.add(index, (), "warn", None, tuple(Finding("phase-jump", "warn", tuple(one), "") for one in jumps))
    assert {one.antennas: one.message for one in run_stats.findings()} == {
        ("a",): "In 3 of 4 rounds, last in round 2: ",
        ("b",): "In 1 of 4 rounds, last in round 0: ",
        ("c",): "In 1 of 4 rounds, last in round 2: ",
    }


@pytest.mark.thorough
def test_a_live_run_its_recording_and_a_replay_hold_out_the_same_rounds(tmp_path):
    (lab := tmp_path / "lab.yaml").write_text(f"{SMALL_LAB}  wifi_probability: 0.3\n")
    live = command("run", lab, "--rounds", 16, "--out", tmp_path / "run", "--json").json
    stored = RecordingReader(tmp_path / "run")
    replayed = replay_rounds(stored.run_config, stored.rounds())
    held = [one["round"] for one in entries(stored.folder) if one["verdict"] is None]
    assert live["rounds_discarded"] == replayed.run_stats.faults[HELD_OUT] == len(held) > 0
    assert all(one.captures for one in stored.rounds())
    last = load_calibration(stored.folder / "calibration.npz")
    assert np.array_equal(last.coefficient, replayed.calibration.coefficient)
