"""`testbed run`."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from testbed.commands.summary import Summary
from testbed.config.lab import Lab
from testbed.config.lab_file import LabFile
from testbed.config.links_file import measured_links
from testbed.core.calibration import load_calibration
from testbed.core.errors import InputError, TestbedError
from testbed.core.estimator_registry import named_by_user
from testbed.core.finding import Finding, FindingKind
from testbed.core.finding_kinds import RADIO_RESTARTED, RECORDING_STOPPED
from testbed.core.npz import write_npz
from testbed.core.run_config import DEFAULT_ESTIMATOR, why_unfit
from testbed.core.words import counted, long_duration, rounded
from testbed.io import output
from testbed.io.recording.disk_space import free_room
from testbed.io.recording.layout import belongs_to_recording
from testbed.plan.planner import plan
from testbed.runtime.calibration_run import Job, Progress
from testbed.runtime.controller import Controller
from testbed.runtime.event_log import EVENTS
from testbed.runtime.network import gateway_of, publish_address
from testbed.runtime.signals import on_ending_signals
from testbed.runtime.supervisor import Interrupted
from testbed.simulation.truth import known_coefficient
from testbed.views.events import showing
from testbed.views.plot import save_plot
from testbed.views.progress import RoundProgress
from testbed_drivers.radio import RadioError

WORKER_RESTARTED = FindingKind("worker-restarted", ("warn",), "Check the host's memory.")
MESSAGES_REJECTED = FindingKind("messages-rejected", ("warn",), "Check that every host has the same ota-testbed.")
RUN_ENDED = FindingKind("run-ended", ("fail",), "")
RATE_COERCED = FindingKind("rate-coerced", ("warn",), "Ask for a rate that the radios can make.")


def run(
    lab_file: LabFile,
    rounds: int | None,
    out: Path | None,
    publish: str | None,
    force: bool,
    estimator: str | None = None,
    log: Path | None = None,
) -> Summary:
    """`rounds`, `estimator` and `log` replace the lab file's.

    The estimator is loaded first, so that a bad one cannot cost an older recording.
    """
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
    if rounds is None:
        rounds = lab.rounds if lab.duration is None else 0
    kept = lab.record or ("all" if lab.duration or lab.max_gb else None)
    if log is None and lab.log is not None:
        log = lab_file.path_of(lab.log)
    with output.claimed(out, lab_file.document.path.stem, force) as folder:
        if log is not None:
            _check_log(log, lab_file, folder)
        job = Job(lab, schedule, gateway, rounds, folder, lab_file.text, publish)
        with showing(EVENTS, log):
            return _run(replace(job, duration_s=lab.duration, kept=kept, max_gb=lab.max_gb), folder)


def _check_log(log: Path, lab_file: LabFile, folder: Path) -> None:
    is_lab = log.exists() and log.samefile(lab_file.document.path)
    if is_lab or belongs_to_recording(log, folder) or log.suffix.lower() in (".npz", ".yaml", ".png"):
        raise InputError(f"The log would spoil {log}, which holds other data. Give a name like events.log.")


def _recording_rate(job: Job, folder: Path, round_bytes: int) -> str:
    """How fast the recording grows with a round in every period, and how long that can go on."""
    rounds_an_hour, free = 3600 / job.schedule.period_s, free_room(folder)
    files = "" if job.kept else f" and {rounded(rounds_an_hour)} files"
    rate = f"The recording grows by {rounded(round_bytes * rounds_an_hour / 1e9)} GB{files} an hour."
    if job.max_gb is not None and job.max_gb * 1e9 < free.size_bytes:
        lasts = long_duration(job.max_gb * 1e9 / round_bytes * job.schedule.period_s)
        return f"{rate} It reaches max_gb in {lasts}, and then drops its oldest rounds."
    if math.isinf(rounds := min(free.size_bytes / round_bytes, math.inf if job.kept else free.files)):
        return rate
    remedy = "--max-gb sets a limit" if job.max_gb is None else "that is before it reaches max_gb"
    return f"{rate} The disk will be full in {long_duration(rounds * job.schedule.period_s)}; {remedy}."


def _run_rounds(job: Job, folder: Path) -> tuple[Progress, str | None]:
    """Returns the run's progress, and the error that ended it, if one did after its first round."""
    error, has_rate = None, False
    with RoundProgress(job.rounds or 0) as display:

        def report(progress: Progress) -> None:
            nonlocal has_rate
            if progress.run_config is not None and not progress.run_stats.seen:
                display.begin(progress.run_config, f"Publishing at {progress.publish}")
                EVENTS.info("Recording to %s", folder)
            if progress.round_bytes and not has_rate:
                has_rate = True
                EVENTS.info("%s", _recording_rate(job, folder, progress.round_bytes))
            display.update(progress.run_stats)

        controller = Controller(job, partial(EVENTS.warning, "%s"), report)
        try:
            with on_ending_signals(controller.interrupt), suppress(Interrupted), controller:
                controller.wait_for_the_end()
        except (TestbedError, RadioError) as ending:
            if isinstance(ending, InputError) or not controller.progress.run_stats.seen:
                raise
            EVENTS.error("The run ends with an error: %s", error := str(ending))
    EVENTS.info("The run has ended: %s", controller.run.events.health(controller.progress.run_stats))
    return controller.progress, error


def _run(job: Job, folder: Path) -> Summary:
    progress, error = _run_rounds(job, folder)
    lab, run_stats = job.lab, progress.run_stats
    calibration = truth = plot = None
    # A recorder that was killed has written none.
    if run_stats.used and (error is None or (folder / output.CALIBRATION).is_file()):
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
        + _process_findings(progress)
        + ([] if error is None else [RUN_ENDED(error)]),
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
        error=error,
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
