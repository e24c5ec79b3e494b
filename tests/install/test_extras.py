import shlex
import sys
import tomllib

import numpy as np
import pytest

from testbed import InputError
from testbed.core.extras import EXTRAS, missing_extra, require_extra
from tests.support import ROOT


def test_the_advice_is_for_what_the_project_declares():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for_users = {extra: declared[extra] for extra in declared.keys() - {"all", "dev", "test"}}
    assert {extra: [requirement] for extra, (_, requirement) in EXTRAS.items()} == for_users


@pytest.mark.parametrize("extra", EXTRAS)
def test_a_missing_extra_is_named_with_a_command_for_this_python(extra, monkeypatch):
    module, requirement = EXTRAS[extra]
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"This needs the extra `{extra}`") as caught:
        require_extra(extra, "This")
    assert {sys.executable, "install", requirement} <= set(shlex.split(str(caught.value).partition("with: ")[2]))


def test_the_command_keeps_numpy_1_and_needs_no_pip(monkeypatch):
    monkeypatch.setattr(np, "__version__", "1.26.4")
    monkeypatch.setitem(sys.modules, "pip", None)
    words = shlex.split(missing_extra("watch", "This").partition("with: ")[2])
    assert (words[0], words[-1]) == ("uv", "numpy==1.26.4")
