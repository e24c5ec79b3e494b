"""The manual says what the code does."""

import inspect
import re
import shlex
import threading

import numpy as np
import pytest
import typer

import testbed
from testbed.cli.main import app
from testbed.config.lab import Antenna, Lab, LabLimits, Network, Ofdm, Radio
from testbed.config.lab_file import parse_lab, template
from testbed_drivers.sim.config import Fault, Simulation
from tests.support import NARROW, ROOT, command, finish, started, synthetic, wait_until


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def lines(page, block=0):
    return [shlex.split(line, comments=True)[1:] for line in blocks(page, "sh")[block].splitlines()]


def test_the_examples_of_the_readme_and_of_beams_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("uplink.npz", uplink=np.eye(16, 2)[:, :, None] * np.ones(3), frequency_hz=[-1e6, 0, 1e6])
    np.savez("s.npz", h=synthetic()[0], frequency_hz=np.arange(32))
    for line in [*lines("README.md", 1), *lines("docs/beams.md"), *lines("docs/beams.md", 2)]:
        if "PATH" not in line:  # The importers' tests bring recordings.
            assert command(*line).returncode == 0, line
    (example,) = blocks("README.md", "python")
    exec(example, names := {})
    assert f"# {capsys.readouterr().out}" in example
    power = np.mean(np.abs(names["burst"].heard) ** 2, axis=1)
    assert power[0] > 4 * power[1:].mean()


@pytest.mark.thorough
def test_the_examples_of_recordings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [command(*line, "--json").json["status"] for line in lines("docs/recordings.md")] == ["pass"] * 5
    names = {}
    for example in blocks("docs/recordings.md", "python"):
        exec(example, names)
    assert (names["again"].status, names["heard"].shape) == ("pass", names["sent"].shape)


def test_the_example_of_an_own_channel_runs():
    exec(blocks("docs/simulator.md", "python")[0], names := {})
    assert names["array"].channel_asymmetry_db < -100


def test_the_examples_of_the_live_array_run():
    first, queued = blocks("docs/live-array.md", "python")
    exec(first, names := {})
    burst, iq = names["burst"], names["iq"]
    power = np.abs(burst.heard[:, 500:3500] @ iq[:, 500:3500].conj().T) ** 2
    assert burst.status == "pass"
    assert power.trace() > 100 * (power.sum() - power.trace())
    exec(queued, names := {})
    assert [future.result().status for future in names["futures"]] + [names["burst"].status] == ["pass"] * 4


def test_the_example_of_an_older_uplink_runs():
    exec(blocks("docs/real-time.md", "python")[0], names := {})
    assert names["ahead"].status == "pass"
    in_one_call = names["newest"].apply(
        names["uplink"].h, time_s=names["ahead"].time_s, uplink_time_s=names["uplink"].time_s
    )
    assert np.allclose(names["downlink"], in_one_call)


def test_every_name_of_the_live_array_is_documented():
    with testbed.Array(**NARROW) as array:
        parts = array, array.sound_users(), array.receive(8), array.transmit(np.full(512, 0.1), np.ones(16))
        names = {name for part in parts for name in dir(part) if not name.startswith("_")}
    text = (ROOT / "docs/live-array.md").read_text()
    assert [name for name in names if not re.search(rf"`{name}[`(]", text)] == []
    for name, method in inspect.getmembers(testbed.Array, inspect.isfunction):
        if not name.startswith("_"):
            stated = re.search(rf"`{name}\((.*?)\)`", text)[1]
            assert re.findall(r"(?:^| )(\w+)", stated) == list(inspect.signature(method).parameters)[1:]


@pytest.mark.thorough
def test_the_example_of_coupled_arrays_passes(tmp_path):
    assert [command(*line, "--json", cwd=tmp_path).json["status"] for line in lines("docs/coupling.md")] == ["pass"] * 3


def test_every_command_in_the_manual_is_one_that_exists():
    """Also those that need radios or other hosts, and so run only in their own tests."""
    root, pages = typer.main.get_command(app), [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    typed = [line for page in pages for block in blocks(page, "sh") for line in block.splitlines()]
    typed = [shlex.split(line, comments=True)[1:] for line in typed if line.startswith("testbed ")]
    assert len(typed) > 20
    for name, *arguments in typed:
        root.commands[name].make_context(name, arguments)
    assert [name for name in root.commands if f"testbed {name}" not in (ROOT / "docs/commands.md").read_text()] == []


def test_the_subscribers_follow_a_live_run(lab_path):
    address, plain, printed = f"ipc://{lab_path.parent}/live", {}, []
    without_testbed, with_testbed = (
        blocks(f"docs/{page}.md", "python")[block].replace("tcp://127.0.0.1:5570", address)
        for page, block in (("bus", 0), ("python", 1))
    )
    plain["print"] = lambda *figures: printed.append(figures)
    thread = threading.Thread(target=exec, args=(without_testbed, plain), daemon=True)
    thread.start()
    with started("run", lab_path, "--rounds", 0, "--out", lab_path.parent / "out", "--publish", address) as run:
        exec(with_testbed, names := {})
        wait_until(lambda: printed)
        run.terminate()
        finish(run)
    thread.join(30)
    assert not thread.is_alive(), "it ends at the closing message"
    last = testbed.load_calibration(lab_path.parent / "out/calibration.npz")
    assert np.allclose(np.abs([plain["coefficient"], names["downlink"]]), np.abs(last.coefficient), rtol=0.1)


def test_the_simulators_faults_are_valid():
    lab = parse_lab(
        template("sim").partition("\nsimulation:")[0] + "\n" + blocks("docs/simulator.md", "yaml")[0], ROOT
    ).lab
    lab.check()
    assert [fault.kind for fault in lab.simulation.faults] == ["dead-receiver", "phase-jump"]


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/python.md", "python")[0], names)
    assert names["downlink"].shape == (4, 2, 12)


@pytest.mark.parametrize("section", [Lab, Radio, Antenna, Ofdm, LabLimits, Network, Simulation, Fault])
def test_every_key_is_documented(section):
    text = (ROOT / "docs" / ("simulator.md" if section in (Simulation, Fault) else "lab-file.md")).read_text()
    assert [key for key in section.model_fields if not re.search(rf"[`.{{ ]{key}[`.,}}]", text)] == []


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("firmware_notes/*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
                assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
