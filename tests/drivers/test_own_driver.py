"""Drivers of other packages, found through a dist-info folder on PYTHONPATH. The package is not patched."""

import json
import os
import shlex
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from testbed import load_calibration
from tests.support import ROOT, command, python
from tests.test_docs import blocks

EXAMPLE = ROOT / "examples/own_driver"
LAB = EXAMPLE / "lab.yaml"
OTHERS = """\
import json, flat_radio
from testbed_drivers.radio import DriverTraits, RadioError
print("a banner on import")

def undeclared(requests, options):
    raise RadioError(json.dumps(options))

@DriverTraits(simulated_clock=True)
def forgetful(requests, options):
    return flat_radio.open_radios(requests, options)[1:]

@DriverTraits(simulated_clock=True)
def short(requests, options):
    radios = flat_radio.open_radios(requests, options)
    collect = radios[1].collect
    radios[1].collect = lambda: collect()[:, 1:]
    return radios
"""


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    entries = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]["testbed.drivers"]
    entries |= {"Old_Style": "others:undeclared", "forgetful": "others:forgetful", "short": "others:short"}
    entries |= {"broken": "absent_vendor_library:open_radios"}
    (info := tmp_path / "site/flat_radio-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: flat-radio\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[testbed.drivers]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()))
    (info.parent / "others.py").write_text(OTHERS)
    monkeypatch.setenv("PYTHONPATH", f"{info.parent}{os.pathsep}{EXAMPLE}", prepend=os.pathsep)


def errors_of(*calls):
    """The error that each expression raises, in one process. `lab(driver)` is the example with that driver."""
    program = f"""
import json, testbed
def lab(driver="flat", **keys):
    radios = [dict(name=name, driver=driver, antennas=2) for name in "abc"]
    return testbed.SimulatedArray({str(LAB)!r}, **dict(radios=radios, users=[], rounds=2) | keys)
for call in {calls!r}:
    try:
        eval(call)
        print("no error")
    except testbed.TestbedError as error:
        print(json.dumps(str(error)))
"""
    return dict(zip(calls, python(program).splitlines(), strict=True))


def test_the_example_passes_the_contract():
    line = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/contract", "--lab", LAB]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout
    assert "skipped" not in done.stdout


def test_the_manuals_commands_pass_with_no_truth_and_a_run_repeats(tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLE.parent)
    typed = [shlex.split(line) for line in blocks("docs/own-driver.md", "sh")[0].splitlines()]
    check, run, verify, sweep = (
        command(*line[1:], "--json", cwd=tmp_path).json for line in typed if line[0] == "testbed"
    )
    assert [check["status"], run["status"], verify["status"], sweep["status"]] == ["pass"] * 4

    first, second = tmp_path / "flat-run", tmp_path / "again"
    assert command("run", LAB, "--out", second).returncode == 0
    assert not (first / "truth.npz").exists()
    assert run.get("true_error_deg") is None
    for name in (f"iq/radio-00{radio}.sigmf-data" for radio in range(3)):
        assert (first / name).read_bytes() == (second / name).read_bytes()
    assert np.array_equal(*(load_calibration(one / "calibration.npz").coefficient for one in (first, second)))

    assert {(one["true_error_deg"], one["worst_antenna_deg"]) for one in sweep["trials"]} == {(None, None)}
    assert len({one["residual_db"] for one in sweep["trials"]}) == 4, "each trial has its own seed"
    noisy, quiet = sweep["summary"]
    assert noisy["settings"] == {"driver_options.flat.snr_db": 20}
    assert noisy["stated_error_deg"] / quiet["stated_error_deg"] == pytest.approx(10**0.5, rel=0.2)


def test_a_simulated_array_finds_the_drivers_own_coefficients_and_repeats():
    python(
        blocks("docs/own-driver.md", "python")[0]
        + f"""
import numpy as np, flat_radio
air = flat_radio.Air(6, 2, 30)
found = array.calibration.coefficient
assert np.abs(found / (air.t / air.r * air.r[0] / air.t[0])[:, None] - 1).mean() < 0.02
assert np.array_equal(found, testbed.SimulatedArray({str(LAB)!r}, seed=2).calibration.coefficient)
"""
    )


def test_mistakes_and_requests_for_truth_get_clear_errors():
    user = "users=[dict(name='u', driver='{}', antennas=1)]".format
    expected = {
        "lab().soundings": "known only for the sim driver",
        "lab().uplink": "known only for the sim driver",
        f"lab({user('flat')}).downlink": "known only for the sim driver",
        f"lab({user('sim')})": "users[0].driver: Radios of two simulators",
        "lab(driver_options={'flat': {'snr': 3}})": "flat.snr: This key is not known. Did you mean 'snr_db'?",
        "lab(driver_options={'flat': {'snr_db': 'x'}})": "driver_options.flat.snr_db: The flat driver refuses",
        "lab(driver_options={'flat': {'seed': 3}})": "simulation.seed",
        "lab(driver_options={'flat': 3})": "driver_options.flat: This must be a block",
        "lab(driver_options={'flt': {'a': 3}})": "driver_options.flt: 'flt' is not known. Did you mean 'flat'?",
        "lab(driver_options={'sim': {'snr_db': 3}})": "under simulation",
        "lab(simulation={'faults': [{'kind': 'clipping', 'at': 'a'}]})": "Only the sim driver",
        "lab('old_style')": "real radios",
        "lab('broken')": "No module named 'absent_vendor_library'",
        "lab('forgetful', driver_options={'forgetful': {'snr_db': 30}})": "did not open a",
        "lab('short', driver_options={'short': {'snr_db': 30}})": "malformed capture for b",
    }
    assert {call: said for call, said in errors_of(*expected).items() if expected[call] not in said} == {}


def test_a_sweep_refuses_a_key_that_the_driver_never_gets(tmp_path):
    result = command("sweep", LAB, "--vary", "simulation.snr_db=10,20", "--out", tmp_path / "out")
    assert (result.returncode, "driver_options.flat" in result.stderr) == (2, True)


def hardware_lab(path, driver, more=""):
    radios = f"radios: [{{name: a, driver: {driver}, antennas: 2, args: 'serial={path.parent.name}'}}]\n"
    path.write_text(
        LAB.read_text().partition("radios:")[0] + radios + "groups: 2\ntx_gain_db: 0\nrx_gain_db: 0\n" + more
    )
    return path


def test_a_driver_that_declares_nothing_is_hardware_and_gets_typed_options(tmp_path):
    written = "{taps: [1, -2.5e3], fast: true, id: 010, position_m: [0,5, 1], cal: {file: a.bin}}"
    lab = hardware_lab(tmp_path / "lab.yaml", "Old_Style", f"driver_options: {{Old_Style: {written}}}\n")
    checks = {one["name"]: one for one in command("check", lab, "--json").json["checks"]}
    options = {"taps": [1, -2500.0], "fast": True, "id": "010", "position_m": [0, 5, 1], "cal": {"file": "a.bin"}}
    assert json.loads(checks["devices"]["detail"]) == options
    assert "transmit delay" in checks


def test_a_lab_is_planned_on_a_host_that_cannot_import_its_driver(tmp_path):
    assert command("plan", hardware_lab(tmp_path / "lab.yaml", "broken")).returncode == 0
