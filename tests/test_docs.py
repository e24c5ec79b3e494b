"""The manual says what the code does."""

import re
import shlex
from types import SimpleNamespace

import numpy as np
import pytest
import typer

import testbed
from testbed.cli.main import app
from testbed.config.lab import Antenna, Lab, LabLimits, Network, Ofdm, Radio
from testbed.config.lab_file import parse_lab, template
from testbed_drivers.sim.config import Fault, Simulation
from tests.support import ROOT, command, finish, started, synthetic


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
    exec(example, {})
    assert f"# {capsys.readouterr().out}" in example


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


class Sent(Exception):
    pass


def test_the_subscribers_steer_by_a_live_run(lab_path):
    address, sent = f"ipc://{lab_path.parent}/live", []

    def transmit_with(downlink):
        sent.append(downlink)
        raise Sent

    with started("run", lab_path, "--rounds", 0, "--out", lab_path.parent / "out", "--publish", address) as run:
        names = {"testbed": testbed, "transmit_with": transmit_with, "uplink": np.ones((6, 1, 132))}
        names["read_uplink"] = lambda: names["uplink"]
        # The wall clock, as it would read if the radios kept up with it.
        names["time"] = SimpleNamespace(time=lambda: names["calibration"].epoch_unix_s + names["calibration"].time_s)
        for page, block in (("bus", 0), ("python", 1), ("real-time", 0)):
            if page == "real-time":
                names["calibration"] = names["subscriber"].latest()
            with pytest.raises(Sent):
                exec(blocks(f"docs/{page}.md", "python")[block].replace("tcp://127.0.0.1:5570", address), names)
        run.terminate()
        finish(run)
    assert np.allclose(
        np.abs(sent),
        np.abs(testbed.load_calibration(lab_path.parent / "out/calibration.npz").coefficient)[:, None],
        rtol=0.1,
    )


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
