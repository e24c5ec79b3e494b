"""`testbed check`."""

import json
import math
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, get_args

import msgspec
import numpy as np

from testbed.assess.survey import Check, Survey, streaming
from testbed.live.probe import Probe, probing
from testbed.model.errors import LabError
from testbed.model.files import replacing
from testbed.model.finding import Status
from testbed.model.lab import Lab
from testbed.model.schedule import Schedule
from testbed.plan.planner import plan, plan_all_links
from testbed.store.lab.lab_file import LabFile
from testbed.store.lab.links_file import measured_links
from testbed.views import check_tables, terminal
from testbed.views.progress import tell
from testbed.workflows.files import check_output
from testbed.workflows.gain_search import Gains, find_gains
from testbed.workflows.network import gateway_of, publish_address
from testbed_drivers import radio

_BRING_UP: tuple[radio.Check, ...] = get_args(radio.Check)
_ON_AIR = ("trial rounds", "chain delays", "clipping", "link SNR")
_TRIAL_ROUNDS = 6


@dataclass
class CheckReport:
    lab: Lab
    checks: list[Check] = field(default_factory=list)
    all_links: Survey | None = None
    gains: Gains | None = None
    output: Path | None = None

    @property
    def status(self) -> Status:
        statuses = {check.status for check in self.checks}
        return "fail" if "fail" in statuses else "warn" if "warn" in statuses else "pass"

    def _gains_by_radio(self) -> list[dict[str, Any]]:
        if self.gains is None:
            return []
        return [
            {"name": own.name, "tx_gain_db": float(tx_db), "rx_gain_db": float(rx_db)}
            for own, tx_db, rx_db in zip(self.lab.radios, self.gains.tx_db, self.gains.rx_db, strict=True)
        ]

    def as_json(self) -> dict[str, Any]:
        document: dict[str, Any] = {
            "status": self.status,
            "checks": list(map(asdict, self.checks)),
            "antenna": self.lab.antenna_names,
        }
        if (survey := self.all_links) is not None:
            _, sending_s, receiving_s = survey.chain_delays_s()
            delays_ns = {"tx_delay_ns": sending_s * 1e9, "rx_delay_ns": receiving_s * 1e9}
            document |= msgspec.to_builtins(survey.measured())
            document |= {key: np.ma.masked_invalid(a.round(2)).tolist() for key, a in delays_ns.items()}
        return document | ({"gains": self._gains_by_radio()} if self.gains else {})

    def show(self) -> None:
        if self.all_links is not None:
            check_tables.show_links(self.all_links)
        check_tables.show_checks(self.checks, self.status)
        check_tables.show_gains(self._gains_by_radio())
        terminal.show_files({"Links, for measured_links": self.output})


def check(lab_file: LabFile, search: bool, out: Path | None, force: bool) -> CheckReport:
    if out is not None:
        check_output(out, force, lab_file.document.path)
    report = _checked(lab_file, search)
    # A check that never got on the air must not replace links that an earlier one measured.
    if out is not None and report.all_links is not None:
        with replacing(out) as file:
            file.write(json.dumps(report.as_json(), allow_nan=False).encode())
        report.output = out
    return report


def _trial_schedule(lab_file: LabFile) -> tuple[Schedule, Check]:
    """The lab's own schedule, unless that needs links which are yet to be measured, or takes many rounds."""
    lab = lab_file.lab.taking_part()
    try:
        measured = measured_links(lab_file)
    except LabError as error:
        return plan_all_links(lab), Check("lab file", "warn", f"{error} The scheme is not checked until then.")
    schedule = plan(lab, measured)
    detail = f"{len(lab.antenna_radio)} antennas on {len(lab.radios)} radios; {schedule.scheme}"
    passed = Check("lab file", "pass", f"{detail}, {schedule.air_time_s * 1e6:.0f} us on the air")
    return plan_all_links(lab) if schedule.cycle_rounds > 1 else schedule, passed


def _checked(lab_file: LabFile, search: bool) -> CheckReport:
    lab = lab_file.lab.taking_part()
    with lab_file.locating():
        schedule, of_file = _trial_schedule(lab_file)
    gateway = gateway_of(lab_file)
    publish_address(lab_file, gateway, None)
    report = CheckReport(lab, [of_file])
    try:
        with probing(lab, schedule, gateway, tell) as probe:
            report.checks += _brought_up(probe, lab, schedule)
            _on_air(report, probe, schedule, search)
    except radio.RadioError as error:
        failed = Check(error.check, "fail", str(error))
        if len(report.checks) == 1:
            # Whether the radios had the means for the later checks is told only once they are all up.
            report.checks += [
                Check(name, "pass" if name in _BRING_UP[:2] else "skip", "no fault before the one below")
                for name in _BRING_UP[: _BRING_UP.index(error.check)]
            ]
        report.checks = [earlier for earlier in report.checks if earlier.name != error.check] + [failed]
    made = {made.name for made in report.checks}
    report.checks += [Check(name, "skip", "not reached") for name in (*_BRING_UP, *_ON_AIR) if name not in made]
    return report


def _brought_up(probe: Probe, lab: Lab, schedule: Schedule) -> list[Check]:
    checks = []
    for name in _BRING_UP:
        notes = [probe.fleet.facts[index].passed.get(name) for index in range(len(lab.radios))]
        lacking = [own.name for own, note in zip(lab.radios, notes, strict=True) if note is None]
        detail = "; ".join(dict.fromkeys(note for note in notes if note is not None))
        if len(lacking) == len(notes):
            checks.append(Check(name, "skip", "these radios give no means to check it"))
        else:
            checks.append(Check(name, "pass", detail + (f"; cannot tell for {', '.join(lacking)}" if lacking else "")))
    rate_hz = probe.fleet.session(schedule).schedule.numerology.sample_rate_hz
    if not math.isclose(rate_hz, lab.sample_rate_hz, rel_tol=1e-9):
        detail = f"The radios run at {rate_hz:.9g} S/s, not {lab.sample_rate_hz:.9g}. Change it, or the master clock."
        checks.append(Check("sample rate", "warn", detail))
    return checks


def _on_air(report: CheckReport, probe: Probe, schedule: Schedule, search: bool) -> None:
    if search:
        probe.fleet.load(schedule)
        report.gains = gains = find_gains(probe, report.lab, schedule, tell)
        if gains is None:
            detail = "Even the quietest gains clip, or no round was whole. Add attenuation, or lower tx_gain_db."
            report.checks.append(Check("gain search", "fail", detail))
            return
        probe.fleet.set_gains(list(zip(gains.tx_db.tolist(), gains.rx_db.tolist(), strict=True)))
        report.checks.append(Check("gain search", "pass", "the checks below are at the gains that it found"))
    session, rounds = probe.play(schedule, _TRIAL_ROUNDS)
    report.checks.append(streaming(rounds))
    if (own := probe.think(partial(Survey.of, session, rounds))) is None:
        return
    # One antenna at a time shows the links that the lab's scheme does not use, and each chain's own delay.
    report.all_links = own
    if schedule.scheme != "round-robin":
        report.all_links = probe.think(partial(Survey.of, *probe.play(plan_all_links(report.lab), 2))) or own
    # In a mixture a dead transmitter hides behind the rest of its group.
    links = report.all_links.among(schedule.two_way()) if schedule.simultaneous else own
    report.checks += [report.all_links.delays(own.outside_window), own.clipping(), links.links()]
