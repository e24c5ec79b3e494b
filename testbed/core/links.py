"""Soundings arranged as two-way links between pairs of antennas.

Link l joins antennas i = first[l] < j = second[l]. Its forward direction y_ij is heard at i from j, and its backward
direction y_ji at j from i. With f = t / r, reciprocity says f_i y_ij = f_j y_ji.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from testbed.core.arrays import Complex, Index, Mask, Real, some
from testbed.core.errors import InputError
from testbed.core.graph import Graph
from testbed.core.soundings import Soundings
from testbed.kernels.backend.compiler import Floats
from testbed.kernels.sums import find_measured

_FAINTEST_SNR = 0.01
# The longest time between a link's two directions that needs no measurement of the common rotation. A rotation of
# 0.5 Hz, five times that of the X310s in docs/figures.md, moves a phase by 5 degrees in this time.
LONGEST_UNCHECKED_S = 0.028


class Links(Struct, frozen=True, dict=True):
    """Both directions of every link, forward first. It holds indices into the measurements, to avoid copying them.

    Attributes:
        h: [row, subcarrier], NaN or 0 where not measured. h * `scale` has a magnitude of about 1.
        noise: [row, subcarrier or 1], the noise variance of h * `scale`.
        rows, noise_rows: [direction, round, link], each measurement's row in `h` and in `noise`.
        time_s: [direction, round, link], if known; NaN where not measured.
        phase_shift_rad: [direction, round, link], a phase that is still to be added to h.
        noise_span: [link], how many neighbouring subcarriers share one independent noise sample.
        noise_known: False when `noise` is a placeholder, the same everywhere.
    """

    graph: Graph
    h: Complex
    scale: float
    noise: Floats
    rows: Index
    noise_rows: Index
    time_s: Real | None
    phase_shift_rad: Real
    noise_span: Real
    noise_known: bool = True

    @classmethod
    def of_round(cls, graph: Graph, h: Complex, noise_var: Real, time_s: Real, noise_span: Real) -> Self:
        """The links of one round.

        `h`, of magnitude about 1, and `noise_var` are [direction, link, subcarrier]. `time_s` is [direction, link].
        """
        rows = np.arange(time_s.size).reshape(2, 1, -1)
        h, noise = h.reshape(rows.size, -1).astype(np.complex64), noise_var.reshape(rows.size, -1).astype(np.float32)
        return cls(graph, h, 1.0, noise, rows, rows, time_s[:, None], np.zeros(rows.shape), noise_span)

    @classmethod
    def from_soundings(cls, soundings: Soundings) -> Self:
        h = np.require(soundings.h, np.complex64 if soundings.h.dtype == np.complex64 else np.complex128, ("C", "A"))
        measured = np.zeros(h.shape[:3], dtype=bool)
        sizes = np.zeros(h.shape[1])
        find_measured(h, measured, sizes, count=len(sizes), work=h.size // 5)
        graph = Graph(len(sizes), *np.divmod(np.flatnonzero(measured.any(axis=0)), len(sizes)))
        if len(graph.first) == 0:
            raise InputError(
                "No link is measured in both directions in one round, so there is nothing to compare. "
                "Calibration needs h[round, a, b] and h[round, b, a]."
            )
        size = float(sizes.sum() / np.count_nonzero(measured))
        rounds = np.flatnonzero(measured.any(axis=(1, 2)))[:, None]
        rx, tx = np.array([[[graph.first], [graph.second]], [[graph.second], [graph.first]]])

        def rows_in(shape: tuple[int, ...]) -> Index:
            """[direction, round, link], the row of each measurement in an array of `shape` that broadcasts to h."""
            steps = (shape[1] * shape[2] * (shape[0] > 1), shape[2] * (shape[1] > 1), int(shape[2] > 1))
            return rounds * steps[0] + (rx * steps[1] + tx * steps[2])

        noise = np.ones((1, 1, 1, 1))
        if soundings.noise_var is not None:
            noise = np.minimum(soundings.noise_var / size / size, 1e20)[(None,) * (4 - soundings.noise_var.ndim)]
        time_s = soundings.time_s
        if time_s is not None:
            time_s = time_s if time_s.ndim == 3 else time_s[:, None, None]
            time_s = np.where(measured[rounds, rx[0], tx[0]], time_s.ravel()[rows_in(time_s.shape)], np.nan)
        rows, span = rows_in(h.shape), soundings.noise_span
        with np.errstate(over="ignore"):  # Whatever stands where nothing was measured is never read.
            noise_rows = np.ascontiguousarray(noise.reshape(-1, noise.shape[3]), dtype=np.float32)
        return cls(
            graph,
            h.reshape(-1, h.shape[3]),
            1 / size,
            noise_rows,
            rows,
            rows_in(noise.shape),
            time_s,
            np.zeros(rows.shape),
            np.ones(len(graph.first)) if span is None else np.maximum(span, span.T)[graph.first, graph.second],
            soundings.noise_var is not None,
        )

    @property
    def rounds(self) -> int:
        return self.rows.shape[1]

    @cached_property
    def channel(self) -> Complex:
        """[direction, round, link, subcarrier], 0 where either direction was not measured."""
        h = self.h[self.rows]
        measured = (np.isfinite(h) & (h != 0)).all(axis=0)
        return np.where(measured, h, 0) * np.exp(1j * self.phase_shift_rad)[..., None]

    @property
    def noise_var(self) -> Real:
        """[direction, round, link, subcarrier], the noise variance of `channel`."""
        noise = self.noise[self.noise_rows].astype(np.float64) / self.scale**2
        return np.broadcast_to(noise, (*self.rows.shape, self.h.shape[1]))

    @cached_property
    def link_time_s(self) -> Real:
        """[link], the mean time over its directions and rounds; 0 if unknown."""
        if self.time_s is None:
            return np.zeros(len(self.noise_span))
        # A single round has no gaps, and nanmean is ten times slower.
        return (self.time_s[0, 0] + self.time_s[1, 0]) / 2 if self.rounds == 1 else np.nanmean(self.time_s, axis=(0, 1))

    @property
    def has_phase(self) -> bool:
        """False if all the measurements are real, apart from one common factor, as magnitudes and decibels are."""
        # The first link nearly always settles it, which saves a pass over all of h.
        for rows in (self.rows[:, :, 0], self.rows):
            h = self.h[rows]
            h = h[np.isfinite(h) & (h != 0)]
            if some(np.abs(np.sin(np.angle(h) - np.angle(h[:1]))) > 1e-6):
                return True
        return False

    def phase_sensitivity_s(self, reference: int) -> Real:
        """[antenna]: an error of e Hz in the common rotation shifts a coefficient's phase by 2 pi e times this."""
        graph = self.graph
        if self.time_s is None:
            return np.zeros(graph.antennas)
        apart_s = np.nanmean(self.time_s[1] - self.time_s[0], axis=0)
        ones = np.ones((len(apart_s), 1))
        laplacian = graph.matrices(graph.total(ones, ones), -ones)[0]
        sent_s = np.linalg.lstsq(laplacian, graph.total(apart_s, -apart_s), rcond=None)[0]
        return sent_s - sent_s[reference]

    def write_round(self, h: Complex, noise_var: Real, time_s: Real) -> None:
        """Write these links of one round into `h` and `noise_var` [rx, tx, subcarrier], and `time_s` [rx, tx]."""
        rx = np.stack([self.graph.first, self.graph.second])
        # Through a copy of the struct, so that `channel` is not cached: its phase shifts may yet change.
        channel, where = replace(self).channel[:, 0], (rx, rx[::-1])
        h[where], noise_var[where] = np.where(channel == 0, np.nan, channel), self.noise_var[:, 0]
        time_s[where] = 0 if self.time_s is None else self.time_s[:, 0]

    def of_one_round(self, index: int) -> Self:
        """The links of the round `index`. As in a run, one that it lacks is 0, and has the round's mean time."""
        one, rows = np.s_[:, index : index + 1], np.arange(2 * len(self.noise_span)).reshape(2, 1, -1)
        time_s = (
            None if self.time_s is None else np.nan_to_num(self.time_s[one], nan=float(np.nanmean(self.time_s[one])))
        )
        h, noise_rows, shift_rad = (
            self.h[self.rows[one].ravel()],
            self.noise_rows[one].copy(),
            self.phase_shift_rad[one],
        )
        h[~np.isfinite(h)] = 0
        return replace(self, h=h, rows=rows, noise_rows=noise_rows, time_s=time_s, phase_shift_rad=shift_rad.copy())

    def without(self, antennas: Mask) -> Self:
        """A copy in which the links of `antennas` [antenna] count as not measured."""
        h = self.h.copy()
        h[self.rows[:, :, antennas[self.graph.first] | antennas[self.graph.second]]] = 0
        return replace(self, h=h)

    def derotated(self, frequency_offset_hz: float) -> Self:
        """A copy with the rotation exp(j 2 pi f t), which is common to all links, removed."""
        if self.time_s is None or frequency_offset_hz == 0:
            return self
        elapsed_s = np.nan_to_num(self.time_s - np.nanmin(self.time_s))
        return replace(self, phase_shift_rad=self.phase_shift_rad - 2 * np.pi * frequency_offset_hz * elapsed_s)


@dataclass(frozen=True)
class Rotation:
    """An estimate of the rotation exp(j 2 pi f t) that is common to all links: f, and its standard deviation.

    `rival_hz` is an alias that fits about as well but gives other coefficients, and `step_s` is the time between
    rounds. Unless `measured`, the soundings could not show a rotation, and f is only assumed to be 0.
    """

    frequency_hz: float = 0.0
    std_hz: float = 0.0
    rival_hz: float | None = None
    step_s: float = np.inf
    measured: bool = False


class LinkHealth(Struct, frozen=True):
    """A round's `snr` [direction, link], and its `residual` [link], which is 0 for a link that was not used."""

    graph: Graph
    snr: Real
    residual: Real | None

    def matrices_db(self) -> Real:
        """[2, rx, tx], the SNR and the residual in dB; NaN where there is none."""
        graph, matrices = self.graph, np.full((2, self.graph.antennas, self.graph.antennas), np.nan)
        snr_db = 10 * np.log10(np.maximum(self.snr, _FAINTEST_SNR))
        matrices[0, graph.first, graph.second], matrices[0, graph.second, graph.first] = snr_db
        if self.residual is not None:
            residual_db = 10 * np.log10(np.where(self.residual > 0, self.residual, np.nan))
            matrices[1, graph.first, graph.second] = matrices[1, graph.second, graph.first] = residual_db
        return matrices
