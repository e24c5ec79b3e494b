"""A trial of beamforming over the air, from captures to figures. It uses nothing that a real array cannot measure.

In one round the users and the array sound each other, and the array's radios do too. In the next the array sends QAM
symbols. The `CASES` are interleaved symbol by symbol, so that all see the same drift.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from testbed.beams.link_metrics import ReceivedStreams, Streams, received
from testbed.core.arrays import Complex, Mask, Real, decibels, median, names_where, power
from testbed.core.calibration import Calibration
from testbed.core.capture import FULL_SCALE, peaks_of
from testbed.core.errors import TestbedError
from testbed.core.finding import Finding, FindingKind, severity_over
from testbed.core.finding_kinds import CLIPPING
from testbed.core.links import Links
from testbed.core.radio_graph import RadioGraph
from testbed.core.round_fault import RoundFault, with_counts
from testbed.core.run_config import Round, RunConfig
from testbed.core.schedule import Payload, Span
from testbed.core.verification import CASES, CASES_OF_MATRIX, Beams, Figures, Verification
from testbed.estimators.assisted.phases import found_phasors
from testbed.estimators.assisted.smooth_matrix import Exchanges, thinned
from testbed.phy.channel_estimator import GAIN
from testbed.phy.ofdm import demodulate, modulate
from testbed.phy.receiver import Receiver
from testbed.tracking.tracking_round import radio_phases
from testbed_drivers.radio import PILOT_RMS

BEAMS_POOR = FindingKind(
    "beams-poor",
    ("warn", "fail"),
    "Calibrate again, and check that no cable was moved since. If the antennas couple strongly, use "
    "scheme: user-assisted.",
)
INCONCLUSIVE = FindingKind(
    "inconclusive", ("warn",), "Keep the users and the room still, lock the oscillators, add users, or raise the gains."
)

TRIES_PER_TRIAL = 3
_LARGEST_PEAK = 0.9
# Most paths come after the strongest, so the FFT begins this far into its prefix.
_INTO_PREFIX = 0.75
_IDLE_SAMPLES = 256
_LEAST_SNR = 1.0
_KEPT_POINTS = 600
# Unless the measured downlink steers this much better than the uplink, the trial cannot judge a calibration.
_TELLING, _TELLING_DB = 1.2, 2.0
# If even the measured downlink gives shallower nulls than this, the trial would miss errors that cost most capacity.
_TELLING_NULL_DB = 12.0


@dataclass(frozen=True)
class TrialResult:
    """`by_case` has what the users received in each case.

    `alone` [user] is the power that one average antenna would give a stream.
    """

    by_case: dict[str, ReceivedStreams]
    alone: Real
    clipped: Mask


class BeamTrial:
    """One trial: it builds the `payload` from a sounding round, and then measures the round that sent it.

    `run_config` has the users as its last radios, and `round_` is a sounding round of it. `steer` is a precoder.

    On a live array, `live` is its calibration for the moment of the sounding. No phase is then measured afresh, and the
    payload is made for `Array.transmit`, which divides by that calibration.
    """

    def __init__(
        self,
        run_config: RunConfig,
        round_: Round,
        calibration: Calibration,
        steer: Callable[[Complex], Complex],
        seed: int,
        live: Calibration | None = None,
    ) -> None:
        schedule, antennas = run_config.schedule, len(calibration.antenna)
        self._numerology = numerology = schedule.numerology
        self._first_user_radio = schedule.antenna_radio[antennas]
        heard = Receiver(schedule, run_config.settings, every_subcarrier=True).receive(round_.captures, round_.peaks, 0)
        links = heard.links
        graph, users = links.graph, len(run_config.antenna) - antennas
        to_users = graph.second >= antennas
        uplink, downlink = links.channel[:, 0, to_users].reshape(2, antennas, users, -1) / GAIN
        snr = heard.snr[:, to_users].reshape(2, antennas, users).sum(axis=1).min(axis=0)
        found = np.isfinite(heard.delay_s[1, to_users]).reshape(antennas, users).any(axis=0)
        if (faint := (snr < _LEAST_SNR) | ~found).any() or heard.outside_window[:, to_users].mean() > 0.5:
            names = ", ".join(names_where(run_config.antenna[antennas:], faint | ~faint.any()))
            raise TestbedError(
                f"The array and its users {names} do not hear each other both ways, or not on time. "
                "Check the users' antennas, gains and PPS."
            )
        self.clipped = heard.clipped

        by_case = _steered_by(calibration, live, links, uplink, downlink, run_config)
        self._cases, used = tuple(by_case), by_case["ideal"].any(axis=(1, 2))

        self._has_symbols = numerology.bins != 0  # Mixers leak at the carrier.
        self._streams = Streams.drawn(int(self._has_symbols.sum()), users, np.random.default_rng(seed))
        weights = np.array([steer(channels) for channels in by_case.values()])
        largest_peak = _LARGEST_PEAK
        if live is not None:
            weights = np.array([_undivided(own, live) for own in weights])
            # The division raises the weakest antenna, and its radio's phase can turn a peak onto the I or Q axis.
            largest_peak *= min(float(np.nanmin(np.abs(live.coefficient))), 1) / 2
        weights = weights[..., self._has_symbols]
        self._symbols = len(by_case) * self._streams.symbols.shape[2]
        grid = np.zeros((self._symbols, numerology.subcarriers), dtype=np.complex128)
        waveforms = np.empty((antennas, numerology.symbol_start(self._symbols)), dtype=np.complex64)
        # The whole array sends as much power as one antenna's pilot.
        amplitude = PILOT_RMS * numerology.fft_size / np.sqrt(users * self._has_symbols.sum())
        for antenna, waveform in enumerate(waveforms):
            sent = np.einsum("cvk,kvs->sck", weights[:, antenna], self._streams.symbols)
            grid[:, self._has_symbols] = amplitude * sent.reshape(self._symbols, -1)
            waveform[:] = modulate(grid, numerology)
        waveforms *= (backoff := min(largest_peak / float(peaks_of(waveforms).max()), 1))
        self._alone = power(downlink[used]).mean(axis=(0, 2)) * (amplitude * backoff / PILOT_RMS) ** 2

        delays_s = heard.delay_s[1, to_users].reshape(antennas, users).T
        self._delay = [round(median(own[np.isfinite(own)]) * numerology.sample_rate_hz) for own in delays_s]
        self._margin = margin = max(map(abs, self._delay)) + numerology.fft_size + _IDLE_SAMPLES
        self.payload = Payload(margin, waveforms)
        # Every radio has to listen in a round, so the array's radios capture briefly before they send.
        self.captures = tuple(
            Span(0, _IDLE_SAMPLES if radio < self._first_user_radio else waveforms.shape[1] + 2 * margin)
            for radio in range(len(run_config.settings))
        )

    def measure(self, samples: Complex) -> TrialResult:
        """Demodulate what the users captured [user, sample], from the start of the frame that held `payload`."""
        numerology = self._numerology
        heard = np.empty((numerology.subcarriers, len(samples), self._symbols), dtype=np.complex128)
        for (user, delay), symbol in product(enumerate(self._delay), range(self._symbols)):
            body = self._margin + delay + numerology.symbol_start(symbol) + numerology.prefix(symbol)
            window = body - round((1 - _INTO_PREFIX) * numerology.prefix_samples)
            heard[:, user, symbol] = demodulate(samples[user], numerology, window, body)
        clipped = self.clipped.copy()
        clipped[-len(samples) :] |= peaks_of(samples) >= FULL_SCALE
        symbols, count = heard[self._has_symbols], len(self._cases)
        by_case = {case: received(symbols[:, :, n::count], self._streams) for n, case in enumerate(self._cases)}
        return TrialResult(by_case, self._alone, clipped)


def _undivided(weights: Complex, calibration: Calibration) -> Complex:
    """M^T weights, with M the calibration's matrix or its coefficients: what a live array turns back into `weights`."""
    if calibration.matrix is None:
        return calibration.apply(weights, force=True)
    return replace(calibration, matrix=calibration.matrix.swapaxes(0, 1)).apply(weights, force=True)


def no_whole_trial(faults: Counter[RoundFault], remedy: str | None = None) -> TestbedError:
    remedy = remedy or "Raise lead_s if late; lower the rate if samples were lost."
    return TestbedError(f"No trial was whole: {with_counts(faults)}. {remedy}")


def _steered_by(
    calibration: Calibration,
    live: Calibration | None,
    links: Links,
    uplink: Complex,
    downlink: Complex,
    run_config: RunConfig,
) -> dict[str, Complex]:
    """For each case, the channels [antenna, user, subcarrier] that the precoder is given.

    Unless the array is live, the radios' phases are measured again as in the calibration's own run.
    """
    frequency_hz, radio = run_config.schedule.numerology.frequency_hz, np.array(run_config.schedule.antenna_radio)
    first, calibration = calibration, live or calibration

    def applied(channels: Complex, own: Calibration = calibration) -> Complex:
        return own.apply(channels, frequency_hz, force=True)

    antennas, users, subcarriers = uplink.shape
    stored = applied(np.ones((antennas, subcarriers), dtype=np.complex128), replace(calibration, matrix=None))
    # Every case has the same antennas.
    used = (stored != 0)[:, None]
    half: Complex = np.ones(1, dtype=np.complex128)
    if live is None and calibration.user:
        some = thinned(subcarriers)
        matrix = calibration.apply(np.eye(antennas)[:, :, None] * np.ones(len(some)), frequency_hz[some], force=True)
        up, down = (np.moveaxis(one[..., some], 2, 0)[:, :, None] for one in (uplink, downlink * used))
        own, level = radio[:antennas], np.ones((radio[antennas - 1] + 1, 1), dtype=np.complex128)
        half = found_phasors(Exchanges(up, down, np.zeros(len(some))), np.moveaxis(matrix, 2, 0), own, level)[
            own, :, None
        ]
    elif live is None:
        everyone = np.vstack([stored, np.zeros((users, subcarriers))])
        phasor = radio_phases(links, everyone, RadioGraph(links.graph, radio), calibration.reference).phasor
        half = np.sqrt(phasor[:antennas, None, None])
    by_case = {
        "uncalibrated": uplink * used,
        "as_stored": applied(uplink, first),
        "diagonal": half**2 * stored[:, None] * uplink,
        "calibrated": half * applied(half * uplink),
        "ideal": downlink * used,
    }
    return {case: by_case[case] for case in (CASES if calibration.matrix is None else CASES_OF_MATRIX)}


def _beams(by_case: Sequence[ReceivedStreams], alone: Real) -> Beams:
    signal, leak = (np.array([getattr(one, name) for one in by_case]) for name in ("signal", "leak"))
    return Beams(
        beamforming_gain_db=decibels(np.mean(signal / alone)),
        null_depth_db=-decibels(np.mean(leak / signal)) if signal.shape[1] > 1 else None,
        evm_percent=100 * float(np.sqrt(np.mean([one.error for one in by_case]))),
        bit_errors=int(sum(one.bit_errors.sum() for one in by_case)),
        bits=sum(one.bits * len(one.bit_errors) for one in by_case),
        spectral_efficiency_bps_hz=float(np.mean([one.efficiency.sum() for one in by_case])),
    )


def judged(
    trials: Sequence[TrialResult], run_config: RunConfig, precoder: str, findings: Sequence[Finding]
) -> Verification:
    """Combine the trials into figures and findings. `findings` are the calibration's own, and are kept."""
    alone, users = np.array([trial.alone for trial in trials]), len(trials[0].alone)
    cases = {case: _beams([trial.by_case[case] for trial in trials], alone) for case in trials[0].by_case}
    plain, calibrated, ideal = (
        cases[case].spectral_efficiency_bps_hz for case in ("uncalibrated", "calibrated", "ideal")
    )
    found, limit = list(findings), run_config.method.limits.efficiency_loss_percent
    if (loss := 100 * (1 - calibrated / ideal)) > limit:
        evidence = (
            f"The calibrated beams carry {calibrated:.1f} bit/s/Hz, {loss:.0f}% less than beams steered by the "
            f"measured downlink; the limit is {limit:g}%."
        )
        found.append(BEAMS_POOR(evidence, severity=severity_over(limit, loss)))
    elif (
        ideal < _TELLING * plain
        and cases["ideal"].beamforming_gain_db < cases["uncalibrated"].beamforming_gain_db + _TELLING_DB
    ):
        evidence = (
            f"Even the measured downlink gives only {ideal:.1f} bit/s/Hz, against {plain:.1f} uncalibrated, so the "
            "trial says little about the calibration."
        )
        found.append(INCONCLUSIVE(evidence))
    elif precoder == "zf" and (null_db := cases["ideal"].null_depth_db) is not None and null_db < _TELLING_NULL_DB:
        evidence = (
            f"Even the measured downlink gives nulls of only {null_db:.1f} dB, which would hide a poor calibration."
        )
        found.append(INCONCLUSIVE(evidence))
    if (clipped := np.any([trial.clipped for trial in trials], axis=0)).any():
        names = names_where(run_config.antenna, clipped)
        found.append(CLIPPING("These receivers reached full scale.", names, remedy="Lower their rx_gain_db."))
    figures = Figures(
        precoder=precoder, users=run_config.antenna[-users:], trials=len(trials), findings=tuple(found), cases=cases
    )
    points = np.array([one.points for one in trials[-1].by_case.values()], dtype=np.complex64)
    return Verification(figures, points[:, :, :: -(-points.shape[2] // _KEPT_POINTS)])
