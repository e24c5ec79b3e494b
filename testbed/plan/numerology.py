"""Converts the lab file's `ofdm` section into an OFDM numerology: either 5G NR's, or a free choice of sizes."""

import math

from testbed.config.lab import Lab
from testbed.config.lab_sections import LARGEST_FFT
from testbed.core.errors import LabError
from testbed.core.schedule import SYMBOLS_PER_SLOT, Numerology

_NR_SPACINGS_HZ = (15e3, 30e3, 60e3, 120e3)
# NR's prefix is 9/128 of the FFT, so the FFT must divide by 128.
_NR_FFT_STEP = 128
# A radio's filters need the rest of the sample rate to roll off in.
_MOST_OCCUPIED = 0.9


def numerology_of(lab: Lab) -> Numerology:
    ofdm = lab.ofdm
    free = (ofdm.fft_size, ofdm.subcarriers, ofdm.prefix_samples)
    nr = (ofdm.subcarrier_spacing_hz, ofdm.resource_blocks)
    match nr, free:
        case (float(spacing_hz), int(blocks)), (None, None, None):
            numerology, key = nr_numerology(lab.sample_rate_hz, spacing_hz, blocks), "resource_blocks"
        case (None, None), (int(size), int(subcarriers), int(prefix)):
            if prefix > size // 2:
                raise LabError(("ofdm", "prefix_samples"), f"The prefix is over half the FFT. Use at most {size // 2}.")
            numerology = Numerology(
                sample_rate_hz=lab.sample_rate_hz,
                fft_size=size,
                subcarriers=subcarriers,
                prefix_samples=prefix,
            )
            key = "subcarriers"
        case _:
            raise LabError(
                ("ofdm",),
                "Give subcarrier_spacing_hz and resource_blocks for NR, or else fft_size, subcarriers and "
                "prefix_samples for a free numerology, and no keys of the other kind.",
            )
    most = int(_MOST_OCCUPIED * numerology.fft_size)
    if numerology.subcarriers > most:
        raise LabError(
            ("ofdm", key),
            f"{numerology.subcarriers} subcarriers do not fit an FFT of {numerology.fft_size}. Use at most "
            f"{most // 12 if key == 'resource_blocks' else most}, or raise the sample rate and the FFT.",
        )
    return numerology


def nr_numerology(sample_rate_hz: float, spacing_hz: float, resource_blocks: int) -> Numerology:
    """Return NR's numerology with the normal cyclic prefix (3GPP TS 38.211, 5.3.1)."""
    if spacing_hz not in _NR_SPACINGS_HZ:
        raise LabError(
            ("ofdm", "subcarrier_spacing_hz"),
            f"NR has no spacing of {spacing_hz:.12g} Hz. Use 15, 30, 60 or 120 kHz, or a free numerology.",
        )
    steps = sample_rate_hz / spacing_hz / _NR_FFT_STEP
    nearest = min(max(1, round(steps)), LARGEST_FFT // _NR_FFT_STEP)
    if not math.isclose(steps, nearest, rel_tol=1e-9):
        raise LabError(
            ("sample_rate_hz",),
            f"At {spacing_hz / 1e3:g} kHz this rate gives an FFT of {steps * _NR_FFT_STEP:.9g}, and NR needs a "
            f"multiple of {_NR_FFT_STEP} up to {LARGEST_FFT}. "
            f"Use {nearest * _NR_FFT_STEP * spacing_hz / 1e6:g} MS/s, or a free numerology.",
        )
    scale = int(spacing_hz / _NR_SPACINGS_HZ[0])
    return Numerology(
        sample_rate_hz=sample_rate_hz,
        fft_size=nearest * _NR_FFT_STEP,
        subcarriers=12 * resource_blocks,
        prefix_samples=9 * nearest,
        long_prefix_extra_samples=scale * nearest,
        long_prefix_every_symbols=scale * SYMBOLS_PER_SLOT // 2,
    )


def default_advance_s(lab: Lab, numerology: Numerology) -> float:
    """Return the default receive advance: how early a base station's FFT window opens.

    NR's timing advance offset is 13 us. It is 7 us in the bands that use 120 kHz, whose two symbols are too short for
    more (TS 38.133, 7.1.2). With a free numerology, the window lies in the middle of the burst.
    """
    if lab.ofdm.subcarrier_spacing_hz is None:
        return (numerology.fft_size / 2 + numerology.prefix_samples) / numerology.sample_rate_hz
    return 7e-6 if lab.ofdm.subcarrier_spacing_hz == _NR_SPACINGS_HZ[-1] else 13e-6
