"""The combinations of a sweep, each checked before any work."""

import difflib
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from testbed.config.driver_options import import_failures
from testbed.config.edits import EVERY, parse_contents, seeded, with_value
from testbed.config.lab import SCHEME_KEYS, Lab
from testbed.config.lab_file import LabFile
from testbed.config.links_file import measured_links
from testbed.config.yaml_text import Key, key_text
from testbed.core.errors import InputError, LabError, choices_hint
from testbed.core.run_config import Method
from testbed.core.sweep_rows import Settings, label
from testbed.experiments.vary import Axis, as_written
from testbed.plan.planner import plan
from testbed.simulation.labs import simulated_lab

METHOD_KEYS = Method.__struct_fields__
_MOST_TRIALS = 1_000_000


@dataclass(frozen=True)
class Combination:
    settings: Settings
    lab_file: LabFile


def check_size(axes: Sequence[Axis], each: int) -> None:
    if (count := math.prod(len(axis.values) for axis in axes) * each) > _MOST_TRIALS:
        raise InputError(f"This sweep has {count:,} trials. Vary less, or split it into parts of {_MOST_TRIALS:,}.")


def check_simulated(lab: Lab) -> None:
    if not lab.with_users().is_simulated:
        raise InputError(
            "This lab has real radios, and a sweep never transmits. Record with `testbed run` and sweep the "
            "recordings, or simulate it with --vary 'radios[*].driver=sim'."
            + import_failures(radio.driver for radio in lab.with_users().radios)
        )


def _check_reaches_driver(axes: Sequence[Axis], lab: Lab) -> None:
    """Refuse a key of the sim driver under another driver, where the sweep would seem to show that it has no effect."""
    driver = lab.radios[0].driver
    for axis in axes:
        if axis.key[0] == "simulation" and axis.key[1:] != ("seed",) and not lab.uses_built_in_simulator:
            raise InputError(
                f"The {driver} driver is not given {axis.name}. Vary its own keys, under driver_options.{driver}."
            )


def _leaves(value: Any, above: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Yield every scalar in nested blocks and lists, with its key."""
    if isinstance(value, dict | list):
        for part, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*above, part))
    else:
        yield above, value


def _check_known(axis: Axis, lab: Lab) -> None:
    """Refuse an unknown top-level key. The hint also searches the blocks, as `simulation.` is often left out."""
    if len(axis.key) > 1 or axis.name in Lab.model_fields:
        return
    homes = {name: {name: None} for name in Lab.model_fields}
    for key, _ in _leaves(lab.model_dump(mode="json")):
        if isinstance(key[-1], str):
            homes.setdefault(key[-1], {})[re.sub(r"\[\d+\]", "[*]", key_text(key))] = None
    close = difflib.get_close_matches(axis.name.lower(), homes, n=1)
    hint = f"Did you mean {' or '.join(map(repr, homes[close[0]]))}?" if close else choices_hint("", Lab.model_fields)
    raise InputError(f"--vary {axis.name}: This key is not known. {hint}")


def _setting(lab: Lab, axis: Axis, written: Any) -> float | str:
    """Return the value that the lab took for a varied key, in the key's unit."""
    value: Any = lab.model_dump(mode="json")
    with suppress(LookupError, TypeError, LabError):
        value["driver_options"] = {driver: lab.options_for(driver) for driver in lab.driver_options}
        for part in axis.key:
            value = value[0 if part == EVERY else part]
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        return value
    return int(written) if isinstance(written, str) and written.isdecimal() else as_written(written)


@contextmanager
def _blaming(settings: Settings) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"With {label(settings)}: {error}" if settings else str(error)) from error


def _combinations(base: LabFile, axes: Sequence[Axis]) -> list[Combination]:
    for axis in axes:
        _check_known(axis, base.lab)
    found: dict[str, Combination] = {}
    for values in product(*(axis.values for axis in axes)):
        chosen = dict(zip((axis.key for axis in axes), values, strict=True))
        with _blaming({axis.name: as_written(chosen[axis.key]) for axis in axes}):
            contents = base.document.value
            # A block comes before the keys in it, and all the items of a list before one.
            for key in sorted(chosen, key=lambda key: (len(key), EVERY not in key)):
                contents = with_value(contents, key, chosen[key])
            lab_file = parse_contents(contents, base.document.path)
            # A simulated array hears only users of the same driver.
            if ("radios", EVERY, "driver") in chosen and lab_file.lab.is_simulated and lab_file.lab.users:
                contents = with_value(contents, ("users", EVERY, "driver"), lab_file.lab.radios[0].driver)
                lab_file = parse_contents(contents, base.document.path)
        if ("scheme",) in chosen:
            foreign = set(SCHEME_KEYS[base.lab.scheme]) - set(SCHEME_KEYS[lab_file.lab.scheme])
            contents = {key: value for key, value in contents.items() if key not in foreign or (key,) in chosen}
            lab_file = parse_contents(contents, base.document.path)
        if "seed" not in lab_file.lab.simulation.model_fields_set:
            lab_file = seeded(lab_file.text, base.document.path, base.lab.simulation.seed)
        settings = {axis.name: _setting(lab_file.lab, axis, chosen[axis.key]) for axis in axes}
        found.setdefault(repr((settings, lab_file.lab)), Combination(settings, lab_file))
    return list(found.values())


def of_lab(base: LabFile, axes: Sequence[Axis], rounds: int | None) -> list[Combination]:
    """Return the combinations for a lab file. Each is planned here, so that a bad one stops the sweep at once."""
    if rounds is not None and any(axis.key == ("rounds",) for axis in axes):
        raise InputError("--rounds and --vary rounds contradict each other. Give one of the two.")
    combinations = _combinations(base, axes)
    for one in combinations:
        check_simulated(lab := one.lab_file.lab)
        with _blaming(one.settings), base.locating():
            _check_reaches_driver(axes, lab)
            if not (rounds or lab.rounds):
                raise LabError(("rounds",), "A trial must end, and 0 runs for ever. Give a count, or use --rounds.")
            schedule = plan(lab, measured := measured_links(one.lab_file))
            if measured is not None and schedule != plan(lab):
                raise LabError(
                    ("measured_links",),
                    "These links change the schedule, and a trial plans from the simulated ones. "
                    "Remove this key, or give the groups that `testbed plan --json` finds.",
                )
    return combinations


def of_method(axes: Sequence[Axis]) -> list[tuple[Settings, dict[str, Any]]]:
    """For replays: each combination's settings, and the keys that it sets, checked as in a lab file."""
    for axis in axes:
        if axis.key[0] not in METHOD_KEYS:
            hint = choices_hint(axis.name, METHOD_KEYS)
            raise InputError(f"--vary {axis.name}: A replay can vary only the method. {hint}")
    stand_in = parse_contents(simulated_lab(1, 2).model_dump(mode="json", exclude_unset=True), Path("lab.yaml"))
    return [
        (one.settings, one.lab_file.lab.model_dump(include=set(METHOD_KEYS), exclude_unset=True))
        for one in _combinations(stand_in, axes)
    ]
