"""The commands that write files: `init`, `keys`, `import` and `estimate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.bus.keys import key_paths, write_keys
from testbed.calibrate.estimate import estimate as estimate_from
from testbed.commands.summary import Summary
from testbed.config.lab_file import template
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError, choose
from testbed.core.files import replacing
from testbed.core.finding import Finding, Status, verdict
from testbed.core.run_config import DEFAULT_ESTIMATOR
from testbed.core.solution import phase_error_deg
from testbed.core.soundings import Soundings
from testbed.core.words import counted
from testbed.io.measurements.soundings_file import load_soundings
from testbed.views import terminal


@dataclass(frozen=True)
class Written:
    output: Path
    facts: dict[str, Any]
    findings: list[Finding]
    advice: str

    @property
    def status(self) -> Status:
        return verdict(self.findings)

    def as_json(self) -> dict[str, Any]:
        findings = msgspec.to_builtins(self.findings)
        return {"status": self.status, **self.facts, "findings": findings, "output": str(self.output)}

    def show(self) -> None:
        terminal.show_findings(self.findings)
        terminal.say(f"Wrote {self.output}. {self.advice}")


def check_output(out: Path, force: bool, *inputs: Path | None) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder, and the output is a file. Give a file's name.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is the input, and would be lost. Choose another --out.")
    if out.exists() and not force:
        raise InputError(f"{out} exists. Choose another name, or overwrite it with --force.")


def init(path: Path, name: str, force: bool) -> Written:
    text = template(name)
    check_output(path, force)
    with replacing(path) as file:
        file.write(text.encode())
    return Written(path, {"template": name.lower()}, [], "Edit it, then give it to `testbed check` and `testbed run`.")


def schema(out: Path, force: bool) -> Written:
    from testbed.config.schema import schema_text

    check_output(out, force)
    with replacing(out) as file:
        file.write(schema_text().encode())
    return Written(out, {}, [], f"Begin a lab file beside it with: # yaml-language-server: $schema={out.name}")


def keys(stem: Path, force: bool) -> Written:
    if not stem.name or stem.is_dir():
        raise InputError(f"{stem} is a folder. Add the name of the host, as in keys/controller.")
    public, secret = key_paths(stem)
    for path in (public, secret):
        check_output(path, force)
    write_keys(stem)
    return Written(public, {"secret": str(secret)}, [], f"Hand that out, and keep {secret} on this host.")


def import_recording(kind: str, path: Path, waveform: Path | None, out: Path, force: bool) -> Written:
    from testbed.io.imports.convert import convert

    kind = choose("format", kind, ("shout", "sounder"))
    if kind == "sounder" and waveform is not None:
        raise InputError("A Sounder trace holds its own pilot. Leave out --waveform.")
    check_output(out, force, path, waveform)
    (rounds, antennas, _, subcarriers, links), findings = convert(kind, path, waveform, out)
    return Written(
        out,
        {"rounds": rounds, "antennas": antennas, "subcarriers": subcarriers, "directed_links": links},
        findings,
        f"It has {counted(rounds, 'round')} of {counted(links, 'directed link')} between {antennas} antennas, "
        "for `testbed estimate`.",
    )


def estimate(path: Path, estimator: str | None, smooth: str, reference: str | None, out: Path, force: bool) -> Summary:
    check_output(out, force, path)
    soundings, estimator = load_soundings(path), DEFAULT_ESTIMATOR if estimator is None else estimator
    calibration = estimate_from(soundings, estimator, smooth, reference=0 if reference is None else reference)
    calibration.save(out)
    return Summary(calibration, calibration.rounds, output=out, smoothing=_gain_of_smoothing(soundings, calibration))


def _gain_of_smoothing(soundings: Soundings, calibration: Calibration) -> dict[str, float] | None:
    """The expected mean phase errors without and with `smooth: auto`, if that would at least halve the error."""
    if calibration.smooth != "none" or calibration.estimator != DEFAULT_ESTIMATOR:
        return None
    smoothed = estimate_from(soundings, smooth="auto", reference=calibration.reference)
    errors_deg = [phase_error_deg(one.std / np.abs(one.coefficient)) for one in (calibration, smoothed)]
    if smoothed.status == "fail" or not (in_both := (errors_deg[0] > 0) & (errors_deg[1] > 0)).any():
        return None
    now_deg, smoothed_deg = (float(one[in_both].mean()) for one in errors_deg)
    return {"phase_error_deg": now_deg, "with_auto_deg": smoothed_deg} if 2 * smoothed_deg <= now_deg else None
