"""An `Array` from opening to closing: its controller, and which uplink and calibration each burst goes with."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from testbed.bus.messages import phases_of
from testbed.config.lab_file import LabFile
from testbed.config.links_file import measured_links
from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration, tracking_of
from testbed.core.errors import InputError, LabError, TestbedError
from testbed.core.files import PathLike
from testbed.core.finding import Finding
from testbed.core.finding_kinds import DRIFT_UNKNOWN
from testbed.core.schedule import Schedule
from testbed.core.soundings import one_number
from testbed.core.user_results import Burst, RawCapture, UplinkSounding
from testbed.core.validity import offset_unresolved
from testbed.io import output
from testbed.io.recording.user_iq import UserIqWriter
from testbed.plan.planner import plan, plan_uplink
from testbed.runtime.agent_manager import AgentManager, Refusal
from testbed.runtime.calibration_run import Job
from testbed.runtime.controller import Controller
from testbed.runtime.late_phase import why_withheld
from testbed.runtime.network import gateway_of, publish_address
from testbed.runtime.precorrection import Precorrection, finding_for
from testbed.runtime.settling import Settling
from testbed.runtime.slot_queue import SlotFuture, SlotQueue
from testbed.runtime.supervisor import Interrupted
from testbed.runtime.transceiver import PreparedBurst, Transceiver, live_antennas
from testbed.runtime.user_signals import (
    Gains,
    SignalChecks,
    carrier_within_limits,
    gains_within_limits,
    refuse_clipping,
)
from testbed_drivers.radio import Samples

# A calibration is stale once it is older than `lead_s` plus the longer of these.
_STALE_S, _STALE_PERIODS = 0.5, 3
# `repeat` filters its signal again this often, to follow the chains' slow drift.
_REFILTER_S = 1.0


def _job(lab_file: LabFile, out: PathLike | None, stack: ExitStack) -> Job:
    lab = lab_file.lab
    with lab_file.locating():
        schedule = plan(lab, measured_links(lab_file))
        if schedule.cycle_rounds > 1:
            raise LabError(("scheme",), "A live array needs every radio's phase in each round. Use grouped or star.")
    gateway, folder = gateway_of(lab_file), None
    publish = publish_address(lab_file, gateway, None)
    if out is not None:
        if not isinstance(out, str | os.PathLike):
            raise InputError(f"out is {out!r}. Give the path of a folder.")
        try:
            if (folder := Path(out).absolute()).exists() and (not folder.is_dir() or any(folder.iterdir())):
                raise InputError(f"{out} is not an empty folder. Give out a new one.")
            stack.enter_context(output.claimed(folder, "", force=False))
        except OSError as error:
            raise InputError(f"Cannot record to {out}: {error.strerror}. Give out another folder.") from error
    return Job(lab.with_users(), schedule, gateway, 0, folder, lab_file.text, publish, has_users_slots=True)


class ArraySession:
    def __init__(self, lab_file: LabFile, out: PathLike | None, say: Callable[[str], None]) -> None:
        self.lab_file = lab_file
        with ExitStack() as stack:
            job = _job(self.lab_file, out, stack)
            self.controller = controller = Controller(job, say)
            # In the order of closing: the radios, then the results still to be given, then their files.
            stack.callback(self._close_writer)
            results = stack.enter_context(ExitStack())
            self._writer: UserIqWriter | None = None
            stack.enter_context(controller)
            self.slot_queue = SlotQueue(controller)
            results.callback(self.slot_queue.close)
            self.numerology, names = controller.run_config().schedule.numerology, job.lab.antenna_names
            self.antenna, self.user = names[: job.lab.array_antennas], names[job.lab.array_antennas :]
            self._checks = SignalChecks(self.numerology, len(self.antenna), len(names))
            self._max_age_s = job.lab.lead_s + max(_STALE_S, _STALE_PERIODS * job.lab.period_s)
            self._uplink_s: float | None = None
            self._valid_since_s = 0.0
            self._settling = Settling(controller)
            self._settling.begin()
            self.transceiver = Transceiver(controller, self.slot_queue, self._new_writer())
            self._settling.resolve()
            self._last = self._settling.newest()
            self._stack = stack.pop_all()

    def close(self) -> None:
        """Raises whatever stopped the controller."""
        with self._stack, suppress(TestbedError):
            self.calibration()

    def abandon(self) -> None:
        """Close without raising. The garbage collector may call this on one of the threads that it has to end."""
        if threading.current_thread().name.startswith("testbed-"):
            threading.Thread(target=self.abandon).start()
            return
        with suppress(TestbedError):
            self.close()

    def _new_writer(self) -> UserIqWriter | None:
        self._close_writer()
        if (folder := self.controller.progress.folder) is not None:
            self._writer = UserIqWriter(folder, self.controller.run_config(), self.user)
        return self._writer

    def _close_writer(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def calibration(self) -> Calibration:
        with suppress(Interrupted):
            self._last = self._settling.newest()
        if self._last is None:
            raise TestbedError(
                "There is no calibration at the present settings yet. Call array.sleep(1), and try again."
            )
        return self._last

    def _now_s(self) -> float:
        return self.controller.now() / self.numerology.sample_rate_hz

    def need_users(self) -> None:
        if not self.user:
            raise InputError("This lab has no users. List radios under users in the lab file, as under radios.")

    def note_uplink(self, time_s: float) -> None:
        self._uplink_s = time_s
        self.controller.run.history.keep(time_s)

    def settle(self) -> None:
        """Call it before an uplink is measured, since resolving a frequency offset later would void that uplink."""
        self._settling.resolve()

    @cached_property
    def _uplink_schedule(self) -> Schedule:
        self.need_users()
        with self.lab_file.locating():
            return plan_uplink(self.lab_file.lab)

    def sound_users(self) -> UplinkSounding:
        run_config = self.controller.run_config(self._uplink_schedule)
        self.settle()
        sounding = self.transceiver.sound(run_config, self.calibration)
        self.note_uplink(sounding.time_s)
        return sounding

    def receive(self, count: int, users_send: ArrayLike | None, at_s: float | None) -> SlotFuture[RawCapture]:
        count, sent, findings = self._checks.count("count", count), None, []
        if users_send is not None:
            self.need_users()
            sent = self._checks.samples("users_send", users_send, "user", len(self.user))
            refuse_clipping("users_send", sent, self.user)
            findings = self._checks.in_band("users_send", sent)
        if at_s is None:
            self.settle()

        def taken(capture: RawCapture) -> None:
            self.note_uplink(capture.time_s + capture.duration_s / 2)

        return self.transceiver.capture(count, sent, at_s, findings, taken)

    def checked_signal(self, iq: ArrayLike, weights: ArrayLike | None) -> tuple[Samples, Complex | None]:
        if weights is None:
            return self._checks.samples("iq", iq, "antenna", len(self.antenna)), None
        samples = self._checks.samples("iq", iq, "stream")
        return samples, self._checks.weights(weights, len(samples))

    def prepare(
        self, iq: Samples, weights: Complex | None, uplink_s: float | None, calibrate: bool, may_wait: bool = True
    ) -> PreparedBurst:
        """Check and filter a burst. Raises TestbedError if the calibration or the uplink no longer holds."""
        findings: list[Finding] = self._checks.in_band("iq", iq)
        if not calibrate:
            return self.transceiver.prepare(iq, weights, live_antennas(self.calibration()), None, findings)
        uplink_s = self._uplink_time(uplink_s)
        calibration = self.calibration_for(uplink_s) if may_wait else self.calibration()
        history = self.controller.run.history
        precorrection = Precorrection(calibration, history, uplink_s or calibration.time_s or 0.0, self._max_age_s)
        findings += calibration.findings
        if not self._settling.is_resolved(calibration):
            evidence = "No rounds close enough together were whole, so a frequency offset between radios may be missed."
            findings.append(DRIFT_UNKNOWN(evidence, remedy="Lighten the host's load, or raise lead_s."))
        elif (tracking := tracking_of(calibration)) is not None:
            remedy = "Lock the radios to one reference, or shorten the frame or the rounds."
            findings += offset_unresolved(tracking.may_be_aliased(), self.antenna, remedy)
        prepared = self.transceiver.prepare(iq, weights, precorrection.live, precorrection, findings)
        if (correction := prepared.request.correction) is not None:
            # Whether the phase can be predicted well enough depends on the round that the burst will really use.
            reason = why_withheld(
                phases_of(calibration), correction, self._now_s() if may_wait else calibration.time_s or 0
            )
            if reason is not None and (reason != "uncertain" or correction.most_var <= 0):
                raise TestbedError(finding_for(reason).message)
        return prepared

    def _uplink_time(self, given_s: float | None) -> float | None:
        if (uplink_s := self._uplink_s if given_s is None else one_number("uplink_time_s", given_s)) is None:
            return None
        if not 0 <= uplink_s <= (now_s := self._now_s()):
            raise InputError(
                f"uplink_time_s is {uplink_s:.6f}, and the radios' clock has run from 0 to {now_s:.6f} s. Give the "
                "time_s of a sounding or a capture of this array."
            )
        if uplink_s < self._valid_since_s:
            raise TestbedError(
                "Nothing was sent. The uplink is from before the gains or the carrier were changed, and so is stale. "
                "Sound the users again, or give uplink_time_s=array.time_s if the weights do not come from an uplink."
            )
        return uplink_s

    def calibration_for(self, uplink_s: float | None) -> Calibration:
        """The newest calibration. It waits a moment if a long burst has kept rounds away, or the uplink is newer."""
        lab, rate_hz, now_s = self.controller.job.lab, self.numerology.sample_rate_hz, self._now_s()
        wanted_s = now_s - self._max_age_s / 2
        if uplink_s is not None and lab.period_s <= lab.lead_s:
            wanted_s = max(wanted_s, uplink_s - self.controller.scheduler.timeline.shortest_interval / rate_hz / 2)
        self._settling.wait_for(lambda one: (one.time_s or 0) >= wanted_s, round((now_s + self._max_age_s) * rate_hz))
        return self.calibration()

    def repeat(
        self, iq: Samples, weights: Complex | None, duration_s: float, uplink_s: float | None, calibrate: bool
    ) -> Iterator[Burst]:
        guards, scheduler = self.transceiver.builder.burst_extent(0), self.controller.scheduler
        capacity = min(self.controller.ask(lambda: scheduler.timeline.capacity("D", guards)), self._checks.most_samples)
        iq = np.tile(iq, max(capacity // iq.shape[1], 1))
        # Fixed now, since the user may sound again inside the loop. A bad signal is refused now, too.
        uplink_s = self._uplink_time(uplink_s) or self._now_s() if calibrate else None
        self.controller.run.history.keep(uplink_s or 0.0)
        return self._repeated(
            self.prepare(iq, weights, uplink_s, calibrate),
            duration_s,
            lambda: self.prepare(iq, weights, uplink_s, calibrate),
        )

    def _repeated(
        self, prepared: PreparedBurst, duration_s: float, prepare: Callable[[], PreparedBurst]
    ) -> Iterator[Burst]:
        rate_hz, lab = self.numerology.sample_rate_hz, self.controller.job.lab
        # When a burst has been heard, those of the next `lead_s` must be queued already, with time to spare.
        ahead_s = 2 * lab.lead_s + lab.simulation.host_latency_s
        queued, prepared_s, last_s, end_s = deque[SlotFuture[Burst]](), self._now_s(), 0.0, np.inf
        try:
            while queued or last_s < end_s:
                while last_s < end_s and (not queued or last_s < queued[0].slot.busy.stop / rate_hz + ahead_s):
                    if self._now_s() > prepared_s + _REFILTER_S:
                        prepared, prepared_s = prepare(), self._now_s()
                    future = self.transceiver.send(prepared, None)
                    last_s = future.slot.start_sample / rate_hz
                    end_s = min(end_s, last_s + duration_s)
                    if last_s < end_s or not future.cancel():
                        queued.append(future)
                if queued:
                    yield queued.popleft().result()
        finally:
            for future in reversed(queued):
                future.cancel()

    def set_gains(self, tx_gain_db: Gains, rx_gain_db: Gains) -> None:
        agent_manager, lab = self.controller.agent_manager, self.controller.job.lab
        facts = [agent_manager.facts[radio] for radio in range(len(lab.radios))]
        asked = agent_manager.lab.requests(0)
        tx_db = gains_within_limits(lab, facts, "tx_gain_db", [one.tx_gain_db for one in asked], tx_gain_db)
        rx_db = gains_within_limits(lab, facts, "rx_gain_db", [one.rx_gain_db for one in asked], rx_gain_db)
        if tx_gain_db is not None or rx_gain_db is not None:
            self._adjust(lambda agents: agents.set_gains(list(zip(tx_db, rx_db, strict=True))))

    def tune(self, carrier_hz: float) -> None:
        carrier_hz = carrier_within_limits(self.controller.job.lab, carrier_hz)
        self._adjust(lambda agents: agents.tune(carrier_hz))

    def _adjust(self, change: Callable[[AgentManager], None]) -> None:
        """Even a change that a radio refuses may have moved its phase, so the array is calibrated afresh then too."""
        self.slot_queue.wait_for_all()
        self._valid_since_s, refusal = self._now_s(), None
        try:
            self.controller.adjust(change)
        except Refusal as error:
            refusal = error
        self.transceiver.writer = self._new_writer()
        self._settling.begin()
        if refusal is not None:
            raise InputError(str(refusal))
