"""Imports a vendor's Python binding, or says how to get one that works."""

import importlib
import io
import json
import shlex
from contextlib import redirect_stderr, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

from testbed_drivers.radio import RadioError

_PACKAGES = {"uhd": "python3-uhd uhd-host", "SoapySDR": "python3-soapysdr"}
_RECIPE = """On Debian or Ubuntu:
  sudo apt-get install --no-install-recommends python3-venv {packages}
  /usr/bin/python3 -m venv --system-site-packages .venv-radio
  .venv-radio/bin/pip install {source} "numpy==1.26.4"
and then use .venv-radio/bin/testbed."""


def _source() -> str:
    """What this was installed from, for pip. Its name will not do: an index may hold that from someone else."""
    with suppress(metadata.PackageNotFoundError, OSError, ValueError, KeyError):
        origin = json.loads(metadata.distribution("ota-testbed").read_text("direct_url.json") or "{}")
        if vcs := origin.get("vcs_info"):
            return shlex.quote(f"{vcs['vcs']}+{origin['url']}@{vcs['commit_id']}")
        if (url := urlsplit(origin["url"])).scheme != "file":
            return shlex.quote(origin["url"])
        if Path(path := unquote(url.path)).exists():
            return shlex.quote(path)
    return "CHECKOUT_OR_WHEEL"


@cache
def _import(name: str) -> ModuleType | str:
    """The module, or what is wrong with it. Cached, because only the first import gives the sign."""
    complaints = io.StringIO()
    try:
        with redirect_stderr(complaints):
            module = importlib.import_module(name)
    except ImportError as error:
        return f"The {name} binding cannot be imported ({error})."
    # Built for numpy 1 and loaded under numpy 2, it imports, opens a radio, and crashes on the first send.
    if "_ARRAY_API not found" in complaints.getvalue():
        return f"This {name} binding was built for numpy 1 and would crash under the numpy 2 that is installed."
    return module


def import_binding(name: str) -> ModuleType:
    if isinstance(found := _import(name), str):
        raise RadioError(f"{found} {_RECIPE.format(packages=_PACKAGES[name], source=_source())}", "install")
    return found
