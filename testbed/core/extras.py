"""The optional dependencies, and what to tell a user who lacks one."""

import shlex
import sys
from importlib.util import find_spec

import numpy as np

from testbed.core.errors import InputError

# Each extra of pyproject.toml: the module that it brings, and its requirement.
EXTRAS = {
    "cluster": ("distributed", "distributed>=2024.1"),
    "touchstone": ("skrf", "scikit-rf>=1.0"),
    "watch": ("bokeh", "bokeh>=3.6"),
    "xarray": ("xarray", "xarray>=2024.1"),
}


def missing_extra(extra: str, purpose: str) -> str:
    """The message for a missing extra, with the command that installs it.

    The command names the requirement itself, because a package index may hold someone else's `ota-testbed[extra]`.
    """
    requirements = [EXTRAS[extra][1]]
    if np.__version__.startswith("1."):  # Upgrading numpy as a side effect would break the vendors' bindings.
        requirements.append(f"numpy=={np.__version__}")
    # An environment that uv made has no pip.
    has_pip = find_spec("pip") is not None
    installer = [sys.executable, "-m", "pip", "install"] if has_pip else ["uv", "pip", "install", "-p", sys.executable]
    return f"{purpose} needs the extra `{extra}`. Install it with: {shlex.join(installer + requirements)}"


def require_extra(extra: str, purpose: str) -> None:
    if find_spec(EXTRAS[extra][0]) is None:
        raise InputError(missing_extra(extra, purpose))
