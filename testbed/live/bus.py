"""Numbered messages over ZeroMQ sockets, with every missing or unreadable one counted."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import zmq

from testbed.live.messages import VERSION, AnyBody, Arrays, ArraySpec, Header
from testbed.model.errors import InputError

Socket = zmq.Socket[bytes]

_DTYPES = ("<c8", "<c16", "<f4", "<f8")
# Long enough for a last word to leave, short enough not to hold up an exit.
_LINGER_MS = 500


def new_context() -> zmq.Context[Socket]:
    context: zmq.Context[Socket] = zmq.Context()
    context.setsockopt(zmq.LINGER, _LINGER_MS)
    return context


def local_address(address: str) -> str:
    """`address` as ZeroMQ binds it, if only this machine can reach it: the bus has no authentication."""
    scheme, _, place = address.partition("://")
    host, _, port = place.replace("localhost", "127.0.0.1").rpartition(":")
    if scheme == "ipc" and place:
        return address
    try:
        if scheme == "tcp" and ipaddress.IPv4Address(host).is_loopback and (port == "*" or 0 < int(port) < 2**16):
            return f"tcp://{host}:{port}"
    except ValueError:
        pass
    raise InputError(f"{address!r} is not an address on this machine. Use tcp://127.0.0.1:PORT or ipc://PATH.")


@dataclass(frozen=True)
class Message:
    body: AnyBody
    arrays: Arrays = ()


class Outbox:
    """Numbers what it sends. `route` addresses one peer of a ROUTER socket."""

    def __init__(self, socket: Socket, route: bytes | None = None) -> None:
        self._socket = socket
        self._route = [] if route is None else [route]
        self._sender = secrets.token_hex(8)
        self._number = 0

    def send(self, body: AnyBody, arrays: Arrays = ()) -> None:
        """Never waits. With the queue full the message is dropped, and the gap in numbers tells the reader."""
        arrays = tuple(np.ascontiguousarray(array) for array in arrays)
        specs = tuple(ArraySpec(array.dtype.str, array.shape) for array in arrays)
        header = msgspec.json.encode(Header(VERSION, self._sender, self._number, body, specs))
        self._number += 1
        try:
            self._socket.send_multipart(
                [*self._route, header, *(array.data for array in arrays)], flags=zmq.NOBLOCK, copy=False
            )
        except zmq.Again:
            return


class Reader:
    """Decodes messages, and keeps count.

    `lost` counts the numbers that never arrived in a readable message, `rejected` the messages that were
    malformed, of another version, repeated or out of order. A `late_joiner` misses earlier ones by design.
    """

    def __init__(self, late_joiner: bool = False) -> None:
        self.lost = self.rejected = 0
        self._late_joiner = late_joiner
        self._next: dict[str, int] = {}
        self._decoder = msgspec.json.Decoder(Header)

    def read(self, frames: Sequence[Any]) -> Message | None:
        try:
            header = self._decoder.decode(frames[0])
            arrays = tuple(
                np.frombuffer(frame, _DTYPES[_DTYPES.index(spec.dtype)]).reshape(spec.shape)
                for spec, frame in zip(header.arrays, frames[1:], strict=True)
            )
        except (msgspec.DecodeError, ValueError, IndexError):
            self.rejected += 1
            return None
        expected = self._next.get(header.sender, header.number if self._late_joiner else 0)
        if header.version != VERSION or header.number < expected:
            self.rejected += 1
            return None
        self.lost += header.number - expected
        self._next[header.sender] = header.number + 1
        return Message(header.body, arrays)
