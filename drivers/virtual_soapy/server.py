"""Serves virtual radios to `plugin.cpp`, in threads of the process that injects faults and reads true coefficients."""

import math
import socketserver
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from virtual_soapy.device import Refusal, VirtualDevice
from virtual_soapy.families import FAMILIES, VirtualFamily
from virtual_soapy.room import VirtualRoom
from virtual_soapy.streams import VirtualStreams

# How long past signals are kept. A capture queued this long after its time is late, and needs no samples.
_KEPT_NS = 50_000_000
_WRITE_TIMEOUT_S = 0.3


class VirtualLab(socketserver.ThreadingUnixStreamServer):
    """A server with one two-channel radio for each of `families`, with the serial numbers 0, 1, ..."""

    daemon_threads = True
    request_queue_size = 64

    def __init__(
        self,
        socket_path: Path,
        families: Sequence[str | VirtualFamily],
        sample_rate_hz: float,
        occupied_fraction: float = 0.75,
        simulation: dict[str, Any] | None = None,
    ) -> None:
        self.room = VirtualRoom(len(families), sample_rate_hz, occupied_fraction, simulation or {})
        named = (FAMILIES[family] if isinstance(family, str) else family for family in families)
        self.devices = [VirtualDevice(self.room, index, family) for index, family in enumerate(named)]
        self.streams = [VirtualStreams(device, self.wait_for_air) for device in self.devices]
        super().__init__(str(socket_path), _Connection)

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.1}, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def service_actions(self) -> None:
        waiting = (streams.oldest_capture() for streams in self.streams)
        recent = self.room.to_sample(self.room.now_ns() - _KEPT_NS)
        self.room.forget_before(min([recent, *(start for start in waiting if start is not None)]))

    def wait_for_air(self, before_sample: int) -> None:
        """Wait until the bursts that start before `before_sample` have been written in full, or a timeout passes.

        A burst enters the simulation only with its last packet, which may be written after the burst has begun.
        """
        deadline_s = time.monotonic() + _WRITE_TIMEOUT_S
        while (
            any(streams.is_still_writing(before_sample) for streams in self.streams) and time.monotonic() < deadline_s
        ):
            time.sleep(0.001)

    def truth(self, frequency_hz: NDArray[np.float64], time_s: float) -> NDArray[np.complex128]:
        """Return the true coefficients t / r [antenna, frequency] as last tuned, at `time_s` on radio 0's clock."""
        world = self.room.world
        coefficient = world.coefficient(frequency_hz, time_s - self.devices[0].ahead_ns / 1e9)
        working = np.array([device.working_gains[0] / device.working_gains[1] for device in self.devices])
        # A capture placed at the nearest whole sample to its stamp is early by the fraction that is left.
        delay_samples = [
            one.family.tx_delay_samples - one.family.rx_delay_samples + math.remainder(one.stamp_late_samples(), 1)
            for one in self.devices
        ]
        delay = np.exp(-2j * np.pi * np.outer(delay_samples, frequency_hz) / self.room.rate_hz)
        return coefficient * delay[world.radio] * (working[world.radio] * world.rx_gain / world.tx_gain)[:, None]


class _Connection(socketserver.StreamRequestHandler):
    """The connection of one open device, or of one of its streams. A process that dies releases its device."""

    server: VirtualLab
    _index: int | None = None
    _owns = False

    def handle(self) -> None:
        try:
            for line in self.rfile:
                size, verb, *words = line.decode().split()
                samples = [np.frombuffer(self.rfile.read(int(size)), np.complex64)] if int(size) else []
                self.wfile.write(self._reply(verb, [*words, *samples]))
        except ConnectionError:
            pass
        finally:
            self._release(orderly=False)

    def _reply(self, verb: str, arguments: list[Any]) -> bytes:
        try:
            result = self._verb(verb)(*arguments)
        except Refusal as error:
            return f"0 error {error}\n".encode()
        results = list(result) if isinstance(result, tuple) else [] if result is None else [result]
        samples = results.pop().tobytes() if results and isinstance(results[-1], np.ndarray) else b""
        return " ".join(map(str, [len(samples), "ok", *results])).encode() + b"\n" + samples

    def _verb(self, verb: str) -> Any:
        if verb in ("serials", "open", "attach", "release") or self._index is None:
            return getattr(self, f"_{verb}")
        device = self.server.devices[self._index]
        if "unplugged" in device.conditions:
            raise Refusal("the device is not responding")
        return getattr(self.server.streams[self._index], verb, None) or getattr(device, verb)

    def _serials(self) -> tuple[int, ...]:
        return tuple(device.index for device in self.server.devices if "unplugged" not in device.conditions)

    def _open(self, serial: str, *args: str) -> None:
        if not serial.isdecimal() or int(serial) not in self._serials():
            raise Refusal(f"no device has the serial number {serial}")
        device = self.server.devices[int(serial)]
        if device.is_open:
            raise Refusal("the device is in use")
        device.is_open, self._index, self._owns = True, device.index, True
        device.power_up(dict(pair.split("=", 1) for pair in args))
        self.server.streams[device.index] = VirtualStreams(device, self.server.wait_for_air)

    def _attach(self, serial: str) -> None:
        self._index = int(serial)

    def _release(self, orderly: bool = True) -> None:
        if self._index is not None and self._owns:
            device = self.server.devices[self._index]
            self.server.streams[self._index].drop_all(orderly and "unplugged" not in device.conditions)
            device.is_open, self._index = False, None
