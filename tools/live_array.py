"""Measures the beams of `testbed.Array` on simulated radios: spectral efficiency, nulls, and the stated phase error.

Usage: python tools/live_array.py [efficiency] [offsets] [errors] [--seed FIRST]

The OFDM and all the arithmetic of the scores are this file's own. The tests import them.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

import testbed
from testbed.config.edits import lab_with_keys
from testbed.core.arrays import Complex, Real
from testbed.simulation.truth import world_of
from testbed_drivers.sim.air import Air

RATE_HZ, FFT_SIZE = 7.68e6, 256
# The RMS amplitude of each stream. At the template's SNR, ideal ZF from 16 antennas then gives about 37 bit/s/Hz.
LEVEL = 0.08


def radios(count: int, antennas: int, prefix: str = "ru") -> list[dict[str, Any]]:
    return [{"name": f"{prefix}{n + 1}", "driver": "sim", "antennas": antennas} for n in range(count)]


def lab_keys(**keys: Any) -> dict[str, Any]:
    """The keys that change the `sim` template: 192 subcarriers, a round every 2.5 ms, and a short lead."""
    narrow = {"sample_rate_hz": RATE_HZ, "ofdm": {"resource_blocks": 16}}
    return narrow | {"period_s": 2.5e-3, "handover_s": 2.5e-3, "lead_s": 4e-3} | keys


class Truth:
    """The simulator's own channels, for the array that has this seed and these keys."""

    def __init__(self, seed: int, keys: dict[str, Any]) -> None:
        lab = lab_with_keys(None, seed, keys).lab
        self.world = world_of(lab.with_users())
        self.array, self.users = np.split(np.arange(len(self.world.radio)), [lab.array_antennas])

    def chains(self, frequency_hz: Real, time_s: float) -> tuple[Complex, Complex]:
        """t and r as [antenna, frequency], with the oscillators."""
        transmit, receive = self.world.chain_responses(frequency_hz)
        phase_rad = [self.world.phase_rad(radio, np.array([time_s])) for radio in range(len(self.world.oscillators))]
        phasor = np.exp(1j * np.array(phase_rad))[self.world.radio]
        return transmit * phasor, receive / phasor

    def _channels(self, receivers: Any, senders: Any, frequency_hz: Real, time_s: float) -> Complex:
        transmit, receive = self.chains(frequency_hz, time_s)
        paths = self.world.propagation.path_responses(frequency_hz)
        air = self.world.links(receivers, senders, frequency_hz, paths, time_s)
        return receive[receivers, None] * air * transmit[senders]

    def uplink(self, frequency_hz: Real, time_s: float) -> Complex:
        """[antenna, user, frequency], as is `downlink`."""
        return self._channels(self.array, self.users, frequency_hz, time_s)

    def downlink(self, frequency_hz: Real, time_s: float) -> Complex:
        return self._channels(self.users, self.array, frequency_hz, time_s).swapaxes(0, 1)


def zero_forcing(h: Complex) -> Complex:
    """[antenna, stream, subcarrier], with a power of 1 for each stream on each subcarrier."""
    weights = np.linalg.pinv(h.transpose(2, 1, 0)).transpose(1, 2, 0) * (np.abs(h).sum(axis=(1, 2), keepdims=True) > 0)
    return weights / np.linalg.norm(weights, axis=0)


@dataclass(frozen=True)
class Ofdm:
    """Random QPSK on the middle `used` subcarriers."""

    size: int = FFT_SIZE
    used: int = 180
    prefix: int = 32
    symbols: int = 12

    @property
    def bins(self) -> Any:
        return np.arange(self.used) - self.used // 2

    def data(self, streams: int) -> Complex:
        """[stream, symbol, subcarrier]."""
        return np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=(streams, self.symbols, self.used)))

    def samples(self, streams: int) -> Complex:
        grid = np.zeros((streams, self.symbols, self.size), dtype=complex)
        grid[..., self.bins] = self.data(streams)
        symbols = np.fft.ifft(grid) * self.size * LEVEL / np.sqrt(self.used)
        return np.concatenate([symbols[..., self.size - self.prefix :], symbols], axis=-1).reshape(streams, -1)

    def demodulated(self, samples: Complex) -> Complex:
        """[row, symbol, subcarrier], with each FFT window beginning half way through its prefix."""
        symbols = samples[:, : self.symbols * (self.size + self.prefix)].reshape(len(samples), self.symbols, -1)
        return np.fft.fft(symbols[..., self.prefix // 2 :][..., : self.size])[..., self.bins]

    def efficiency(self, heard: Complex) -> float:
        """The sum over the users of log2(1 + SINR), as a mean over the subcarriers. Each fits one gain to each."""
        equalised = self.demodulated(heard) / self.data(len(heard))
        sinr = np.abs(equalised.mean(axis=1)) ** 2 / equalised.var(axis=1, ddof=1)
        return float(np.log2(1 + sinr).mean(axis=1).sum())


def null_db(heard: Complex, count: int) -> float:
    """The power at user 0 over the mean at the others, away from the ends of `count` samples.

    It includes the noise, but not the mixers' DC offset.
    """
    power = heard[:, FFT_SIZE : count - FFT_SIZE].var(axis=1)
    return float(10 * np.log10(power[0] / power[1:].mean()))


def tone(frequency_hz: float, count: int = 2048) -> Complex:
    return LEVEL * np.exp(2j * np.pi * frequency_hz / RATE_HZ * np.arange(count))[None]


def sleep_until(array: testbed.Array, time_s: float) -> None:
    array.sleep(max(time_s - array.time_s, 0))


def efficiencies(seed: int, trials: int, learn_s: float = 0.0, **changes: Any) -> dict[str, float]:
    """The mean spectral efficiency of ZF in bit/s/Hz, for each way to use an uplink that is 100 ms old.

    The array's own bursts go first. The others are corrected here, and follow it in consecutive periods.
    """
    keys, ofdm, found = lab_keys(**changes), Ofdm(), defaultdict(list)
    truth = Truth(seed, keys)
    with testbed.Array(seed=seed, **keys) as array:
        iq = ofdm.samples(len(array.user))
        array.sleep(learn_s)
        for _ in range(trials):
            uplink = array.sound_users()
            sleep_until(array, uplink.time_s + 2.5e-3)
            early = array.calibration
            sleep_until(array, uplink.time_s + 0.1 - keys["lead_s"])
            # The array divides by f, so the weights are scaled for every way to send the same power.
            weights, size = zero_forcing(uplink.h), np.abs(early.coefficient)[:, None]
            bursts = {
                "Array.transmit": array.transmit(iq, weights / np.linalg.norm(weights / size, axis=0)),
                "Array.transmit, ZF with |f|": array.transmit(iq, size * zero_forcing(size * uplink.h)),
            }
            for name in ("true downlink", "at(now)", "calibration held", "phase fixed 100 ms ahead"):
                at_s = max(one.time_s for one in bursts.values()) + 3 * keys["period_s"]
                middle_s = at_s + iq.shape[1] / RATE_HZ / 2
                if name == "true downlink":
                    downlink = truth.downlink(array.frequency_hz, middle_s)
                elif name == "at(now)":
                    downlink = array.calibration.apply(uplink.h, time_s=middle_s, force=True)
                elif name == "calibration held":
                    downlink = early.apply(uplink.h)
                else:
                    downlink = early.apply(uplink.h, time_s=middle_s, uplink_time_s=uplink.time_s, force=True)
                bursts[name] = array.transmit(iq, zero_forcing(downlink), at_s=at_s, calibrate=False)
            for name, burst in bursts.items():
                found[name].append(ofdm.efficiency(burst.heard))
    return {name: float(np.mean(values)) for name, values in found.items()}


def with_offsets(seed: int, age_s: float = 1.0, **changes: Any) -> dict[str, float]:
    """Radios up to 20 Hz apart with no other drift: nulls from a fresh and an old uplink, and a tone's power.

    The tone's power is a share of that with all antennas in phase (`coherent`), and of the most that any weights give
    for the same power sent (`of_best`). The array divides by f = t / r, so the best weights are conj(uplink) |f|^2.
    """
    keys = lab_keys(**{"simulation": {"drift_deg": 0, "frequency_offset_hz": 10, "snr_db": 35}} | changes)
    truth, iq, subcarrier = Truth(seed, keys), 2 * Ofdm().samples(1), 120
    with testbed.Array(seed=seed, **keys) as array:
        array.sleep(0.1)
        uplink = array.sound_users()
        weights, carrier = zero_forcing(uplink.h)[:, :1], tone(array.frequency_hz[subcarrier])
        fresh = array.transmit(iq, weights)
        sleep_until(array, uplink.time_s + age_s)
        old = array.transmit(iq, weights)
        found = {"fresh_db": null_db(fresh.heard, iq.shape[1]), "old_db": null_db(old.heard, iq.shape[1])}
        conjugate = uplink.h[:, :1, subcarrier].conj() / np.abs(uplink.h).max()
        gain = np.abs(array.calibration.coefficient[:, [subcarrier]]) ** 2
        for name, weights in (("conjugate", conjugate), ("matched", conjugate * gain)):
            with on_air() as sent:
                burst = array.transmit(carrier, weights)
            h = truth.downlink(array.frequency_hz[[subcarrier]], burst.time_s + burst.duration_s / 2)[:, 0, 0]
            x = sent.during(burst, len(h))[:, carrier.shape[1] // 2]
            found[f"{name}_coherent"] = float((abs(h @ x) / (abs(h) @ abs(x))) ** 2)
            found[f"{name}_of_best"] = float((abs(h @ x) / np.linalg.norm(h) / np.linalg.norm(x)) ** 2)
    return found


class Sent(list[tuple[int, int, Complex]]):
    """The antenna, first sample and samples of everything that the simulated radios were given to send."""

    def during(self, burst: Any, antennas: int) -> Complex:
        """[antenna, sample], over the burst's own time."""
        first, count = round(burst.time_s * RATE_HZ), round(burst.duration_s * RATE_HZ)
        result = np.zeros((antennas, count), dtype=complex)
        for antenna, start, samples in self:
            if antenna < antennas and start <= first < start + len(samples):
                result[antenna] = samples[first - start :][:count]
        return result


@contextmanager
def on_air() -> Iterator[Sent]:
    sent, transmit = Sent(), Air.transmit

    def noting(air: Air, antenna: int, start_sample: int, samples: Any) -> None:
        sent.append((antenna, start_sample, samples.copy()))
        transmit(air, antenna, start_sample, samples)

    with mock.patch.object(Air, "transmit", noting):
        yield sent


def probe(array: testbed.Array, truth: Truth, uplink_s: float, duration_s: float = 2e-4) -> tuple[Any, float]:
    """Send the same signal from every antenna. Returns the burst, and its real mean phase error in degrees.

    An antenna that is given w and sends x looks reciprocal if x t(now) / (w r(uplink)) equals the reference's.
    """
    antennas, blocks = len(array.antenna), round(duration_s * RATE_HZ / FFT_SIZE)
    ofdm = Ofdm(used=len(array.frequency_hz), prefix=0, symbols=1)
    with on_air() as sent:
        burst = array.transmit(np.tile(ofdm.samples(1), blocks), np.ones((antennas, 1)), uplink_time_s=uplink_s)
    x, errors = sent.during(burst, antennas).reshape(antennas, blocks, FFT_SIZE), []
    receive = truth.chains(array.frequency_hz, uplink_s)[1][:antennas]
    if len(senders := np.flatnonzero(x.any(axis=(1, 2)))) < 2:
        return burst, np.nan
    for block in np.unique(np.linspace(1, blocks - 2, 8).round().astype(int)):
        transmit = truth.chains(array.frequency_hz, burst.time_s + (block + 0.5) * FFT_SIZE / RATE_HZ)[0][:antennas]
        seen = (np.fft.fft(x[:, block])[:, ofdm.bins] * transmit / receive)[senders]
        errors.append(np.abs(np.angle(seen[1:] / seen[0], deg=True)).mean())
    return burst, float(np.mean(errors))


def phase_errors(
    seed: int, bursts: int, age_s: float = 0.0, duration_s: float = 2e-4, **changes: Any
) -> list[tuple[float, float]]:
    """The real and the stated error of each burst that was sent. Each uses the newest uplink at least `age_s` old."""
    keys, errors, uplinks_s = lab_keys(**changes), [], list[float]()
    truth = Truth(seed, keys)
    with testbed.Array(seed=seed, **keys) as array:
        for _ in range(bursts):
            while not uplinks_s or uplinks_s[0] > array.time_s - age_s:
                uplinks_s.append(array.sound_users().time_s)
                array.sleep(age_s / 8)
            try:
                burst, real_deg = probe(array, truth, uplinks_s.pop(0), duration_s)
            except testbed.TestbedError:
                continue
            if burst.sent:
                errors.append((real_deg, burst.phase_error_deg))
    return errors


SMALL: dict[str, Any] = {"radios": radios(4, 2), "users": radios(2, 1, "ue")}
ERROR_CASES: dict[str, dict[str, Any]] = {
    "2.5 ms period, fresh uplink": {},
    "2.5 ms period, uplink 100 ms old": {"age_s": 0.1},
    "10 ms period, fresh uplink": {"period_s": 0.01, "lead_s": 0.01},
    "10 ms period, uplink 300 ms old": {"period_s": 0.01, "lead_s": 0.01, "age_s": 0.3},
    "50 ms period, fresh uplink": {"period_s": 0.05, "lead_s": 0.05},
    "50 ms period, uplink 1 s old": {"period_s": 0.05, "lead_s": 0.05, "age_s": 1.0},
    "burst of 10 ms": {"duration_s": 0.01},
    "one radio": {"radios": radios(1, 8), "groups": 2},
    "SNR of 10 dB": {"simulation": {"snr_db": 10}},
    "no drift": {"simulation": {"drift_deg": 0}},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="efficiency, offsets or errors; all unless given")
    parser.add_argument("--seed", type=int, default=201, help="the first of three seeds")
    arguments = parser.parse_args()
    parts, seeds = arguments.parts or ("efficiency", "offsets", "errors"), range(arguments.seed, arguments.seed + 3)
    if "efficiency" in parts:
        runs = [efficiencies(seed, 8, learn_s=0.25) for seed in seeds]
        for name in runs[0]:
            shares = ", ".join(f"{run[name] / run['true downlink']:.1%}" for run in runs)
            print(f"{name:34} {np.mean([run[name] for run in runs]):5.1f} bit/s/Hz; by seed {shares}", flush=True)
    for seed in seeds if "offsets" in parts else ():
        line = (
            "nulls of {fresh_db:.1f} dB fresh and {old_db:.1f} dB after 1 s; a tone is {conjugate_coherent:.2%} "
            "coherent, and has {conjugate_of_best:.1%} of the best power, or {matched_of_best:.2%} with |f|^2"
        )
        print(f"seed {seed}:", line.format(**with_offsets(seed)), flush=True)
    for name, case in ERROR_CASES.items() if "errors" in parts else ():
        errors = [one for seed in seeds for one in phase_errors(seed, 16, **SMALL | case)]
        real, stated = np.mean(errors, axis=0)
        print(f"{name:34} {real:5.2f} real / {stated:5.2f} stated = {real / stated:.2f}; {len(errors)} of 48 sent")


if __name__ == "__main__":
    main()
