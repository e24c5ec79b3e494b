"""`testbed run`."""

import math
from contextlib import suppress
from pathlib import Path

from testbed.commands.summary import Summary
from testbed.config.lab import Lab
from testbed.config.lab_file import LabFile
from testbed.config.links_file import measured_links
from testbed.core.calibration import load_calibration
from testbed.core.errors import InputError
from testbed.core.estimator_registry import named_by_user
from testbed.core.finding import Finding, FindingKind
from testbed.core.finding_kinds import RADIO_RESTARTED, RECORDING_STOPPED
from testbed.core.npz import write_npz
from testbed.core.run_config import DEFAULT_ESTIMATOR, why_unfit
from testbed.core.words import counted
from testbed.io import output
from testbed.plan.planner import plan
from testbed.runtime.calibration_run import Job, Progress
from testbed.runtime.controller import Controller
from testbed.runtime.network import gateway_of, publish_address
from testbed.runtime.signals import on_ending_signals
from testbed.runtime.supervisor import Interrupted
from testbed.simulation.truth import known_coefficient
from testbed.views.plot import save_plot
from testbed.views.progress import RoundProgress, tell

WORKER_RESTARTED = FindingKind("worker-restarted", ("warn",), "Check the host's memory.")
MESSAGES_REJECTED = FindingKind("messages-rejected", ("warn",), "Check that every host has the same ota-testbed.")
RATE_COERCED = FindingKind("rate-coerced", ("warn",), "Ask for a rate that the radios can make.")


def run(
    lab_file: LabFile,
    rounds: int | None,
    out: Path | None,
    publish: str | None,
    force: bool,
    estimator: str | None = None,
) -> Summary:
    """`estimator` replaces the lab file's. It is loaded first, so that a bad one cannot cost an older recording."""
    lab = lab_file.lab.taking_part()
    name = named_by_user(lab.estimator if estimator is None else estimator)
    if estimator is not None:
        # Planned with the default, which fits every scheme, so that an error does not blame the lab file's line.
        lab = lab.model_copy(update={"estimator": DEFAULT_ESTIMATOR})
    with lab_file.locating():
        schedule = plan(lab, measured_links(lab_file))
    if reason := why_unfit(name, schedule):
        raise InputError(reason)
    lab = lab.model_copy(update={"estimator": name})
    gateway = gateway_of(lab_file)
    publish = publish_address(lab_file, gateway, publish)
    with output.claimed(out, lab_file.document.path.stem, force) as folder:
        rounds = lab.rounds if rounds is None else rounds
        return _run(Job(lab, schedule, gateway, rounds, folder, lab_file.text, publish), folder)


def _run(job: Job, folder: Path) -> Summary:
    lab = job.lab
    with RoundProgress(job.rounds or 0) as display:

        def report(progress: Progress) -> None:
            if progress.run_config is not None and not progress.run_stats.seen:
                display.begin(progress.run_config, f"Publishing at {progress.publish}", f"Recording to {folder}")
            display.update(progress.run_stats)

        controller = Controller(job, tell, report)
        with on_ending_signals(controller.interrupt), suppress(Interrupted), controller:
            controller.wait_for_the_end()

    progress = controller.progress
    run_stats = progress.run_stats
    calibration = truth = plot = None
    if run_stats.used:
        calibration = load_calibration(folder / output.CALIBRATION)
        truth = known_coefficient(lab, calibration)
        # On a full disk the result is worth more than its picture.
        with suppress(*[InputError] * (progress.recording_stopped is not None)):
            if truth is not None:
                write_npz(folder / output.TRUTH, {"coefficient": truth, "time_s": calibration.time_s})
            save_plot(calibration, truth, folder / output.PLOT)
            plot = folder / output.PLOT
    return Summary(
        calibration,
        run_stats.used,
        run_stats.findings()
        + _coercion_findings(lab, progress)
        + _restart_findings(lab, progress)
        + _process_findings(progress),
        truth,
        folder if progress.run_config else None,
        plot,
        {
            "rounds_discarded": run_stats.discarded,
            "rounds_skipped": run_stats.skipped,
            "frames_skipped": progress.frames_skipped,
            "messages_lost": progress.messages_lost,
            "messages_rejected": progress.messages_rejected,
        },
        channel_asymmetry_db=None if (paths := lab.simulation.given_paths) is None else paths.asymmetry_db,
    )


def _process_findings(progress: Progress) -> list[Finding]:
    findings = []
    if (stopped := progress.recording_stopped) is not None:
        evidence = (
            f"{stopped.reason}, so the recording holds only the first {stopped.round} "
            f"of {counted(progress.run_stats.seen, 'round')}. They are whole, and the rest were published."
        )
        findings.append(RECORDING_STOPPED(evidence))
    if progress.worker_restarts:
        evidence = (
            f"The worker ended and was started again ({progress.worker_restarts}), which restarted the averaging and "
            "the phase tracking."
        )
        findings.append(WORKER_RESTARTED(evidence))
    if progress.messages_rejected:
        evidence = (
            "Bus messages were dropped as malformed, oversized, repeated, out of order or of another version "
            f"({progress.messages_rejected})."
        )
        findings.append(MESSAGES_REJECTED(evidence))
    return findings


def _restart_findings(lab: Lab, progress: Progress) -> list[Finding]:
    pairs = zip(lab.antenna_names, lab.antenna_radio, strict=True)
    antennas = tuple(name for name, radio in pairs if radio in progress.restarted_radios)
    message = "The agent of these antennas left during the run. Their coefficients from before that are void."
    return [RADIO_RESTARTED(message, antennas, "warn", remedy="")] if antennas else []


def _coercion_findings(lab: Lab, progress: Progress) -> list[Finding]:
    if progress.run_config is None:
        return []
    rate_hz = progress.run_config.schedule.numerology.sample_rate_hz
    if math.isclose(rate_hz, lab.sample_rate_hz, rel_tol=1e-9):
        return []
    message = (
        f"The radios run at {rate_hz:.9g} S/s, not {lab.sample_rate_hz:.9g}, which moves the subcarriers. "
        "The calibration gives their true frequencies."
    )
    return [RATE_COERCED(message)]
