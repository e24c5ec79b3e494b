"""What the lab file's `simulation.faults` do to the world. `docs/simulator.md` describes each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.radio import RadioRequest
from testbed_drivers.sim.config import Fault

Real = NDArray[np.float64]


def antennas_named(names: Sequence[str], requests: Sequence[RadioRequest]) -> NDArray[np.intp]:
    """A radio's name stands for all its antennas. Names of radios that are not open are passed over."""
    owners = [(request.name, antenna) for request in requests for antenna in request.antennas]
    return np.flatnonzero([radio in names or antenna in names for radio, antenna in owners])


@dataclass
class Damage:
    """The faults' effects at one moment. Each attribute is [antenna].

    Attributes:
        sent, heard: Amplitude gains between the antenna and its two chains.
        amplified: The receive chain's extra amplitude gain, which raises its noise too.
        cable: The antenna that its receiver is connected to.
        astray: The share of its received power that comes by paths which its transmitter does not take.
        part: Links join only antennas of the same part.
        late_s: How far its radio's clock is behind.
    """

    sent: Real
    heard: Real
    amplified: Real
    cable: NDArray[np.intp]
    astray: Real
    part: NDArray[np.intp]
    late_s: Real


class Faults:
    def __init__(self, faults: Sequence[Fault], requests: Sequence[RadioRequest], radio: NDArray[np.intp]) -> None:
        self._radio, self._rate_hz = radio, requests[0].sample_rate_hz
        self._placed = [(fault, antennas_named(fault.at, requests)) for fault in faults]
        self.kinds = {fault.kind for fault in faults}

    def of_kind(self, kind: str) -> list[Fault]:
        return [fault for fault, _ in self._placed if fault.kind == kind]

    def acting(self, kind: str, time_s: float) -> list[tuple[Fault, NDArray[np.intp]]]:
        """The faults of one kind that hold, each with its antennas."""
        return [(fault, at) for fault, at in self._placed if fault.kind == kind and fault.holds(time_s)]

    def changes(self, time_s: float) -> int:
        """How often faults have begun or ended. While that number stays, so do their effects on the links."""
        return sum((time_s >= fault.from_s) + (time_s >= fault.end_s) for fault, _ in self._placed)

    def has(self, kind: str, time_s: float) -> NDArray[np.bool_]:
        """[antenna], whether a fault of this kind holds there."""
        found = np.zeros(len(self._radio), dtype=bool)
        for _, at in self.acting(kind, time_s):
            found[at] = True
        return found

    def reach_s(self) -> float:
        """The most that the faults can add to a link's delay."""
        echo_s = max((fault.size("late_s") for fault in self.of_kind("late-multipath")), default=0)
        return echo_s + sum(abs(fault.size("samples")) for fault in self.of_kind("sample-slip")) / self._rate_hz

    def receiver_steps(self, time_s: float, rng: Callable[..., np.random.Generator]) -> tuple[Real, Real]:
        """The phase and the delay [antenna] that flips and slips add to each receive chain."""
        phase_rad, delay_s = np.zeros((2, len(self._radio)))
        for number, (fault, at) in enumerate(self._placed):
            if fault.kind in ("phase-flip", "sample-slip") and fault.holds(time_s):
                interval = int((time_s - fault.from_s) / fault.size("every_s"))
                if rng("step", number, interval).random() >= fault.size("probability"):
                    continue
                if fault.kind == "phase-flip":
                    phase_rad[at] += np.radians(fault.size("phase_deg"))
                else:
                    delay_s[at] += fault.size("samples") / self._rate_hz
        return phase_rad, delay_s

    def damage(self, time_s: float) -> Damage:
        count = len(self._radio)
        ones = np.ones((3, count))
        damage = Damage(ones[0], ones[1], ones[2], np.arange(count), 0 * ones[0], 0 * self._radio, 0 * ones[0])
        for number, (fault, at) in enumerate(self._placed, 1):
            match fault.kind if fault.holds(time_s) and len(at) else None:
                case "dead-transmitter":
                    damage.sent[at] = 0
                case "dead-receiver":
                    damage.heard[at] = 0
                case "swapped-cables":
                    damage.cable[at] = damage.cable[at[::-1]]
                case "clipping":
                    damage.amplified[at] *= 10 ** (fault.size("level_db") / 20)
                case "low-snr":
                    damage.sent[at] *= 10 ** (fault.size("level_db") / 20)
                    damage.heard[at] *= 10 ** (fault.size("level_db") / 20)
                case "not-reciprocal":
                    damage.astray[at] = min(10 ** (fault.size("level_db") / 10), 1)
                case "disconnected":
                    damage.part[at] = number
                case "timing":
                    whole_s = round(fault.size("late_s") * self._rate_hz) / self._rate_hz
                    damage.late_s[np.isin(self._radio, self._radio[at])] += whole_s
        return damage

    def slips(self, start_sample: int, count: int) -> list[int]:
        """The first samples, inside a capture, at which a timing fault has begun or ended."""
        times_s = (one for fault in self.of_kind("timing") for one in (fault.from_s, fault.until_s) if one is not None)
        onsets = (int(time_s * self._rate_hz) + 1 for time_s in times_s)
        return sorted(sample for sample in onsets if start_sample < sample < start_sample + count)

    def phase_rad(self, radio: int, time_s: Real) -> Real:
        """The phase that the faults add to a radio's oscillator at each of the times [time]."""
        phase_rad = np.zeros(len(time_s))
        for fault, at in self._placed:
            if fault.kind == "phase-jump" and radio in self._radio[at]:
                # The oscillator's phase is in t / r twice.
                phase_rad += np.radians(fault.size("phase_deg")) / 2 * (time_s >= fault.from_s) * (time_s < fault.end_s)
            elif fault.kind == "unlocked-reference" and radio in self._radio[at]:
                phase_rad += (
                    2 * np.pi * fault.size("offset_hz") * np.clip(time_s - fault.from_s, 0, fault.end_s - fault.from_s)
                )
        return phase_rad

    def interference(
        self, start_sample: int, count: int, rng: Callable[..., np.random.Generator]
    ) -> list[tuple[NDArray[np.complex128], NDArray[np.complex128]]]:
        """For each interferer, its gain [antenna] against the strongest link's, and its signal [sample]."""
        sources = []
        for number, (fault, at) in enumerate(self._placed):
            if (
                fault.kind == "interference"
                and fault.from_s * self._rate_hz <= start_sample < fault.end_s * self._rate_hz
            ):
                gain = np.zeros(len(self._radio), dtype=np.complex128)
                gain[at] = 10 ** (fault.size("level_db") / 20) * np.exp(
                    2j * np.pi * rng("from", number).random(len(at))
                )
                inside = np.abs(np.fft.fftfreq(count, 1 / self._rate_hz)) <= fault.size("bandwidth_hz") / 2
                phasors = np.exp(2j * np.pi * rng("interference", number, start_sample).random(count))
                signal = np.fft.ifft(phasors * inside) * count / np.sqrt(inside.sum())
                cycles = fault.size("offset_hz") / self._rate_hz * np.arange(count)
                sources.append((gain, signal * np.exp(2j * np.pi * cycles)))
        return sources
