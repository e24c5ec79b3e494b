"""Linear precoders. With H the downlink as [user, antenna] on one subcarrier:

    MRT: H^H        ZF: H^H (H H^H)^-1        RZF, or MMSE: H^H (H H^H + a I)^-1

where a = users * noise power / total transmit power. In local and clustered RZF (Cao et al.), each radio or cluster
computes RZF for its own antennas, and all get an equal share of a stream's power.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Complex, divide, power
from testbed.core.errors import InputError, choose
from testbed.core.soundings import as_numbers
from testbed.core.words import counted

PRECODERS = ("mrt", "zf", "rzf", "mmse", "local-rzf", "clustered-rzf")
DEFAULT_PRECODER, DEFAULT_SNR_DB = "zf", 20.0


def _unit(weights: Complex) -> Complex:
    """Scale `weights` [subcarrier, antenna, stream] so that each stream has a power of 1 on each subcarrier."""
    return divide(weights, np.sqrt(power(weights).sum(axis=1, keepdims=True)))


def _regularised(h: Complex, ridge: float) -> Complex:
    left, gain, right = np.linalg.svd(h, full_matrices=False)
    # Drop negligible singular values. Users with the same channel then share a beam, instead of taking all the power.
    inverse = divide(gain, gain**2 + ridge) * (gain > 1e-10 * gain[:, :1])
    return (right.conj().swapaxes(1, 2) * inverse[:, None]) @ left.conj().swapaxes(1, 2)


def precode(
    downlink: ArrayLike,
    precoder: str = DEFAULT_PRECODER,
    *,
    snr_db: float = DEFAULT_SNR_DB,
    cluster: Sequence[Hashable] | None = None,
) -> Complex:
    """Weights [antenna, stream, subcarrier]: user u hears stream v as the sum of downlink[:, u] * weights[:, v].

    Each stream has a power of 1 on each subcarrier. An antenna whose channels are 0 or NaN stays silent.

    Args:
        downlink: [antenna, user, subcarrier], as `Calibration.apply` gives it.
        precoder: `mrt`, `zf`, `rzf` or its other name `mmse`, `local-rzf` or `clustered-rzf`.
        snr_db: For RZF, a user's SNR if one average antenna sent the power of all the streams.
        cluster: A label for each antenna, for `clustered-rzf`. For `local-rzf`, give `Calibration.radio`.
    """
    precoder, channels = choose("precoder", precoder, PRECODERS), as_numbers("downlink", downlink, "iufc")
    if channels.ndim != 3 or not channels.size:
        raise InputError(f"downlink has shape {channels.shape}. It must be [antenna, user, subcarrier].")
    level = as_numbers("snr_db", snr_db)
    if level.ndim or not abs(level) <= 200:
        raise InputError(f"snr_db is {snr_db!r}. Give one number of decibels, from -200 to 200.")
    h = np.where(np.isfinite(channels), channels, 0).astype(np.complex128).transpose(2, 1, 0)
    users, live = h.shape[1], np.abs(h).sum(axis=(0, 1)) > 0
    if not live.any():
        raise InputError("Every channel is 0 or NaN, so there is nothing to steer by. Check the uplink.")
    if precoder == "zf" and users > live.sum():
        working = counted(int(live.sum()), "working antenna")
        raise InputError(f"{working} cannot null {users} users. Use rzf, or fewer users.")
    h /= np.abs(h).max()
    if precoder == "mrt":
        return _unit(h.conj().swapaxes(1, 2)).transpose(1, 2, 0)

    labels = np.zeros(len(live), dtype=int)
    if precoder in ("local-rzf", "clustered-rzf"):
        if cluster is None or len(cluster) != len(live):
            raise InputError(f"{precoder} needs to know which antennas work together. Give cluster a label for each.")
        labels = np.array(list(map(list(cluster).index, cluster)))
    ridge = 0.0 if precoder == "zf" else float(users * power(h[:, :, live]).mean() * 10 ** (-level / 10))
    weights = np.zeros((len(h), len(live), users), dtype=np.complex128)
    for label in np.unique(labels[live]):
        own = live & (labels == label)
        weights[:, own] = _unit(_regularised(h[:, :, own], ridge))
    return _unit(weights).transpose(1, 2, 0)
