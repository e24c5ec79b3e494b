"""`testbed.Array`: an array that keeps itself calibrated, and carries the user's own signals."""

import logging
import math
import weakref
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from testbed.beams.precoders import DEFAULT_PRECODER, DEFAULT_SNR_DB, PRECODERS, precode
from testbed.config.edits import lab_with_keys
from testbed.core.arrays import Real
from testbed.core.calibration import Calibration
from testbed.core.errors import InputError, choose
from testbed.core.files import PathLike
from testbed.core.soundings import one_number
from testbed.core.user_results import Burst, RawCapture, UplinkSounding
from testbed.core.words import counted
from testbed.runtime.array_session import ArraySession
from testbed.runtime.live_trial import verify_live
from testbed.runtime.slot_queue import result_or_cancel
from testbed.runtime.user_signals import Gains


class Array:
    """Opens a lab's radios, and calibrates them from a thread of its own until it is closed.

    It returns once there is a calibration. Use it in a `with` block; the radios are also released when the program
    ends in any other way. Simulated radios run in this process, on a clock that moves only while a call waits, so the
    same arguments and calls give the same numbers.

    IQ is complex, with full scale at 1 on each of I and Q. Times are in seconds on the radios' clock. A call that is
    refused raises InputError or TestbedError, sends nothing, and leaves the array running.

    Args:
        lab: A lab file. By default the `sim` template: 16 antennas, 4 users and 612 subcarriers.
        out: A new or empty folder, in which to record the rounds, bursts and captures.
        seed: Replaces the lab's `simulation.seed`.
        keys: Keys of a lab file, which replace the lab's. A block, such as `simulation`, keeps its other keys.

    Attributes:
        antenna, user: The names of the array's antennas, and of the users' antennas.
        sample_rate_hz: The rate at which the radios really run.
        frequency_hz: [subcarrier], the calibrated subcarriers' offsets from the carrier.
    """

    def __init__(
        self, lab: PathLike | None = None, *, out: PathLike | None = None, seed: int | None = None, **keys: Any
    ) -> None:
        self._session = session = ArraySession(
            lab_with_keys(lab, seed, keys), out, logging.getLogger("testbed").warning
        )
        self._release = weakref.finalize(self, session.abandon)
        self.antenna: tuple[str, ...] = session.antenna
        self.user: tuple[str, ...] = session.user
        self.sample_rate_hz: float = session.numerology.sample_rate_hz
        self.frequency_hz: Real = session.numerology.frequency_hz

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close() if kind is None else self._release()

    def close(self, wait: bool = True) -> None:
        """Release the radios. Queued bursts and captures are played first, unless `wait` is false."""
        try:
            if wait and self._release.alive:
                self._session.slot_queue.wait_for_all()
        finally:
            if self._release.detach():
                self._session.close()

    def __repr__(self) -> str:
        state = "open" if self._release.alive else "closed"
        return f"<Array: {len(self.antenna)} antennas, {counted(len(self.user), 'user')}, {state}>"

    @property
    def calibration(self) -> Calibration:
        """The newest calibration, or after closing the last. Check its `status`."""
        return self._session.calibration()

    @property
    def time_s(self) -> float:
        """The radios' clock."""
        return self._session.controller.now() / self.sample_rate_hz

    def sleep(self, seconds: float) -> None:
        """Let the radios' clock run for this long, whether it is simulated or real."""
        if (seconds := one_number("seconds", seconds)) < 0:
            raise InputError(f"seconds is {seconds:g}. Give 0 or more.")
        controller = self._session.controller
        controller.wait_until(controller.now() + round(seconds * self.sample_rate_hz))

    def sound_users(self) -> UplinkSounding:
        """Have the lab's users send pilots, next to a calibration round, and estimate the raw uplink channels."""
        return self._session.sound_users()

    @overload
    def transmit(
        self,
        iq: ArrayLike,
        weights: ArrayLike | None = ...,
        *,
        uplink_time_s: float | None = ...,
        at_s: float | None = ...,
        calibrate: bool = ...,
        wait: Literal[True] = ...,
    ) -> Burst: ...

    @overload
    def transmit(
        self,
        iq: ArrayLike,
        weights: ArrayLike | None = ...,
        *,
        uplink_time_s: float | None = ...,
        at_s: float | None = ...,
        calibrate: bool = ...,
        wait: Literal[False],
    ) -> Future[Burst]: ...

    def transmit(
        self,
        iq: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        uplink_time_s: float | None = None,
        at_s: float | None = None,
        calibrate: bool = True,
        wait: bool = True,
    ) -> Burst | Future[Burst]:
        """Send one timed burst. Make the weights from the raw uplink, as if the array were reciprocal.

        Args:
            iq: [stream, sample], or with no weights [antenna, sample]. Any waveform inside the calibrated band.
            weights: [antenna, stream, subcarrier] on `frequency_hz`, or [antenna, stream].
            uplink_time_s: When the uplink behind the weights was measured. By default, the time of the last sounding or
                capture that you were given.
            at_s: When to send the first sample, at least `lead_s` ahead. It displaces any round that it overlaps. By
                default the burst takes the next free downlink slots.
            calibrate: If false, the weighted samples are sent as they are.
            wait: If false, return a future at once.
        """
        session = self._session
        at_s = None if at_s is None else one_number("at_s", at_s)
        prepared = session.prepare(
            *session.checked_signal(iq, weights), uplink_time_s, calibrate, may_wait=at_s is None
        )
        future = session.transceiver.send(prepared, at_s)
        return result_or_cancel(future) if wait else future

    def repeat(
        self,
        iq: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        duration_s: float | None = None,
        uplink_time_s: float | None = None,
        calibrate: bool = True,
    ) -> Iterator[Burst]:
        """Fill the downlink slots with copies of a signal, for `duration_s` or until the loop over this ends.

        It yields a burst for each run of downlink slots, which holds as many whole copies as fit, and it sends only
        while you iterate. The other arguments are those of `transmit`.
        """
        if duration_s is not None and (duration_s := one_number("duration_s", duration_s)) <= 0:
            raise InputError(f"duration_s is {duration_s:g}. Give a positive time, or leave it out.")
        session = self._session
        return session.repeat(*session.checked_signal(iq, weights), duration_s or math.inf, uplink_time_s, calibrate)

    @overload
    def receive(
        self, count: int, *, users_send: ArrayLike | None = ..., at_s: float | None = ..., wait: Literal[True] = ...
    ) -> RawCapture: ...

    @overload
    def receive(
        self, count: int, *, users_send: ArrayLike | None = ..., at_s: float | None = ..., wait: Literal[False]
    ) -> Future[RawCapture]: ...

    def receive(
        self, count: int, *, users_send: ArrayLike | None = None, at_s: float | None = None, wait: bool = True
    ) -> RawCapture | Future[RawCapture]:
        """Take one timed, uncorrected capture of `count` samples on every antenna.

        Args:
            users_send: [user, sample], for the lab's users to send from the start of the capture.
            at_s, wait: As for `transmit`. By default the capture takes the next free uplink slots.
        """
        future = self._session.receive(count, users_send, None if at_s is None else one_number("at_s", at_s))
        return result_or_cancel(future) if wait else future

    def set_gains(self, tx_gain_db: Gains = None, rx_gain_db: Gains = None) -> None:
        """Change the gains, within the lab's limits, and return once there is a new calibration.

        Each is one number for the array's radios, a list with one for each, or a dict by the name of a radio or a user.
        Queued bursts and captures are played first. Earlier calibrations and uplinks are void afterwards.
        """
        self._session.set_gains(tx_gain_db, rx_gain_db)

    def tune(self, carrier_hz: float) -> None:
        """Move the array and its users to another carrier. It is otherwise like `set_gains`."""
        self._session.tune(carrier_hz)

    def verify(
        self,
        precoder: str = DEFAULT_PRECODER,
        *,
        trials: int = 4,
        snr_db: float = DEFAULT_SNR_DB,
        cluster: Sequence[Hashable] | None = None,
    ) -> dict[str, Any]:
        """Steer beams at the users through `transmit`, and return what `testbed verify --json` prints.

        `precoder`, `snr_db` and `cluster` are those of `testbed.precode`.
        """
        if isinstance(trials, bool) or not isinstance(trials, int | np.integer) or trials < 1:
            raise InputError(f"trials is {trials!r}. Give a whole number, 1 or more.")
        precoder = choose("precoder", precoder, PRECODERS)
        cluster = self.calibration.radio if cluster is None and precoder == "local-rzf" else cluster
        steer = partial(precode, precoder=precoder, snr_db=snr_db, cluster=cluster)
        return verify_live(self._session, steer, precoder, int(trials)).as_json()
