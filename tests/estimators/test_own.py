"""Estimators of one's own, as a user meets them: in Python, on the command line and as entry points."""

import json
import os
import re
import runpy
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.core.estimator_registry import named_by_user
from testbed.core.run_config import ESTIMATORS, LINK_ESTIMATORS
from testbed.io.recording.reader import RecordingReader
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import mean_phase_error_deg, true_coefficient
from tests.support import NARROW, ROOT, SMALL_LAB, codes, command, entries, finish, started, synthetic, wait_until

EXAMPLE, PAGE = ROOT / "examples" / "own_estimator.py", (ROOT / "docs" / "own-estimator.md").read_text()
least_squares = runpy.run_path(str(EXAMPLE))["least_squares"]
# As the installed command, which does not have the current folder on its path.
INSTALLED = [sys.executable, "-P", "-m", "testbed"]
MINE = """
from pathlib import Path
from own_estimator import least_squares

Path("imported").touch()
print("noise on standard output")
calls = 0

def Solve(soundings):
    print("more noise")
    return least_squares(soundings)

def flaky(soundings):
    global calls
    calls += 1
    if calls in (2, 5):
        raise RuntimeError("no luck")
    return least_squares(soundings) * (float("nan") if calls == 3 else 1)

def inverted(soundings):
    return 1 / least_squares(soundings)
"""


def run(*arguments):
    return command(*arguments, "--json", testbed=INSTALLED)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copy(EXAMPLE, tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "lab.yaml").write_text(SMALL_LAB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def measured(snr_db=30):
    """Soundings of an array whose coefficients are smooth across the band, and those coefficients."""
    h, truth = synthetic(6, 100, rounds=2, snr_db=snr_db)
    smooth = np.exp(1j * np.arange(6)[:, None] * (1 + np.arange(100) / 10))
    h = h * np.exp(1j * np.angle(smooth / truth))
    h *= np.sqrt(1 / abs(truth)) * np.sqrt(abs(truth))[:, None]
    return testbed.Soundings(h, np.arange(100) * 30e3, noise_var=10 ** (-snr_db / 10)), smooth


@pytest.mark.parametrize("estimator", [least_squares, *LINK_ESTIMATORS])
def test_the_example_and_the_built_in_estimators_keep_the_contract(estimator):
    testbed.check_estimator(estimator)


def test_the_contract_names_the_checks_that_fail():
    def last_round(soundings):
        return least_squares(testbed.Soundings(soundings.h[-1:], soundings.frequency_hz))

    with pytest.raises(AssertionError) as caught:
        testbed.check_estimator(last_round)
    assert re.findall(r"(?m)^([\w-]+):", str(caught.value)) == ["rounds"]
    testbed.check_estimator(last_round, skip=["rounds"])
    with pytest.raises(AssertionError, match=r"exact: .*looks like r/t"):
        testbed.check_estimator(lambda soundings: 1 / least_squares(soundings))


@pytest.mark.parametrize("smooth", ["none", "auto", "vieira"])
def test_a_function_gets_the_result_and_error_bars_of_the_same_built_in_method(smooth):
    soundings, _ = measured()
    before = soundings.h.copy()

    def scribbling(given):
        result = 3j * testbed.estimate(given, "tls").coefficient
        given.h[:] = 0
        return result

    own, ours = (testbed.estimate(soundings, one, smooth, reference=2) for one in (scribbling, "tls"))
    assert (own.status, own.residual_db) == ("pass", pytest.approx(ours.residual_db, abs=0.01))
    np.testing.assert_allclose(own.coefficient, ours.coefficient, rtol=1e-4)
    np.testing.assert_allclose(own.std, ours.std, rtol=1e-2)
    np.testing.assert_array_equal(soundings.h, before)


WRONG = {
    "nan": lambda f: f * np.nan,
    "one nan": lambda f: np.where(np.arange(600).reshape(f.shape) == 333, np.nan, f),
    "masked": lambda f: np.ma.masked_where(f.real < 0, f),
    "zeros": lambda f: 0 * f,
    "ones": lambda f: f**0,
    "r/t": lambda f: 1 / f,
    "huge": lambda f: f * 1e50 ** np.arange(6)[:, None],
    "one sign": lambda f: f * np.array([1, 1, 1, -1, 1, 1])[:, None],
    "one gain": lambda f: f * np.array([1, 1, 1, 2, 1, 1])[:, None],
    "random": lambda f: np.exp(2j * np.pi * np.random.default_rng(0).random(f.shape)),
}


@pytest.mark.parametrize("smooth", ["none", "auto"])
@pytest.mark.parametrize("how", WRONG)
def test_a_wrong_result_fails(how, smooth):
    soundings, truth = measured()
    calibration = testbed.estimate(soundings, lambda _: WRONG[how](truth), smooth)
    assert (calibration.status, calibration.findings[0].code) == ("fail", "estimator-wrong")
    assert ("r/t" in calibration.findings[0].message) == (how == "r/t")


def test_errors_that_the_mean_error_bar_hides_do_not_pass():
    soundings, truth = measured(snr_db=50)
    assert testbed.estimate(soundings, lambda _: truth).status == "pass"
    biased, spiky = truth.copy(), truth.copy()
    biased[3] *= np.exp(1j * np.radians(7))
    spiky[3, :3] *= 1j
    for wrong in (biased, spiky):
        assert codes(testbed.estimate(soundings, lambda _, f=wrong: f).findings) == {"estimator-wrong": ("3",)}


def test_a_wrong_result_fails_where_there_are_no_error_bars():
    h, truth = synthetic(2, 1)
    assert testbed.estimate(testbed.Soundings(h, [0]), lambda _: truth * [[1], [-1]]).status == "fail"


def test_the_common_rotation_is_removed_first():
    h, truth = synthetic(4, 16, rounds=8, snr_db=50, still=True)
    time_s = 1e-3 * (4 * np.arange(8)[:, None, None] + np.arange(4) + np.zeros((4, 1)))
    h = h * np.exp(2j * np.pi * 30 * time_s)[..., None]
    calibration = testbed.estimate(testbed.Soundings(h, np.arange(16), time_s=time_s, noise_var=1e-5), least_squares)
    np.testing.assert_allclose(calibration.coefficient, truth, rtol=0.02)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda s: 1 / 0, r"raised ZeroDivisionError: division by zero \(test_own.py, line \d+\)"),
        (lambda s: sys.exit(0), "raised SystemExit"),
        (lambda s: least_squares(s).T, r"returned shape \(100, 6\).* here \(6, 100\)"),
        (lambda s: None, "returned NoneType"),
        (lambda s: [[1], [1, 2]], "returned list"),
        ("no_such_module:f", "cannot be loaded: ModuleNotFoundError"),
        ("math:pi", "not a function"),
        ("a/b.py:f", "write mine:solve"),
    ],
)
def test_a_broken_estimator_gives_a_clear_error(estimator, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.estimate(measured()[0], estimator)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"smooth": "auto", "full_every": 2},
        {"scheme": "round-robin", "simulation": {"faults": [{"kind": "dead-receiver", "at": "ru2.1"}]}},
    ],
)
def test_in_a_run_it_is_averaged_and_judged_as_the_same_built_in_method_is(keys, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    monkeypatch.setattr("testbed.core.estimator_registry._named_by_user", {})
    lab = simulated_lab(3, 2, **NARROW, **keys)
    own, ours = (
        list(calibrations(lab.model_copy(update={"estimator": named_by_user(name)}), 12))[-1]
        for name in ("own_estimator:least_squares", "ls")
    )
    assert codes(own.findings) == codes(ours.findings)
    own_deg, ours_deg = (mean_phase_error_deg(one, true_coefficient(lab, one)) for one in (own, ours))
    assert own_deg < 1.3 * ours_deg
    assert np.nanmean(own.std) == pytest.approx(np.nanmean(ours.std), rel=0.3)


def test_a_module_is_imported_only_when_the_command_line_names_it(folder):
    live = run("run", "lab.yaml", "--estimator", "mine:Solve", "--out", "run").json
    assert (live["status"], live["estimator"], live["rounds"]) == ("pass", "mine:Solve", 5)
    assert run("replay", "run", "--estimator", "mine:Solve", "--out", "again").json["status"] == "pass"
    ours = run("replay", "run", "--estimator", "ls").json
    assert live["truth"]["phase_error_deg"] < 1.3 * ours["truth"]["phase_error_deg"]
    first, second = (testbed.load_calibration(f"{name}/calibration.npz") for name in ("run", "again"))
    assert first.coefficient.tobytes() == second.coefficient.tobytes()

    # `python -m` has the current folder on its path, so here the module could be found.
    (folder / "imported").unlink()
    (folder / "named.yaml").write_text(SMALL_LAB + "estimator: mine:Solve\n")
    for line in (["replay", "run"], ["sweep", "run"], ["run", "named.yaml"]):
        result = command(*line)
        assert (result.returncode, "mine:solve" in result.stderr.lower()) == (2, True)
    assert command("report", "run", "--estimator", "tls").returncode == 0
    assert not (folder / "imported").exists()
    assert "mine:Solve" in (folder / "run/report.html").read_text()

    swept = run("sweep", "run", "--vary", "estimator=mine:Solve,mine:inverted", "--jobs", 2).json
    assert [trial["verdict"] for trial in swept["trials"]] == ["pass", "fail"]


def test_an_estimator_that_raises_loses_no_recording(folder, recorded):
    result = run("run", "lab.yaml", "--estimator", "mine:flaky", "--out", "run")
    assert (result.returncode, result.json["findings"][0]["code"]) == (1, "estimator-failed")
    assert "RuntimeError: no luck (mine.py, line 17)" in result.stderr
    assert [entry["verdict"] for entry in entries(folder / "run")] == ["pass", "fail", "fail", "pass", "fail"]
    assert run("run", "lab.yaml", "--estimator", "mine:absent", "--out", "run", "--force").returncode == 2
    assert all(round_.captures for round_ in RecordingReader(folder / "run").rounds())
    assert run("replay", "run", "--estimator", "ml").json["status"] == "pass"
    assert run("replay", "run", "--estimator", "mine:flaky").json["findings"] == result.json["findings"]
    other = run("replay", recorded[0], "--estimator", "mine:flaky")
    assert (other.returncode, "no luck" in other.json["error"]) == (2, True)


@pytest.mark.thorough
def test_a_remote_worker_joins_only_if_its_command_line_names_the_module(folder):
    address, out, away = f"ipc://{folder}/workers", folder / "run", folder / "away"
    (folder / "lab.yaml").write_text(SMALL_LAB + f"network: {{workers: '{address}'}}\n")
    away.mkdir()
    (away / "own_estimator.py").write_text("open('imported', 'w').close()\n")
    named = ("--estimator", "own_estimator:least_squares")
    with (
        started("worker", "--controller", address, cwd=away) as unaware,
        started("worker", "--controller", address, *named),
        started("run", "lab.yaml", "--rounds", 0, "--out", out, *named, "--json") as live,
    ):
        assert "waiting" in unaware.stderr.readline()
        assert "cannot join" in unaware.stderr.readline()
        wait_until(lambda: sum(entry["worker"] > 0 for entry in entries(out)) > 3)
        live.send_signal(signal.SIGINT)
        assert finish(live).json["status"] == "pass"
    assert not (away / "imported").exists()


@pytest.mark.thorough
def test_an_entry_point_is_in_the_help_and_the_schema_and_a_lab_file_can_name_it(folder, monkeypatch):
    (info := folder / "mine-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[testbed.estimators]\nMy_LS = mine:Solve\nml = mine:inverted\n")
    (folder / "lab.yaml").write_text(SMALL_LAB + "estimator: my-ls\nscheme: pairs\n")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", f"{folder}{os.pathsep}{os.environ.get('PYTHONPATH', ROOT)}")
        assert "my-ls" in re.sub(r"\s", "", command("replay", "--help").stdout)
        assert run("schema").returncode == 0
        assert "my-ls" in json.dumps(json.loads(Path("lab.schema.json").read_text())["properties"]["estimator"])
        assert not (folder / "imported").exists()
        live = run("run", "lab.yaml", "--rounds", 12, "--out", "run").json
        assert (live["estimator"], live["status"] != "fail") == ("my-ls", True)
        assert run("replay", "run").json["residual_db"] == live["residual_db"]
        assert run("replay", "run", "--estimator", "ml").json["status"] != "fail"
    assert "not installed" in run("replay", "run").json["error"]


def test_a_scheme_without_separate_links_is_refused(folder):
    (folder / "lab.yaml").write_text(SMALL_LAB + "scheme: fast\n")
    assert "needs each link by itself" in run("run", "lab.yaml", "--estimator", "mine:Solve").json["error"]


def test_a_built_in_estimator_is_added_in_one_file(tmp_path):
    # Links, so that the compiled kernels are found in their cache.
    package = tmp_path / "testbed"
    shutil.copytree(ROOT / "testbed/estimators", package / "estimators")
    for path in (ROOT / "testbed").iterdir():
        if path.name not in ("estimators", "__pycache__"):
            (package / path.name).symlink_to(path)
    (package / "estimators/new_one.py").write_text(
        'from testbed.estimators.tls import tls as new_one\n\nBUILT_IN = {"links": ["new-one"]}\n'
    )
    program = (
        "import testbed, testbed.cli.options as cli, testbed.config.schema as schema\n"
        "assert 'new-one' in cli.ESTIMATOR_CHOICES and 'new-one' in schema.schema_text()\n"
        "testbed.check_estimator('new-one')"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_each_built_in_estimator_has_its_line_in_the_manual():
    manual = (ROOT / "docs/method.md").read_text() + (ROOT / "docs/coupling.md").read_text()
    assert [name for name in ESTIMATORS if f"`{name}`" not in manual] == []


def test_the_manuals_example_runs(folder):
    assert re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[0] == EXAMPLE.read_text()
    done = subprocess.run([sys.executable, "own_estimator.py"], capture_output=True, text=True)
    assert done.stdout == "pass\n", done.stderr
    (folder / "lab.yaml").unlink()
    for line in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)[0].splitlines():
        assert run(*shlex.split(line)[1:]).json["status"] == "pass", line
