"""`testbed.Subscriber`, which gives another program the newest calibration of a live run."""

import threading
from typing import Self

import zmq

from testbed.bus.keys import ClientKeys
from testbed.bus.messages import Published, unpack_calibration
from testbed.bus.realtime import low_latency_threads
from testbed.bus.transport import Reader, checked_address, connect, new_context, receive
from testbed.core.calibration import Calibration, added_to, run_end_of, with_run_end
from testbed.core.errors import InputError
from testbed.core.files import PathLike
from testbed.core.phase_history import PhaseHistory
from testbed.core.run_end import RunEnd

_POLL_MS = 50


class Subscriber:
    """Receives the calibrations that `testbed run` publishes. It may start before the run or outlive it.

    A background thread keeps only the newest calibration, so a slow caller never works through a stale backlog.

    When the run closes its radios, the newest calibration fails with the finding `radios-closed`. Those that were
    returned earlier keep their `status`, but fail in `at` and `apply` for any `time_s` after the run.

    Args:
        address: The run's publishing address, `tcp://HOST:PORT` or `ipc://PATH`.
        key: This host's `.key_secret` file from `testbed keys`, needed if the lab file has keys. Its public key must be
            among the lab file's `network.allowed_keys`.
        controller_key: The controller's public `.key` file, needed with `key`.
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
        self._history = PhaseHistory()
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
        """Return the newest calibration without waiting, or None if none has arrived. Check its `status` before use."""
        with self._arrived:
            self._returned = self._newest
            return self._newest

    def wait(self, timeout_s: float | None = None) -> Calibration:
        """Wait for a calibration that `latest` and `wait` have not yet returned, and return the newest.

        Raises TimeoutError if none arrives within `timeout_s`, or before the subscriber is closed.
        """
        with self._arrived:
            self._arrived.wait_for(lambda: self._closed or self._newest is not self._returned, timeout_s)
            if self._newest is None or self._newest is self._returned:
                raise TimeoutError("No new calibration came. Check that a run is publishing at this address.")
            self._returned = self._newest
            return self._newest

    def close(self) -> None:
        """Stop the background thread and close the socket."""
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
        """Return `calibration` with the `RunEnd` and the `PhaseHistory` that all calibrations of its run share.

        The closing message sets the former's `closed_s`, and so also reaches calibrations that the caller still holds.
        """
        before, closed_s = self._newest, run_end_of(calibration).closed_s
        if before is None or before.epoch_unix_s != calibration.epoch_unix_s:
            self._history = PhaseHistory()
            return added_to(self._history, with_run_end(calibration, RunEnd(closed_s, "fail")))
        if closed_s is not None:
            # If the worker died, the closing time comes from the recording, which may lack the last rounds.
            run_end_of(before).closed_s = max(closed_s, before.time_s or 0.0)
        return added_to(self._history, with_run_end(calibration, run_end_of(before)))
