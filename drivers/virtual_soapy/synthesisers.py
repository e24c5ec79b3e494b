"""The carrier that each family's synthesisers really make, in Hz, when they are asked for `wanted_hz`."""

import math

_UBX_MODULUS, _UBX_LEAST_COUNT = 4095, 20
_AD9361_MODULUS, _AD9371_MODULUS = 8388593, 33546240


def exact(wanted_hz: float, way: str, clock_hz: float) -> float:
    """No tuning error. An X410's data converter shifts by the remainder, and an N320's step is about 1 Hz."""
    return wanted_hz


def ad9361(wanted_hz: float, way: str, clock_hz: float) -> float:
    """A B2x0's fractional-N synthesiser: a VCO at 6 to 12 GHz on an 80 MHz reference. It rounds down to a step."""
    divider = next(2 << power for power in range(7) if wanted_hz * (2 << power) >= 6e9)
    return math.floor(wanted_hz * divider / 80e6 * _AD9361_MODULUS) * 80e6 / _AD9361_MODULUS / divider


def ad9371(wanted_hz: float, way: str, clock_hz: float) -> float:
    """An N310's synthesiser above 300 MHz, with the master clock `clock_hz`. Requests are truncated to whole hertz."""
    divider = 16 if wanted_hz <= 0.75e9 else 8 if wanted_hz <= 1.5e9 else 4 if wanted_hz <= 3e9 else 2
    step_hz = 2 * clock_hz / _AD9371_MODULUS / divider
    return round(int(wanted_hz) / step_hz) * step_hz


def _max2871(wanted_hz: float, clock_hz: float) -> float:
    """A UBX's fractional-N synthesiser. It divides its reference until the integer part of N is large enough."""
    comparison_hz = clock_hz / math.ceil(_UBX_LEAST_COUNT * clock_hz / wanted_hz)
    whole, fraction = divmod(wanted_hz / comparison_hz, 1)
    return (whole + math.floor(fraction * _UBX_MODULUS + 0.5) / _UBX_MODULUS) * comparison_hz


def ubx(wanted_hz: float, way: str, clock_hz: float) -> float:
    """A UBX daughterboard, whose own clock is `clock_hz`.

    Below 500 MHz it mixes twice, through an intermediate frequency that depends on the direction.
    """
    if wanted_hz >= 500e6:
        return _max2871(wanted_hz, clock_hz)
    first_hz = _max2871(2100e6 if way == "tx" else 2440e6, clock_hz)
    return first_hz - _max2871(first_hz - wanted_hz, clock_hz)
