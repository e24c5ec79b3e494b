"""The cheap part of `make installs`: what the sdist and its wheel hold, and that the wheel needs no checkout."""

import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from tests.support import ROOT

IMPORTING = """
import sys
from importlib import metadata
sys.path.insert(0, sys.argv[1])
for point in metadata.distribution("ota-testbed").entry_points:
    point.load()
from testbed.config.lab_file import template
assert template("sim")
print(*(module.__file__ for name, module in sys.modules.items() if name.startswith("testbed")), sep="\\n")
"""


def built(target, project, folder):
    line = [sys.executable, "-m", "hatchling", "build", "--target", target, "--directory", folder]
    subprocess.run(line, cwd=project, check=True)
    (path,) = folder.iterdir()
    return path


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    with tarfile.open(built("sdist", ROOT, tmp_path_factory.mktemp("sdist"))) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.2 has none.
        archive.extractall(folder)
    return next(folder.iterdir())


@pytest.fixture(scope="module")
def site(sdist, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    with zipfile.ZipFile(built("wheel", sdist, tmp_path_factory.mktemp("wheel"))) as archive:
        archive.extractall(folder)
    return folder


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


def test_the_sdist_holds_no_tests_or_recordings(sdist):
    folders = {path.name for path in sdist.iterdir() if path.is_dir()}
    assert folders == {"docs", "drivers", "examples", "firmware_notes", "pytest_plugin", "testbed"}


def test_the_wheel_holds_every_file_of_the_packages_and_nothing_else(site):
    tops = {path.name for path in site.iterdir() if path.suffix != ".dist-info"}
    assert tops == {"testbed", "testbed_drivers", "testbed_pytest.py"}
    for package in (ROOT / "testbed", ROOT / "drivers" / "testbed_drivers"):
        wanted = {path for path in files_in(package) if "__pycache__" not in path.parts}
        assert Path("py.typed") in wanted
        assert files_in(site / package.name) == wanted


def test_the_wheel_imports_outside_the_checkout(site, tmp_path):
    done = subprocess.run([sys.executable, "-IB", "-c", IMPORTING, site], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert {Path(file).is_relative_to(site) for file in done.stdout.splitlines()} == {True}
