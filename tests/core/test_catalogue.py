"""Every finding comes from the catalogue, and the manual's tables agree with it."""

import ast
import importlib
import itertools
import json
import pkgutil
import re
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.core.finding import CATALOGUE, Finding, FindingKind
from testbed.core.finding_kinds import PHASE_JUMP, STALE
from testbed.core.run_stats import RunStats
from tests.support import ROOT


@pytest.fixture(scope="module")
def catalogue():
    for module in pkgutil.walk_packages(testbed.__path__, "testbed."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    return CATALOGUE


def manual_rows():
    """(code, cells by heading) for each code in a table's column that is headed Code or Finding."""
    for page in sorted(ROOT.glob("docs/*.md")):
        for is_table, lines in itertools.groupby(page.read_text().splitlines(), lambda line: line.startswith("|")):
            if not is_table:
                continue
            headings, _, *rows = ([cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines)
            for column in (heading for heading in headings if re.match(r"(Code|Finding)\b", heading)):
                for cells in (dict(zip(headings, row, strict=True)) for row in rows):
                    yield from ((code, cells) for code in re.findall(r"`([a-z-]+)`", cells[column]))


def test_every_kind_is_in_the_manual(catalogue):
    assert sorted(set(catalogue) - {code for code, _ in manual_rows()}) == []


def test_every_code_in_the_manual_is_a_kind(catalogue):
    assert sorted({code for code, _ in manual_rows()} - set(catalogue)) == []


def test_the_manual_gives_each_kinds_severities(catalogue):
    """A table with no column for the severity lists warnings."""
    stated = defaultdict(set)
    for code, cells in manual_rows():
        stated[code].update(re.findall("warn|fail", cells.get("Severity", "warn")))
    declared = {code: set(kind.severities) for code, kind in catalogue.items() if code in stated}
    assert {code: stated[code] for code in declared} == declared


def test_the_manual_gives_each_kinds_remedy(catalogue):
    stated = [(code, cells["Remedy"]) for code, cells in manual_rows() if "Remedy" in cells and code in catalogue]
    assert len(stated) > 20
    assert [code for code, text in stated if text.replace("`", "") != catalogue[code].remedy.replace("`", "")] == []


def test_only_the_catalogue_makes_findings():
    calls = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in sorted(ROOT.glob("testbed/**/*.py"))
        if path != ROOT / "testbed/core/finding.py"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "Finding"
    ]
    assert calls == []


@pytest.mark.parametrize(
    ("module", "needed"),
    [("core.calibration", {"use"}), ("runtime.controller", {"use", "fault", "settling"})],
    ids=["reads calibrations", "counts a run's findings"],
)
def test_a_process_knows_the_categories_that_it_acts_on(catalogue, module, needed):
    script = (
        f"import json, testbed.{module}; from testbed.core.finding import CATALOGUE; print(json.dumps([*CATALOGUE]))"
    )
    known = json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
    assert {code for code, kind in catalogue.items() if kind.category in needed} <= set(known)


@pytest.mark.parametrize(
    ("code", "verb", "silenced"), [("of-a-later-release", "failed", True), ("stale", "no longer holds", False)]
)
def test_a_stored_failure_is_the_calibrations_own_unless_its_kind_says_otherwise(code, verb, silenced, tmp_path):
    good = testbed.load_calibration(ROOT / "calib_sessions/format-2/calibration.npz")
    finding = Finding(code, "fail", good.antenna[1:2], "As stored.")
    replace(good, findings=(finding,)).save(tmp_path / "calibration.npz")
    stored, uplink = testbed.load_calibration(tmp_path / "calibration.npz"), np.ones(good.coefficient.shape)
    assert stored.findings == (finding,)
    with pytest.raises(testbed.TestbedError, match=f"This calibration {verb}. As stored."):
        stored.apply(uplink)
    assert (stored.apply(uplink, force=True)[1] == 0).all() == silenced


@pytest.mark.parametrize(("code", "failed"), [("underdetermined", 0), ("of-a-later-release", 1)])
def test_a_first_round_that_fails_is_excused_only_while_settling(code, failed):
    run_stats = RunStats()
    run_stats.add(0, (), "fail", None, (Finding(code, "fail", ("a",), ""),))
    assert run_stats.failed == failed


def test_a_kind_gives_its_remedy_and_only_its_own_severities():
    assert STALE("Too old.", ["a"]) == Finding("stale", "warn", ("a",), "Too old. Use a newer calibration.")
    with pytest.raises(ValueError, match="phase-jump cannot fail"):
        PHASE_JUMP("", severity="fail")
    with pytest.raises(ValueError, match="declared twice"):
        FindingKind("stale", ("warn",), "")
