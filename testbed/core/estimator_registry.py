"""The registry of estimators, from which the command line's help, the lab file's schema and all validation derive.

An estimator's name comes from one of three places:

- A built-in one is declared in its own file in `testbed/estimators`, by a line such as
  `BUILT_IN = {"links": ["weighted-ls"]}`. Its function has the same name, with underscores.
- An installed one is an entry point of the group `testbed.estimators`.
- `module:function` is known only after `named_by_user` has imported it in this process. No name that comes from a file
  or a bus message may be passed to that function, so a file cannot make us import a module of its choice.

The last two are "own" estimators: functions from `Soundings` to t / r [antenna, subcarrier].
"""

import ast
import hashlib
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, Literal

from testbed.core.errors import InputError, choose

# What a scheme measures: each link by itself, sums of simultaneous pilots, or the links to and from users.
Observation = Literal["links", "superposed", "users"]
OwnFunction = Callable[[Any], Any]

GROUP = "testbed.estimators"
_PACKAGE = Path(__file__).parents[1]
_IMPORT_PATH = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")
_MACHINERY = re.compile(r"\b(importlib|contextlib)\b")
_named_by_user: dict[str, metadata.EntryPoint] = {}


class EstimatorError(InputError):
    """An own estimator cannot be loaded, raised an exception, or returned an array of the wrong shape."""


@cache
def _declarations() -> dict[str, dict[str, str]]:
    """The files are read and not imported, so that `--help` and the agents do not have to load numba."""
    found: dict[str, dict[str, str]] = {}
    for path in sorted((_PACKAGE / "estimators").rglob("[!.]*.py")):
        if declared := re.search(r"(?m)^BUILT_IN = (\{[^}]*\})", path.read_text(encoding="utf-8")):
            module = ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
            for observation, names in ast.literal_eval(declared[1]).items():
                found.setdefault(observation, {}).update(dict.fromkeys(names, module))
    return found


def built_in(observation: Observation | None = None) -> tuple[str, ...]:
    """The names of the built-in estimators for one kind of observation, or for any."""
    kinds = ("links", "superposed", "users") if observation is None else (observation,)
    return tuple(dict.fromkeys(name for kind in kinds for name in _declarations()[kind]))


def built_in_functions(observation: Literal["links", "superposed"]) -> dict[str, Any]:
    """Imports them, and returns them by name."""
    declared = _declarations()[observation]
    return {name: getattr(import_module(module), name.replace("-", "_")) for name, module in declared.items()}


@cache
def _installed() -> dict[str, list[metadata.EntryPoint]]:
    """An entry point cannot replace a built-in estimator, or pass for `module:function`."""
    found: dict[str, list[metadata.EntryPoint]] = {}
    for point in sorted(metadata.entry_points(group=GROUP), key=lambda point: point.name):
        if is_own(name := point.name.lower().replace("_", "-")) and ":" not in name:
            found.setdefault(name, []).append(point)
    return found


def known_names() -> tuple[str, ...]:
    """The built-in and installed estimators, which are all that a file may name. Listing them imports none."""
    return (*built_in(), *_installed())


def import_paths() -> tuple[str, ...]:
    """Each `module:function` that the user has named in this process."""
    return tuple(_named_by_user)


def is_own(name: str) -> bool:
    return name not in built_in()


def named_by_user(name: str) -> str:
    """Checks a name from the command line or from Python, loads the estimator, and returns the name to store."""
    if ":" not in (name := str(name).strip()):
        name = choose("estimator", name, known_names())
    elif not _IMPORT_PATH.fullmatch(name):
        raise EstimatorError(f"{name!r} is not module:function. For the function solve in mine.py, write mine:solve.")
    else:
        # The current folder comes first, as under `python -m`. Afterwards it goes last, where it can hide nothing.
        sys.path.insert(0, folder := str(Path.cwd()))
        try:
            _load(name, point := metadata.EntryPoint(name, name, GROUP))
        finally:
            sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)
        _named_by_user[name] = point
    own_function(name)
    return name


def own_function(name: str) -> OwnFunction | None:
    """The function of an own estimator, or None for a built-in one. It is safe to pass a name from a file."""
    if not is_own(name):
        return None
    function = _load(name, _entry_point(name))

    def printing_to_stderr(soundings: Any) -> Any:
        with redirect_stdout(sys.stderr):  # Standard output is kept for `--json`.
            return function(soundings)

    return printing_to_stderr


def source_digest(name: str) -> str:
    """A hash of an own estimator's module, so that a resumed sweep notices an edit."""
    path = Path(getattr(sys.modules.get(_entry_point(name).module), "__file__", None) or "")
    return hashlib.sha256(path.read_bytes() if path.is_file() else b"").hexdigest()[:10]


def _entry_point(name: str) -> metadata.EntryPoint:
    if name in _named_by_user:
        return _named_by_user[name]
    if ":" in name:
        raise EstimatorError(
            f"The run's estimator is {name!r}, and only the command line may name a module to import. If you trust "
            "that module, name it with --estimator (in a sweep, --vary estimator=). Otherwise name another, such as ml."
        )
    if name not in _installed():
        raise EstimatorError(
            f"The run's estimator {name!r} is not installed here. Install its package, or name another, such as ml."
        )
    if len(targets := sorted({point.value for point in _installed()[name]})) > 1:
        raise EstimatorError(
            f"Several packages install an estimator {name!r}: {', '.join(targets)}. Uninstall all but one, or name "
            "one as module:function."
        )
    return _installed()[name][0]


def _load(name: str, point: metadata.EntryPoint) -> OwnFunction:
    remedy = "Check the name, and that the module is installed, in the current folder or on PYTHONPATH."
    with reporting_errors(f"The estimator {name} cannot be loaded:", remedy), redirect_stdout(sys.stderr):
        function = point.load()
    if not callable(function):
        raise EstimatorError(f"The estimator {name} is not a function. Name one that takes testbed.Soundings.")
    return function


@contextmanager
def reporting_errors(what: str, remedy: str) -> Iterator[None]:
    """Converts any exception from the user's code to an `EstimatorError` that gives its type, text, file and line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        if isinstance(error, SystemExit) and Path(frames[-1].filename).is_relative_to(_PACKAGE):
            raise  # Our own signal handler is ending the process.
        # The first file that is not ours, nor Python's import or context machinery, is the user's.
        theirs = [
            frame
            for frame in frames
            if not (Path(frame.filename).is_relative_to(_PACKAGE) or _MACHINERY.search(frame.filename))
        ]
        own = [frame for frame in theirs if frame.filename == theirs[0].filename]
        where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise EstimatorError(f"{what} {type(error).__name__}: {str(error).rstrip('.')}{where}. {remedy}") from error
