import os
import socket
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import SMALL_LAB, command

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--vendor", action="store_true", help="use the real UHD and SoapySDR; see `make test-vendor`")
    parser.addoption("--thorough", action="store_true", help="also run the further cases of the slowest tests")
    parser.addoption("--lab", type=Path, help="run tests/contract on this lab file's radios, which then transmit")


def pytest_configure(config):
    if config.getoption("--vendor") and [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise pytest.UsageError("The vendors' libraries broadcast. Use `make test-vendor`, which leaves only loopback.")
    if config.getoption("--vendor"):
        # Every test process has virtual radios with the same serial numbers, and so needs its own locks on them.
        folder = tempfile.TemporaryDirectory()
        os.environ["TMPDIR"] = tempfile.tempdir = folder.name
        config.add_cleanup(folder.cleanup)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("thorough")])
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]


def pytest_ignore_collect(collection_path, config):
    return (collection_path == Path(__file__).parent / "vendor" and not config.getoption("--vendor")) or None


@pytest.fixture(scope="session")
def public_data():
    """Other people's measurements and test vectors; `docs/development.md` says where to get them."""
    folder = Path(os.environ.get("TESTBED_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            f"The public data are not in {folder}. Set TESTBED_DATA to their folder."
        )
    return folder


@pytest.fixture
def lab_path(tmp_path):
    path = tmp_path / "lab.yaml"
    path.write_text(SMALL_LAB)
    return path


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """A finished live run in which some rounds were late: its folder and its JSON. Do not change it."""
    folder = tmp_path_factory.mktemp("recorded")
    (folder / "lab.yaml").write_text(SMALL_LAB + "  late_probability: 0.1\n")
    result = command("run", folder / "lab.yaml", "--rounds", 16, "--out", folder / "run", "--json")
    assert result.returncode == 0, result.stderr
    return folder / "run", result.json
