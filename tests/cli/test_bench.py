"""The benchmarks run, and what they time is right. No test here holds a time to a target."""

import pytest

from tests.support import command


@pytest.mark.thorough
def test_solver():
    rows = command("bench", "solver", "--quick", "--json").json["rows"]
    assert all(abs(row["over_bound_db"]) < 3 for row in rows if row["work"] != "numpy eigh alone")
    assert [len(row["stages_ms"]) for row in rows if row["work"] == "ml"] == [6, 6]


def test_pipeline():
    figures = command("bench", "pipeline", "--antennas", 4, "--period-ms", 20, "--rounds", 20, "--json").json
    assert 0 < figures["latency_ms"]["p50"] <= figures["latency_ms"]["p99"]
    assert (figures["status"], figures["rounds_dropped"] < 20) == ("pass", True)
    assert figures["phase_error_deg"] < figures["plain_numpy"]["phase_error_deg"] < 1


@pytest.mark.thorough
def test_loop():
    options = ("--antennas", 4, "--period-ms", 50, "--rounds", 20, "--dead-antenna", "--json")
    figures = command("bench", "loop", *options).json
    assert (figures["calibration"], figures["findings"], figures["bursts_late"] < 20) == (
        "warn",
        ["dead-transmitter", "unverified"],
        True,
    )
    assert (len(figures["hops_ms"]), min(figures["hops_ms"].values()) > 0) == (8, True)
    assert max(figures["hops_ms"].values()) < figures["latency_ms"]["p50"] <= figures["latency_ms"]["p99"]


@pytest.mark.thorough
def test_scale():
    (row,) = command("bench", "scale", "--most-antennas", 64, "--json").json["rows"]
    assert (row["links"], row["phase_error_deg"] < 1) == (210, True)


def test_tracking():
    assert "random walk" in command("bench", "tracking", "--rounds", 100).stdout


def test_bad_options_are_refused():
    for options in (("--antennas", 1), ("--smooth", "much"), ("--period-ms", "nan")):
        assert command("bench", "pipeline", *options).returncode == 2
    for options in (("--period-ms", 5.2), ("--period-ms", "nan"), ("--antennas", 2, "--dead-antenna")):
        assert command("bench", "loop", *options).returncode == 2
