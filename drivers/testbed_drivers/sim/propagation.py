"""The air between antennas, which is the same in both directions, or a loop of cables.

    H_ij(f, t) = exp(-j 2 pi f flight_ij) * sum_p a_ijp exp(j 2 pi (doppler_ijp t - f delay_p))

`multipath`: independent Rayleigh paths on every link.
`planar`: a coupling of random phase that falls with distance, over weak multipath (Vieira et al., 2017).
`distributed`: Rayleigh paths under a path loss, after the time of flight (Cao et al.).
`loop`: flat links through switches and an attenuator, whose two directions differ a little (Petermann et al.).

The strongest link between two radios has an expected power gain of 1, and no link has more. So has the strongest
between the array and its users, whose links are `multipath` unless `distributed`.
"""

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.config import Simulation

SPEED_OF_LIGHT_M_S = 299_792_458.0
PATH_LOSS_EXPONENT = 3.7

_PATHS = 8
_COUPLING_DB_PER_WAVELENGTH = -14.0
_PLANAR_MULTIPATH_DB = -40.0
_PATH_LOSS_DISTANCE_M = 10.0


def _symmetric(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Mirror the upper triangle of [antenna, antenna, path]."""
    upper = np.triu(np.ones(values.shape[:2], dtype=bool))[:, :, None]
    return np.where(upper, values, values.transpose(1, 0, 2))


def _path_gain_db(channel: str, distance_m: NDArray[np.float64], carrier_hz: float) -> NDArray[np.float64]:
    if channel == "planar":
        return _COUPLING_DB_PER_WAVELENGTH * distance_m * carrier_hz / SPEED_OF_LIGHT_M_S
    if channel == "distributed":
        return -10 * np.log10(1 + (1 + distance_m / _PATH_LOSS_DISTANCE_M) ** PATH_LOSS_EXPONENT)
    return np.zeros_like(distance_m)


def expected_gains(
    channel: str, distance_m: NDArray[np.float64], radio: NDArray[np.intp], carrier_hz: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The steady and the fading part of each link's expected |H|^2, both [antenna, antenna]."""
    gain_db = _path_gain_db(channel, distance_m, carrier_hz)
    is_link = ~np.eye(len(radio), dtype=bool)
    between_radios = radio[:, None] != radio[None]
    strongest_db = gain_db[between_radios if between_radios.any() else is_link].max()
    gain = 10 ** (np.minimum(gain_db - strongest_db, 0) / 10) * is_link
    if channel == "loop":
        return gain, 0 * gain
    return (gain, 10 ** (_PLANAR_MULTIPATH_DB / 10) * is_link) if channel == "planar" else (0 * gain, gain)


class Propagation:
    """`power_gain` [antenna, antenna] is each link's expected |H|^2."""

    def __init__(
        self,
        config: Simulation,
        position_m: NDArray[np.float64],
        radio: NDArray[np.intp],
        is_user: NDArray[np.bool_],
        carrier_hz: float,
        rng: np.random.Generator,
    ) -> None:
        shape = (len(radio), len(radio), _PATHS)
        distance_m = np.linalg.norm(position_m[:, None] - position_m[None], axis=-1)
        array, steady, scattered = np.ix_(~is_user, ~is_user), np.zeros(shape[:2]), np.zeros(shape[:2])
        if is_user.any():
            far = "distributed" if config.channel == "distributed" else "multipath"
            scattered = expected_gains(far, distance_m, is_user.astype(np.intp), carrier_hz)[1]
        steady[array], scattered[array] = expected_gains(config.channel, distance_m[array], radio[~is_user], carrier_hz)
        self.power_gain = steady + scattered

        # An exponential profile, sampled off any grid and stretched to the spread that was asked for.
        delay = np.append(0, np.arange(1, _PATHS) + rng.uniform(-0.4, 0.4, _PATHS - 1))
        profile = np.exp(-0.6 * delay) / np.exp(-0.6 * delay).sum()
        self._delay_s = delay * config.delay_spread_s / np.sqrt(profile @ delay**2 - (profile @ delay) ** 2)
        fading = np.sqrt(profile / 2) * (
            _symmetric(rng.standard_normal(shape)) + 1j * _symmetric(rng.standard_normal(shape))
        )
        self._doppler_hz = config.doppler_hz * np.cos(2 * np.pi * _symmetric(rng.random(shape)))

        self._gain = fading * np.sqrt(scattered)[:, :, None]
        if config.channel in ("planar", "loop"):
            self._gain[:, :, 0] += np.sqrt(steady) * np.exp(2j * np.pi * _symmetric(rng.random(shape))[:, :, 0])
            self._doppler_hz[:, :, 0] = 0
        if config.channel == "loop":
            error = 10 ** (config.loop_asymmetry_db / 20) * np.exp(2j * np.pi * rng.random(shape[:2]))
            self._gain[:, :, 0] *= 1 + np.triu(error) * (steady > 0)
        self._flight_s = distance_m / SPEED_OF_LIGHT_M_S if config.channel == "distributed" else None
        self.reach_s = float(self._delay_s.max() + (0 if self._flight_s is None else self._flight_s.max()))

    def path_responses(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """exp(-j 2 pi f delay_p) as [path, frequency]: the part of `response` that is worth keeping."""
        return np.exp(-2j * np.pi * np.outer(self._delay_s, frequency_hz))

    def response(
        self,
        receivers: NDArray[np.intp],
        senders: NDArray[np.intp],
        frequency_hz: NDArray[np.float64],
        paths: NDArray[np.complex128],
        time_s: float,
    ) -> NDArray[np.complex128]:
        """H as [receiver, sender, frequency], given `paths` for the same frequencies."""
        links = np.ix_(receivers, senders)
        gain = self._gain[links] * np.exp(2j * np.pi * self._doppler_hz[links] * time_s)
        response = gain @ paths
        if self._flight_s is not None:
            response *= np.exp(-2j * np.pi * self._flight_s[links][:, :, None] * frequency_hz)
        return response
