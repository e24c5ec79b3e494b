"""Pairs each round's uplink with the downlink of the same moment, which the users feed back or echo."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.core.arrays import Complex, Real, divide, power
from testbed.core.echo import Echo
from testbed.core.received import Received
from testbed.core.run_config import Round, RunConfig
from testbed.estimators.assisted.alternating import unmixed
from testbed.estimators.assisted.feedback import quantised
from testbed.phy.channel_estimator import GAIN
from testbed.phy.receiver import Receiver
from testbed_drivers.radio import PILOT_RMS


@dataclass(frozen=True)
class Exchange:
    """The channels between the array and its users in one round.

    Attributes:
        uplink, downlink: [subcarrier, antenna, user].
        noise_var: [2, antenna, user], of the uplink and of the downlink, as a mean over the band.
        looks: How many independent samples of noise a link has across the band.
    """

    uplink: Complex
    downlink: Complex
    noise_var: Real
    looks: float
    time_s: float

    @classmethod
    def of(cls, received: Received, antennas: int) -> "Exchange":
        """Take the users' links from `received`, in which the first `antennas` antennas are the array's."""
        links = received.links
        own, shape = links.graph.second >= antennas, (2, antennas, links.graph.antennas - antennas, -1)
        uplink, downlink = np.moveaxis(links.channel[:, 0, own].reshape(shape), 3, 1) / GAIN
        noise_var = links.noise_var[:, 0, own].reshape(shape).mean(axis=3) / GAIN**2
        return cls(uplink, downlink, noise_var, len(uplink) / float(np.median(links.noise_span)), received.time_s)


class Feedback:
    def __init__(self, run_config: RunConfig, receiver: Receiver) -> None:
        self._run_config, self._receiver, self._echo = run_config, receiver, Echo.of(run_config.schedule)
        # Exchanges that await their echo, with each user's echo gain. The key is the round that will bring it.
        self._waiting: dict[int, tuple[Exchange, Real]] = {}

    def add(self, round_: Round, now: Exchange) -> Exchange | None:
        """The exchange with the downlink as the array learns it: exact, quantised, or recovered from an echo.

        Quantisation adds its mean squared error to the downlink's noise variance. None if the round being echoed was
        lost, or lies before the start of the run.
        """
        schedule, echo = self._run_config.schedule, self._echo
        if echo is None or schedule.echo is None:
            if (bits := self._run_config.method.feedback_bits) is None:
                return now
            coarse = quantised(now.downlink, bits)
            rounding = power(coarse - now.downlink).mean(axis=0)
            return replace(now, downlink=coarse, noise_var=now.noise_var + np.stack([0 * rounding, rounding]))

        of_users, of_array = (self._receiver.rx_windows_of(turn) for turn in schedule.turns)
        gain = np.concatenate([echo.gain(round_.captures[one.radio], schedule.captures[one.radio]) for one in of_users])
        answered = self._waiting.get(round_.index)
        self._waiting = {later: one for later, one in self._waiting.items() if later > round_.index}
        self._waiting[round_.index + echo.lag] = now, gain
        if answered is None:
            return None
        # This round's uplink separates the users' echoes. The result is paired with the uplink of the round that was
        # echoed, so the channel may change in between.
        spectrum = np.vstack([one.spectrum_at(round_.captures, schedule.echo) for one in of_array])
        before, gain = answered
        heard = divide(unmixed(spectrum.T[:, :, None], now.uplink / PILOT_RMS)[:, :, 0], gain).T
        found = [one.channels_of(heard[one.listeners - schedule.antennas]) for one in of_users]
        downlink, noise_var = (np.vstack(parts).T for parts in zip(*found, strict=True))
        return replace(before, downlink=downlink, noise_var=np.stack([before.noise_var[0], noise_var]))
