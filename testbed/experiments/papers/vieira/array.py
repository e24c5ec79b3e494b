"""The paper's array: four rows of antennas half a wavelength apart, numbered row by row.

    y_nm = r_n h_nm t_m + noise,    h_nm = h_mn = a coupling of uniform phase + Gaussian multipath

The coupling is that of the simulator's `planar` channel, whose neighbours have a gain of 1. Here they have -20 dB,
which puts its multipath at the paper's -60 dB. Polarisation is left out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from testbed.config.lab import Lab
from testbed.core.arrays import Complex, Mask, Real, power
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.soundings import Soundings
from testbed.experiments.papers.vieira.bound import paper_covariance
from testbed.simulation.labs import simulated_lab
from testbed.simulation.truth import world_of
from testbed_drivers.sim.propagation import SPEED_OF_LIGHT_M_S, expected_gains
from testbed_drivers.sim.world import complex_noise

CARRIER_HZ, BANDWIDTH_HZ = 3.7e9, 4.5e6
WAVELENGTH_M = SPEED_OF_LIGHT_M_S / CARRIER_HZ

_ROWS = 4
_NEIGHBOUR_GAIN = 0.01
# The SNR between neighbours at a calibration energy of 0 dB. It is assumed: the paper gives only relative energies.
FULL_ENERGY_SNR_DB = 30
# The `steepness` of a second coupling, which falls half as fast.
GENTLE = 0.5


def columns_for(quick: bool) -> int:
    return 5 if quick else 25


def subcarriers_hz(count: int) -> Real:
    return (np.arange(count) - (count - 1) / 2) * BANDWIDTH_HZ / count


def noise_var_at(energy_db: float) -> float:
    """N0 for soundings of power 1, at one of the paper's relative calibration energies."""
    return _NEIGHBOUR_GAIN * 10 ** (-(FULL_ENERGY_SNR_DB + energy_db) / 10)


def sounded(clean: Complex, noise_var: float, rng: np.random.Generator, frequency_hz: Real | None = None) -> Soundings:
    """Add noise to `clean` [rx, tx, subcarrier]. Without `frequency_hz`, the last axis holds independent draws."""
    h = complex_noise(rng, clean.shape, noise_var)
    h += clean
    return Soundings(h[None], np.arange(h.shape[2]) if frequency_hz is None else frequency_hz, noise_var=noise_var)


def sums_of(soundings: Soundings) -> LinkSums:
    """Return the sums of every link, as in the paper. `testbed.estimate` would drop links that hold only noise."""
    return LinkSums.from_links(Links.from_soundings(soundings))


@dataclass(frozen=True)
class Scene:
    """Noise-free soundings `clean` [rx, tx, subcarrier], and their chains t and r as [antenna, subcarrier]."""

    clean: Complex
    transmit: Complex
    receive: Complex
    reference: int

    @cached_property
    def coefficient(self) -> Complex:
        """The true t / r as [antenna, subcarrier], with the reference at 1."""
        ratio = self.transmit / self.receive
        return ratio / ratio[self.reference]

    def squared_error(self, estimate: Complex) -> Real:
        """Return the paper's MSE (32) as [antenna], for an estimate [antenna, subcarrier] with the reference at 1."""
        return power(estimate - self.coefficient).mean(axis=1)


@dataclass(frozen=True)
class Array:
    """The array's geometry and coupling.

    `steepness` scales the coupling's decay with distance in dB, to show how much results depend on that assumption.
    `wideband` ignores it.
    """

    columns: int = 25
    steepness: float = 1.0

    @property
    def antennas(self) -> int:
        return _ROWS * self.columns

    @property
    def reference(self) -> int:
        """The middle of the second row: the paper's antenna 38, counted from 0."""
        return self.columns + self.columns // 2

    @property
    def watched(self) -> list[int]:
        """The two antennas whose error is reported: a corner, and the one after the reference."""
        return [0, self.reference + 1]

    @property
    def others(self) -> Mask:
        """A mask [antenna] of all antennas but the reference."""
        return np.arange(self.antennas) != self.reference

    def _lab(self, **simulation: Any) -> Lab:
        steady = {"channel": "planar", "snr_db": 200, "drift_deg": 0}
        return simulated_lab(_ROWS, self.columns, carrier_hz=CARRIER_HZ, simulation=steady | simulation)

    @cached_property
    def position_m(self) -> Real:
        """[antenna, 3], in the plane z = 0."""
        return np.array([place for row in self._lab().requests(BANDWIDTH_HZ) for place in row.position_m])

    @cached_property
    def _distance_m(self) -> Real:
        return np.linalg.norm(self.position_m[:, None] - self.position_m, axis=2)

    def within(self, wavelengths: float = np.inf) -> Mask:
        """Return a mask [antenna, antenna] of the pairs at most `wavelengths` apart."""
        return (self._distance_m > 0) & (self._distance_m <= 1.001 * wavelengths * WAVELENGTH_M)

    @cached_property
    def gains(self) -> tuple[Real, float]:
        """The coupling's power [antenna, antenna], and the multipath's variance."""
        steady, fading = expected_gains("planar", self._distance_m, np.arange(self.antennas), CARRIER_HZ)
        return _NEIGHBOUR_GAIN * steady**self.steepness, _NEIGHBOUR_GAIN * float(fading.max())

    @cached_property
    def paper_chains(self) -> tuple[Complex, Complex]:
        """t and r [antenna] of the paper's section IV-G. Its 0.2 M - m is read as 0.2 (M - m)."""
        share = np.arange(1, self.antennas + 1) / self.antennas
        transmit = 0.9 + 0.2 * share * np.exp(-2j * np.pi * share)
        receive = 0.9 + 0.2 * (1 - share) * np.exp(2j * np.pi * share)
        return transmit / transmit[self.reference], receive / receive[self.reference]

    def bound(self, noise_var: float, wavelengths: float = np.inf, phase: Complex | float = 1.0) -> Real:
        """Return the paper's Cramér-Rao bound [antenna] for its own chains, from links up to `wavelengths` long."""
        (coupling, multipath), linked = self.gains, self.within(wavelengths)
        known = np.sqrt(coupling) * phase + 0j
        covariance = paper_covariance(self.paper_chains, known, multipath, noise_var, linked, self.reference)
        return covariance.diagonal().real.astype(np.float64)

    def narrowband(self, draws: int, rng: np.random.Generator) -> Scene:
        """Return a scene with the paper's chains and `draws` independent channels along the subcarrier axis."""
        (coupling, multipath), pairs = self.gains, np.triu_indices(self.antennas, 1)
        phase = np.exp(2j * np.pi * rng.random((len(pairs[0]), draws)))
        links = np.sqrt(coupling[pairs])[:, None] * phase + complex_noise(rng, phase.shape, multipath)
        air = np.zeros((self.antennas, self.antennas, draws), dtype=np.complex128)
        air[pairs] = air[pairs[::-1]] = links
        transmit, receive = (chain[:, None] for chain in self.paper_chains)
        air *= receive[:, None] * transmit
        return Scene(air, transmit, receive, self.reference)

    def wideband(self, frequency_hz: Real, **simulation: Any) -> Scene:
        """Return a scene with the simulator's chains and channel. `simulation` holds keys of that lab file section."""
        world = world_of(self._lab(**simulation))
        clean = world.sound(frequency_hz, 0.0, world.rng("soundings"))[0] * np.sqrt(_NEIGHBOUR_GAIN)
        return Scene(clean, *world.chain_responses(frequency_hz), self.reference)
