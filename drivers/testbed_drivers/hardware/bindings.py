"""Imports a vendor's Python binding, or says how to get one that works."""

import importlib
import io
import os
import shlex
import sys
import warnings
from contextlib import redirect_stderr
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from testbed_drivers import setup_radios
from testbed_drivers.radio import RadioError


def _pythonpath_hint(name: str) -> str:
    """A binding on PYTHONPATH comes before that of any environment, so no install would cure it."""
    spec = find_spec(name)
    for folder in filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)):
        if spec and spec.origin and Path(folder).absolute() in Path(spec.origin).parents[:2]:
            return f" It comes from {folder}, so take that folder out of PYTHONPATH."
    return ""


def _add_conda_modules(soapy: ModuleType) -> None:
    """conda-forge's SoapySDR 0.8.1 looks for modules in the folder where it was built, not in its environment."""
    folder = Path(sys.prefix, "lib/SoapySDR", f"modules{soapy.getABIVersion()}")
    if Path(sys.prefix, "conda-meta").is_dir() and str(folder) not in soapy.listSearchPaths():
        folders = [os.environ.get("SOAPY_SDR_PLUGIN_PATH"), str(folder)]
        os.environ["SOAPY_SDR_PLUGIN_PATH"] = os.pathsep.join(filter(None, folders))


@cache
def load_binding(name: str) -> ModuleType | str:
    """Return the module, or what is wrong with it. Cached, because only the first import shows a numpy mismatch."""
    complaints = io.StringIO()
    try:
        with redirect_stderr(complaints), warnings.catch_warnings():
            # SWIG warns as it makes its types. Where warnings are errors it goes on without them, and later crashes.
            warnings.simplefilter("ignore", DeprecationWarning)
            module = importlib.import_module(name)
    except ImportError as error:
        return f"The {name} binding cannot be imported ({' '.join(str(error).split())}).{_pythonpath_hint(name)}"
    # Built for numpy 1 and loaded under numpy 2, it imports, opens a radio, and crashes on the first send.
    if "_ARRAY_API not found" in complaints.getvalue():
        problem = f"This {name} binding was built for numpy 1 and would crash under the numpy 2 that is installed."
        return problem + _pythonpath_hint(name)
    if name == "SoapySDR":
        _add_conda_modules(module)
    return module


def _advice(name: str) -> str:
    """Return commands for this Python. The set-up chooses the route for this system when it runs."""
    prefix = setup_radios.default_prefix()
    command = [sys.executable, "-m", setup_radios.__name__, "--prefix", str(prefix)]
    afterwards = f"Then use {shlex.quote(str(prefix / 'bin/testbed'))}."
    if setup_radios.installed_from() is None:
        command += ["--source", "SOURCE"]
        afterwards = f"SOURCE is a checkout, wheel or git URL of ota-testbed. {afterwards}"
    set_up = f"an environment that has the bindings:\n  {shlex.join(command)}\n{afterwards}"
    conda = setup_radios.find_conda()
    if conda and Path(sys.prefix, "conda-meta").is_dir() and find_spec(name) is None:
        install = [conda, "install", "-p", sys.prefix, *setup_radios.CONDA_CHANNEL, setup_radios.CONDA_PACKAGES[name]]
        return f"Install it in this conda environment:\n  {shlex.join(install)}\nIf that fails, set up {set_up}"
    return f"Set up {set_up}"


def import_binding(name: str) -> ModuleType:
    found = load_binding(name)
    if isinstance(found, str):
        raise RadioError(f"{found} {_advice(name)}", "install")
    return found
