"""A small simulated live array, and signals for it."""

import numpy as np

import testbed

RATE_HZ = 7.68e6
SMALL = {
    "sample_rate_hz": RATE_HZ,
    "ofdm": {"resource_blocks": 11},
    "radios": [{"name": name, "driver": "sim", "antennas": 2} for name in "abc"],
    "users": [{"name": "u", "driver": "sim", "antennas": 2}],
    "period_s": 5e-3,
    "lead_s": 0.01,
}


def small_array(**keys):
    return testbed.Array(**SMALL | keys)


def tones(count=1024, streams=2):
    """A tone for each stream, each a whole number of cycles in 256 samples."""
    return 0.1 * np.exp(2j * np.pi * np.outer(17 * np.arange(streams) - 20, np.arange(count)) / 256)


def null_db(burst, count=1024):
    """The worse user's own tone over the other's."""
    power = np.abs(burst.heard[:, 256 : count - 256] @ tones(count)[:, 256:-256].conj().T) ** 2
    return 10 * np.log10(min(power[0, 0] / power[0, 1], power[1, 1] / power[1, 0]))


def zero_forcing(array):
    return testbed.precode(array.sound_users().h, "zf")
