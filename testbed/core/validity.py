"""The checks before a calibration is used: its verdict, its age, and whether the radios' settings have changed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Mask, Real, mean_error_deg, names_where
from testbed.core.errors import InputError, TestbedError, choices_hint
from testbed.core.finding import Finding, severity_over
from testbed.core.finding_kinds import DRIFT_UNKNOWN, RADIO_RESTARTED, SETTINGS_CHANGED, STALE, category_of
from testbed.core.soundings import as_numbers
from testbed.core.words import counted, duration

DEFAULT_MAX_AGE_S = 600.0
# Each chain's phase is assumed to drift by 0.05 degrees a second, rms. A coefficient relative to the reference antenna
# depends on four chains, which doubles that.
THERMAL_RAD_S = 2 * math.radians(0.05)
# A phase with this standard deviation is completely unknown.
_UNKNOWN_RAD = 10.0
# The settings that are compared, each with its tolerance. A synthesiser misses its carrier by some hertz.
SETTINGS = {
    "carrier_hz": 1e3,
    "sample_rate_hz": 1.0,
    "tx_gain_db": 0.05,
    "rx_gain_db": 0.05,
    "restarts": 0.0,
    "epoch_unix_s": 0.1,
}


def own_failures(findings: Sequence[Finding]) -> list[Finding]:
    """The failures of the calibration itself, as opposed to those of using it too late or at other settings."""
    return [one for one in findings if one.severity == "fail" and category_of(one) != "use"]


def refuse_failure(findings: Sequence[Finding], flag: str | None) -> None:
    """Raise TestbedError if any finding fails. `flag` names the option that overrides the refusal, if any."""
    if reasons := " ".join(finding.message for finding in findings if finding.severity == "fail"):
        verb = "failed" if own_failures(findings) else "no longer holds"
        raise TestbedError(f"This calibration {verb}. {reasons}" + f" Pass {flag} to apply it anyway." * bool(flag))


def known_settings(
    shared: Mapping[str, float | None], radios: Sequence[Mapping[str, Any]], antennas: int
) -> dict[str, Real]:
    """Each known setting as [antenna], from what every radio reported, or else from the value `shared` by all."""
    known = {key: np.full(antennas, value) for key, value in shared.items() if value is not None}
    by_antenna = [radio for radio in radios for _ in radio.get("channels", ())]
    for key in SETTINGS if len(by_antenna) == antennas else ():
        if all(key in radio for radio in by_antenna):
            known[key] = np.array([radio[key] for radio in by_antenna], dtype=float)
    return known


def changes(
    then: Mapping[str, Real], now: Mapping[str, ArrayLike], names: Sequence[str], radio: Sequence[str] | None
) -> Iterator[Finding]:
    """A finding for each setting that has changed.

    `then` has [antenna] for each known setting. `now` has one value for all antennas, or one for each radio or antenna.
    """
    radios = list(dict.fromkeys(radio or ()))
    for key, given in now.items():
        if key not in SETTINGS:
            raise InputError(f"There is no setting {key!r}. {choices_hint(str(key), SETTINGS)}")
        values = as_numbers(key, given).astype(np.float64).ravel()
        if len(values) not in (1, len(names), len(radios) or 1) or not np.isfinite(values).all():
            raise InputError(
                f"{key} has {counted(len(values), 'value')}, or NaN. Give one number, or one for each radio or antenna."
            )
        if radio is not None and len(values) not in (1, len(names)):
            values = values[list(map(radios.index, radio))]
        if key not in then or not (changed := np.abs(values - then[key]) > SETTINGS[key]).any():
            continue
        first = int(changed.argmax())
        evidence = f"{key} was {then[key][first]:.12g} and is {values[first % len(values)]:.12g}"
        if key in ("restarts", "epoch_unix_s"):
            kind, what = RADIO_RESTARTED, "It is from before these radios were last opened"
        else:
            kind, what = SETTINGS_CHANGED, "It was made at another setting"
        yield kind(f"{what}: {evidence}.", names_where(names, changed))


def thermal_variance(age_s: float, antennas: int, reference: int) -> Real:
    """[antenna], the phase variance in rad^2 that the chains' assumed thermal drift adds to a coefficient.

    It is (0.1 degrees/s * age)^2, and 0 for the reference antenna, whose coefficient is 1 by definition.
    """
    return (np.arange(antennas) != reference) * min(abs(age_s) * THERMAL_RAD_S, _UNKNOWN_RAD) ** 2


def thermal_period_s(phase_error_deg: float) -> float:
    """The age at which thermal drift alone gives this mean phase error."""
    return phase_error_deg / float(mean_error_deg(THERMAL_RAD_S**2))


def uplink_lost(lost: Mask, names: Sequence[str]) -> Iterator[Finding]:
    """The finding `stale`, if the phases of the antennas in `lost` [antenna] cannot be traced back to the uplink."""
    if lost.any():
        evidence = (
            "Since the uplink was measured, these antennas' phase has jumped or could not be followed, or their radio "
            "was reopened or changed."
        )
        yield STALE(evidence, names_where(names, lost), "fail", "Measure the uplink again.")


def offset_unresolved(doubtful: Mask, names: Sequence[str], remedy: str | None = None) -> Iterator[Finding]:
    """The finding `drift-unknown`, if the frequency offset of the antennas in `doubtful` [antenna] may be an alias."""
    if doubtful.any():
        evidence = (
            "These antennas' radios have a frequency offset, and the rounds are too far apart to tell it from a larger "
            "one, so their phase between rounds may be wrong."
        )
        remedy = remedy or "Lock the radios to one reference, set period_s to 5 ms or less, or use testbed.Array."
        yield DRIFT_UNKNOWN(evidence, names_where(names, doubtful), remedy=remedy)


def staleness(
    age_s: float, max_age_s: float, variance: Real, thermal: Real, limit_deg: float, names: Sequence[str]
) -> Iterator[Finding]:
    """The finding `stale`, if it applies. `age_s` is negative for a moment before the calibration.

    `variance` [antenna] is the phase variance from measurement and prediction, and `thermal` is from
    `thermal_variance`. The expected error is sqrt(2 / pi * (variance + thermal)).
    """
    measured_deg, error_deg = mean_error_deg(variance), mean_error_deg(variance + thermal)
    if abs(age_s) > max_age_s:
        evidence = f"It is {duration(abs(age_s))} from the moment of use, and the limit is {max_age_s:g} s."
        yield STALE(evidence, names, "fail", "Calibrate again.")
    elif (bad := error_deg > limit_deg).any():
        cause = "" if (measured_deg > limit_deg).any() else ", allowing for the chains' drift with temperature"
        when = f"{duration(abs(age_s))} {'before' if age_s < 0 else 'after'} its round"
        evidence = (
            f"{when}, the expected phase error is up to {min(np.nanmax(error_deg), 90):.1f} degrees{cause}; "
            f"the limit is {limit_deg:g}."
        )
        # The thermal drift is assumed and not measured, so it can only warn. The age limit is what fails.
        severity = severity_over(limit_deg, np.nanmax(measured_deg))
        yield STALE(evidence, names_where(names, bad), severity)
