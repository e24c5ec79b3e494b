"""`testbed plan`, and the schemes through the live system."""

import json

import pytest

import testbed
from tests.support import SMALL_LAB, command, entries, thorough


def test_plan_draws_the_slot_and_compares_schemes(lab_path, tmp_path):
    lab_path.write_text(SMALL_LAB.replace("name: a", "name: '[bold]$x_$'"))
    shown = command("plan", lab_path, "--out", tmp_path / "slot.png")
    assert shown.returncode == 0
    assert "[bold]$x_$.0 +3     ....TTrr......" in shown.stdout
    assert (tmp_path / "slot.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in command("plan", lab_path, "--out", tmp_path / "slot.png").stderr

    planned = command("plan", lab_path, "--json").json
    assert (planned["status"], planned["groups"]) == ("pass", [["[bold]$x_$", "c"], ["b"]])
    assert planned["air_time_s"] == pytest.approx(142.7e-6, rel=1e-3)
    others = {option["scheme"]: option for option in planned["alternatives"]}
    assert (
        others["round-robin"]["noise_phase_error_deg"] < planned["phase_error_deg"] < others["star"]["phase_error_deg"]
    )


def test_a_plan_over_the_limit_warns(lab_path):
    lab_path.write_text(SMALL_LAB.replace("snr_db: 30", "snr_db: -10"))
    planned = command("plan", lab_path, "--json")
    assert (planned.returncode, planned.json["status"], planned.json["findings"][0]["code"]) == (
        0,
        "warn",
        "inaccurate",
    )


@pytest.mark.thorough
def test_links_that_check_measured_steer_the_plan_and_the_run(lab_path, tmp_path):
    lab_path.write_text(SMALL_LAB + "scheme: auto\nair_time_s: 150 us\nmeasured_links: links.json\n")
    links = tmp_path / "links.json"
    refused = command("run", lab_path, "--out", tmp_path / "out")
    assert (refused.returncode, "lab.yaml:16: measured_links" in refused.stderr) == (2, True)
    measured = command("check", lab_path, "--out", links, "--json").json
    assert json.loads(links.read_text()) == measured

    # As if b and c could not hear each other, so that a must face them both.
    for rx, tx in ((rx, tx) for rx in (2, 3) for tx in (4, 5)):
        measured["snr_db"][rx][tx] = measured["snr_db"][tx][rx] = -20
    links.write_text(json.dumps(measured))
    planned = command("plan", lab_path, "--json").json
    assert (planned["links"], sorted(planned["groups"])) == ("measured", [["a"], ["b", "c"]])
    assert command("run", lab_path, "--out", tmp_path / "out", "--json").json["status"] == "pass"
    turns = json.loads((tmp_path / "out" / "recording.json").read_text())["session"]["schedule"]["turns"]
    assert sorted(turn["listeners"] for turn in turns) == [[0, 1], [2, 3, 4, 5]]

    for spoiled, reason in ((measured | {"antenna": list("uvwxyz")}, "other antennas"), ([], "no measured links")):
        links.write_text(json.dumps(spoiled))
        assert reason in command("plan", lab_path).stderr


@pytest.mark.parametrize(
    ("keys", "rounds", "used"),
    [
        thorough("scheme: star\nestimator: argos", 2, 2),
        thorough("scheme: daisy-chain\nestimator: linear-array", 2, 2),
        ("scheme: pairs\nestimator: weighted-ls", 7, 3),
        ("scheme: neighbours\nestimator: em", 2, 2),
        thorough("scheme: clusters\ncluster_antennas: 4\ngrouping: genetic\nestimator: ls", 2, 2),
        ("scheme: fast\nestimator: aml", 2, 2),
        thorough("scheme: Avalanche\nestimator: avalanche", 2, 2),
        thorough("scheme: simultaneous\ngroups: 3\npilots: 2\nestimator: tls", 2, 2),
    ],
    ids=lambda value: str(value).split("\n")[0],
)
def test_each_scheme_runs_live_and_replays_to_the_same_bits(lab_path, tmp_path, keys, rounds, used):
    lab_path.write_text(f"{SMALL_LAB}  drift_deg: 0\n{keys}\n")
    summary = command("run", lab_path, "--rounds", rounds, "--out", tmp_path / "live", "--json").json
    assert (summary["rounds"], summary["rounds_discarded"], summary["status"] != "fail") == (used, 0, True)
    assert summary["truth"]["phase_error_deg"] < 2
    assert len(entries(tmp_path / "live")) == rounds
    assert command("replay", tmp_path / "live", "--out", tmp_path / "again", "--json").json["rounds"] == used
    live, again = (testbed.load_calibration(tmp_path / name / "calibration.npz") for name in ("live", "again"))
    assert live.coefficient.tobytes() == again.coefficient.tobytes()


@pytest.mark.parametrize("scheme", ["pairs", "fast"])
def test_check_sees_through_schemes_that_hide_single_links(lab_path, scheme):
    lab_path.write_text(SMALL_LAB.replace("name: b,", "name: b, tx_gain_db: -100,") + f"scheme: {scheme}\n")
    checks = {check["name"]: check for check in command("check", lab_path, "--json").json["checks"]}
    assert (checks["link SNR"]["status"], "Not heard: b.0, b.1." in checks["link SNR"]["detail"]) == ("fail", True)


@pytest.mark.thorough
def test_tracking_rounds_run_live_and_the_run_names_the_period_that_it_needs(lab_path, tmp_path):
    lab_path.write_text(SMALL_LAB + "full_every: 4\nlimits: {phase_error_deg: 3}\n")
    summary = command("run", lab_path, "--rounds", 99, "--out", tmp_path / "live", "--json").json
    assert (summary["status"], summary["rounds"], summary["truth"]["phase_error_deg"] < 1) == ("pass", 99, True)
    assert command("replay", tmp_path / "live", "--json").json["needed"] == summary["needed"]
    planned = command("plan", lab_path, "--json").json["needed"]
    assert (planned["phase_error_deg"], planned["period_s"]) == (
        3,
        pytest.approx(summary["needed"]["period_s"], rel=0.4),
    )
