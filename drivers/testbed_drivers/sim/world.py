"""The simulated array's truth: everything that is drawn from the seed.

    h_ij(f, t) = r_i(f) exp(-j phase_i(t)) * H_ij(f, t) * t_j(f) exp(+j phase_j(t))

**SNR**, here and everywhere in the simulator, is the expected power that one antenna receives from
one sending antenna, over the noise power in the occupied band. It holds on the strongest link between
two radios, at 0 dB transmit gain. It does not depend on how many antennas send, or on their combs.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed_drivers.radio import RadioRequest
from testbed_drivers.sim.chains import Chains
from testbed_drivers.sim.config import Simulation
from testbed_drivers.sim.coupling import Coupling
from testbed_drivers.sim.faults import Faults
from testbed_drivers.sim.oscillator import Oscillator
from testbed_drivers.sim.propagation import SPEED_OF_LIGHT_M_S, GivenPropagation, Propagation


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], power: float) -> NDArray[np.complex128]:
    """Circular Gaussian noise with E|n|^2 = power."""
    parts = rng.standard_normal((*shape, 2))
    parts *= np.sqrt(power / 2)
    return parts.view(np.complex128)[..., 0]


class World:
    """Antennas are numbered through the radios in order; `radio` [antenna] gives each one's radio."""

    def __init__(self, config: Simulation, requests: Sequence[RadioRequest]) -> None:
        self.config = config
        self.radio = np.repeat(np.arange(len(requests)), [len(request.channels) for request in requests])
        self.noise_to_signal = 10 ** (-config.snr_db / 10)
        self.tx_gain, self.rx_gain = np.ones((2, len(self.radio)), dtype=np.complex128)
        for index, request in enumerate(requests):
            self.set_gains(index, 10 ** (request.tx_gain_db / 20), 10 ** (request.rx_gain_db / 20))
        is_user = np.array([request.is_user for request in requests])[self.radio]
        # The users' chains are drawn apart, so that the array is the same with them and without.
        self._transmit, self._receive = (
            [Chains(config, int(np.sum(~is_user)), self.rng(way)), Chains(config, int(is_user.sum()), self.rng(way, 1))]
            for way in ("transmit", "receive")
        )
        self._skew_s = (config.skew_s * self.rng("skew").uniform(-1, 1, len(requests)))[self.radio]
        self.oscillators = [Oscillator(config, self.rng("oscillator", n)) for n in range(len(requests))]
        position_m = np.array([place for request in requests for place in request.position_m])
        site = (config, position_m, self.radio, is_user, requests[0].carrier_hz)
        self.propagation = (
            Propagation(*site, self.rng("propagation"))
            if config.given_paths is None
            else GivenPropagation(*site, self.rng("propagation"), config.given_paths)
        )
        self.reach_s = config.latency_s + 2 * (config.skew_s + self._transmit[0].reach_s) + self.propagation.reach_s
        self.faults = Faults(config.faults, requests, self.radio)
        self.reach_s += self.faults.reach_s()
        self._coupling, self._other_paths = None, list[Propagation]()
        if config.has_dipoles or config.s_matrix is not None:
            wavelengths = position_m[~is_user] * requests[0].carrier_hz / SPEED_OF_LIGHT_M_S
            self._coupling = Coupling(config, wavelengths, len(self.radio), self.rng("reflections"))
        if "not-reciprocal" in self.faults.kinds:
            self._other_paths = [Propagation(*site, self.rng(purpose)) for purpose in ("astray", "astray back")]
        # The zeros that a real radio would send before and after each burst, as [antenna].
        self.lead_in_samples, self.padding_samples = (
            np.array([request.hardware.get(key, 0) for request in requests])[self.radio]
            for key in ("burst_lead_in_samples", "burst_padding_samples")
        )
        self.chains_change = bool(config.chain_drift_deg_per_s or self.faults.kinds & {"phase-flip", "sample-slip"})

    @cached_property
    def _chain_drift_rad_s(self) -> NDArray[np.float64]:
        """[antenna, 2], of the transmit and the receive chain."""
        return self.rng("thermal").normal(0, np.radians(self.config.chain_drift_deg_per_s), (len(self.radio), 2))

    @cached_property
    def _leaks(self) -> NDArray[np.complex128]:
        """[receiver, sender] at 0 dB: as strong as the link, on one board only, with its own phase each way."""
        size = np.sqrt(self.propagation.power_gain) * (self.radio[:, None] == self.radio)
        return size * np.exp(2j * np.pi * self.rng("leakage").random(size.shape))

    @cached_property
    def _echoes(self) -> NDArray[np.complex128]:
        """[receiver, sender] at 0 dB: as strong as the link, and the same both ways."""
        cycles = self.rng("echo").random(self.propagation.power_gain.shape)
        return np.sqrt(self.propagation.power_gain) * np.exp(2j * np.pi * (cycles + cycles.T))

    def chain_changes(
        self, frequency_hz: NDArray[np.float64], time_s: float
    ) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """What thermal drift, flips and slips multiply t and r by, as [antenna, frequency or 1]."""
        transmit_rad, receive_rad = self._chain_drift_rad_s.T * time_s
        step_rad, delay_s = self.faults.receiver_steps(time_s, self.rng)
        slope_rad = 2 * np.pi * np.outer(delay_s, frequency_hz) if delay_s.any() else 0
        return np.exp(1j * transmit_rad[:, None]), np.exp(1j * ((receive_rad + step_rad)[:, None] - slope_rad))

    def phase_rad(self, radio: int, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """The phase of a radio's oscillator at each of the times [time]."""
        return self.oscillators[radio].phase_rad(time_s) + self.faults.phase_rad(radio, time_s)

    def links(
        self,
        receivers: NDArray[np.intp],
        senders: NDArray[np.intp],
        frequency_hz: NDArray[np.float64],
        paths: NDArray[np.complex128],
        time_s: float,
    ) -> NDArray[np.complex128]:
        """`Propagation.response` between the chains, while all the `senders` send together."""
        response = self._through_antennas(receivers, senders, frequency_hz, paths, time_s)
        if self.config.board_leakage_db is None and "board-leakage" not in self.faults.kinds:
            return response
        level_db = self.config.board_leakage_db
        size = np.full(len(self.radio), 0 if level_db is None else 10 ** (level_db / 20), dtype=np.float64)
        for fault, at in self.faults.acting("board-leakage", time_s):
            size[np.isin(self.radio, self.radio[at])] = 10 ** (fault.size("level_db") / 20)
        return response + (size[receivers, None] * self._leaks[np.ix_(receivers, senders)])[:, :, None]

    def _through_antennas(
        self,
        receivers: NDArray[np.intp],
        senders: NDArray[np.intp],
        frequency_hz: NDArray[np.float64],
        paths: NDArray[np.complex128],
        time_s: float,
    ) -> NDArray[np.complex128]:
        if not self.config.faults:
            return self._between_ports(receivers, senders, frequency_hz, paths, time_s)
        damage = self.faults.damage(time_s)
        ends = damage.cable[receivers]
        response = self._between_ports(ends, senders, frequency_hz, paths, time_s)
        if self._other_paths:
            share = damage.astray[receivers, None, None]
            other = self._astray(0, ends, senders, frequency_hz, paths, time_s)
            # Those paths are reciprocal too, so a link with the fault at both ends needs others for its way back.
            back = np.outer(damage.astray[receivers], damage.astray[senders]) * (receivers[:, None] > senders) > 0
            if back.any():
                other[back] = self._astray(1, ends, senders, frequency_hz, paths, time_s)[back]
            response = np.sqrt(1 - share) * response + np.sqrt(share) * other
        for fault, at in self.faults.acting("late-multipath", time_s):
            echo = self._echoes[np.ix_(ends, senders)] * (np.isin(ends, at)[:, None] | np.isin(senders, at))
            late = 10 ** (fault.size("level_db") / 20) * np.exp(-2j * np.pi * fault.size("late_s") * frequency_hz)
            response = response + echo[:, :, None] * late
        gain = np.outer(damage.heard[receivers], damage.sent[senders]) * (
            damage.part[ends, None] == damage.part[senders]
        )
        return response * gain[:, :, None]

    def _astray(
        self,
        which: int,
        receivers: NDArray[np.intp],
        senders: NDArray[np.intp],
        frequency_hz: NDArray[np.float64],
        paths: NDArray[np.complex128],
        time_s: float,
    ) -> NDArray[np.complex128]:
        """The other paths of a link that is not reciprocal. Beside a given channel they are `multipath`."""
        other = self._other_paths[which]
        if self.config.given_paths is None:
            return other.response(receivers, senders, frequency_hz, paths, time_s)
        size = np.sqrt(self.propagation.power_gain[np.ix_(receivers, senders)])[:, :, None]
        return size * other.response(receivers, senders, frequency_hz, other.path_responses(frequency_hz), time_s)

    def _between_ports(
        self,
        receivers: NDArray[np.intp],
        senders: NDArray[np.intp],
        frequency_hz: NDArray[np.float64],
        paths: NDArray[np.complex128],
        time_s: float,
    ) -> NDArray[np.complex128]:
        coupling = self._coupling
        if coupling is None or (self.config.channel == "loop" and max(*receivers, *senders) < coupling.antennas):
            return self.propagation.response(receivers, senders, frequency_hz, paths, time_s)
        leaving = coupling.leaving(senders)
        catching, radiating = (np.flatnonzero(leaving[:, ports].any(axis=1)) for ports in (receivers, senders))
        air = self.propagation.response(catching, radiating, frequency_hz, paths, time_s)
        caught = np.einsum("ar,abf->rbf", leaving[np.ix_(catching, receivers)], air)
        return np.einsum("rbf,bs->rsf", caught, leaving[np.ix_(radiating, senders)])

    def set_gains(self, radio: int, transmit: ArrayLike, receive: ArrayLike) -> None:
        """A radio's complex amplitude gains, for all its antennas or for each."""
        self.tx_gain[self.radio == radio], self.rx_gain[self.radio == radio] = transmit, receive

    def rng(self, purpose: str, *keys: int) -> np.random.Generator:
        """Return a separate random generator for each purpose, so that changing one setting redraws nothing else."""
        return np.random.default_rng([self.config.seed, *purpose.encode(), *keys])

    def chain_responses(
        self, frequency_hz: NDArray[np.float64]
    ) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """t and r as [antenna, frequency], without the oscillators.

        A radio whose clock is late sends late, and finds what it receives early.
        """
        late = np.exp(-2j * np.pi * np.outer(self._skew_s, frequency_hz))
        latency = np.exp(-1j * np.pi * self.config.latency_s * frequency_hz)
        transmit, receive = (
            np.vstack([chains.response(frequency_hz) for chains in way]) for way in (self._transmit, self._receive)
        )
        return self.tx_gain[:, None] * transmit * latency * late, self.rx_gain[:, None] * receive * latency / late

    def _chains_at(
        self, frequency_hz: NDArray[np.float64], time_s: float
    ) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        transmit, receive = self.chain_responses(frequency_hz)
        if self.chains_change:
            changes = self.chain_changes(frequency_hz, time_s)
            transmit, receive = transmit * changes[0], receive * changes[1]
        phase_rad = np.array([self.phase_rad(radio, np.array([time_s])) for radio in range(len(self.oscillators))])
        damage = self.faults.damage(time_s)
        phasor = np.exp(1j * phase_rad[self.radio] - 2j * np.pi * np.outer(damage.late_s, frequency_hz))
        return transmit * phasor, receive * damage.amplified[:, None] / phasor

    def coefficient(self, frequency_hz: NDArray[np.float64], time_s: float) -> NDArray[np.complex128]:
        """The true t / r as [antenna, frequency]; with coupling, the diagonal of `matrix`.

        It is that of small signals in settled chains, without the synthesisers' phase noise.
        """
        transmit, receive = self._chains_at(frequency_hz, time_s)
        return transmit / receive * (1 if self._coupling is None else self._coupling.mismatch().diagonal()[:, None])

    def matrix(self, frequency_hz: NDArray[np.float64], time_s: float) -> NDArray[np.complex128]:
        """[antenna, antenna, frequency], which takes the array's uplink to the downlink while all of it sends."""
        transmit, receive = self._chains_at(frequency_hz, time_s)
        mismatch = np.eye(len(transmit)) if self._coupling is None else self._coupling.mismatch()
        return transmit[:, None] * mismatch[:, :, None] / receive

    def sound(
        self, frequency_hz: NDArray[np.float64], time_s: float, rng: np.random.Generator
    ) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
        """Every link at one instant with no waveform: h [rx, tx, frequency], noise variance [rx, 1, 1]."""
        transmit, receive = self._chains_at(frequency_hz, time_s)
        everyone = np.arange(len(self.radio))
        paths = self.propagation.path_responses(frequency_hz)
        together = [everyone] if self._coupling is None else everyone[:, None]
        air = np.hstack([self.links(everyone, senders, frequency_hz, paths, time_s) for senders in together])
        gain = (self.rx_gain * self.faults.damage(time_s).amplified)[:, None, None]
        noise = gain * complex_noise(rng, air.shape, self.noise_to_signal)
        return receive[:, None] * air * transmit[None] + noise, np.abs(gain) ** 2 * self.noise_to_signal
