"""Runs a user's own estimator, and gives its coefficients error bars and findings.

The links are first solved by `ml`, which decides which antennas can be calibrated and gives the variance of an
efficient estimate. The error of any other estimate f is that variance plus its distance from the `ml` fit:

    var(log f) = var(log f_ml) + |log(f / f_ml)|^2

So the user's function is never trusted: a wrong result gets error bars as large as its error.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from testbed.core.arrays import Complex, Mask, Real, divide, names_where, power
from testbed.core.estimator_registry import EstimatorError, OwnFunction, reporting_errors
from testbed.core.finding import Finding, FindingKind, severity_over
from testbed.core.links import Links
from testbed.core.run_config import RunConfig
from testbed.core.solution import Solution, phase_error_deg
from testbed.core.soundings import Soundings
from testbed.core.words import counted
from testbed.estimators.weights import Weighted

_REMEDY = "Test it with testbed.check_estimator, or use the ml estimator."
ESTIMATOR_FAILED = FindingKind("estimator-failed", ("fail",), "The recorded IQ can be replayed with any estimator.")
ESTIMATOR_WRONG = FindingKind("estimator-wrong", ("fail", "warn"), _REMEDY)

# A coefficient further than this from the `ml` fit, in |log f|, counts as 0 or infinite. It is 120 dB.
_OUT_OF_RANGE = 13.8
# Smoothing limits each deviation from the `ml` fit, so beyond this mean |log f| it would hide a wrong estimate.
_MOST_TO_SMOOTH = 0.5
# A subcarrier is grossly wrong beyond both this |log f| and this many standard deviations. A few may be, in fades.
_GROSS, _GROSS_STDS, _MOST_GROSS_SHARE = 1.0, 6.0, 0.02


class OwnEstimator:
    """A user's `function` under its `name`. `limit_deg` is the largest mean phase error that passes."""

    def __init__(self, name: str, function: OwnFunction, limit_deg: float) -> None:
        self._name, self._function, self._limit_deg = name, function, limit_deg

    def solve(self, soundings: Soundings, fit: Solution) -> tuple[Solution, list[Finding]]:
        """`fit`, the `ml` solution, with the user's coefficients in its place. `soundings` is written to.

        Raises EstimatorError if the function raises, or returns the wrong shape.
        """
        left_out, names = fit.measurements == 0, soundings.antenna
        if left_out.all():
            return fit, []
        soundings.h[:, left_out] = soundings.h[:, :, left_out] = np.nan
        own, best = self._call(soundings), fit.coefficient
        wanted = np.isfinite(best)
        wanted[fit.reference] = False
        with np.errstate(all="ignore"):
            own = own / own[fit.reference]
            valid = wanted & (np.abs(np.log(own / best)) < _OUT_OF_RANGE)
        # The kernels need a finite value everywhere.
        best = np.where(wanted, best, 1)
        own = np.where(valid, own, best)
        if fit.refit is not None and _band_mean(np.abs(np.log(own / best)), valid).max() < _MOST_TO_SMOOTH:
            own = np.where(valid, fit.refit(own), best)
        missing = wanted & ~valid
        solution = replace(
            fit,
            coefficient=np.where(valid, own, np.where(missing, np.nan, fit.coefficient)).astype(best.dtype),
            relative_std=np.where(missing, np.nan, np.sqrt(fit.relative_std**2 + power(np.log(own / best)))),
            residual=Weighted(fit.misfit.sums).misfit(own).residual,
        )
        if missing.any():
            evidence = (
                f"The estimator {self._name} returned NaN, zero or infinity for "
                f"{counted(int(missing.sum()), 'coefficient')} that the links determine, or for the reference's."
            )
            return solution, [ESTIMATOR_WRONG(evidence, names_where(names, missing.any(axis=1)))]
        return solution, self._disagreement(own, best, fit.relative_std, valid, names)

    def _call(self, soundings: Soundings) -> Complex:
        shape = soundings.h.shape[2:]
        with reporting_errors(f"The estimator {self._name} raised", _REMEDY):
            returned = self._function(soundings)
        try:
            array = np.asanyarray(returned)
        except Exception:  # Ragged lists and other libraries' tensors each raise their own kind.
            array = np.array(None)
        is_numeric = array.dtype.kind in "iufc"
        if not is_numeric or array.shape != shape:
            what = f"shape {array.shape}" if is_numeric else f"{type(returned).__name__}, not an array of numbers"
            raise EstimatorError(
                f"The estimator {self._name} returned {what}. It must return t/r as [antenna, subcarrier], "
                f"here {shape}."
            )
        return np.asarray(np.ma.filled(array.astype(np.complex128), np.nan))

    def _disagreement(self, own: Complex, best: Complex, std: Real, valid: Mask, names: Sequence[str]) -> list[Finding]:
        """Names the estimator as the cause when it is further from the `ml` fit than the limit and that fit's error.

        The error bars alone would not do. They treat the error as circular, and so understate one that is all phase,
        and they are unknown if the noise is.
        """
        distance, std = np.log(own / best), np.nan_to_num(std)
        phase_deg = np.degrees(_band_mean(np.abs(distance.imag), valid))
        error_deg = np.maximum(phase_deg, phase_error_deg(np.where(valid, np.abs(distance), np.nan)))
        gross = _band_mean(np.abs(distance) > np.maximum(_GROSS, _GROSS_STDS * std), valid)
        over = error_deg > np.maximum(self._limit_deg, phase_error_deg(std))
        if over.any():
            evidence = f"by up to {error_deg.max():.1f} degrees, gain included; the limit is {self._limit_deg:g}."
        elif (over := gross > _MOST_GROSS_SHARE).any():
            evidence = f"grossly on up to {gross.max():.0%} of the subcarriers."
        else:
            return []
        if np.abs(np.log(own * best))[valid].mean() < np.abs(distance)[valid].mean() / 3:
            evidence += " Its result looks like r/t, and must be t/r."
        evidence = f"The estimator {self._name} differs from the maximum-likelihood fit {evidence}"
        return [ESTIMATOR_WRONG(evidence, names_where(names, over), severity_over(self._limit_deg, error_deg.max()))]


class LiveOwnEstimator:
    """Gives a user's function the last `average_rounds` rounds of a run, as the built-in estimators get their sums."""

    def __init__(self, run_config: RunConfig, function: OwnFunction) -> None:
        method, self._run_config = run_config.method, run_config
        self._estimator = OwnEstimator(method.estimator, function, method.limits.phase_error_deg)
        self._rounds: deque[Links] = deque(maxlen=method.average_rounds)

    def solve(
        self, links: Links, phasor: Complex | None, frequency_hz: Real, fit: Solution
    ) -> tuple[Solution, list[Finding]]:
        """`phasor` [antenna] is each coefficient's rotation since the last round, or None if the average restarts.

        An error in the function fails this round only, so that the run goes on recording.
        """
        if phasor is None:
            self._rounds.clear()
        else:
            # Rotating what antenna j sent rotates t_j, and so f_j.
            step_rad = np.angle(phasor)[np.stack([links.graph.second, links.graph.first])][:, None]
            for old in self._rounds:
                old.phase_shift_rad[...] += step_rad
        # Copies, since the receiver may reuse its buffers.
        copies = {name: getattr(links, name).copy() for name in ("h", "noise", "phase_shift_rad")}
        self._rounds.append(replace(links, time_s=None if links.time_s is None else links.time_s.copy(), **copies))
        try:
            return self._estimator.solve(self._soundings(frequency_hz), fit)
        except EstimatorError as error:
            others = (np.arange(len(fit.coefficient)) != fit.reference)[:, None]
            void = {name: np.where(others, np.nan, getattr(fit, name)) for name in ("coefficient", "relative_std")}
            return replace(fit, **void), [ESTIMATOR_FAILED(str(error))]

    def _soundings(self, frequency_hz: Real) -> Soundings:
        run_config, antennas = self._run_config, len(self._run_config.antenna)
        shape = (len(self._rounds), antennas, antennas, len(frequency_hz))
        h, noise_var, time_s = np.full(shape, np.nan, np.complex128), np.full(shape, np.nan), np.zeros(shape[:3])
        for index, links in enumerate(self._rounds):
            links.write_round(h[index], noise_var[index], time_s[index])
        return Soundings(
            h,
            frequency_hz,
            time_s=time_s,
            noise_var=noise_var,
            antenna=run_config.antenna,
            radio=[run_config.settings[radio].name for radio in run_config.schedule.antenna_radio],
            position_m=run_config.position_m or None,
            carrier_hz=run_config.settings[0].carrier_hz,
        )


def derotated_copy(soundings: Soundings, frequency_offset_hz: float) -> Soundings:
    """A copy for the user's function, without the rotation exp(j 2 pi f t) that is common to all links."""
    h, time_s = soundings.h.copy(), soundings.time_s
    if time_s is not None and frequency_offset_hz:
        elapsed_s = np.where(np.isfinite(time_s), time_s - time_s[np.isfinite(time_s)].min(), 0)
        h *= np.exp(-2j * np.pi * frequency_offset_hz * elapsed_s).reshape(*time_s.shape, *[1] * (4 - time_s.ndim))
    return Soundings(**vars(soundings) | {"h": h})


def _band_mean(values: Any, valid: Mask) -> Real:
    """[antenna], the mean of `values` [antenna, subcarrier] where `valid`."""
    return divide((values * valid).sum(axis=1), valid.sum(axis=1))
