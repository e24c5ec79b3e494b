"""The manual says what the code does."""

import re
import shlex

import pytest

from testbed.model.lab import Antenna, Lab, LabLimits, Network, Ofdm, Radio
from testbed_drivers.sim.config import Fault, Simulation
from tests.support import ROOT, command


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in blocks("README.md", "sh")[1].splitlines()[:5]:
        assert command(*shlex.split(line, comments=True)[1:]).returncode == 0
    (example,) = blocks("README.md", "python")
    exec(example, {})
    assert f"# {capsys.readouterr().out}" in example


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
