"""`testbed sweep`: its numbers, its resuming, its refusals, and the same on a cluster."""

import csv
import json
import re
import shlex
import shutil
import signal
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.commands import trials
from testbed.commands.replay import replay
from testbed.commands.sweep import sweep
from testbed.config.lab_file import parse_lab, read_lab, template
from testbed.core.errors import InputError
from testbed.core.results import Curve, Panel
from testbed.experiments.engine import Engine
from testbed.experiments.sources import named_files
from testbed.experiments.sweep import of_lab
from testbed.experiments.vary import as_written, parse_axes
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from testbed.views.panels import save_panels
from tests.experiments.cluster import cluster_in, listening
from tests.support import ROOT, SMALL_LAB, command, finish, started, thorough, wait_until

RECORDING = ROOT / "calib_sessions" / "format-1"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def swept(paths, out, *vary, trials=None, rounds=None, resume=False, force=False, scheduler=None):
    engine = Engine(scheduler=scheduler) if scheduler else Engine(1)
    return sweep(paths if isinstance(paths, list) else [paths], list(vary), trials, rounds, engine, out, resume, force)


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def done(out):
    return (out / "trials.jsonl").read_text().count("\n") if (out / "trials.jsonl").exists() else 0


def values(option):
    return list(parse_axes([option])[0].values)


words = st.text("abno_", min_size=1, max_size=5)
scalars = (
    st.none() | words | st.builds("{}{}".format, st.decimals(-99, 99, places=1), st.sampled_from(["", "ms", " GHz"]))
)
nested = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(words, inner), max_leaves=5)


@given(st.lists(words.map(".{}".format) | st.sampled_from(["[0]", "[12]", "[*]"])), st.lists(nested, min_size=1))
def test_any_key_and_values_are_read_as_written(parts, given_values):
    name = "radios" + "".join(parts)
    (axis,) = parse_axes([f"{name}={','.join(map(as_written, given_values))}"])
    assert (axis.name, list(axis.values)) == (name, given_values)


@given(st.decimals(-99, 99, places=2), st.decimals(-9, 9, places=2).filter(bool), st.integers(1, 30))
def test_a_range_has_both_its_ends_and_even_steps(first, step, count):
    found = values(f"lead_s={first}..{first + (count - 1) * step}:{abs(step)} ms")
    assert [Decimal(value.removesuffix(" ms")) for value in found] == [first + n * step for n in range(count)]


@given(st.text("ab=.[]*0\u96ea\0") | st.text("0123456789.:,[]{}-e*&!'\"# \n\\Ux").map("a={}".format))
def test_any_text_is_read_or_refused(option):
    try:
        assert values(option)
    except InputError as error:
        assert str(error).startswith("--vary")  # noqa: PT017


def test_values_go_into_lists_and_missing_blocks_in_the_keys_units(lab_path):
    lab_path.write_text(SMALL_LAB + "  seed: 7\ngroups: 3\n")
    vary = ["radios[1].antennas=3", "radios[*].antennas=1", "period_s=5 ms,0.005", "scheme=grouped,STAR"]
    vary += ["limits.snr_db=-1", "simulation={faults: [{kind: timing, at: a}]}"]
    grouped, star = of_lab(read_lab(lab_path), parse_axes(vary), None)
    assert list(star.settings.values())[:5] == [3, 1, 0.005, "star", -1]
    assert (grouped.lab_file.lab.groups, star.lab_file.lab.groups) == (3, None)
    lab = star.lab_file.lab
    assert lab.antenna_names == ("a.0", "b.0", "b.1", "b.2", "c.0")
    assert (lab.limits.snr_db, lab.simulation.seed, lab.simulation.faults[0].at) == (-1, 7, ("a",))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("snr_db=1", "'simulation.snr_db'"),
        ("simulation.snr=1", "Did you mean 'snr_db'"),
        ("estimator=ml,tsl", "Did you mean 'tls'"),
        ("period_s=5ms,1ms", "lab.yaml:10: period_s: The frame"),
        ("radios[3].antennas=1", "from 0 to 2"),
        ("radios.antennas=1", "radios[*].antennas"),
        ("simulation.snr_db=0:10:30", "FIRST..LAST:STEP"),
        ("carrier_hz=1e9..3e9", "larger step"),
        ("period_s=1ms..1s", "mixes units"),
        ("rounds=0", "must end"),
        ("estimator=", "no values"),
        ("radios[*].driver=sim,uhd", "never transmits"),
        ("users=[{name: u, driver: soapy, antennas: 1}]", "never transmits"),
    ],
)
def test_a_bad_combination_is_refused_before_any_work(option, message, lab_path, out):
    with pytest.raises(InputError, match=re.escape(message)):
        swept(lab_path, out, option)
    assert not out.exists()


def test_a_real_lab_can_be_swept_only_as_a_simulated_one(lab_path):
    real = parse_lab(template("b210"), lab_path)
    with pytest.raises(InputError, match="never transmits"):
        of_lab(real, [], None)
    assert of_lab(real, parse_axes(["radios[*].driver=sim"]), None)[0].lab_file.lab.is_simulated


def test_a_trial_is_the_lab_at_its_seed_and_failures_are_counted(lab_path, out, capsys):
    lab_path.write_text(SMALL_LAB + "  seed: 7\n")
    result = swept(lab_path, out, "simulation.snr_db=-30,10,30", trials=2, rounds=2)
    lab = parse_lab(SMALL_LAB + "  seed: 8\n", lab_path).lab
    *_, last = calibrations(lab, 2)
    rows, (lost, noisy, clean) = table(out / "trials.csv"), result.summary
    assert [(row["simulation.snr_db"], row["seed"]) for row in rows[:3]] == [
        ("-30.0", "7"),
        ("-30.0", "8"),
        ("10.0", "7"),
    ]
    assert float(rows[-1]["true_error_deg"]) == mean_phase_error_deg(last, true_coefficient(lab, last))
    assert float(rows[-1]["residual_db"]) == last.residual_db
    assert (lost.verdicts["fail"], lost.true_error_deg, clean.verdicts["pass"]) == (2, None, 2)
    assert 4 < noisy.true_error_deg / clean.true_error_deg < 15
    assert noisy.stated_error_deg == pytest.approx(noisy.true_error_deg, rel=0.5)
    assert [row["fail"] for row in table(out / "summary.csv")] == ["2", "0", "0"]
    result.show()
    assert "2 of 6 trials failed" in capsys.readouterr().out
    assert result.status == "warn"


def test_late_rounds_count_and_a_sweep_with_no_calibration_fails(lab_path, out):
    result = swept(lab_path, out, "simulation.late_probability=1", trials=1, rounds=3)
    assert (result.status, result.trials[0].verdict, result.trials[0].rounds_discarded) == ("fail", "fail", 3)


def test_resuming_keeps_only_what_the_same_files_gave(lab_path, out):
    first = swept(lab_path, out, trials=1, rounds=2)
    with pytest.raises(InputError, match="--resume"):
        swept(lab_path, out, trials=1, rounds=2)
    with pytest.raises(InputError, match="address"):
        swept(lab_path, out, force=True, scheduler="nowhere")
    assert swept(lab_path, out, trials=2, rounds=2, resume=True).trials[0] == first.trials[0]
    assert done(out) == 2
    lab_path.write_text(SMALL_LAB.replace("snr_db: 30", "snr_db: 10"))
    assert swept(lab_path, out, trials=1, rounds=2, resume=True).trials[0].residual_db > -25


def test_a_file_that_a_lab_names_is_part_of_its_trials(lab_path):
    lab_file = parse_lab(SMALL_LAB + "measured_links: links.json\n", lab_path)
    lab_path.with_name("links.json").write_text("1")
    files = named_files(lab_file)
    lab_path.with_name("links.json").write_text("2")
    assert files != named_files(lab_file)
    with pytest.raises(InputError, match=r"links\.json is missing.*same path on every worker"):
        trials.simulated(lab_file.text, str(lab_path), 1, 1, files, None)


def test_replays_match_replay_and_a_bad_recording_is_a_row(tmp_path, out, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    good, bad = (shutil.copytree(RECORDING, tmp_path / name) for name in ("=$\\x$[red]\x1b\u96ea", "day/bad"))
    (bad / "recording.json").unlink()
    result = swept([tmp_path.relative_to(tmp_path)], out, "estimator=ml,tls")
    rows = table(out / "trials.csv")
    assert [(row["recording"], row["verdict"]) for row in rows] == [(f"'{good.name}", "pass"), ("day/bad", "error")] * 2
    alone = replay(good, "tls", None, False).as_json()
    assert float(rows[2]["residual_db"]) == alone["residual_db"] != float(rows[0]["residual_db"])
    assert float(rows[2]["true_error_deg"]) == alone["truth"]["phase_error_deg"]
    assert (result.status, [finding.code for finding in result.findings]) == ("warn", ["trial-error"])
    result.show()
    assert "[red]\\x1b" in capsys.readouterr().out

    with (good / "iq" / "radio-000.sigmf-data").open("r+b") as iq:
        iq.write(b"damage")
    assert swept(good, out, "estimator=ml", resume=True).trials[0].rounds_discarded == 1
    with pytest.raises(InputError, match="only the method"):
        swept(good, out, "scheme=star", force=True)
    with pytest.raises(InputError, match="No antenna is named 'x'"):
        swept(good, out, "reference=x", force=True)
    with pytest.raises(InputError, match="same path on every worker"):
        trials.replayed(str(tmp_path / "absent"), {}, "", None)


def test_a_torn_recording_warns_in_a_sweep_as_in_a_replay(tmp_path, out):
    folder = shutil.copytree(RECORDING, tmp_path / "run")
    with (folder / "rounds.jsonl").open("a") as index:
        index.write('{"round":')
    swept(folder, out, "estimator=ml")
    assert table(out / "trials.csv")[0]["verdict"] == replay(folder, None, None, False).status == "warn"


def test_a_wrong_calibration_that_passed_fails_the_sweep(tmp_path, out):
    folder = shutil.copytree(RECORDING, tmp_path / "run")
    with np.load(folder / "truth.npz") as stored:
        truth = dict(stored)
    truth["coefficient"][2] *= 1j
    np.savez(folder / "truth.npz", **truth)
    result = swept(folder, out, "limits.snr_db=-5", "reference=left.1")
    assert (result.status, result.trials[0].worst_antenna_deg) == ("fail", pytest.approx(90, abs=1))
    assert [(one.code, one.antennas) for one in result.findings] == [("passed-over-limit", ("right.0",))]


@pytest.mark.thorough
def test_plain_curves_with_names_or_nothing_to_show_are_drawn(tmp_path):
    curves = [Curve("a", ["$x", "y"], [1, 2], spread=[0.1, 0.1]), Curve("", ["y"], [np.nan], reference=True)]
    save_panels("", [Panel("", "", "", curves, log_y=True), Panel("", "", "", [])], tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_a_cluster_that_loses_a_worker_midway_gives_the_local_numbers(lab_path, out, tmp_path):
    from distributed import Client

    vary = ["simulation.snr_db=10,30", "estimator=ml,tls"]
    options = [*(f"--vary={option}" for option in vary), "--trials", 3, "--rounds", 2, "--out", out, "--json"]
    with cluster_in(tmp_path) as dask, Client(dask.address, set_as_default=False) as client:
        workers = {name: dask.worker(name) for name in ("one", "two")}
        with started("sweep", lab_path, *options, "--scheduler", dask.address) as process:
            client.wait_for_workers(2, timeout=60)
            assert [listening(one) for one in (dask.scheduler, *workers.values())] == [{"127.0.0.1"}] * 3
            wait_until(lambda: done(out) >= 2)
            for worker in workers.values():
                worker.send_signal(signal.SIGSTOP)
            held = client.processing()
            busiest = client.scheduler_info(n_workers=-1)["workers"][max(held, key=lambda one: len(held[one]))]
            assert any(held.values())
            workers.pop(busiest["name"]).kill()
            workers.popitem()[1].send_signal(signal.SIGCONT)
            local = swept(lab_path, tmp_path / "local", *vary, trials=3, rounds=2)
            result = finish(process)
    assert (result.returncode, done(out)) == (0, 12)
    assert result.json["trials"] == json.loads(json.dumps(local.as_json()["trials"]))
    assert all(0 < trial["true_error_deg"] < 5 for trial in result.json["trials"])
    for name in ("trials.csv", "summary.csv"):
        assert (out / name).read_bytes() == (local.output / name).read_bytes()


@pytest.mark.parametrize("smaller", [["--trials", 1, "--rounds", 1, "--jobs", 1], thorough([])])
def test_the_example_in_the_manual_runs(smaller, tmp_path):
    example = re.search(r"```sh\n(.*?)```", (ROOT / "docs" / "sweeps.md").read_text(), re.DOTALL)[1]
    init, line = (shlex.split(line, comments=True)[1:] for line in example.splitlines())
    assert command(*init, cwd=tmp_path).returncode == 0
    result = command(*line, *smaller, cwd=tmp_path)
    assert result.returncode == 0
    assert "trial" in result.stderr
    errors_deg = [float(row["true_error_deg"]) for row in table(tmp_path / "snr" / "summary.csv")]
    assert errors_deg[::2] == sorted(errors_deg[::2], reverse=True)
    assert (tmp_path / "snr" / "sweep.png").read_bytes().startswith(b"\x89PNG")
