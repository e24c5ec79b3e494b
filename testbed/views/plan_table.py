"""What `testbed plan` prints, from the same figures as its JSON."""

import json
from collections.abc import Sequence
from typing import Any

from rich.console import Console

from testbed.core.words import duration
from testbed.views.terminal import new_table, say


def describe(option: dict[str, Any]) -> str:
    cycle = f", all pairs in {option['cycle_rounds']} rounds" * (option["cycle_rounds"] > 1)
    return (
        f"{option['scheme']}: {duration(option['air_time_s'])} on the air every {duration(option['period_s'])}{cycle}"
    )


def show_groups(groups: Sequence[Sequence[str]]) -> None:
    """Print the groups as YAML that can be pasted into the lab file."""
    say("groups:")
    for group in groups:
        say(f"  - {json.dumps(group, ensure_ascii=False)}")


def show_options(own: dict[str, Any], others: Sequence[dict[str, Any]]) -> None:
    headings = ("turns", "air time\nus", "period\nms", "error\ndeg", "worst\nantenna", "without\ndrift")
    table = new_table(["scheme"], headings)
    for option in (own, *others):
        table.add_row(
            option["scheme"] + (f", {option['grouping']}" if option["grouping"] else "") + " *" * (option is own),
            str(option["turns"]),
            f"{option['air_time_s'] * 1e6:.0f}",
            f"{option['period_s'] * 1e3:g}",
            *(f"{option[key]:.2f}" for key in ("phase_error_deg", "worst_phase_error_deg", "noise_phase_error_deg")),
            style="bold" if option is own else None,
        )
    Console().print(table)
