"""The air between antennas, which is the same in both directions, or a loop of cables.

    H_ij(f, t) = exp(-j 2 pi f flight_ij) * sum_p a_ijp exp(j 2 pi (doppler_ijp t - f delay_p))

`multipath`: independent Rayleigh paths on every link.
`planar`: a coupling of random phase that falls with distance, over weak multipath (Vieira et al., 2017).
`distributed`: Rayleigh paths under a path loss, after the time of flight (Cao et al.).
`loop`: flat links through switches and an attenuator, whose two directions differ a little (Petermann et al.).
`tdl-a` to `tdl-e`: as `multipath`, with the taps of 3GPP TR 38.901.
A file: the paths that it gives, each with its own delay.

With a Rice factor K, a share K / (K + 1) of a fading link's power is in a line of sight at the first delay. Its phase
is that of the distance between the antennas.

The strongest link between two radios has an expected power gain of 1, and no link has more. So has the strongest
between the array and its users, whose links are `multipath` if the array's are `planar` or `loop`.
"""

import numpy as np
from numpy.typing import NDArray

from testbed_drivers.sim.config import Simulation
from testbed_drivers.sim.given_paths import GivenPaths, response_of
from testbed_drivers.sim.tdl import TDL

SPEED_OF_LIGHT_M_S = 299_792_458.0
PATH_LOSS_EXPONENT = 3.7

_PATHS = 8
_COUPLING_DB_PER_WAVELENGTH = -14.0
_PLANAR_MULTIPATH_DB = -40.0
_PATH_LOSS_DISTANCE_M = 10.0
# The Doppler shift of a line of sight over the largest, as in TR 38.901.
_LINE_OF_SIGHT_DOPPLER = 0.7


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


def given_gains(
    paths: GivenPaths, radio: NDArray[np.intp], is_user: NDArray[np.bool_]
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """The gains and delays [antenna, antenna, path] of the antennas that `paths` has, at the simulator's levels."""
    gain, delay_s = paths.arrays(len(radio))
    radio, is_user, strength = radio[: len(gain)], is_user[: len(gain)], np.sum(np.abs(gain) ** 2, axis=2)
    of_array, of_users = np.outer(~is_user, ~is_user), is_user[:, None] != is_user
    strongest = strength[of_array & (radio[:, None] != radio)].max(initial=0) or strength[of_array].max()
    level = np.maximum(np.where(of_array, strongest, strength[of_users].max(initial=0)), strength)
    return gain / np.sqrt(np.where(level > 0, level, 1))[:, :, None], delay_s


def _delay_profile(
    config: Simulation, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64], float]:
    """The fading paths' delays in seconds and their shares of the fading power, both [path], and the Rice factor."""
    rice_factor = 0.0
    if (model := TDL.get(config.channel)) is None:
        # An exponential profile, sampled off any grid and stretched to the spread that was asked for.
        delay = np.append(0, np.arange(1, _PATHS) + rng.uniform(-0.4, 0.4, _PATHS - 1))
        profile = np.exp(-0.6 * delay) / np.exp(-0.6 * delay).sum()
        delay_s = delay * config.delay_spread_s / np.sqrt(profile @ delay**2 - (profile @ delay) ** 2)
    else:
        delay_s, powers = np.array(model.delay) * config.delay_spread_s, 10 ** (np.array(model.power_db) / 10)
        profile = powers / powers.sum()
        if model.line_of_sight_db is not None:
            rice_factor = 10 ** (model.line_of_sight_db / 10) / powers.sum()
    return delay_s, profile, rice_factor if config.rice_factor_db is None else 10 ** (config.rice_factor_db / 10)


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
        self._delay_s, profile, rice_factor = _delay_profile(config, rng)
        shape = (len(radio), len(radio), len(profile))
        distance_m = np.linalg.norm(position_m[:, None] - position_m[None], axis=-1)
        array, steady, scattered = np.ix_(~is_user, ~is_user), np.zeros(shape[:2]), np.zeros(shape[:2])
        if is_user.any():
            far = "distributed" if config.channel == "distributed" else "multipath"
            scattered = expected_gains(far, distance_m, is_user.astype(np.intp), carrier_hz)[1]
        steady[array], scattered[array] = expected_gains(config.channel, distance_m[array], radio[~is_user], carrier_hz)
        self.power_gain = steady + scattered

        fading = np.sqrt(profile / 2) * (
            _symmetric(rng.standard_normal(shape)) + 1j * _symmetric(rng.standard_normal(shape))
        )
        self._doppler_hz = config.doppler_hz * np.cos(2 * np.pi * _symmetric(rng.random(shape)))

        self._gain = fading * np.sqrt(scattered / (1 + rice_factor))[:, :, None]
        if config.channel in ("planar", "loop"):
            self._gain[:, :, 0] += np.sqrt(steady) * np.exp(2j * np.pi * _symmetric(rng.random(shape))[:, :, 0])
            self._doppler_hz[:, :, 0] = 0
        if config.channel == "loop":
            error = 10 ** (config.loop_asymmetry_db / 20) * np.exp(2j * np.pi * rng.random(shape[:2]))
            self._gain[:, :, 0] *= 1 + np.triu(error) * (steady > 0)
        if rice_factor:
            direct = np.sqrt(scattered * rice_factor / (1 + rice_factor))
            direct = direct * np.exp(-2j * np.pi * distance_m * carrier_hz / SPEED_OF_LIGHT_M_S)
            self._gain, self._delay_s = np.dstack([self._gain, direct]), np.append(self._delay_s, 0)
            direct_hz = np.full(shape[:2], _LINE_OF_SIGHT_DOPPLER * config.doppler_hz)
            self._doppler_hz = np.dstack([self._doppler_hz, direct_hz])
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


class GivenPropagation(Propagation):
    """The links of `Simulation.given_paths`. Users that it does not have keep their `multipath` links."""

    def __init__(
        self,
        config: Simulation,
        position_m: NDArray[np.float64],
        radio: NDArray[np.intp],
        is_user: NDArray[np.bool_],
        carrier_hz: float,
        rng: np.random.Generator,
        paths: GivenPaths,
    ) -> None:
        super().__init__(config, position_m, radio, is_user, carrier_hz, rng)
        gain, delay_s = given_gains(paths, radio, is_user)
        given, count = np.s_[: len(gain), : len(gain)], gain.shape[2]
        more = ((0, 0), (0, 0), (0, max(count - len(self._delay_s), 0)))
        self._link_delay_s = np.pad(np.broadcast_to(self._delay_s, self._gain.shape), more)
        self._gain, self._doppler_hz = np.pad(self._gain, more), np.pad(self._doppler_hz, more)
        self._gain[given] = 0
        self._gain[given][:, :, :count], self._link_delay_s[given][:, :, :count] = gain, delay_s
        angle_rad = 2 * np.pi * _symmetric(rng.random(self._gain.shape))
        self._doppler_hz[given] = config.doppler_hz * np.cos(angle_rad[given])
        self.power_gain[given] = np.sum(np.abs(gain) ** 2, axis=2)
        self.reach_s = float(self._link_delay_s.max())

    def path_responses(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The links share no delays, so only the frequencies themselves are kept, as [1, frequency]."""
        return frequency_hz[None].astype(np.complex128)

    def response(
        self,
        receivers: NDArray[np.intp],
        senders: NDArray[np.intp],
        frequency_hz: NDArray[np.float64],
        paths: NDArray[np.complex128],
        time_s: float,
    ) -> NDArray[np.complex128]:
        links = np.ix_(receivers, senders)
        gain = self._gain[links] * np.exp(2j * np.pi * self._doppler_hz[links] * time_s)
        return response_of(gain, self._link_delay_s[links], paths[0].real)
