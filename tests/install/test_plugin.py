"""The fixture, in real pytest runs of other projects."""

import re
import subprocess
import sys

from tests.support import ROOT

UNRELATED = """
import sys
import testbed

def test_nothing_of_ours_is_loaded(request):
    assert request.config.pluginmanager.has_plugin("ota-testbed")
    assert testbed.THEIRS
    assert not {"numba", "numpy", "testbed_drivers"} & set(sys.modules)
"""


def pytest_in(folder):
    line = [sys.executable, "-m", "pytest", "-q", "-W", "error", "-p", "no:hypothesispytest", "-p", "no:xdist"]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_manuals_tests_pass(tmp_path):
    section = (ROOT / "docs" / "python.md").read_text().split("## In your own tests")[1]
    short, scoring = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    assert len(short.splitlines()) == 3
    (tmp_path / "test_short.py").write_text(short)
    (tmp_path / "test_scoring.py").write_text(scoring)
    assert "2 passed" in pytest_in(tmp_path)


def test_a_project_with_its_own_testbed_is_left_alone(tmp_path):
    (tmp_path / "testbed.py").write_text("THEIRS = True\n")
    (tmp_path / "test_theirs.py").write_text(UNRELATED)
    assert "1 passed" in pytest_in(tmp_path)
