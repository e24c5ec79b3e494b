"""Imports a vendor's Python binding, or says how to get one that works."""

import importlib
import io
from contextlib import redirect_stderr
from functools import cache
from types import ModuleType

from testbed_drivers.radio import RadioError

_PACKAGES = {"uhd": "python3-uhd uhd-host", "SoapySDR": "python3-soapysdr"}
_RECIPE = """On Debian or Ubuntu, in the ota-testbed folder:
  sudo apt-get install --no-install-recommends python3-venv {packages}
  /usr/bin/python3 -m venv --system-site-packages .venv-radio
  .venv-radio/bin/pip install . "numpy==1.26.4"
and then use .venv-radio/bin/testbed."""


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
        raise RadioError(f"{found} {_RECIPE.format(packages=_PACKAGES[name])}", "install")
    return found
