"""`testbed.check_estimator`: what every estimator must do, tested on seeded synthetic soundings."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from testbed.calibrate.estimate import estimate
from testbed.core.arrays import Complex
from testbed.core.calibration import Calibration
from testbed.core.errors import choose
from testbed.core.estimator_registry import EstimatorError, named_by_user
from testbed.core.soundings import Soundings

# From h and its noise variance to a calibration.
_Solve = Callable[[Complex, float | None], Calibration]
_EXACT, _SPACING_HZ = 1e-4, 30e3


def check_estimator(estimator: str | Callable[[Soundings], ArrayLike], *, skip: Iterable[str] = ()) -> None:
    """Runs the contract suite on an estimator, and raises an AssertionError that lists each check that it fails.

    Args:
        estimator: A function or a name, as for `estimate`.
        skip: Checks to leave out, for an estimator that is not meant for such data: `exact`, `any-scale`,
            `missing-links`, `gaps`, `dead-antenna`, `rounds` or `error-bars`.
    """
    skipped = {choose("check", name, tuple(_CHECKS)) for name in ([skip] if isinstance(skip, str) else skip)}
    solve, failures = partial(_solve, estimator if callable(estimator) else named_by_user(estimator)), []
    for name, check in _CHECKS.items():
        try:
            if name not in skipped:
                check(solve)
        except (AssertionError, EstimatorError) as error:
            failures.append(f"{name}: {check.__doc__} {error}")
    if failures:
        raise AssertionError("\n".join(["The estimator fails these checks.", *failures]))


def _solve(estimator: str | Callable[[Soundings], ArrayLike], h: Complex, noise_var: float | None) -> Calibration:
    return estimate(Soundings(h, _SPACING_HZ * np.arange(h.shape[3]), noise_var=noise_var), estimator)


def _synthetic(antennas: int, subcarriers: int, rounds: int = 1, noise_var: float = 0) -> tuple[Complex, Complex]:
    """h [round, rx, tx, subcarrier] = r H t + noise, with a new Rayleigh H in each round, and the true t / r.

    Each chain has a gain, a phase and a delay, so that estimators which pool the subcarriers can pass.
    """
    rng = np.random.default_rng(antennas)
    gain, phase, delay_s = 0.1 * rng.standard_normal((2, antennas, 1)), *rng.random((2, 2, antennas, 1))
    transmit, receive = np.exp(gain + 2j * np.pi * (phase - 20e-9 * delay_s * _SPACING_HZ * np.arange(subcarriers)))
    air, noise = rng.standard_normal((2, rounds, antennas, antennas, subcarriers, 2)) @ np.array([1, 1j]) / np.sqrt(2)
    h = receive[:, None] * (air + air.swapaxes(1, 2)) / np.sqrt(2) * transmit + np.sqrt(noise_var) * noise
    h[:, np.arange(antennas), np.arange(antennas)] = np.nan
    return h, transmit / receive * receive[0] / transmit[0]


def _require(holds: object, evidence: str) -> None:
    if not holds:
        raise AssertionError(evidence)


def _require_exact(calibration: Calibration, truth: Complex) -> None:
    """`truth` is NaN where the links determine no coefficient."""
    said = " ".join(finding.message for finding in calibration.findings if finding.code == "estimator-wrong")
    error = np.abs(calibration.coefficient - truth)[np.isfinite(truth)].max()
    _require(error < _EXACT, said or f"The largest error is {error:.2g}, and must be under {_EXACT:g}.")


def _exact(solve: _Solve) -> None:
    """With every link measured and no noise, the result must be t/r."""
    for antennas, rounds in ((2, 1), (3, 2), (9, 1)):
        h, truth = _synthetic(antennas, 8, rounds)
        _require_exact(solve(h, None), truth)


def _any_scale(solve: _Solve) -> None:
    """The result must not depend on the scale of h."""
    h, truth = _synthetic(5, 8)
    for scale in (1e-12, 1e6):
        _require_exact(solve(h * scale, None), truth)


def _missing_links(solve: _Solve) -> None:
    """Any links that connect the antennas must do, with NaN for the others."""
    h, truth = _synthetic(6, 8)
    rx, tx = np.indices((6, 6))
    for measured in ((rx < 3) != (tx < 3), abs(rx - tx) == 1, (rx == 4) != (tx == 4)):
        _require_exact(solve(np.where(measured[..., None], h, np.nan), None), truth)


def _gaps(solve: _Solve) -> None:
    """Antennas that are cut off on one subcarrier must not spoil the other antennas or subcarriers."""
    h, truth = _synthetic(6, 8, rounds=2)
    h[:, :4, 4:, 2] = h[:, 4:, :4, 2] = h[..., 5] = truth[4:, 2] = truth[:, 5] = np.nan
    _require_exact(solve(h, None), truth)


def _dead_antenna(solve: _Solve) -> None:
    """An antenna whose links are all NaN must not spoil the others."""
    h, truth = _synthetic(6, 8)
    h[:, 3] = h[:, :, 3] = truth[3] = np.nan
    _require_exact(solve(h, None), truth)


def _rounds(solve: _Solve) -> None:
    """16 rounds must give under a third of one round's error, although the channel changes between them."""
    h, truth = _synthetic(8, 200, rounds=16, noise_var=3e-3)
    one, all_ = (np.abs(np.angle(solve(part, 3e-3).coefficient / truth, deg=True))[1:].mean() for part in (h[:1], h))
    _require(all_ < one / 3, f"The mean phase error goes from {one:.2f} to {all_:.2f} degrees.")


def _error_bars(solve: _Solve) -> None:
    """At an SNR of 40 dB the calibration must pass, and its true error must not exceed `std`."""
    h, truth = _synthetic(8, 500, noise_var=1e-4)
    calibration = solve(h, 1e-4)
    _require(calibration.status == "pass", " ".join(finding.message for finding in calibration.findings))
    ratio = np.sqrt(np.mean((np.abs(calibration.coefficient - truth)[1:] / calibration.std[1:]) ** 2))
    _require(ratio < 1.1, f"The error is {ratio:.2f} times std.")


_CHECKS: dict[str, Callable[[_Solve], None]] = {
    "exact": _exact,
    "any-scale": _any_scale,
    "missing-links": _missing_links,
    "gaps": _gaps,
    "dead-antenna": _dead_antenna,
    "rounds": _rounds,
    "error-bars": _error_bars,
}
