"""Installs ota-testbed as its users do, runs the demo twice from another folder, and prints a table.

Usage: make installs. It needs Python 3.11 or 3.12, git, a package index, and user namespaces or root.
The wheel is built from the working tree, and the git URL installs the last commit.
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

_ROOT = Path(__file__).resolve().parents[1]
_MOST_PHASE_ERROR_DEG = 1.0
# Environment variables to drop: they would make the checkout importable, or move caches out of the home folder.
_LEAKS = ("PYTHON", "NUMBA_", "XDG_CACHE", "XDG_CONFIG_HOME", "MPL", "VIRTUAL_ENV")


@dataclass(frozen=True)
class Case:
    source: Literal["wheel", "git URL"]
    versions: Literal["newest", "numpy 1.26", "lowest"]
    read_only: tuple[Literal["install", "home"], ...]


CASES = (
    Case("wheel", "newest", ("install",)),
    Case("wheel", "lowest", ()),
    Case("git URL", "numpy 1.26", ("install",)),
    Case("git URL", "newest", ("install", "home")),
)


class Failure(Exception):
    pass


def _run(*line: str | Path, cwd: Path, env: Mapping[str, str] | None = None, status: int = 0) -> str:
    done = subprocess.run(line, cwd=cwd, env=env or _environment(), capture_output=True, text=True)
    if done.returncode != status or "Traceback" in done.stderr:
        raise Failure(f"{shlex.join(map(str, line))} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(_LEAKS)}


def _installed(venv: Path, *requirements: str) -> Path:
    """Create a virtual environment with `requirements` installed, and return its `bin` folder."""
    _run(sys.executable, "-m", "venv", venv, cwd=venv.parent)
    _run(venv / "bin" / "pip", "install", "--quiet", *requirements, cwd=venv.parent)
    return venv / "bin"


def _wheel(folder: Path) -> Path:
    """Build the wheel by way of the sdist, and return its path."""
    _run(_installed(folder / "builder", "build") / "python", "-m", "build", "--outdir", folder, _ROOT, cwd=folder)
    return max(folder.glob("*.whl"))


def _pins(case: Case) -> list[str]:
    if case.versions == "lowest":
        declared = tomllib.loads((_ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
        return [requirement.replace(">=", "==") for requirement in declared]
    return ["numpy==1.26.4" if case.versions == "numpy 1.26" else "numpy>=2"]


def _read_only(folders: Sequence[Path]) -> list[str]:
    """Return a command prefix that remounts `folders` read-only for that command. Permissions would not stop root."""
    quoted = [shlex.quote(str(folder)) for folder in folders]
    mounts = [f"mount --bind -o ro {folder} {folder} && ! test -w {folder} && " for folder in quoted]
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", "".join(mounts) + 'exec "$@"', "sh"] if folders else []


def _row(case: Case, source: str, folder: Path) -> list[str]:
    places = {name: folder / name for name in ("install", "home", "work")}
    for place in places.values():
        place.mkdir(parents=True)
    scripts = _installed(places["install"], source, *_pins(case))
    prefix = _read_only([places[name] for name in case.read_only])

    def as_user(script: str, *arguments: str, status: int = 0) -> str:
        env = _environment() | {"HOME": str(places["home"])}
        return _run(*prefix, scripts / script, *arguments, cwd=places["work"], env=env, status=status)

    times_s = []
    for _ in range(2):
        start_s = time.monotonic()
        demo = json.loads(as_user("testbed", "demo", "--json"))
        times_s.append(time.monotonic() - start_s)
        error_deg = demo["truth"]["phase_error_deg"]
        if demo["status"] != "pass" or "verify" not in demo or error_deg > _MOST_PHASE_ERROR_DEG:
            raise Failure(f"The demo gave {demo}")
    if not re.search(r"extra `watch`.*pip install", refusal := as_user("testbed", "watch", "--json", status=2)):
        raise Failure(f"The missing extra is not named: {refusal}")
    return [
        case.source,
        as_user("python", "-c", "import numpy; print(numpy.__version__)").strip(),
        "lowest" if case.versions == "lowest" else "newest",
        ", ".join(case.read_only) or "nothing",
        ", ".join(name for name, place in places.items() if any(place.rglob("*.nbi"))) or "nowhere",
        *(f"{time_s:.1f} s" for time_s in times_s),
        f"{error_deg:.2f} degrees",
    ]


def _table(numbers: Sequence[int], folder: Path) -> int:
    """Run the numbered cases, print a row for each, and return how many failed."""
    cases, failures = {number: CASES[number - 1] for number in numbers}, 0
    sources = {"git URL": f"git+{_ROOT.as_uri()}"}
    if any(case.source == "wheel" for case in cases.values()):
        sources["wheel"] = str(_wheel(folder))
    print("| From | numpy | Other dependencies | Read-only | Kernels kept in | First demo | Second | Phase error |")
    print("|---" * 8 + "|", flush=True)
    for number, case in cases.items():
        try:
            print(f"| {' | '.join(_row(case, sources[case.source], folder / str(number)))} |", flush=True)
        except Failure as failure:
            print(f"Row {number}, {case}, failed. {failure}", file=sys.stderr)
            failures += 1
    return failures


def main() -> None:
    every = range(1, len(CASES) + 1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", choices=every, default=every, help="run only these rows")
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the builds and the environments")
    arguments = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory(prefix="testbed-installs-") as temporary:
            if arguments.keep:
                arguments.keep.mkdir(parents=True)
            sys.exit(int(_table(arguments.rows, Path(arguments.keep or temporary).resolve()) > 0))
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
