"""`make radios`, and the advice that leads to it. The package managers and the Pythons here are shell scripts."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest

from testbed_drivers import setup_radios
from testbed_drivers.hardware.bindings import import_binding, load_binding
from testbed_drivers.radio import RadioError
from tests.support import ROOT

# Logs its words, fails if they hold the text in $FAIL, and otherwise acts as the program that it is named after.
FAKE = """#!/bin/sh
PATH=/usr/bin:/bin
{ printf '%s\\037' "${0##*/}" "$@"; printf '\\036'; } >> "$HOME/log"
case "${0##*/} $*" in
    *"${FAIL:-nothing fails}"*) echo broken >&2; exit 3;;
    "python3 -I -c"*) cat "$HOME/system.json";;
    "python -I -c"*) cat "$HOME/environment.json";;
    "python3 -I -m venv"*) mkdir "$5/bin" && cp "$0" "$5/bin/python" && touch "$5/pyvenv.cfg";;
    *"mamba install"* | "conda install"*) mkdir "$5/bin" && cp "$0" "$5/bin/python";;
esac
"""


class Host:
    """By default like a new Debian 12, with a user who has sudo and micromamba."""

    def __init__(self, home):
        self.home, self.prefix = home, home / "my lab" / ".venv-radio"
        (home / "bin").mkdir()
        self.add("python3", "apt-get", "sudo", "micromamba")
        self.python("system", missing=["uhd", "SoapySDR", "ensurepip"])
        self.python("environment")

    def add(self, *names):
        for name in names:
            (self.home / "bin" / name).write_text(FAKE)
            (self.home / "bin" / name).chmod(0o755)

    def remove(self, name):
        (self.home / "bin" / name).unlink()

    def python(self, which, version=(3, 11), missing=(), numpy=("1.24.2",)):
        (self.home / f"{which}.json").write_text(json.dumps([version, missing, numpy]))

    def set_up(self, *arguments):
        (self.home / "log").write_text("")
        setup_radios.main(["--prefix", str(self.prefix), *arguments])

    def refusal(self, *arguments):
        with pytest.raises(SystemExit) as caught:
            self.set_up(*arguments)
        return str(caught.value)

    def ran(self, *words):
        lines = [line.split("\x1f")[:-1] for line in (self.home / "log").read_text().split("\x1e")]
        return [line for line in lines if set(words) <= set(line)]


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    for name in ("MAMBA_EXE", "CONDA_EXE", "FAIL"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(setup_radios, "SYSTEM_PYTHON", str(tmp_path / "bin/python3"))
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    return Host(tmp_path)


def test_a_new_enough_system_uses_apt(host, capsys):
    host.set_up()
    (apt,) = host.ran("sudo", "apt-get", "install")
    assert apt[-4:] == ["python3-uhd", "python3-soapysdr", "python3-venv", "uhd-host"]
    assert host.ran("pip", "install")[0][-3:] == ["--editable", str(ROOT), "numpy==1.26.4"]
    assert not host.ran("micromamba")
    assert "sudo uhd_images_downloader" in capsys.readouterr().out


def test_a_system_with_everything_and_numpy_2_needs_no_apt_and_no_pin(host):
    host.python("system", (3, 13), numpy=["2.2.4"])
    host.add("uhd_images_downloader")
    host.remove("apt-get")
    host.set_up()
    assert host.ran("venv", "--system-site-packages")
    assert not host.ran("sudo") + host.ran("numpy==1.26.4")


@pytest.mark.parametrize("cause", ["Python 3.10", "apt-get", "sudo", "python3", "asked"])
def test_other_systems_use_conda_forge(host, capsys, cause):
    if cause == "Python 3.10":
        host.python("system", (3, 10))
    elif cause != "asked":
        host.remove(cause)
    host.set_up(*["--route", "conda-forge"] * (cause == "asked"))
    assert host.ran("micromamba", "install", str(host.prefix), "--override-channels", "conda-forge", "uhd", "soapysdr")
    assert not host.ran("apt-get") + host.ran("numpy==1.26.4")
    printed = [shlex.split(line) for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]
    assert [str(host.prefix / "bin" / name) for name in ("python", "uhd_images_downloader")] in printed
    assert ["sudo", "cp", str(host.prefix / "lib/uhd/utils/uhd-usrp.rules"), "/etc/udev/rules.d/"] in printed


def test_python_3_10_is_told_how_to_get_conda_and_that_works(host):
    host.python("system", (3, 10))
    host.remove("micromamba")
    assert "ROUTE=conda-forge" in host.refusal("--route", "system")
    assert "Install Miniforge" in host.refusal()
    (host.home / "miniforge3/bin").mkdir(parents=True)
    shutil.copy(host.home / "bin/python3", host.home / "miniforge3/bin/conda")
    host.set_up()
    assert host.ran("conda", "install")


@pytest.mark.parametrize("route", ["system", "conda-forge"])
def test_a_second_run_keeps_the_environment_and_another_route_replaces_it(host, route):
    host.set_up("--route", route)
    (host.prefix / "images").touch()
    host.set_up("--extras", "watch")
    assert (host.prefix / "images").exists()
    assert host.ran("pip", f"{ROOT}[watch]")
    host.set_up("--route", "system" if route == "conda-forge" else "conda-forge")
    assert not (host.prefix / "images").exists()


@pytest.mark.parametrize("step", ["micromamba install", "pip install", "warm_up", "load_binding"])
def test_a_try_that_failed_is_started_afresh(host, monkeypatch, step):
    monkeypatch.setenv("FAIL", step)
    assert "this command again" in host.refusal("--route", "conda-forge")
    (host.prefix / "debris").touch()
    monkeypatch.delenv("FAIL")
    host.set_up("--route", "conda-forge")
    assert {path.name for path in host.prefix.iterdir()} == {"bin", "conda-meta"}


def test_an_environment_that_stops_working_is_rebuilt_by_the_next_run(host, monkeypatch):
    host.set_up()
    monkeypatch.setenv("FAIL", "load_binding")
    assert "failed: broken" in host.refusal()
    monkeypatch.delenv("FAIL")
    host.set_up()
    assert host.ran("venv")


def test_an_environment_of_python_3_10_is_replaced(host):
    host.set_up()
    host.python("system", (3, 10))
    host.python("environment", (3, 10))
    host.set_up()
    assert {path.name for path in host.prefix.iterdir()} == {"bin", "conda-meta"}


def test_a_refusal_of_apt_names_the_other_route(host, monkeypatch):
    monkeypatch.setenv("FAIL", "apt-get")
    assert "ROUTE=conda-forge" in host.refusal()


@pytest.mark.parametrize(("folder", "file"), [(".venv-radio", "lab.yaml"), ("other", "pyvenv.cfg")])
def test_a_folder_of_the_users_is_never_emptied(host, folder, file):
    host.prefix = host.home / folder
    host.prefix.mkdir()
    (host.prefix / file).touch()
    assert "--prefix" in host.refusal()
    assert [path.name for path in host.prefix.iterdir()] == [file]


def test_two_runs_at_once_are_refused(host):
    with setup_radios._locked(host.prefix):
        assert "Another set-up" in host.refusal()


def test_a_name_is_never_looked_up_in_an_index(host):
    assert "does not exist" in host.refusal("--source", "ota-testbed")


def test_the_proof_runs_without_a_network_where_it_can(host):
    host.add("unshare")
    host.set_up()
    assert host.ran("unshare", "--net", setup_radios._PROVE)


def test_the_script_needs_only_the_standard_library():
    done = subprocess.run([sys.executable, "-IS", ROOT / "tools/setup_radios.py", "--help"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_real_python_is_inspected():
    found = setup_radios.inspect_python(sys.executable)
    assert (found.version, "pip" in found.missing_modules) == (sys.version_info[:2], False)


def test_the_project_declares_what_the_set_up_assumes():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    oldest = ">={}.{}".format(*setup_radios.OLDEST_PYTHON)
    assert project["requires-python"] == oldest
    assert setup_radios.CONDA_PYTHON.startswith(f"python{oldest},")
    assert {one.partition(">")[0] for one in project["dependencies"] if "<" in one} >= {"llvmlite", "numba"}


@pytest.fixture
def advice(host, monkeypatch):
    """Gives the error for a missing UHD, and the commands in it, where there is no checkout."""

    def give(origin):
        distribution = SimpleNamespace(read_text=lambda _: origin and json.dumps(origin))
        monkeypatch.setattr(setup_radios.metadata, "distribution", lambda _: distribution)
        with pytest.raises(RadioError, match="cannot be imported") as caught:
            import_binding("uhd")
        return str(caught.value), [shlex.split(line) for line in str(caught.value).splitlines() if line[0] == " "]

    monkeypatch.setitem(sys.modules, "uhd", None)
    monkeypatch.setattr(setup_radios, "checkout", lambda: None)
    monkeypatch.setattr(sys, "prefix", str(host.home))
    host.prefix.parent.mkdir()
    monkeypatch.chdir(host.prefix.parent)
    load_binding.cache_clear()
    yield give
    load_binding.cache_clear()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_advice_installs_the_same_source_without_a_checkout(host, advice, source):
    wheel = host.home / "my lab/ota_testbed.whl"
    wheel.touch()
    git = {"url": host.home.as_uri(), "vcs_info": {"vcs": "git", "commit_id": "abc"}}
    text, (line,) = advice({"url": wheel.as_uri()} if source == "wheel" else git)
    assert line[:3] == [sys.executable, "-m", "testbed_drivers.setup_radios"]
    setup_radios.main(line[3:])
    url = f"ota-testbed @ git+file://localhost{host.home}@abc"
    assert host.ran("pip", str(wheel) if source == "wheel" else url)
    assert str(host.prefix / "bin/testbed") in text


@pytest.mark.parametrize("origin", [None, {"url": "file:///gone/ota_testbed.whl"}])
def test_the_advice_asks_for_a_source_that_is_gone(host, advice, origin):
    assert advice(origin)[1][0][-2:] == ["--source", "SOURCE"]
    assert "--source" in host.refusal()


def test_the_advice_in_a_conda_environment_installs_there(host, advice):
    (host.home / "conda-meta").mkdir()
    install, _ = advice(None)[1]
    assert install[:4] == [str(host.home / "bin/micromamba"), "install", "-p", sys.prefix]
    assert install[-3:] == ["-c", "conda-forge", "uhd"]


def test_a_broken_binding_on_pythonpath_is_named(tmp_path, monkeypatch):
    (tmp_path / "broken_binding.py").write_text("import for_another_python")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert f"{tmp_path}, so take that folder out of PYTHONPATH" in load_binding("broken_binding")


def test_a_binding_may_warn_where_warnings_are_errors(tmp_path, monkeypatch):
    (tmp_path / "swig_binding.py").write_text("import warnings; warnings.warn('no __module__', DeprecationWarning)")
    monkeypatch.syspath_prepend(tmp_path)
    assert import_binding("swig_binding").__name__ == "swig_binding"
