"""The reciprocity equations for simultaneous pilots (Jiang et al., 2018, (4) and (37)).

For use u of group a and use v of group b, with the channels eliminated:

    sum over i in a of p_iu f_i y[i, b, v] = sum over j in b of p_jv f_j y[j, a, u]

Equations are arranged as [pair of groups, u and v]. Those of one pair share their noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.core.arrays import Complex, Real, power
from testbed.core.superposed_pilots import Pilots, SuperposedPilots

# A prior for what the equations leave open. It is far below the precision of anything that they determine.
_PRIOR_PRECISION = 1e-3


def adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def design(pilots: Pilots, heard: Complex) -> Complex:
    """[subcarrier, pair, equation, antenna]: times f, it gives each equation's left side less its right."""
    a, b = np.triu_indices(pilots.groups, 1)
    sent = pilots.member[:, None] * pilots.weight.T
    by_group = heard.transpose(0, 2, 3, 1)
    rows = sent[a][:, :, None] * by_group[:, b][:, :, None] - sent[b][:, None] * by_group[:, a][:, :, :, None]
    return rows.reshape(len(heard), len(a), -1, heard.shape[1])


def stacked(rows: Complex) -> Complex:
    """[subcarrier, pair, equation, column] to [subcarrier, row, column]."""
    return rows.reshape(len(rows), -1, rows.shape[-1])


@dataclass(frozen=True)
class Iterate:
    """The equations at trial coefficients f [subcarrier, antenna]."""

    superposed: SuperposedPilots
    f: Complex

    @cached_property
    def _sent(self) -> Complex:
        """f p, as [subcarrier, group, use, antenna]."""
        pilots = self.superposed.pilots
        return pilots.member[:, None] * pilots.weight.T * self.f[:, None, None]

    @cached_property
    def _whitener(self) -> Complex:
        """[subcarrier, pair, equation, equation], the inverse of a square root of the equations' covariance."""
        noise_var, pilots = self.superposed.noise_var, self.superposed.pilots
        a, b = np.triu_indices(pilots.groups, 1)
        eye = np.eye(noise_var.shape[3])
        outer = np.einsum("kaui,kawi->kauwi", self._sent, self._sent.conj())
        own = outer.reshape(len(outer), -1, outer.shape[-1]) @ noise_var.reshape(*noise_var.shape[:2], -1)
        own = own.reshape(*outer.shape[:4], *noise_var.shape[2:]).transpose(0, 1, 4, 2, 3, 5)
        covariance = np.einsum("kpuwv,vx->kpuvwx", own[:, a, b], eye) + np.einsum("kpvxu,uw->kpuvwx", own[:, b, a], eye)
        covariance = covariance.reshape(len(own), len(a), eye.size, eye.size)
        # The equations of unused uses are 0 = 0, with no noise.
        diagonal = np.einsum("kpee->kpe", covariance)
        diagonal += np.where(diagonal == 0, 1, 1e-12 * diagonal)
        whitener = covariance**-0.5 if eye.size == 1 else np.linalg.inv(np.linalg.cholesky(covariance))
        return whitener.astype(np.complex128, copy=False)

    def whitened(self, rows: Complex) -> Complex:
        """[subcarrier, pair, equation, column], in deviations of the noise."""
        return self._whitener * rows if rows.shape[2] == 1 else self._whitener @ rows

    def sides(self, heard: Complex) -> Complex:
        """[side, subcarrier, pair, equation, 1], whitened, for `heard` [subcarrier, antenna, group, use]."""
        subcarriers, antennas, groups, uses = heard.shape
        a, b = np.triu_indices(groups, 1)
        sums = self._sent.reshape(subcarriers, -1, antennas) @ heard.reshape(subcarriers, antennas, -1)
        sums = sums.reshape(subcarriers, groups, uses, groups, uses).swapaxes(2, 3)
        both = (sums[:, a, b], sums[:, b, a].swapaxes(2, 3))
        return np.stack([self.whitened(side.reshape(subcarriers, len(a), -1, 1)) for side in both])

    @cached_property
    def misfit(self) -> Complex:
        """[subcarrier, pair, equation, 1], whitened."""
        left, right = self.sides(self.superposed.heard)
        return left - right

    @property
    def cost(self) -> Real:
        """[subcarrier], minus the log-likelihood with the channels maximised out."""
        return power(self.misfit).sum(axis=(1, 2, 3))

    @cached_property
    def denoised(self) -> Complex:
        """The likeliest received sums that satisfy the equations, shaped as `SuperposedPilots.heard`."""
        heard = self.superposed.heard
        subcarriers, antennas, groups, uses = heard.shape
        a, b = np.triu_indices(groups, 1)
        pull = (adjoint(self._whitener) @ self.misfit).reshape(subcarriers, len(a), uses, uses)
        multipliers = np.zeros((subcarriers, groups, groups, uses, uses), dtype=np.complex128)
        multipliers[:, a, b], multipliers[:, b, a] = pull, -pull.swapaxes(2, 3)
        by_use = multipliers.swapaxes(2, 3).reshape(subcarriers, groups * uses, -1)
        noise = adjoint(self._sent.reshape(subcarriers, -1, antennas)) @ by_use
        return heard - self.superposed.noise_var * noise.reshape(heard.shape)

    @cached_property
    def slopes(self) -> Complex:
        """[subcarrier, row, antenna], the derivative of `misfit` in f."""
        return stacked(self.whitened(design(self.superposed.pilots, self.denoised)))

    def information(self) -> Complex:
        """[subcarrier, antenna, antenna], the Fisher matrix of f, with the common factor held by f's norm."""
        fisher = adjoint(self.slopes) @ self.slopes
        size = power(self.f).mean(axis=1)[:, None, None]
        typical = np.einsum("kaa->k", fisher).real[:, None, None] / self.f.shape[1]
        along_f = self.f[:, :, None] * self.f[:, None].conj() / size / self.f.shape[1]
        return fisher + typical * along_f + (1e-14 * typical + _PRIOR_PRECISION / size) * np.eye(self.f.shape[1])

    def covariance(self) -> Complex:
        """[subcarrier, antenna, antenna], the Cramér-Rao bound under the norm constraint, at the true f.

        A faint prior keeps it finite where the pilots fix nothing, so a bound far over |f|^2 is cut off.
        """
        unit = self.f / np.linalg.norm(self.f, axis=1, keepdims=True)
        across = np.eye(self.f.shape[1]) - unit[:, :, None] * unit[:, None].conj()
        return across @ np.linalg.solve(self.information(), across)


def log_variance(covariance: Complex, f: Complex, reference: int) -> Real:
    """[subcarrier, antenna], the variance of log(f / f_reference), from `Iterate.covariance`."""
    own = np.einsum("kaa->ka", covariance).real / power(f)
    shared = (covariance[:, :, reference] / (f * f[:, [reference]].conj())).real
    return np.maximum(own + own[:, [reference]] - 2 * shared, 0)
