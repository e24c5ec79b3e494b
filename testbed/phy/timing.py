"""Timing acquisition: finds where the pilots are in a capture.

A pilot on combs and cyclic shifts repeats within a symbol, so an FFT gives its delay only modulo a span
(`Comb.span_samples`). An error of one span gives each antenna the channel of the next cyclic shift. The edges of the
burst resolve this ambiguity. If one of them is missing, `delay_alias` may have to.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from testbed.core.arrays import Complex, Mask, Real, power
from testbed.core.capture import Capture
from testbed.core.schedule import Schedule, Turn
from testbed.phy.pilots import cars_burst

# The log-likelihood ratio needed to place one radio's pilots a span away from the others'.
_STRAY_NATS = 12.0
# A switch or an amplifier may cut up to this fraction from one end of a burst.
_MOST_CUT = 0.25
# The log-likelihood ratio needed to take a burst as cut, and how far an edge may be misplaced by filters and echoes.
_CUT_NATS, _EDGE_SAMPLES = 20.0, 8
# Each listener's search for the latency costs an FFT for each pilot, and this many of one turn are plenty.
_MOST_MATCHED_PILOTS = 8


def padded_slice(samples: NDArray[Any], first: int, count: int) -> NDArray[Any]:
    """Return `count` samples of [..., sample] from `first` on, with zeros beyond either end of the array."""
    inside = samples[..., max(first, 0) : max(first + count, 0)]
    before = min(max(-first, 0), count)
    return np.pad(inside, [(0, 0)] * (samples.ndim - 1) + [(before, count - before - inside.shape[-1])])


def noise_peak(looks: int) -> float:
    """Return the peak-to-mean ratio that noise may reach in a sum of `looks` independent power profiles."""
    return 1 + 10 / looks + 4 / np.sqrt(looks)


def find_latency(schedule: Schedule, turns: Sequence[Turn], captures: Sequence[Capture]) -> int:
    """Return the delay common to the whole array, in samples, to well within a symbol; 0 if no pilot is detected.

    It is the peak of the pilots' matched filters, added in power over the pilots and listeners. The search covers every
    delay at which part of a burst is captured, so that a latency too large to use can be reported.
    """
    reach = turns[0].burst.stop - min(capture.start for capture in schedule.captures)
    lags = np.arange(-reach, reach + 1)
    profile, looks = np.zeros(len(lags)), 0
    for turn in turns:
        size = fft.next_fast_len(turn.burst.count + 2 * reach)
        pilots = list(dict.fromkeys((port.comb, port.shift) for port in turn.ports))
        pilots = pilots[:: -(-len(pilots) // _MOST_MATCHED_PILOTS)]
        bursts = [cars_burst(schedule.numerology, turn, *pilot) for pilot in pilots]
        matched = fft.fft(np.array(bursts, dtype=np.complex64), size).conj()
        looks += len(pilots) * len(turn.listeners)
        for radio, channels in schedule.listening_channels(turn).items():
            first = turn.burst.start - reach - schedule.captures[radio].start
            near = captures[radio][channels, max(first, 0) : max(first + size, 0)]
            for heard in fft.fft(padded_slice(near, min(first, 0), size)):
                profile += power(fft.ifft(heard * matched)[:, : len(lags)]).sum(axis=0)
    # Without this threshold, a noise peak would be reported as a latency too large to use.
    return int(lags[profile.argmax()]) if profile.max() > 2 * noise_peak(looks) * np.median(profile) else 0


def resolve_spans(
    heard: Complex,
    open_samples: Mask,
    periodic: Sequence[Complex],
    starts: Sequence[float],
    span_samples: float,
    burst_samples: int,
) -> list[list[float]]:
    """Resolve the delay ambiguity: return the multiple of the span to add to each comb's start to fit the edges.

    Each comb gets a list. It has several multiples if the burst lacks an edge and they fit about as well. The latest is
    then first, as bursts lose their end more often than their start.

    Args:
        heard: [antenna, sample], the capture around the burst.
        open_samples: [sample], false outside the capture and while these antennas send.
        periodic: For each comb, its received signal [antenna, sample], extended periodically beyond the burst.
        starts: For each comb, the index in `heard` at which it starts, modulo the span.
    """
    last_start = heard.shape[1] - burst_samples
    heard, *periodic = (np.ascontiguousarray(one, np.complex64) for one in (heard, *periodic))

    def level(samples: Complex) -> Real:
        """Return [sample], the power summed over the antennas and over four samples."""
        parts = samples.view(samples.real.dtype)
        squares = np.einsum("as,as->s", parts, parts)
        padded = np.zeros(len(squares) // 2 + 3)
        padded[2:-1] = squares[::2] + squares[1::2]
        pairs = padded[1:] + padded[:-1]
        return pairs[2:] + pairs[:-2]

    def running(rest: Complex, signal: Complex) -> Real:
        """Return the running sum [sample + 1] of the log-likelihood ratio that `signal` is on.

        The noise level is estimated sample by sample, so that a strong neighbour's edge counts for little.
        """
        floor = 1e-9 * float(np.vdot(signal, signal).real) / signal.size + np.finfo(float).tiny
        ratio = (level(rest) + floor) / (level(rest - signal) + floor)
        return np.append(0, np.cumsum(len(heard) * np.log(ratio) * open_samples))

    def evidence(rest: Complex, signal: Complex) -> Real:
        """Return the log-likelihood ratio [start] that `signal` is on for one burst's length from each start."""
        total = running(rest, signal)
        return total[burst_samples:] - total[: last_start + 1]

    def add(comb: int, sign: int) -> None:
        """Add a comb's signal to `rest`, or subtract it, for as long as it is taken to be on."""
        (np.add if sign > 0 else np.subtract)(rest[:, on[comb]], periodic[comb][:, on[comb]], out=rest[:, on[comb]])

    def burst_from(start: float) -> slice:
        return slice(max(round(start), 0), max(round(start) + burst_samples, 0))

    common = int(evidence(heard, sum(periodic[1:], periodic[0])).argmax())
    nearest = [start + round((common - start) / span_samples) * span_samples for start in starts]
    placed, on, rest = list(nearest), list(map(burst_from, nearest)), heard.copy()
    for comb in range(len(periodic)):
        add(comb, -1)
    for _ in range(2):
        for comb, signal in enumerate(periodic):
            add(comb, 1)
            options = np.arange(nearest[comb] % span_samples, last_start, span_samples)
            nats = evidence(rest, signal)[np.round(options).astype(int)]
            nats -= _STRAY_NATS * (np.abs(options - nearest[comb]) > span_samples / 2)
            placed[comb] = float(options[nats.argmax()])
            on[comb] = burst_from(placed[comb])
            add(comb, -1)
    # A comb that is taken to be on for too long hides the edges of the others. So each is trimmed to where it is heard.
    totals = {}
    for comb in 2 * list(range(len(periodic))):
        add(comb, 1)
        totals[comb] = total = running(rest, periodic[comb])
        stop = int((total - np.minimum.accumulate(total)).argmax())
        on[comb] = slice(int(total[: stop + 1].argmin()), stop)
        add(comb, -1)
    return [
        [one - start for one in _starts_if_cut(totals[comb], placed[comb], span_samples, burst_samples)]
        for comb, start in enumerate(starts)
    ]


def _starts_if_cut(total: Real, start: float, span_samples: float, burst_samples: int) -> list[float]:
    """Return the starts that fit a burst with one end cut off, latest first; only `start` if the burst is whole.

    `total` is the running sum of the log-likelihood ratio that the burst is on.
    """
    most = int(_MOST_CUT * burst_samples)
    reach = int(most // span_samples) + 1
    nats = {}
    for option in start + span_samples * np.arange(-reach, reach + 1):
        if 0 <= (first := round(option)) < len(total) - burst_samples:
            on = total[first : first + burst_samples + 1]
            nats[float(option)] = max(on[-most - 1 :].max() - on[0], on[-1] - on[: most + 1].min())
    if start not in nats:
        return [start]
    whole, best = total[round(start) + burst_samples] - total[round(start)], max(nats.values())
    # Noise moves an edge by some nats, and filters by some samples.
    tolerance = _CUT_NATS + _EDGE_SAMPLES * max(best, 0) / burst_samples
    if best - whole < tolerance:
        return [start]
    return sorted((option for option in nats if nats[option] > best - tolerance), reverse=True)
