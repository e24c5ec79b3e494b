"""The carrier that each family's synthesisers really make, in Hz, when they are asked for `wanted_hz`."""

import math

_UBX_MODULUS, _UBX_LEAST_COUNT = 4095, 20
_AD9361_MODULUS, _AD9371_MODULUS = 8388593, 33546240


def exact(wanted_hz: float, way: str, clock_hz: float) -> float:
    """An X410 gives the remainder to its converter's oscillator, and an N320's step is about 1 Hz."""
    return wanted_hz


def ad9361(wanted_hz: float, way: str, clock_hz: float) -> float:
    """A B2x0 runs its VCO between 6 and 12 GHz from 80 MHz, and drops what is left of the fraction."""
    divider = next(2 << power for power in range(7) if wanted_hz * (2 << power) >= 6e9)
    return math.floor(wanted_hz * divider / 80e6 * _AD9361_MODULUS) * 80e6 / _AD9361_MODULUS / divider


def ad9371(wanted_hz: float, way: str, clock_hz: float) -> float:
    """An N310 above 300 MHz, whose master clock is `clock_hz`. It takes whole hertz."""
    divider = 16 if wanted_hz <= 0.75e9 else 8 if wanted_hz <= 1.5e9 else 4 if wanted_hz <= 3e9 else 2
    step_hz = 2 * clock_hz / _AD9371_MODULUS / divider
    return round(int(wanted_hz) / step_hz) * step_hz


def _max2871(wanted_hz: float, clock_hz: float) -> float:
    """It divides its reference until the whole part of the count is large enough."""
    comparison_hz = clock_hz / math.ceil(_UBX_LEAST_COUNT * clock_hz / wanted_hz)
    whole, fraction = divmod(wanted_hz / comparison_hz, 1)
    return (whole + math.floor(fraction * _UBX_MODULUS + 0.5) / _UBX_MODULUS) * comparison_hz


def ubx(wanted_hz: float, way: str, clock_hz: float) -> float:
    """`clock_hz` is the daughterboard's. Below 500 MHz it mixes twice, through an IF that depends on the direction."""
    if wanted_hz >= 500e6:
        return _max2871(wanted_hz, clock_hz)
    first_hz = _max2871(2100e6 if way == "tx" else 2440e6, clock_hz)
    return first_hz - _max2871(first_hz - wanted_hz, clock_hz)
