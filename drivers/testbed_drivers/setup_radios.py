"""Makes an environment that holds `testbed` and the UHD and SoapySDR bindings. It is safe to run again.

The bindings come from the system's packages where the system's Python is new enough, and otherwise from conda-forge.
"""

# This module is in the wheel, so that it serves users who have no checkout. `make radios` runs it under the system's
# Python before anything is installed, so it must work on Python 3.8 with only the standard library.
from __future__ import annotations

import argparse
import fcntl
import json
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from urllib.parse import unquote, urlsplit

FOLDER = ".venv-radio"
SYSTEM, CONDA = "system", "conda-forge"
SYSTEM_PYTHON = "/usr/bin/python3"
OLDEST_PYTHON = (3, 11)
# Each binding's package in apt and in conda-forge.
APT_PACKAGES = {"uhd": "python3-uhd", "SoapySDR": "python3-soapysdr"}
CONDA_PACKAGES = {"uhd": "uhd", "SoapySDR": "soapysdr"}
# The upper bound keeps conda from choosing a Python for which our numba has no wheel.
CONDA_PYTHON = "python>=3.11,<3.16"
CONDA_CHANNEL = ("--override-channels", "-c", "conda-forge")
# A UHD binding that was built for numpy 1 crashes under numpy 2.
NUMPY_1 = "numpy==1.26.4"
# This file is in the environment from the first step of building it until the proof has passed.
UNFINISHED = ".testbed-unfinished"

_GET_CONDA = (
    "Install Miniforge, which needs no root, from https://github.com/conda-forge/miniforge#install, "
    "and run this command again."
)
# Any Python may be asked this. It finds the modules without importing them.
_INSPECT = """
import json, sys
from importlib.util import find_spec
numpy = []
if sys.version_info >= (3, 8):
    from importlib import metadata
    numpy = [found.version for found in metadata.distributions(name="numpy")]
print(json.dumps([sys.version_info[:2], [name for name in sys.argv[1:] if not find_spec(name)], numpy]))
"""
# Importing searches for no radio, and `listModules` only lists files.
_PROVE = """
import os, sys
from testbed_drivers.hardware.bindings import load_binding
uhd, soapy = found = [load_binding(name) for name in ("uhd", "SoapySDR")]
problems = [one for one in found if isinstance(one, str)]
if problems:
    sys.exit(" ".join(problems))
import numpy, testbed.cli.main
version = f" {uhd.get_version_string()}" if hasattr(uhd, "get_version_string") else ""  # UHD 4.3 has none.
print(f"UHD{version} and SoapySDR {soapy.getLibVersion()} import", end=" ")
print(f"under Python {sys.version.split()[0]} with numpy {numpy.__version__}.")
print("SoapySDR modules installed:", ", ".join(map(os.path.basename, soapy.listModules())) or "none")
"""


class SetupError(Exception):
    """The message names the cause and the remedy."""


@dataclass(frozen=True)
class Interpreter:
    version: tuple[int, ...]
    missing_modules: list[str]
    has_numpy_1: bool


def inspect_python(python: str | Path) -> Interpreter | None:
    """Return what an interpreter has, or None if it does not run."""
    line = [str(python), "-I", "-c", _INSPECT, *APT_PACKAGES, "ensurepip", "pip"]
    try:
        version, missing, numpy = json.loads(subprocess.run(line, capture_output=True, check=True).stdout)
    except (OSError, ValueError, subprocess.CalledProcessError):
        return None
    return Interpreter(tuple(version), missing, any(one.startswith("1.") for one in numpy))


def find_conda() -> str | None:
    """Return the path of micromamba, mamba or conda, even if the shell knows it only as a function or not yet."""
    home = Path.home()
    candidates = ["micromamba", os.environ.get("MAMBA_EXE"), "mamba", "conda", os.environ.get("CONDA_EXE")]
    candidates += [str(home / ".local/bin/micromamba"), str(home / "miniforge3/bin/conda")]
    return next(filter(None, (shutil.which(name) for name in candidates if name)), None)


def checkout() -> Path | None:
    """Return the checkout that this file is in, if it is in one."""
    drivers = Path(__file__).resolve().parents[1]
    return drivers.parent if drivers.name == "drivers" and (drivers.parent / "pyproject.toml").is_file() else None


def installed_from() -> str | None:
    """Return the path or URL that this copy came from. Its name will not do: an index may hold someone else's."""
    if checkout():
        return str(checkout())
    with suppress(metadata.PackageNotFoundError, OSError, ValueError, KeyError):
        origin = json.loads(metadata.distribution("ota-testbed").read_text("direct_url.json") or "{}")
        url = urlsplit(origin["url"])
        if url.scheme == "file" and not Path(unquote(url.path)).exists():
            return None
        if "vcs_info" in origin:
            return f"{origin['vcs_info']['vcs']}+{origin['url']}@{origin['vcs_info']['commit_id']}"
        return unquote(url.path) if url.scheme == "file" else origin["url"]
    return None


def default_prefix() -> Path:
    """Return the environment to make: the running one if this script made it, so that a second run repairs it."""
    if Path(sys.prefix).name == FOLDER and not checkout():
        return Path(sys.prefix)
    return (checkout() or Path.cwd()) / FOLDER


def _join(*words: str | Path) -> str:
    return shlex.join(map(str, words))


def _use_route(route: str) -> str:
    return f"`make radios ROUTE={route}`" if checkout() else f"this command with `--route {route}`"


def _run(*line: str | Path, remedy: str) -> None:
    print("+", _join(*line), flush=True)
    status = subprocess.run(list(map(str, line))).returncode
    if status:
        raise SetupError(f"`{_join(*line)}` ended with status {status}, for the reason above. {remedy}")


def _as_root() -> list[str]:
    return [] if os.geteuid() == 0 else ["sudo"]


def _missing_apt_packages(system: Interpreter) -> list[str]:
    """Only what is missing is installed, so a UHD that was built from source does not get a second one beside it."""
    packages = {**APT_PACKAGES, "ensurepip": "python3-venv"}
    missing = [packages[name] for name in system.missing_modules if name in packages]
    return missing if shutil.which("uhd_images_downloader") else [*missing, "uhd-host"]


def _system_obstacle(system: Interpreter | None) -> str | None:
    """Return why the system's packages cannot serve, or None if they can."""
    if system is None:
        return f"There is no working {SYSTEM_PYTHON}."
    if system.version < OLDEST_PYTHON:
        has, needs = (".".join(map(str, version)) for version in (system.version, OLDEST_PYTHON))
        return f"The system's bindings are for its Python {has}, and testbed needs {needs} or later."
    missing = ", ".join(_missing_apt_packages(system))
    if missing and not shutil.which("apt-get"):
        return f"The system lacks {missing}, and has no apt-get."
    if missing and _as_root() and not shutil.which("sudo"):
        return f"The system lacks {missing}, and installing needs root or sudo."
    return None


def choose_route(asked: str | None, system: Interpreter | None) -> str:
    obstacle = None if asked == CONDA else _system_obstacle(system)
    if asked != CONDA and not obstacle:
        return SYSTEM
    if asked == SYSTEM:
        raise SetupError(f"{obstacle} Use {_use_route(CONDA)}.")
    cause = f"{obstacle} " if obstacle else ""
    if not find_conda():
        raise SetupError(f"{cause}The conda-forge route needs micromamba, mamba or conda. {_GET_CONDA}")
    print(f"{cause}The bindings will come from conda-forge.")
    return CONDA


def _route_of(prefix: Path) -> str | None:
    if (prefix / "conda-meta").is_dir():
        return CONDA
    return SYSTEM if (prefix / "pyvenv.cfg").is_file() else None


def _is_reusable(prefix: Path, asked: str | None) -> bool:
    route = _route_of(prefix)
    if (prefix / UNFINISHED).exists() or route is None or asked not in (None, route):
        return False
    python = inspect_python(prefix / "bin/python")
    return python is not None and python.version >= OLDEST_PYTHON and set(python.missing_modules) <= {"ensurepip"}


def _check_replaceable(prefix: Path) -> None:
    """Only an empty folder, an unfinished try or an environment under our own name may be emptied."""
    ours = (prefix / UNFINISHED).exists() or (prefix.name == FOLDER and _route_of(prefix))
    if not ours and prefix.exists() and any(prefix.iterdir()):
        raise SetupError(
            f"{prefix} is neither empty nor an environment with this route's bindings. "
            "Move it away, or name another folder with --prefix."
        )


def _empty(prefix: Path) -> None:
    (prefix / UNFINISHED).touch()
    for child in prefix.iterdir():
        if child.is_dir() and not child.is_symlink():
            shutil.rmtree(child)
        elif child.name != UNFINISHED:
            child.unlink()


@contextmanager
def _locked(prefix: Path) -> Iterator[None]:
    prefix.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(prefix, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"Another set-up is working in {prefix}. Wait until it ends.") from None
        except OSError:
            pass  # NFS cannot lock a folder.
        yield
    finally:
        os.close(descriptor)


def _install_apt_packages(system: Interpreter) -> None:
    remedy = f"Correct that, or use {_use_route(CONDA)}, which needs no root."
    packages = _missing_apt_packages(system)
    if packages:
        # One dead source in apt's lists fails the update, and need not stop the install.
        with suppress(SetupError):
            _run(*_as_root(), "apt-get", "update", "--quiet", remedy=remedy)
        _run(*_as_root(), "apt-get", "install", "--yes", "--no-install-recommends", *packages, remedy=remedy)


def _create_from_system(prefix: Path) -> None:
    _empty(prefix)
    remedy = f"Correct that, or use {_use_route(CONDA)}."
    _run(SYSTEM_PYTHON, "-I", "-m", "venv", "--system-site-packages", prefix, remedy=remedy)


def _create_from_conda(prefix: Path) -> None:
    _empty(prefix)
    # `create` refuses a folder that holds our marker. This file makes it an empty environment for `install`.
    (prefix / "conda-meta").mkdir()
    (prefix / "conda-meta/history").touch()
    packages = [*CONDA_PACKAGES.values(), CONDA_PYTHON, "pip"]
    remedy = "Correct that, and run this command again."
    _run(str(find_conda()), "install", "--yes", "--quiet", "-p", prefix, *CONDA_CHANNEL, *packages, remedy=remedy)


def _install_testbed(prefix: Path, source: str, extras: str, pins: Sequence[str], again: bool) -> None:
    pip = [str(prefix / "bin/python"), "-I", "-m", "pip", "install", "--quiet"]
    remedy = "Correct that, and run this command again."
    extras = f"[{extras}]" if extras else ""
    if "://" in source:
        # Debian 12's pip refuses a git URL with no host in this form.
        requirement = [f"ota-testbed{extras} @ {source.replace('+file:///', '+file://localhost/')}"]
    else:
        requirement = ["--editable", source + extras] if Path(source) == checkout() else [source + extras]
    if again and "--editable" not in requirement:  # pip would keep another build that has the same version.
        _run(*pip, "--force-reinstall", "--no-deps", *requirement, remedy=remedy)
    _run(*pip, *requirement, *pins, remedy=remedy)


def _without_network() -> list[str]:
    """Return a prefix that gives a command no network, where the system allows that."""
    unshare = ["unshare", "--map-root-user", "--net"]
    allowed = shutil.which("unshare") and subprocess.run([*unshare, "true"], capture_output=True).returncode == 0
    return unshare if allowed else []


def _prove(prefix: Path, route: str) -> str:
    """Compile the kernels and import the bindings, with the user's own variables. Return the versions."""
    python = str(prefix / "bin/python")
    other = _use_route(SYSTEM if route == CONDA else CONDA)
    anew = "Run this command again to rebuild it" if prefix.name == FOLDER else "Name a new folder with --prefix"
    remedy = f"The environment does not work. {anew}. If it fails in the same way, use {other}."
    print("Compiling the kernels, which takes up to a minute the first time.", flush=True)
    # -P leaves the current folder off the path, as the `testbed` command does.
    _run(python, "-P", "-m", "testbed.warm_up", remedy=remedy)
    done = subprocess.run([*_without_network(), python, "-P", "-c", _PROVE], capture_output=True, text=True)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"It ended with status {done.returncode}."])[-1]
        raise SetupError(f"The check of the bindings failed: {cause} {remedy}")
    return done.stdout.strip()


def next_steps(prefix: Path, route: str) -> str:
    if route == SYSTEM:
        images = _join(*_as_root(), shutil.which("uhd_images_downloader") or "uhd_images_downloader")
        udev = "The package uhd-host has the udev rules for USB. Plug in each USB radio again."
        modules = [
            "apt-cache search soapysdr-module",
            _join(*_as_root(), "apt-get", "install", "soapysdr-module-uhd") + "    # for a USRP",
        ]
    else:
        # Through Python, because the downloader's first line breaks on a path with spaces.
        images = _join(prefix / "bin/python", prefix / "bin/uhd_images_downloader")
        udev = (
            "A USRP on USB also needs udev rules. Install them, and plug it in again:\n"
            f"  {_join(*_as_root(), 'cp', prefix / 'lib/uhd/utils/uhd-usrp.rules', '/etc/udev/rules.d/')}\n"
            f"  {_join(*_as_root(), 'udevadm', 'control', '--reload-rules')}"
        )
        conda = find_conda() or "conda"
        modules = [
            _join(conda, "search", *CONDA_CHANNEL, "soapysdr-module-*"),
            _join(conda, "install", "-p", prefix, *CONDA_CHANNEL, "MODULE"),
        ]
    return f"""\
A SoapySDR radio needs the module of its family. List the modules, and install yours:
  {modules[0]}
  {modules[1]}

A USRP needs the FPGA images of this version of UHD. Download them once:
  {images}
{udev}

Then type these, with the template b210, x310 or soapy, and fill in the lab file before the check:
  export PATH={_join(prefix / "bin")}:"$PATH"
  testbed init lab.yaml --template b210
  testbed check lab.yaml"""


def set_up(prefix: Path, asked: str | None, source: str | None, extras: str) -> None:
    source = source or installed_from()
    if source is None:
        raise SetupError("The source of this copy of testbed is gone. Name a checkout, wheel or git URL with --source.")
    if "://" not in source:
        if not Path(source).exists():
            raise SetupError(f"{source} does not exist. Name a checkout, wheel or git URL with --source.")
        source = str(Path(source).resolve())  # pip would look a bare word up in an index.
    system = inspect_python(SYSTEM_PYTHON)
    with _locked(prefix):
        reuse = _is_reusable(prefix, asked)
        if reuse:
            route = str(_route_of(prefix))
            print(f"Updating {prefix}, which has the {route} bindings.")
        else:
            _check_replaceable(prefix)
            route = choose_route(asked, system)
        if route == SYSTEM and system and not _system_obstacle(system):
            _install_apt_packages(system)
            system = inspect_python(SYSTEM_PYTHON)  # apt may have just installed numpy.
        if not reuse:
            (_create_from_system if route == SYSTEM else _create_from_conda)(prefix)
        pins = [NUMPY_1] if route == SYSTEM and system and system.has_numpy_1 else []
        _install_testbed(prefix, source, extras, pins, again=reuse)
        try:
            versions = _prove(prefix, route)
        except SetupError:
            if prefix.name == FOLDER:
                (prefix / UNFINISHED).touch()
            raise
        (prefix / UNFINISHED).unlink(missing_ok=True)
    print(f"\n{prefix} is ready.\n{versions}\n\n{next_steps(prefix, route)}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--route", choices=(SYSTEM, CONDA), help="where the bindings come from; by default either")
    parser.add_argument("--prefix", type=Path, help=f"the environment; by default {FOLDER}")
    parser.add_argument("--source", help="a checkout, wheel or git URL; by default where this copy came from")
    parser.add_argument("--extras", default="", help="extras to install too, such as watch,test")
    options = parser.parse_args(arguments)
    try:
        set_up((options.prefix or default_prefix()).resolve(), options.route, options.source, options.extras)
    except SetupError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: {error}. Check the path and its permissions, or name another folder with --prefix.")
    except KeyboardInterrupt:
        sys.exit("error: The set-up was interrupted. Run this command again to finish it.")


if __name__ == "__main__":
    main()
