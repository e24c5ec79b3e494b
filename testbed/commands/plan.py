"""`testbed plan`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.commands.files import check_output
from testbed.config.lab import SCHEME_KEYS, Lab
from testbed.config.lab_file import LabFile
from testbed.config.links_file import measured_links
from testbed.core.arrays import names_where
from testbed.core.errors import InputError
from testbed.core.finding import Finding, Status, verdict
from testbed.core.finding_kinds import INACCURATE
from testbed.core.phase_model import CRITICAL_DAMPING, PhaseModel
from testbed.core.words import counted
from testbed.plan.planner import Option, compare
from testbed.views import plan_table, slot, terminal


def _figures(option: Option) -> dict[str, Any]:
    schedule, prediction = option.schedule, option.prediction
    return {
        "scheme": schedule.scheme,
        "grouping": option.lab.grouping,
        "turns": len({turn.symbol for turn in schedule.turns}),
        "cycle_rounds": schedule.cycle_rounds,
        "air_time_s": schedule.air_time_s,
        "period_s": schedule.period_s,
        "phase_error_deg": prediction.mean_error_deg,
        "worst_phase_error_deg": float(prediction.error_deg.max()),
        "noise_phase_error_deg": prediction.mean_noise_deg,
    }


def _named(lab: Lab, antennas: tuple[int, ...]) -> list[str]:
    """Names for `antennas`: a radio's name if all its antennas are included, and otherwise the antennas' own."""
    radio_of, names = lab.antenna_radio, lab.antenna_names
    count = np.bincount([radio_of[antenna] for antenna in antennas], minlength=len(lab.radios))
    whole = [count[index] == len(radio.antennas) for index, radio in enumerate(lab.radios)]
    return list(dict.fromkeys(lab.radios[radio_of[a]].name if whole[radio_of[a]] else names[a] for a in antennas))


@dataclass(frozen=True)
class Plan:
    """The lab's `own` scheme and its alternatives. `source` says where the links' SNRs came from."""

    source: str
    own: Option
    others: list[Option]
    picture: Path | None

    @property
    def findings(self) -> list[Finding]:
        error_deg, lab = self.own.prediction.error_deg, self.own.lab
        limit_deg = lab.limits.phase_error_deg
        poor = names_where(lab.antenna_names, error_deg > limit_deg)
        evidence = (
            f"The predicted error of one round is up to {error_deg.max():.1f} degrees; the limit is {limit_deg:g}."
        )
        remedy = "Raise the transmit gain, smooth, or choose a better scheme."
        return [INACCURATE(evidence, poor, remedy=remedy)] if poor else []

    @property
    def status(self) -> Status:
        return verdict(self.findings)

    def _groups(self) -> list[list[str]] | None:
        if "groups" not in SCHEME_KEYS[self.own.schedule.scheme] and not self.own.schedule.simultaneous:
            return None
        senders = dict.fromkeys(tuple(turn.senders) for turn in self.own.schedule.turns)
        return [_named(self.own.lab, group) for group in senders]

    def _needed(self) -> dict[str, Any]:
        lab, assumed = self.own.lab, self.own.lab.simulation
        drift = PhaseModel(
            pace_rad_s=1 / assumed.drift_time_s,
            damping=CRITICAL_DAMPING,
            spring_var=float(np.radians(assumed.drift_deg) ** 2) * (len(lab.radios) > 1),
            walk_var_s=0.0,
            measured_var=float(np.radians(self.own.prediction.mean_error_deg) ** 2),
        )
        limit_deg = lab.limits.phase_error_deg
        return {"phase_error_deg": limit_deg, "period_s": drift.period_s(limit_deg), "from": "the assumed drift"}

    def as_json(self) -> dict[str, Any]:
        return {
            "status": self.status,
            **_figures(self.own),
            "groups": self._groups(),
            "links": self.source,
            "needed": self._needed(),
            "alternatives": list(map(_figures, self.others)),
            "findings": msgspec.to_builtins(self.findings),
            "output": self.picture and str(self.picture),
        }

    def show(self) -> None:
        lab, own = self.own.lab, _figures(self.own)
        size = f"{counted(len(lab.antenna_radio), 'antenna')} on {counted(len(lab.radios), 'radio')}"
        terminal.say(f"{size}, {plan_table.describe(own)}")
        if groups := self._groups():
            plan_table.show_groups(groups)
        terminal.say("")
        slot.show_slot(self.own.schedule, lab.antenna_names)
        plan_table.show_options(own, list(map(_figures, self.others)))
        terminal.say("* is this lab's. Errors are mean phase errors of one round, before averaging and smoothing.")
        assumed = f"assumed: {self.source}, the best at {lab.simulation.snr_db:g} dB. `check --out` measures them"
        terminal.say(f"The links are {'those that `check` measured' if self.source == 'measured' else assumed}.")
        terminal.show_period(self._needed())
        terminal.show_findings(self.findings)
        terminal.show_files({"Picture": self.picture})


def plan(lab_file: LabFile, out: Path | None, force: bool) -> Plan:
    if out is not None:
        check_output(out, force, lab_file.document.path)
        if out.suffix.lower() != ".png":
            raise InputError(f"The picture is a PNG file, and {out} is not named like one. End it with .png.")
    with lab_file.locating():
        site, own, others = compare(lab_file.lab, measured_links(lab_file))
    if out is not None:
        slot.save_slot(own.schedule, own.lab.antenna_names, plan_table.describe(_figures(own)), out)
    return Plan(site.source, own, others, out)
