"""Whether the radios are still as they were when they were calibrated."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Real, mean_error_deg
from testbed.core.errors import InputError, choices_hint
from testbed.core.finding import Finding, severity_over
from testbed.core.run_end import RADIOS_CLOSED
from testbed.core.soundings import as_numbers

DEFAULT_MAX_AGE_S = 600.0
# Each chain is taken to drift by 0.05 degrees a second, rms. A coefficient against the reference's holds four chains.
_THERMAL_RAD_S = 2 * math.radians(0.05)
# A phase with this deviation is wholly unknown.
_UNKNOWN_RAD = 10.0
# The findings that concern the use of a calibration, and not how well it was made.
OF_USE = ("stale", "settings-changed", "radio-restarted", RADIOS_CLOSED)
# How far each may differ and still be the same setting. A synthesiser misses its carrier by some hertz.
SETTINGS = {
    "carrier_hz": 1e3,
    "sample_rate_hz": 1.0,
    "tx_gain_db": 0.05,
    "rx_gain_db": 0.05,
    "restarts": 0.0,
    "epoch_unix_s": 0.1,
}


def changes(
    then: Mapping[str, Real], now: Mapping[str, ArrayLike], names: Sequence[str], radio: Sequence[str] | None
) -> Iterator[Finding]:
    """`then` has [antenna] for the settings that are known, and `now` a value for all, each radio or each antenna."""
    radios = list(dict.fromkeys(radio or ()))
    for key, given in now.items():
        if key not in SETTINGS:
            raise InputError(f"There is no setting {key!r}. {choices_hint(str(key), SETTINGS)}")
        values = as_numbers(key, given).astype(np.float64).ravel()
        if len(values) not in (1, len(names), len(radios) or 1) or not np.isfinite(values).all():
            raise InputError(
                f"{key} has {len(values)} values, or NaN. Give one number, or one a radio, or one an antenna."
            )
        if radio is not None and len(values) not in (1, len(names)):
            values = values[list(map(radios.index, radio))]
        if key not in then or not (changed := np.abs(values - then[key]) > SETTINGS[key]).any():
            continue
        first = int(changed.argmax())
        evidence = f"{key} was {then[key][first]:.12g} and is {values[first % len(values)]:.12g}"
        if key in ("restarts", "epoch_unix_s"):
            code, message = "radio-restarted", f"It is from before these radios were last opened: {evidence}."
        else:
            code, message = "settings-changed", f"It was made at another setting: {evidence}."
        yield Finding(code, "fail", tuple(np.array(names)[changed].tolist()), f"{message} Calibrate again.")


def thermal_variance(age_s: float, antennas: int, reference: int) -> Real:
    """[antenna], the variance in rad^2 that the chains' assumed thermal drift adds to a coefficient's phase."""
    return (np.arange(antennas) != reference) * min(abs(age_s) * _THERMAL_RAD_S, _UNKNOWN_RAD) ** 2


def thermal_period_s(phase_error_deg: float) -> float:
    """The time in which that drift alone gives this mean phase error."""
    return phase_error_deg / float(mean_error_deg(_THERMAL_RAD_S**2))


def staleness(
    age_s: float, max_age_s: float, variance: Real, thermal: Real, limit_deg: float, names: Sequence[str]
) -> Iterator[Finding]:
    """The finding `stale`, if it applies. `age_s` is negative for a moment before the calibration.

    `variance` [antenna] is that of the phase as measured and predicted, and `thermal` is from `thermal_variance`.
    """
    when = f"{abs(age_s) * 1e3:.4g} ms" if abs(age_s) < 1 else f"{abs(age_s):.4g} s"
    when += " before its round" if age_s < 0 else " after its round"
    measured_deg, error_deg = mean_error_deg(variance), mean_error_deg(variance + thermal)
    if abs(age_s) > max_age_s:
        message = f"It is {abs(age_s):.4g} s from the moment of use, and the limit is {max_age_s:g} s. Calibrate again."
        yield Finding("stale", "fail", tuple(names), message)
    elif (bad := error_deg > limit_deg).any():
        cause = "" if (measured_deg > limit_deg).any() else ", allowing for the chains' drift with temperature"
        message = (
            f"{when}, the expected phase error is up to {min(np.nanmax(error_deg), 90):.1f} degrees{cause}; "
            f"the limit is {limit_deg:g}. Use a newer one."
        )
        # The thermal drift is assumed and not measured, so it can only warn. The age limit is what fails.
        severity = severity_over(limit_deg, np.nanmax(measured_deg))
        yield Finding("stale", severity, tuple(np.array(names)[bad].tolist()), message)
