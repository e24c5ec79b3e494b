"""The newest calibration of a live run, for a user's precoder."""

import threading
from typing import Self

import zmq

from testbed.bus.keys import ClientKeys
from testbed.bus.messages import Published, unpack_calibration
from testbed.bus.realtime import low_latency_threads
from testbed.bus.transport import Reader, checked_address, connect, new_context, receive
from testbed.core.calibration import Calibration, run_end_of, with_run_end
from testbed.core.errors import InputError
from testbed.core.files import PathLike
from testbed.core.run_end import RunEnd

_POLL_MS = 50


class Subscriber:
    """Listens at the address that `testbed run` publishes at. It may start before the run or outlive it.

    A thread keeps only the newest calibration, so a slow reader never works through a stale backlog.

    When the run closes its radios, the newest calibration fails with the finding `radios-closed`. Those that were
    returned earlier keep their `status`, but fail in `at` and `apply` for any `time_s` after the run.

    If the lab file has keys, give `key`, a secret key that it allows, and `controller_key`, the public key
    of its own. Both are files from `testbed keys`.
    """

    def __init__(self, address: str, *, key: PathLike | None = None, controller_key: PathLike | None = None) -> None:
        keys = ClientKeys.read(key, controller_key)
        address = checked_address(address, has_keys=keys is not None)
        self._context = new_context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.subscribe(b"")
        if keys is not None:
            keys.apply(self._socket)
        try:
            connect(self._socket, address)
        except InputError:
            self._context.destroy()
            raise
        self._reader = Reader(late_joiner=True)
        self._arrived = threading.Condition()
        self._newest: Calibration | None = None
        self._returned: Calibration | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._listen, name="testbed-subscriber", daemon=True)
        with low_latency_threads():
            self._thread.start()

    @property
    def lost(self) -> int:
        """How many calibrations went missing on the way, since the first that arrived."""
        return self._reader.lost

    @property
    def rejected(self) -> int:
        """How many messages were dropped as malformed, oversized, repeated, out of order or of another version."""
        return self._reader.rejected

    def latest(self) -> Calibration | None:
        """The newest calibration, at once; None before the first. Check its `status`."""
        with self._arrived:
            self._returned = self._newest
            return self._newest

    def wait(self, timeout_s: float | None = None) -> Calibration:
        """The newest calibration, once there is one not yet returned. Raises TimeoutError."""
        with self._arrived:
            self._arrived.wait_for(lambda: self._closed or self._newest is not self._returned, timeout_s)
            if self._newest is None or self._newest is self._returned:
                raise TimeoutError("No new calibration came. Check that a run is publishing at this address.")
            self._returned = self._newest
            return self._newest

    def close(self) -> None:
        with self._arrived:
            self._closed = True
            self._arrived.notify_all()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _listen(self) -> None:
        while not self._closed:
            if not self._socket.poll(_POLL_MS):
                continue
            message = self._reader.read(receive(self._socket))
            if message is None or not isinstance(message.body, Published):
                continue
            try:
                calibration = unpack_calibration(message.body, message.arrays)
            except ValueError:
                self._reader.lost += 1
                self._reader.rejected += 1
                continue
            with self._arrived:
                self._newest = self._joined_to_its_run(calibration)
                self._arrived.notify_all()
        self._context.destroy()

    def _joined_to_its_run(self, calibration: Calibration) -> Calibration:
        """With the `RunEnd` that it shares with the run's earlier calibrations, which the closing message fills in."""
        before, closed_s = self._newest, run_end_of(calibration).closed_s
        if before is None or before.epoch_unix_s != calibration.epoch_unix_s:
            return with_run_end(calibration, RunEnd(closed_s, "fail"))
        if closed_s is not None:
            # After a lost worker the message comes from the recording, which may lack the last rounds.
            run_end_of(before).closed_s = max(closed_s, before.time_s or 0.0)
        return with_run_end(calibration, run_end_of(before))
