"""`testbed check`: starts the radios, plays trial rounds, and reports on each step."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, get_args

import msgspec
import numpy as np

from testbed.commands.files import check_output
from testbed.commands.floor_search import DRIVE, GUARD, measure_floor
from testbed.commands.gain_search import Gains, find_gains
from testbed.commands.timing_search import measure_padding
from testbed.config.lab import Lab
from testbed.config.lab_file import LabFile
from testbed.config.links_file import measured_links
from testbed.core.errors import InputError, LabError, TestbedError
from testbed.core.files import replacing
from testbed.core.finding import Status
from testbed.core.schedule import Schedule
from testbed.core.words import counted, duration
from testbed.diagnostics.padding import Padding, padding_checks
from testbed.diagnostics.survey import Check, Survey, streaming
from testbed.io.bundle import Bundle
from testbed.plan.planner import plan, plan_all_links
from testbed.runtime.handover import measure_handover
from testbed.runtime.network import gateway_of, publish_address
from testbed.runtime.probe import Probe, probing
from testbed.runtime.slot_builder import SlotBuilder
from testbed.runtime.tracing import versions
from testbed.views import check_tables, terminal
from testbed.views.progress import tell
from testbed_drivers import radio

_BRING_UP: tuple[radio.Check, ...] = get_args(radio.Check)
_OF_HARDWARE = ("transmit delay", "settling")
_ON_AIR = ("trial rounds", "chain delays", "clipping", "link SNR", "redundancy")
_TRIAL_ROUNDS = 6


@dataclass
class CheckReport:
    lab: Lab
    checks: list[Check] = field(default_factory=list)
    all_links: Survey | None = None
    gains: Gains | None = None
    stamp_offsets_samples: dict[int, float] = field(default_factory=dict)
    padding: dict[int, Padding] = field(default_factory=dict)
    handover_s: dict[int, float | None] = field(default_factory=dict)
    error_floor_deg: list[float] = field(default_factory=list)
    output: Path | None = None
    bundle: Path | None = None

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

    def _timing_by_radio(self) -> list[dict[str, Any]]:
        """Return each radio's measured timing. The two `burst_` keys hold the values that the lab file should have."""
        timing = []
        for index in sorted({*self.stamp_offsets_samples, *self.padding, *self.handover_s}):
            own = self.padding.get(index)
            timing.append(
                {
                    "name": self.lab.radios[index].name,
                    "stamp_offset_samples": self.stamp_offsets_samples.get(index),
                    "tx_delay_samples": own and own.delay_samples,
                    "settling_samples": own.settling_samples if own and own.settles else None,
                    "burst_padding_samples": own and own.padding_samples,
                    "burst_lead_in_samples": own.lead_in_samples if own and own.settles else None,
                    "handover_s": self.handover_s.get(index),
                }
            )
        return timing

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
        extras = {
            "gains": self._gains_by_radio(),
            "timing": self._timing_by_radio(),
            "error_floor_deg": self.error_floor_deg,
        }
        extras_found = {key: value for key, value in extras.items() if value}
        return document | extras_found | ({"bundle": str(self.bundle)} if self.bundle else {})

    def show(self) -> None:
        if self.all_links is not None:
            check_tables.show_links(self.all_links)
        check_tables.show_timing(self._timing_by_radio())
        check_tables.show_checks(self.checks, self.status)
        check_tables.show_gains(self._gains_by_radio())
        if self.error_floor_deg:
            terminal.say(f"For the lab file, at these gains: error_floor_deg: {self.error_floor_deg}")
        terminal.show_files({"Links, for measured_links": self.output, "Bundle": self.bundle})


def check(lab_file: LabFile, search: bool, out: Path | None, force: bool, bundle: Path | None = None) -> CheckReport:
    for path in filter(None, (out, bundle)):
        check_output(path, force, lab_file.document.path)
    if out is not None and bundle is not None and out.resolve() == bundle.resolve():
        raise InputError(f"--out and --bundle both name {out}. Give each its own file.")
    report = _checked(lab_file, search, None) if bundle is None else _bundled(lab_file, search, bundle)
    # A check that never got on the air must not replace links that an earlier one measured.
    if out is not None and report.all_links is not None:
        with replacing(out) as file:
            file.write(json.dumps(report.as_json(), allow_nan=False).encode())
        report.output = out
    return report


def _bundled(lab_file: LabFile, search: bool, path: Path) -> CheckReport:
    """The bundle is also written if an agent crashes, or if the user interrupts a radio that hangs."""
    bundle = Bundle(lab_file.lab)
    bundle.documents["versions"] = versions()
    try:
        report = _checked(lab_file, search, bundle)
    except InputError:
        raise
    except TestbedError as error:
        bundle.documents["check"] = {"status": "fail", "error": str(error)}
        bundle.save(path)
        raise TestbedError(f"{error} What was gathered until then is in {path}.") from None
    bundle.documents["check"] = report.as_json()
    bundle.save(path)
    report.bundle = path
    return report


def _trial_schedule(lab_file: LabFile, lab: Lab) -> tuple[Schedule, Check]:
    """The lab's own schedule, unless that needs links which are yet to be measured, or takes many rounds."""
    try:
        measured = measured_links(lab_file)
    except LabError as error:
        return plan_all_links(lab), Check("lab file", "warn", f"{error} The scheme is not checked until then.")
    schedule = plan(lab, measured)
    detail = f"{counted(len(lab.antenna_radio), 'antenna')} on {counted(len(lab.radios), 'radio')}; {schedule.scheme}"
    passed = Check("lab file", "pass", f"{detail}, {schedule.air_time_s * 1e6:.0f} us on the air")
    return plan_all_links(lab) if schedule.cycle_rounds > 1 else schedule, passed


def _checked(lab_file: LabFile, search: bool, bundle: Bundle | None) -> CheckReport:
    lab = lab_file.lab.taking_part()
    with lab_file.locating():
        schedule, of_file = _trial_schedule(lab_file, lab)
    gateway = gateway_of(lab_file)
    publish_address(lab_file, gateway, None)
    report = CheckReport(lab, [of_file])
    try:
        with probing(lab, schedule, gateway, tell, bundle) as probe:
            report.checks += _brought_up(probe, lab, schedule)
            offsets = {index: facts.stamp_offset_samples for index, facts in probe.agent_manager.facts.items()}
            report.stamp_offsets_samples = {index: own for index, own in offsets.items() if own is not None}
            if not search or _set_best_gains(report, probe, schedule):
                sized, schedule = _padded(report, probe, lab_file, schedule)
                _on_air(report, probe, sized, schedule)
                if not schedule.users and report.status != "fail":
                    checks, floor_deg = measure_floor(probe, sized, schedule)
                    report.checks += checks
                    report.error_floor_deg = floor_deg.round(2).tolist() if floor_deg.any() else []
                if not lab.is_simulated:
                    report.checks.append(_handover(report, probe, sized))
    except radio.RadioError as error:
        failed = Check(error.check, "fail", str(error))
        if len(report.checks) == 1:
            # Radios report which checks they could make only once all have started, so those count as skipped.
            report.checks += [
                Check(name, "pass" if name in _BRING_UP[:2] else "skip", "no fault before the one below")
                for name in _BRING_UP[: _BRING_UP.index(error.check)]
            ]
        report.checks = [earlier for earlier in report.checks if earlier.name != error.check] + [failed]
    made = {made.name for made in report.checks}
    names = (
        *_BRING_UP,
        *(() if lab.is_simulated else _OF_HARDWARE),
        *_ON_AIR,
        *[DRIVE.name, GUARD] * (not schedule.users),
        *["handover"] * (not lab.is_simulated),
    )
    report.checks += [Check(name, "skip", "not reached") for name in names if name not in made]
    return report


def _brought_up(probe: Probe, lab: Lab, schedule: Schedule) -> list[Check]:
    checks = []
    for name in _BRING_UP:
        notes = [probe.agent_manager.facts[index].passed.get(name) for index in range(len(lab.radios))]
        lacking = [own.name for own, note in zip(lab.radios, notes, strict=True) if note is None]
        detail = "; ".join(dict.fromkeys(note for note in notes if note is not None))
        if len(lacking) == len(notes):
            checks.append(Check(name, "skip", "these radios give no means to check it"))
        else:
            checks.append(Check(name, "pass", detail + (f"; cannot tell for {', '.join(lacking)}" if lacking else "")))
    rate_hz = probe.agent_manager.run_config(schedule).schedule.numerology.sample_rate_hz
    if not math.isclose(rate_hz, lab.sample_rate_hz, rel_tol=1e-9):
        detail = f"The radios run at {rate_hz:.9g} S/s, not {lab.sample_rate_hz:.9g}. Change it, or the master clock."
        checks.append(Check("sample rate", "warn", detail))
    return checks + [Check(topic, "warn", text) for topic, text in probe.agent_manager.cautions().items()]


def _set_best_gains(report: CheckReport, probe: Probe, schedule: Schedule) -> bool:
    """Search for the best gains and set them. Return whether any were found."""
    report.gains = gains = find_gains(probe, report.lab, schedule, tell)
    if gains is None:
        detail = "Even the quietest gains clip, or no round was whole. Add attenuation, or lower tx_gain_db."
        report.checks.append(Check("gain search", "fail", detail))
        return False
    probe.set_gains(gains.tx_db, gains.rx_db)
    report.checks.append(Check("gain search", "pass", "the checks below are at the gains that it found"))
    return True


def _padded(report: CheckReport, probe: Probe, lab_file: LabFile, schedule: Schedule) -> tuple[Lab, Schedule]:
    """Measures the transmitters, and gives the radios the padding and lead-in that they need for the later checks."""
    if (lab := report.lab).is_simulated:
        return lab, schedule
    report.padding = measure_padding(probe, plan_all_links(lab))
    unmeasured = [own.name for index, own in enumerate(lab.radios) if index not in report.padding]
    report.checks += padding_checks(list(report.padding.values()), unmeasured, schedule)
    radios = list(lab.radios)
    for index, own in report.padding.items():
        keys = {"burst_lead_in_samples": own.lead_in_samples, "burst_padding_samples": own.padding_samples}
        radios[index] = radios[index].model_copy(update=keys)
    if (sized := lab.model_copy(update={"radios": tuple(radios)})) == lab:
        return lab, schedule
    try:
        plan_all_links(sized)
        schedule, _ = _trial_schedule(lab_file, sized)
    except LabError as error:
        report.checks.append(Check("schedule", "warn", f"Those sizes need another {error.key[0]}. {error}"))
        return lab, schedule
    probe.set_padding([(own.burst_lead_in_samples, own.burst_padding_samples) for own in radios])
    return sized, schedule


def _on_air(report: CheckReport, probe: Probe, lab: Lab, schedule: Schedule) -> None:
    run_config, rounds = probe.play(schedule, _TRIAL_ROUNDS, stage="trial rounds")
    report.checks.append(streaming(rounds))
    if (own := Survey.of(run_config, rounds)) is None:
        return
    # One antenna at a time shows the links that the lab's scheme does not use, and each chain's own delay.
    report.all_links = own
    if schedule.scheme != "round-robin":
        report.all_links = Survey.of(*probe.play(plan_all_links(lab), 2, stage="all links")) or own
    # With superposed pilots, the rest of its group masks a dead transmitter.
    links = report.all_links.among(schedule.two_way()) if schedule.simultaneous else own
    report.checks += [report.all_links.delays(own.outside_window), own.clipping(), links.links()]
    report.checks.append(links.redundancy(schedule))


def _handover(report: CheckReport, probe: Probe, lab: Lab) -> Check:
    """Measures how late a user's burst can be handed to each radio."""
    needed_s = measure_handover(probe.controller, SlotBuilder(lab, probe.controller.run_config().schedule.numerology))
    report.handover_s = dict(enumerate(needed_s))
    if slow := [radio.name for radio, own_s in zip(lab.radios, needed_s, strict=False) if own_s is None]:
        detail = f"{', '.join(slow)} missed a burst that came {duration(lab.lead_s / 2)} ahead, half of lead_s."
        return Check("handover", "warn", f"{detail} Raise lead_s, or lighten the host's load.")
    longest_s = max(filter(None, needed_s))
    # The figure includes a margin of 2.
    if lab.handover_s is not None and lab.handover_s < longest_s / 2:
        detail = f"Bursts would be late with the lab's handover_s. Remove it, or use {duration(longest_s)}."
        return Check("handover", "warn", detail)
    return Check("handover", "pass", f"a burst needs {duration(longest_s)} before its start, with a margin")
