"""Checks the samples, weights and settings that a user gives to an `Array`, before anything is sent."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from testbed.beams.burst_filter import share_outside_band
from testbed.config.lab import Lab
from testbed.core.arrays import Complex, decibels
from testbed.core.capture import peaks_of
from testbed.core.errors import InputError, choices_hint
from testbed.core.finding import Finding, FindingKind
from testbed.core.schedule import Numerology
from testbed.core.soundings import as_numbers, one_number
from testbed_drivers.radio import RadioFacts, Samples

OUT_OF_BAND = FindingKind("out-of-band", ("warn",), "Filter the signal, or calibrate more subcarriers.")

# The size of one burst or capture: its samples over all antennas and users, and its length.
_MOST_SAMPLES, _LONGEST_S = 2**25, 1.0
# The shares of a stream's energy outside the calibrated band that give a warning, and that are refused.
_OUTSIDE_WARNS, _OUTSIDE_REFUSED = 0.01, 0.05

Gains = float | Sequence[float] | Mapping[str, float] | None


class SignalChecks:
    """`channels` counts the array's antennas and the users. Every method raises InputError for what it refuses."""

    def __init__(self, numerology: Numerology, antennas: int, channels: int) -> None:
        self._numerology, self._antennas, self._channels = numerology, antennas, channels
        self.most_samples = min(_MOST_SAMPLES // channels, round(_LONGEST_S * numerology.sample_rate_hz))

    def count(self, name: str, count: object) -> int:
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} is {count!r}. Give a whole number of samples, 1 or more.")
        if count > self.most_samples:
            raise InputError(
                f"{name} is {count:,} samples, and this array takes at most {self.most_samples:,} at a time. "
                "Split it into shorter parts."
            )
        return int(count)

    def samples(self, name: str, values: ArrayLike, axis: str, rows: int | None = None) -> Samples:
        """Return a copy as [row, sample]. A vector is one row."""
        given = as_numbers(name, values, "iufc")
        array = given[None] if given.ndim == 1 else given
        if array.ndim != 2 or not array.size or len(array) != (rows or len(array)) or len(array) > self._channels:
            here = f"({rows}, samples)" if rows else f"with 1 to {self._channels} streams"
            hint = " Give weights to send fewer streams than antennas." * (axis == "antenna")
            raise InputError(f"{name} has shape {given.shape}. It must be [{axis}, sample], here {here}.{hint}")
        self.count(f"The length of {name}", array.shape[1])
        return _finite(name, array)

    def weights(self, values: ArrayLike, streams: int) -> Complex:
        """Return [antenna, stream, subcarrier], or [antenna, stream] if they are the same across the band."""
        given, whole = as_numbers("weights", values, "iufc"), (self._antennas, streams, self._numerology.subcarriers)
        array = given[:, None] if streams == 1 and given.shape in (whole[:1], whole[::2]) else given
        if array.shape not in (whole, whole[:2]):
            raise InputError(
                f"weights has shape {given.shape}. It must be [antenna, stream, subcarrier], here {whole}, or "
                f"[antenna, stream], here {whole[:2]}. The streams are the rows of iq."
            )
        return _finite("weights", array)

    def in_band(self, name: str, iq: Samples) -> list[Finding]:
        """Return a warning if a little of the energy lies outside the calibrated band."""
        share = share_outside_band(iq, self._numerology)
        if share.max() <= _OUTSIDE_WARNS:
            return []
        low_mhz, high_mhz = self._numerology.frequency_hz[[0, -1]] / 1e6
        evidence = (
            f"{share.max():.0%} of the energy in row {share.argmax()} of {name} lies outside the calibrated band, "
            f"which is {low_mhz:.4g} to {high_mhz:.4g} MHz from the carrier."
        )
        if share.max() > _OUTSIDE_REFUSED:
            raise InputError(f"{evidence} At most {_OUTSIDE_REFUSED:.0%} may. {OUT_OF_BAND.remedy}")
        return [OUT_OF_BAND(evidence)]


def _finite(name: str, array: Complex) -> Samples:
    with np.errstate(over="ignore"):
        single = np.array(array, dtype=np.complex64, order="C")
    if not np.isfinite(single).all():
        raise InputError(f"{name} holds NaN, infinity or a huge value. Give finite values, where full scale is 1.")
    return single


def refuse_clipping(name: str, waveforms: Samples, senders: Sequence[str], will_rotate: bool = False) -> None:
    """If a radio's phase is yet to be applied, a sample may turn onto the I or Q axis, and so its magnitude counts."""
    peaks = np.nan_to_num(np.abs(waveforms).max(axis=1) if will_rotate else peaks_of(waveforms), nan=np.inf)
    # The rotation's own rounding must not carry a sample past full scale.
    if (peak := float(peaks.max())) > 1 - 1e-6 * will_rotate:
        scale = f"by {0.95 / peak:.2g} or less" if np.isfinite(peak) else "down"
        raise InputError(
            f"{senders[int(peaks.argmax())]} would clip: it would reach {peak:.3g} "
            f"({2 * decibels(min(peak, 1e30)):+.1f} dB), and full scale is 1. Multiply {name} {scale}."
        )


def gains_within_limits(
    lab: Lab, facts: Sequence[RadioFacts], key: str, now_db: list[float], given: Gains
) -> list[float]:
    """Return [radio], users included: the gains `now_db` with those that are `given`. `key` is the gain's lab key."""
    names, array_radios = [radio.name for radio in lab.radios], lab.antenna_radio[lab.array_antennas - 1] + 1
    if not isinstance(given, Mapping):
        values = as_numbers(key, [] if given is None else given)
        if given is not None and values.shape not in ((), (array_radios,)):
            raise InputError(
                f"{key} is {given!r}. Give one number, one for each of the array's radios, or a dict by name."
            )
        given = dict(zip(names, np.broadcast_to(values, array_radios) if values.size else (), strict=False))
    gains_db = list(now_db)
    for name, value in given.items():
        if name not in names:
            raise InputError(f"No radio is named {name!r}. {choices_hint(str(name), names)}")
        index, is_tx = names.index(name), key == "tx_gain_db"
        gains_db[index] = gain_db = one_number(key, value)
        least_db, most_db = facts[index].tx_gain_range_db if is_tx else facts[index].rx_gain_range_db
        if not least_db <= gain_db <= most_db:
            raise InputError(
                f"{key} is {gain_db:g}, and {name} offers {least_db:g} to {most_db:g}. Choose within that."
            )
        limit_db = lab.gain_db(lab.radios[index], f"max_{key}")
        if limit_db is None and is_tx:
            limit_db = lab.gain_db(lab.radios[index], key) or 0.0
        if limit_db is not None and gain_db > limit_db:
            raise InputError(
                f"{key} is {gain_db:g}, over the lab's limit of {limit_db:g} for {name}. Lower it, or raise max_{key} "
                "in the lab file."
            )
    return gains_db


def carrier_within_limits(lab: Lab, carrier_hz: float) -> float:
    carrier_hz, least_hz, most_hz = one_number("carrier_hz", carrier_hz), lab.min_carrier_hz, lab.max_carrier_hz
    if not (least_hz or 1e6) <= carrier_hz <= (most_hz or 1e12):
        raise InputError(
            f"carrier_hz is {carrier_hz:.9g}, outside {least_hz or 1e6:.9g} to {most_hz or 1e12:.9g}. Give it in "
            "hertz, within the lab file's min_carrier_hz and max_carrier_hz."
        )
    return carrier_hz
