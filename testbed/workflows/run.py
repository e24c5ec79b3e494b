"""`testbed run`."""

import math
from contextlib import suppress
from pathlib import Path

from testbed.live import controller
from testbed.model.calibration import load_calibration
from testbed.model.errors import InputError
from testbed.model.finding import Finding
from testbed.model.lab import Lab
from testbed.model.npz import write_npz
from testbed.plan.planner import plan
from testbed.store import output
from testbed.store.lab.lab_file import LabFile
from testbed.store.lab.links_file import measured_links
from testbed.studies.truth import true_coefficient
from testbed.views.plot import save_plot
from testbed.views.progress import RoundProgress, tell
from testbed.workflows.network import gateway_of, publish_address
from testbed.workflows.summary import Summary


def run(lab_file: LabFile, rounds: int | None, out: Path | None, publish: str | None, force: bool) -> Summary:
    lab = lab_file.lab.taking_part()
    with lab_file.locating():
        schedule = plan(lab, measured_links(lab_file))
    gateway = gateway_of(lab_file)
    publish = publish_address(lab_file, gateway, publish)
    with output.claimed(out, lab_file.document.path.stem, force) as folder:
        rounds = lab.rounds if rounds is None else rounds
        return _run(controller.Job(lab, lab_file.text, schedule, gateway, folder, rounds, publish))


def _run(job: controller.Job) -> Summary:
    lab, folder = job.lab, job.folder
    with RoundProgress(job.rounds) as display:

        def report(progress: controller.Progress) -> None:
            if progress.session is not None and not progress.tally.seen:
                display.begin(progress.session, f"Publishing at {progress.publish}", f"Recording to {folder}")
            display.update(progress.tally)

        progress = controller.run(job, report, tell)

    tally = progress.tally
    calibration = truth = plot = None
    if tally.used:
        calibration = load_calibration(folder / output.CALIBRATION)
        truth = true_coefficient(lab, calibration) if lab.is_simulated else None
        # On a full disk the result is worth more than its picture.
        with suppress(*[InputError] * (progress.recording_stopped is not None)):
            if truth is not None:
                write_npz(folder / output.TRUTH, {"coefficient": truth, "time_s": calibration.time_s})
            save_plot(calibration, truth, folder / output.PLOT)
            plot = folder / output.PLOT
    return Summary(
        calibration,
        tally.used,
        tally.findings() + _coercion_findings(lab, progress) + _restart_findings(lab, progress) + _mishaps(progress),
        truth,
        folder if progress.session else None,
        plot,
        {
            "rounds_discarded": tally.discarded,
            "rounds_skipped": tally.skipped,
            "frames_skipped": progress.frames_skipped,
            "messages_lost": progress.messages_lost,
            "messages_rejected": progress.messages_rejected,
        },
    )


def _mishaps(progress: controller.Progress) -> list[Finding]:
    messages = {}
    if (stopped := progress.recording_stopped) is not None:
        messages["recording-stopped"] = (
            f"{stopped.reason}, so the recording holds only the first {stopped.round} of {progress.tally.seen} rounds. "
            "They are whole, and the rest were published. Make room, or choose another --out."
        )
    if progress.worker_restarts:
        messages["worker-restarted"] = (
            f"The worker ended and was started again ({progress.worker_restarts}), which began the average and the "
            "tracking afresh. Check the host's memory."
        )
    if progress.messages_rejected:
        messages["messages-rejected"] = (
            f"Bus messages were dropped as malformed, oversized, repeated, out of order or of another version "
            f"({progress.messages_rejected}). Check that every host has the same ota-testbed."
        )
    return [Finding(code, "warn", (), message) for code, message in messages.items()]


def _restart_findings(lab: Lab, progress: controller.Progress) -> list[Finding]:
    pairs = zip(lab.antenna_names, lab.antenna_radio, strict=True)
    antennas = tuple(name for name, radio in pairs if radio in progress.restarted_radios)
    message = "The agent of these antennas left during the run. Their coefficients from before that are void."
    return [Finding("radio-restarted", "warn", antennas, message)] if antennas else []


def _coercion_findings(lab: Lab, progress: controller.Progress) -> list[Finding]:
    if progress.session is None:
        return []
    rate_hz = progress.session.schedule.numerology.sample_rate_hz
    if math.isclose(rate_hz, lab.sample_rate_hz, rel_tol=1e-9):
        return []
    message = (
        f"The radios run at {rate_hz:.9g} S/s, not {lab.sample_rate_hz:.9g}, which moves the subcarriers. "
        "The calibration gives their true frequencies. Ask for a rate that the radios can make."
    )
    return [Finding("rate-coerced", "warn", (), message)]
