"""Turns a user's bursts, captures and soundings into slots, and the slots' captures and faults into results."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.beams.burst_filter import MOST_ADVANCE, filtered, spread_samples
from testbed.core.arrays import Complex, Mask, names_where, power
from testbed.core.calibration import Calibration, has_coefficient
from testbed.core.capture import FULL_SCALE, peaks_of
from testbed.core.finding import Finding, FindingKind
from testbed.core.finding_kinds import CLIPPING, LOW_SNR, TIMING, UNHEARD
from testbed.core.run_config import RunConfig
from testbed.core.user_results import LATE, UNDERFLOW, Burst, RawCapture, UplinkSounding
from testbed.diagnostics.capture_checks import OFFLINE
from testbed.io.recording.user_iq import UserIqWriter
from testbed.phy.uplink import estimate_uplink
from testbed.runtime.controller import Controller
from testbed.runtime.handover import Handover
from testbed.runtime.late_phase import corrected
from testbed.runtime.precorrection import SILENT, Precorrection, finding_for
from testbed.runtime.slot_builder import SlotBuilder
from testbed.runtime.slot_queue import SlotFuture, SlotQueue
from testbed.runtime.slots import AGENT_AWAY, SlotRequest, SlotResult
from testbed.runtime.user_signals import refuse_clipping
from testbed_drivers.radio import Samples

STREAM_FAULT = FindingKind(
    "stream-fault", ("fail",), "Try again. If it recurs, lower the sample rate or the host's load."
)

# A user's channel estimates are of little use for beams under this SNR, as a mean over the antennas.
_LEAST_UPLINK_SNR = 3.0


@dataclass(frozen=True)
class PreparedBurst:
    """A burst that has been checked and filtered, and can be queued any number of times.

    `wanted` [antenna] marks those that the user's signal reaches, and `senders` those that will send it.
    """

    request: SlotRequest
    wanted: Mask
    senders: Mask
    findings: tuple[Finding, ...]
    precorrection: Precorrection | None


class Transceiver:
    """The array's side of the user's slots. `writer` records them, if there is one."""

    def __init__(self, controller: Controller, slot_queue: SlotQueue, writer: UserIqWriter | None) -> None:
        self._controller, self._queue, self.writer = controller, slot_queue, writer
        lab, self._numerology = controller.job.lab, controller.run_config().schedule.numerology
        self._names, self._antennas, self._radio = lab.antenna_names, lab.array_antennas, np.array(lab.antenna_radio)
        self._rate_hz = self._numerology.sample_rate_hz
        self.builder = SlotBuilder(lab, self._numerology)
        self.handover = Handover(controller, self.builder)
        self._of_latency: list[Finding] = []

    def prepare(
        self,
        iq: Samples,
        weights: Complex | None,
        live: Mask,
        precorrection: Precorrection | None,
        findings: Sequence[Finding],
    ) -> PreparedBurst:
        """Weight and filter `iq`. Raises InputError if it would clip. Only antennas in `live` [antenna] send."""
        wanted = (
            iq.any(axis=1)
            if weights is None
            else weights.reshape(len(weights), len(iq), -1)[:, iq.any(axis=1)].any(axis=(1, 2))
        )
        early = spread_samples(self._numerology)
        with np.errstate(over="ignore", invalid="ignore"):  # Such a burst is refused as clipping.
            if precorrection is not None:
                by_subcarrier = None if weights is None else weights.reshape(len(weights), len(iq), -1)
                waveforms = filtered(iq, precorrection.response(by_subcarrier), self._numerology)
            elif weights is not None and weights.ndim == 3:
                waveforms = filtered(iq, weights, self._numerology)
            else:
                waveforms, early = iq if weights is None else (weights @ iq).astype(np.complex64), 0
        if weights is not None and weights.ndim == 3:
            findings = [*findings, *self._of_latency]
        senders = live & waveforms.any(axis=1)
        waveforms[~senders] = 0
        refuse_clipping("iq", waveforms, self._names, will_rotate=precorrection is not None)
        request = self.builder.burst(
            [one if sends else None for one, sends in zip(waveforms, senders, strict=True)], iq.shape[1], early
        )
        if precorrection is not None:
            request = replace(request, correction=precorrection.correction(senders))
        return PreparedBurst(request, np.asarray(wanted), senders, tuple(findings), precorrection)

    def send(self, prepared: PreparedBurst, at_s: float | None) -> SlotFuture[Burst]:
        request = prepared.request
        if request.correction is not None:
            request = replace(request, handover_s=self.handover.of_burst(request.count))
        return self._queue.submit(request, "D", at_s, lambda result: self._burst(prepared, result))

    def _burst(self, prepared: PreparedBurst, result: SlotResult) -> Burst:
        request, senders, phases = prepared.request, prepared.senders, result.phases
        start_s, duration_s = result.start_sample / self._rate_hz, request.count / self._rate_hz
        heard = self._samples(request, result, self.builder.user_radios)
        findings = [*prepared.findings, *self._faults(result, senders), *self._clipping(heard, self._antennas)]
        burst = Burst(time_s=start_s, duration_s=duration_s, heard=heard, findings=(), sent=result.withheld is None)
        waveforms = request.waveforms
        if result.withheld is not None:
            findings.append(finding_for(result.withheld))
        elif prepared.precorrection is not None and request.correction is not None and phases is not None:
            self.handover.note(result)
            mean_deg, end_deg, of_error = prepared.precorrection.expected(phases, senders, start_s, duration_s)
            burst = replace(burst, phase_error_deg=mean_deg, end_phase_error_deg=end_deg, age_s=start_s - phases.time_s)
            findings, senders = findings + of_error, senders.copy()
            senders[list(phases.silent)] = False
            if self.writer is not None:
                waveforms = corrected(
                    request.program, waveforms, phases, request.correction, result.start_sample, self._rate_hz
                )
        if (silent := prepared.wanted & ~senders).any():
            evidence = "These antennas have no coefficient, so they stayed silent, and the beam lacks their part."
            findings.append(SILENT(evidence, names_where(self._names, silent)))
        burst = replace(burst, findings=tuple(findings))
        self._controller.run.note_burst(burst)
        if self.writer is None or not burst.sent or not waveforms:
            return burst
        sent = np.zeros((self._antennas, len(waveforms[0])), dtype=np.complex64)
        sent[prepared.senders] = waveforms
        first_sample = result.start_sample + request.program.bursts[0].start_sample
        stopped = self.writer.add("bursts", sent, first_sample, burst) or self.writer.add(
            "heard", heard, result.start_sample, burst
        )
        return replace(burst, findings=(*burst.findings, *stopped))

    def capture(
        self,
        count: int,
        users_send: Samples | None,
        at_s: float | None,
        findings: Sequence[Finding],
        on_result: Callable[[RawCapture], None],
    ) -> SlotFuture[RawCapture]:
        request = self.builder.capture(
            count, () if users_send is None else [one if one.any() else None for one in users_send]
        )

        def finish(result: SlotResult) -> RawCapture:
            iq = self._samples(request, result, self.builder.array_radios)
            found = (*findings, *self._faults(result), *self._clipping(iq, 0))
            capture = RawCapture(
                time_s=result.start_sample / self._rate_hz, duration_s=count / self._rate_hz, iq=iq, findings=found
            )
            stopped = self.writer.add("captures", iq, result.start_sample, capture) if self.writer else ()
            return replace(capture, findings=(*found, *stopped))

        return self._queue.submit(request, "U", at_s, finish, on_result)

    def pilots(self, run_config: RunConfig) -> SlotResult:
        """Play one round of this schedule in the first uplink slot after a calibration round.

        The result's `start_sample` is that of the schedule's frame.
        """
        request = self.builder.pilots(run_config.schedule)
        result = self._queue.submit(request, "U", None, lambda result: result, after_round=True).result()
        return replace(result, start_sample=result.start_sample - run_config.schedule.on_air.start)

    def sound(self, run_config: RunConfig, calibration: Callable[[], Calibration]) -> UplinkSounding:
        """`run_config` has a schedule from `plan_uplink`."""
        result, schedule, users = self.pilots(run_config), run_config.schedule, self._names[self._antennas :]
        captures = [
            result.captures.get(radio, np.zeros((len(run_config.settings[radio].channels), span.count), np.complex64))
            for radio, span in enumerate(schedule.captures[: len(self.builder.array_radios)])
        ]
        found = estimate_uplink(
            run_config, captures, [radio for radio in self.builder.array_radios if radio in result.captures]
        )
        live = live_antennas(calibration()) & ~np.isin(self._radio[: self._antennas], list(result.faults))
        findings = [
            *self._faults(result),
            *self._clipping(np.concatenate(list(map(peaks_of, captures)))[:, None] + 0j, 0),
        ]
        if found.latency_samples > MOST_ADVANCE * (size := self._numerology.fft_size):
            evidence = (
                f"The radios' latency of {found.latency_samples} samples is more than weights on the subcarriers can "
                f"undo, so a burst with such weights arrives {size} samples late."
            )
            self._of_latency = [TIMING(evidence, severity="warn", remedy="Use a larger FFT, with closer subcarriers.")]
            findings += self._of_latency
        if live.any():
            snr = power(found.h[live]).mean(axis=(0, 2)) / found.noise_var[live].mean(axis=0)
            unheard = ~found.detected[live].any(axis=0) | ~(snr > 1)
            mistimed = ~unheard & (found.mistimed[live].mean(axis=0) > 0.5)
            if unheard.any():
                findings.append(UNHEARD("The array does not hear these users.", names_where(users, unheard), "fail"))
            if mistimed.any():
                findings.append(
                    TIMING("These users' pilots miss the receive window.", names_where(users, mistimed), "fail")
                )
            if (faint := ~unheard & (snr < _LEAST_UPLINK_SNR)).any():
                findings.append(LOW_SNR("These users' channel estimates are mostly noise.", names_where(users, faint)))
        return UplinkSounding(
            time_s=(result.start_sample + found.middle_sample) / self._rate_hz,
            findings=tuple(findings),
            h=found.h * live[:, None, None],
            frequency_hz=self._numerology.frequency_hz,
            noise_var=np.repeat(found.noise_var[:, :, None], self._numerology.subcarriers, axis=2),
        )

    def _samples(self, request: SlotRequest, result: SlotResult, radios: Sequence[int]) -> Samples:
        """The captures of these radios as [channel, sample], with zeros for any that failed."""
        count = request.program.captures[radios[0] if radios else 0].count if radios else request.count
        own = np.array([radio for radio in self._radio.tolist() if radio in radios])
        samples = np.zeros((len(own), count), dtype=np.complex64)
        for radio in set(radios) & set(result.captures):
            samples[own == radio] = result.captures[radio]
        return samples

    def _faults(self, result: SlotResult, senders: Mask | None = None) -> list[Finding]:
        """A finding for each cause. In a burst of these `senders` [antenna], the array's other radios do not count."""
        radios, findings = defaultdict[str, list[int]](list), []
        for radio, cause in sorted(result.faults.items()):
            if (
                senders is None
                or radio in self.builder.user_radios
                or senders[self._radio[: len(senders)] == radio].any()
            ):
                radios[cause].append(radio)
        for cause, own in radios.items():
            names = names_where(self._names, np.isin(self._radio, own))
            if cause == AGENT_AWAY:
                is_needed = senders is not None or own[-1] in self.builder.user_radios
                findings.append(
                    OFFLINE("The agent of these antennas is not connected.", names, "fail" if is_needed else "warn")
                )
            else:
                kind = {"late": LATE, "underflow": UNDERFLOW}.get(cause, STREAM_FAULT)
                findings.append(kind(f"The radio of these antennas reports: {cause}.", names))
        return findings

    def _clipping(self, samples: Complex, first_antenna: int) -> list[Finding]:
        if not samples.size or not (clipped := peaks_of(samples) >= FULL_SCALE).any():
            return []
        names = names_where(self._names[first_antenna:], clipped)
        return [
            CLIPPING("These receivers reached full scale.", names, remedy="Send less power, or lower their rx_gain_db.")
        ]


def live_antennas(calibration: Calibration) -> Mask:
    """[antenna], those that have a coefficient. A failed calibration cannot tell which are dead, and so gives all."""
    return has_coefficient(calibration) | (calibration.status == "fail")
