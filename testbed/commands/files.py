"""The commands that write files: `init`, `keys`, `import` and `estimate`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from testbed.bus.keys import key_paths, write_keys
from testbed.calibrate.estimate import estimate as estimate_from
from testbed.commands.round_range import round_range
from testbed.commands.summary import Summary
from testbed.config.lab_file import template
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError, choose
from testbed.core.files import replacing
from testbed.core.finding import Finding, Status, verdict
from testbed.core.finding_kinds import category_of
from testbed.core.run_config import DEFAULT_ESTIMATOR
from testbed.core.solution import phase_error_deg
from testbed.core.soundings import Soundings
from testbed.core.words import counted
from testbed.io.measurements.soundings_file import load_soundings
from testbed.io.recording.layout import belongs_to_recording, is_recording
from testbed.io.recording.measured_links import read_soundings
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.round_index import RoundIndex
from testbed.views import terminal


@dataclass(frozen=True)
class Written:
    output: Path | None
    facts: dict[str, Any]
    findings: list[Finding]
    advice: str

    @property
    def status(self) -> Status:
        return verdict(self.findings)

    def as_json(self) -> dict[str, Any]:
        findings = msgspec.to_builtins(self.findings)
        return {"status": self.status, **self.facts, "findings": findings, "output": self.output and str(self.output)}

    def show(self) -> None:
        terminal.show_findings(self.findings)
        terminal.say(f"Wrote {self.output}. " * (self.output is not None) + self.advice)


def check_output(out: Path, force: bool, *inputs: Path | None) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder, and the output is a file. Give a file's name.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is the input, and would be lost. Choose another --out.")
    if belongs_to_recording(out):
        raise InputError(f"{out} is a part of a recording, and would be lost. Choose another name.")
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
    imported = convert(kind, path, waveform, out)
    rounds, antennas, _, subcarriers, links = imported.sizes
    facts: dict[str, Any] = {
        "rounds": rounds,
        "antennas": antennas,
        "subcarriers": subcarriers,
        "directed_links": links,
    }
    if imported.offsets_hz:
        facts["carrier_offset_hz"] = imported.offsets_hz
    if verdict(imported.findings) == "fail":
        return Written(None, facts, imported.findings, "Nothing was written.")
    return Written(
        out,
        facts,
        imported.findings,
        f"It has {counted(rounds, 'round')} of {counted(links, 'directed link')} between {antennas} antennas, "
        "for `testbed estimate`.",
    )


def estimate(
    path: Path,
    estimator: str | None,
    smooth: str,
    reference: str | None,
    out: Path,
    force: bool,
    rounds: str | None = None,
    axes: str | None = None,
) -> Summary:
    check_output(out, force, path)
    estimator, index = DEFAULT_ESTIMATOR if estimator is None else estimator, None
    if is_recording(path) and axes is None:
        index = RoundIndex(RecordingReader(path))
        soundings = read_soundings(index, positions := index.select(round_range(rounds)))
        reference = reference or soundings.antenna[index.reader.run_config.method.reference]
    elif rounds is not None:
        raise InputError(f"--rounds chooses among a recording's rounds, and {path} is not one. Leave it out.")
    else:
        soundings = load_soundings(path, axes=axes)
    calibration = estimate_from(soundings, estimator, smooth, reference=0 if reference is None else reference)
    smoothing = _gain_of_smoothing(soundings, calibration)
    if index is not None and (published := index.result(positions[-1])) is not None:
        calibration = _with_the_runs_faults(calibration, published)
    calibration.save(out)
    return Summary(calibration, calibration.rounds, output=out, smoothing=smoothing)


def _with_the_runs_faults(calibration: Calibration, published: Calibration) -> Calibration:
    """The run saw the IQ, and so faults that soundings cannot show. Its diagnosis of an antenna comes first."""
    faults = [one for one in published.findings if category_of(one) == "fault"]
    named = {name for one in faults for name in one.antennas}
    own = [
        one
        for one in calibration.findings
        if one.severity == "fail" or category_of(one) != "fault" or not named.issuperset(one.antennas)
    ]
    return replace(
        calibration, findings=(*faults, *own), epoch_unix_s=published.epoch_unix_s, settings=published.settings
    )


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
