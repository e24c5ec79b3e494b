"""`testbed apply` and `testbed export`."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from testbed.beams.precoders import PRECODERS, precode
from testbed.commands.files import Written, check_output
from testbed.core.arrays import Complex
from testbed.core.calibration import (
    CONVENTION,
    Calibration,
    checked_for_use,
    load_calibration,
    outside_its_run,
    run_end_of,
    settings_by_antenna,
)
from testbed.core.errors import InputError, choices_hint, choose
from testbed.core.finding import Finding, FindingKind
from testbed.core.npz import write_npz
from testbed.core.validity import refuse_failure
from testbed.core.words import counted
from testbed.io import export as exporting
from testbed.io.measurements.uplink_file import Uplink, load_uplink
from testbed.io.output import CALIBRATION

AGE_UNKNOWN = FindingKind("age-unknown", ("warn",), "Add time_s or unix_s to the uplink file.")
DIAGONAL_ONLY = FindingKind("diagonal-only", ("warn",), "Export it as mat and t/r.")


@dataclass(frozen=True)
class Steering:
    """The precoder options. `clusters` is one count, or a comma-separated list of names for each cluster."""

    precoder: str
    snr_db: float
    clusters: Sequence[str] = ()

    def precoder_for(self, antenna: Sequence[str], radio: Sequence[str] | None) -> Callable[[Complex], Complex]:
        precoder = choose("precoder", self.precoder, PRECODERS)
        if bool(self.clusters) != (precoder == "clustered-rzf"):
            raise InputError("--cluster goes with --precoder clustered-rzf. Give both, like --cluster 2, or neither.")
        if precoder == "local-rzf" and radio is None:
            raise InputError(
                "This calibration does not know its radios. Add radio to the soundings, or use clustered-rzf."
            )
        cluster = self._labels(antenna, radio or antenna) if self.clusters else radio
        return partial(precode, precoder=precoder, snr_db=self.snr_db, cluster=cluster)

    def _labels(self, antenna: Sequence[str], radio: Sequence[str]) -> list[int]:
        radios = list(dict.fromkeys(radio))
        if len(self.clusters) == 1 and self.clusters[0].isdecimal():
            if not 1 <= (count := int(self.clusters[0])) <= len(radios):
                raise InputError(
                    f"{counted(len(radios), 'radio')} cannot make {count} clusters. Give from 1 to {len(radios)}."
                )
            return [radios.index(own) * count // len(radios) for own in radio]
        number = {}
        for index, names in enumerate(self.clusters):
            for name in map(str.strip, names.split(",")):
                if name in number:
                    raise InputError(f"{name} is in two clusters. List it once.")
                if name not in (*antenna, *radios):
                    raise InputError(
                        f"No radio or antenna is named {name!r}. {choices_hint(name, (*radios, *antenna))}"
                    )
                number[name] = index
        if left := [name for name, own in zip(antenna, radio, strict=True) if name not in number and own not in number]:
            raise InputError(
                f"{', '.join(left)} are in no cluster. Give --cluster once for each, like --cluster ru1,ru2."
            )
        return [number.get(name, number.get(own, 0)) for name, own in zip(antenna, radio, strict=True)]


def admitted(calibration: Calibration, force: bool) -> list[Finding]:
    """The calibration's findings. A failure raises TestbedError, or with `force` becomes a warning."""
    if not force:
        refuse_failure(calibration.findings, "--force")
    return [
        one
        if one.severity == "warn"
        else msgspec.structs.replace(one, severity="warn", message=f"Forced: {one.message}")
        for one in calibration.findings
    ]


def _at_its_moment(calibration: Calibration, uplink: Uplink, max_age_s: float) -> tuple[Calibration, list[Finding]]:
    """The calibration as checked and predicted for the uplink's time, and a warning if that time is unknown."""
    time_s, epoch_s = uplink.time_s, calibration.epoch_unix_s
    if time_s is None and uplink.unix_s is not None and epoch_s is not None:
        time_s = uplink.unix_s - epoch_s
    if time_s is not None or epoch_s is None:
        return checked_for_use(calibration, time_s, uplink.settings, max_age_s), []
    # The present time bounds the age, but is too rough a guess of the uplink's time to predict phases for.
    checked = checked_for_use(calibration, time.time() - epoch_s, uplink.settings, max_age_s, predict=False)
    evidence = "The uplink file gives no time, so the present is assumed, and the radios' drift is not predicted."
    return checked, [AGE_UNKNOWN(evidence)]


def _may_be_outside_the_run(calibration: Calibration, uplink: Uplink) -> bool:
    """Whether the run has ended, and the uplink cannot be shown to be from inside it."""
    run_end, epoch_s = run_end_of(calibration), calibration.epoch_unix_s
    if uplink.unix_s is not None and epoch_s is not None:
        return not run_end.includes(uplink.unix_s - epoch_s)
    # The radios' clock restarts whenever they are opened, so time_s shows nothing without that clock's epoch.
    if uplink.time_s is not None and "epoch_unix_s" in uplink.settings:
        return not run_end.includes(uplink.time_s)
    return run_end.closed_s is not None


def apply(path: Path, uplink_path: Path, steering: Steering, max_age_s: float, out: Path, force: bool) -> Written:
    check_output(out, force, path, uplink_path)
    calibration, uplink = load_calibration(path), load_uplink(uplink_path)
    steer = steering.precoder_for(calibration.antenna, calibration.radio)
    if uplink.antenna not in (None, calibration.antenna):
        raise InputError(f"{uplink_path} names other antennas than the calibration, or another order. Make them agree.")
    checked, warnings = _at_its_moment(calibration, uplink, max_age_s)
    if _may_be_outside_the_run(calibration, uplink):
        checked = outside_its_run(checked)
    user = uplink.user if calibration.user else None
    downlink = checked.apply(uplink.channels, uplink.frequency_hz, user=user, force=True)
    findings = admitted(checked, force) + warnings
    weights = steer(downlink)
    write_npz(
        out,
        {
            "downlink": downlink,
            "precoder": weights,
            "frequency_hz": uplink.frequency_hz,
            "antenna": calibration.antenna,
        },
    )

    antennas, users, subcarriers = downlink.shape
    left_out = np.array(calibration.antenna)[~downlink.any(axis=(1, 2))].tolist()
    unchecked = [key for key in settings_by_antenna(calibration) if key not in uplink.settings]
    facts = {"precoder": steering.precoder, "antennas": antennas, "users": users, "subcarriers": subcarriers}
    advice = f"It has the downlink and {steering.precoder} weights of {counted(antennas, 'antenna')}"
    advice += f" for {counted(users, 'user')}."
    advice += f" Left out: {', '.join(left_out)}." * bool(left_out)
    advice += f" Not in the uplink file, and so not checked: {', '.join(unchecked)}." * bool(unchecked)
    return Written(out, facts | {"left_out": left_out, "unchecked": unchecked}, findings, advice)


def export(path: Path, kind: str, convention: str, out: Path | None, force: bool) -> Written:
    kind, convention = (
        choose("format", kind, tuple(exporting.WRITERS)),
        choose("convention", convention, exporting.CONVENTIONS),
    )
    calibration = load_calibration(path := path / CALIBRATION if (path / CALIBRATION).is_file() else path)
    check_output(out := out or path.with_suffix(f".{kind}"), force, path)
    exporting.WRITERS[kind](calibration, convention, out)
    facts = {"format": kind, "convention": convention}
    findings = list(calibration.findings)
    if calibration.matrix is not None and (kind, convention) != ("mat", CONVENTION):
        findings.append(DIAGONAL_ONLY("This file lacks the coupling, so it steers worse than the verdict says."))
    return Written(out, facts, findings, f"It holds {convention}: {exporting.use(calibration, kind, convention)}.")
