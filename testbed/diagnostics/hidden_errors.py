"""Measures errors that leave no residual, by comparing calibrations that differ in one setting.

An amplifier's compression and a receiver's recovery from its own burst each act alike on all of an antenna's links. So
they look like part of its coefficient, and show only as a change when the drive level or the guard time is changed.
Rounds with the lab's setting (A) and the other one (B) follow each other closely as A B B A, which cancels a steady
drift. For each antenna, a set gives the mean over the band of

    d = log(f_A1 f_A2 / (f_B1 f_B2)) / 2
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.core.arrays import Complex, Real, names_where, power
from testbed.core.calibration import Calibration
from testbed.diagnostics.survey import Check

FEWEST_SETS = 3
# A difference counts only beyond this many standard errors of its mean.
_DEVIATIONS = 3.0
# An error floor under this is not worth stating, and one under this share of the limit is not worth a warning.
_NEGLIGIBLE_DEG, _SHARE_OF_LIMIT = 0.1, 0.2


class Comparison(NamedTuple):
    """One setting to vary. `share` is the part of the error at the lab's setting that the other setting removes."""

    name: str
    change: str
    share: float
    remedy: str


def difference(a_b_b_a: Sequence[Calibration | None]) -> Complex | None:
    """d [antenna] for one set, with NaN for an antenna that lacks a coefficient. None if the set cannot be used."""
    usable = [one for one in a_b_b_a if one is not None]
    if len(usable) < len(a_b_b_a) or len({one.reference for one in usable}) > 1:
        return None
    first, second, third, fourth = (one.coefficient for one in usable)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.mean(np.log(first / second) + np.log(fourth / third), axis=1) / 2


def floor_deg(differences: Sequence[Complex], share: float) -> Real:
    """[antenna], the error at the lab's setting; 0 where it cannot be told from the scatter between the sets.

    It is |phase of mean d| / share. If the gain changes more, it is the mean phase error of a circular error of that
    size, |mean d| / (sqrt(pi) share), which is how `std` counts.
    """
    each = np.nan_to_num(np.array(differences))
    mean, variance = each.mean(axis=0), each.var(axis=0, ddof=1) / len(each)
    # A few sets give a poor variance, so an antenna's is taken to be no less than the mean of all.
    is_clear = power(mean) > _DEVIATIONS**2 * np.maximum(variance, variance.sum() / max(np.count_nonzero(variance), 1))
    found = np.degrees(np.maximum(np.abs(mean.imag), np.abs(mean) / np.sqrt(np.pi))) / share
    return found * is_clear * (found >= _NEGLIGIBLE_DEG)


def check_of(
    comparison: Comparison, found_deg: Real, carried_deg: Real, limit_deg: float, names: Sequence[str]
) -> Check:
    """`carried_deg` [antenna] is the floor that the lab file already states."""
    if not found_deg.any():
        return Check(comparison.name, "pass", f"{comparison.change} changes no coefficient beyond the noise")
    detail = f"{comparison.change} shows an error of up to {found_deg.max():.1f} degrees"
    notable = found_deg > _SHARE_OF_LIMIT * limit_deg
    # A lab's floor comes from an earlier check, which measured it no better than this one.
    if not (bad := (found_deg > limit_deg) | (notable & (found_deg > 1.5 * carried_deg))).any():
        return Check(comparison.name, "pass", detail)
    advice = f"{comparison.remedy} Or else add the error_floor_deg below to the lab file, so that std includes it."
    return Check(comparison.name, "warn", f"{detail}, at {', '.join(names_where(names, bad))}. {advice}")
