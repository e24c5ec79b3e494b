"""`testbed.estimate`: one calibration from measured channels."""

from collections.abc import Callable

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from testbed.calibrate.common_rotation import fit_rotation
from testbed.calibrate.drifting import aligned_copy, solve_drifting
from testbed.calibrate.outliers import OutlierRejector
from testbed.calibrate.own_estimator import OwnEstimator, derotated_copy
from testbed.calibrate.result import Provenance, Result, build_calibration
from testbed.core.arrays import Real
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError, choices_hint, choose
from testbed.core.estimator_registry import OwnFunction, named_by_user, own_function
from testbed.core.finding import Finding
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links, Rotation
from testbed.core.run_config import DEFAULT_ESTIMATOR, SMOOTHINGS, Method, why_unfit
from testbed.core.solution import Solution
from testbed.core.soundings import Soundings
from testbed.diagnostics.fit_checks import FitChecks


def estimate(
    soundings: Soundings,
    estimator: str | Callable[[Soundings], ArrayLike] = DEFAULT_ESTIMATOR,
    smooth: str = "none",
    *,
    reference: int | str = 0,
) -> Calibration:
    """One calibration from all the rounds. The channel may change between them; the coefficients may not.

    A recording's soundings have `tracking_period_s`. Each radio's phase may then drift, and the result is for the last
    round.

    Args:
        estimator: The name of a built-in or installed estimator, such as `ml` or `tls`. Or your own function from
            `Soundings` to t / r [antenna, subcarrier] at any scale, given as itself or as `"module:function"`.
        smooth: `none` solves each subcarrier by itself; `auto` pools them, with as much detail as the data show;
            `vieira` pools them into a gain, a phase, a gain slope and a delay.
        reference: The index or name of the antenna whose coefficient is to be 1.

    Data that cannot be calibrated give a calibration whose `status` is `fail`, not an exception. If `h` has no
    phase, or your own function raises an exception or returns the wrong shape, this raises `InputError`.
    """
    estimator, function = _name_and_function(estimator)
    if reason := why_unfit(estimator, None):
        raise InputError(reason)
    smooth = choose("smoothing", smooth, SMOOTHINGS)
    if not isinstance(soundings, Soundings):
        raise InputError("estimate needs Soundings. Make them with testbed.Soundings or load_soundings.")
    names = soundings.antenna
    if isinstance(reference, str) and reference in names:
        reference = names.index(reference)
    if isinstance(reference, str) or not 0 <= reference < len(names):
        raise InputError(f"There is no antenna {reference!r}. {choices_hint(str(reference), names)}")

    links = Links.from_soundings(soundings)
    if not links.has_phase:
        raise InputError(
            "h has no phase, as if it held only magnitudes, decibels or real parts. Calibration needs the complex "
            "channel. If the phase is stored separately, give magnitude * exp(1j * phase), with the phase in radians."
        )
    method = Method(estimator=estimator, smooth=smooth, reference=reference)
    radio = None if soundings.radio is None else np.unique(soundings.radio, return_inverse=True)[1]
    rounds, tracked = links.rounds, None
    if soundings.tracking_period_s is None or radio is None:
        rotation = fit_rotation(links)
        sums = LinkSums.from_links(links.derotated(rotation.frequency_hz))
        solution = OutlierRejector(method, soundings.frequency_hz, radio).solve(sums, links.noise_known)
    else:
        solved, links, phase_rad = tracked = solve_drifting(soundings, links, method, radio)
        solution, rounds = solved.solution, len(phase_rad)
        rotation = Rotation(solved.rotation_hz, measured=rounds > 1)
    findings: list[Finding] = []
    if function is not None:
        own = OwnEstimator(estimator, function, method.limits.phase_error_deg)
        steady = soundings if tracked is None else aligned_copy(soundings, tracked.phase_rad)
        solution, findings = own.solve(derotated_copy(steady, rotation.frequency_hz), solution)
    if rotation.std_hz:
        solution = solution.less_certain(2 * np.pi * rotation.std_hz * links.phase_sensitivity_s(solution.reference))
    if soundings.error_floor_deg is not None:
        solution = _with_floor(solution, soundings.error_floor_deg)
    fit_checks = FitChecks(solution, links.graph, names, method.limits, radio)
    findings += [*fit_checks.of_soundings(links, rotation), *fit_checks.of_reference(reference)]
    if tracked is not None and not tracked.solved.drift_known:
        findings += fit_checks.of_unknown_drift()
    provenance = Provenance(
        frequency_hz=soundings.frequency_hz,
        antenna=names,
        radio=soundings.radio,
        estimator=estimator,
        smooth=smooth,
        carrier_hz=soundings.carrier_hz,
    )
    result = Result.of_solution(
        solution,
        coefficient=solution.coefficient.astype(np.complex128),
        std=np.abs(solution.coefficient) * solution.relative_std,
        findings=tuple(findings),
        rounds=rounds,
        frequency_offset_hz=rotation.frequency_hz,
        time_s=None if links.time_s is None else float(np.nanmean(links.time_s)),
    )
    return build_calibration(provenance, result)


def _with_floor(solution: Solution, floor_deg: Real) -> Solution:
    """Add a mean absolute phase error [antenna] that is the same on every subcarrier. The reference's adds to all."""
    variance = np.radians(floor_deg) ** 2 * (np.pi / 2)
    variance = (variance + variance[solution.reference]) * (np.arange(len(variance)) != solution.reference)
    return replace(solution.less_certain(np.sqrt(variance)), hardware_var=variance)


def _name_and_function(estimator: str | OwnFunction) -> tuple[str, OwnFunction | None]:
    """The name to store, and the function unless it is built in."""
    if not callable(estimator):
        return (name := named_by_user(estimator)), own_function(name)
    named = estimator if hasattr(estimator, "__qualname__") else type(estimator)
    return f"{getattr(named, '__module__', '')}:{named.__qualname__}", estimator
