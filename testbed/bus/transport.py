"""Numbered messages over ZeroMQ sockets, with every missing or unreadable one counted."""

import errno
import math
import re
import secrets
import socket as sockets
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import zmq

from testbed.bus.messages import VERSION, AnyBody, Arrays, ArraySpec, Header
from testbed.bus.realtime import low_latency_threads
from testbed.bus.shared_memory import SharedMemoryPool
from testbed.core.errors import InputError

Socket = zmq.Socket[bytes]

# A frame over these is counted and dropped. To hold one of twice the size is not worth it, so that cuts its connection.
_LARGEST_HEADER_BYTES, _LARGEST_FRAME_BYTES = 2**26, 2**28
_MOST_SENDERS = 4096
_DTYPES = ("<c8", "<c16", "<f4", "<f8", "<i4")
_LEAST_BORROWED_BYTES = 2**19
_MORE, _LAST = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.NOBLOCK)
# Long enough for a last word to leave, short enough not to hold up an exit.
_LINGER_MS = 500


def new_context() -> zmq.Context[Socket]:
    context: zmq.Context[Socket] = zmq.Context()
    context.setsockopt(zmq.LINGER, _LINGER_MS)
    context.setsockopt(zmq.MAXMSGSIZE, 2 * _LARGEST_FRAME_BYTES)
    # Its threads start with its first socket.
    with low_latency_threads():
        context.socket(zmq.PAIR).close()
    return context


def checked_address(address: str, has_keys: bool) -> str:
    """`address` as ZeroMQ takes it. Without keys, only this machine may reach it."""
    scheme, _, place = address.partition("://")
    if scheme == "ipc" and place:
        return address
    host, _, port = place.rpartition(":")
    host = "127.0.0.1" if host == "localhost" else host
    if scheme != "tcp" or not host or not (port == "*" or (port.isdecimal() and 0 < int(port) < 2**16)):
        raise InputError(f"{address!r} is not an address. Use tcp://HOST:PORT or ipc://PATH.")
    if not has_keys and not re.fullmatch(r"127(\.\d{1,3}){3}", host):
        raise InputError(
            f"{address} reaches beyond this machine, which needs keys. "
            "Make them with `testbed keys`, or use tcp://127.0.0.1:PORT."
        )
    return f"tcp://{host}:{port}"


def bind(socket: Socket, address: str, purpose: str) -> str:
    """Returns the address with any wildcard filled in."""
    try:
        if address.startswith("ipc://"):
            _refuse_if_taken(Path(address.removeprefix("ipc://")))
        socket.bind(address)
    except zmq.ZMQError as error:
        raise InputError(
            f"Cannot {purpose} at {address}: {zmq.strerror(error.errno or 0)}. "
            "Stop the run that holds it, or choose another address."
        ) from error
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _refuse_if_taken(path: Path) -> None:
    """ZeroMQ would delete whatever is there, be it a file or another run's socket."""
    with suppress(OSError), sockets.socket(sockets.AF_UNIX) as probe:
        probe.setblocking(False)
        if not stat.S_ISSOCK(path.stat().st_mode):
            raise InputError(f"{path} exists, and is not a socket. Give ipc:// a path that is free.")
        if probe.connect_ex(str(path)) in (0, errno.EAGAIN):
            raise zmq.ZMQError(errno.EADDRINUSE)


def connect(socket: Socket, address: str) -> None:
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        raise InputError(
            f"Cannot connect to {address}: {zmq.strerror(error.errno or 0)}. Give its host and port."
        ) from error


def receive(socket: Socket) -> list[zmq.Frame]:
    """A whole message, uncopied."""
    frames = [socket.recv(copy=False)]
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return frames


def pushing(socket: Socket, inbox: str, most_queued: int) -> "Outbox":
    """Makes a new PUSH socket an outbox that holds no more than `most_queued` messages, and none at the end."""
    socket.setsockopt(zmq.LINGER, 0)
    socket.setsockopt(zmq.SNDHWM, most_queued)
    socket.connect(inbox)
    return Outbox(socket, shares_memory=True)


@dataclass(frozen=True)
class Message:
    body: AnyBody
    arrays: Arrays = ()


def _is_small(frame: bytes | memoryview) -> bool:
    """Then copying it is quicker than the thread that pyzmq wakes to free what it has borrowed."""
    return memoryview(frame).nbytes < _LEAST_BORROWED_BYTES


class Outbox:
    """Sends numbered messages. `route` addresses one peer of a ROUTER socket. `shares_memory` needs a local reader."""

    def __init__(self, socket: Socket, route: bytes | None = None, shares_memory: bool = False) -> None:
        self._socket = socket
        self._route = [] if route is None else [route]
        self._sender = secrets.token_hex(8)
        self._memory_pool = SharedMemoryPool.new(self._sender) if shares_memory else None
        self._number = 0

    def send(self, body: AnyBody, arrays: Arrays = ()) -> None:
        """Never waits. With the queue full the message is dropped, and the gap in numbers tells the reader."""
        memory_pool = self._memory_pool
        placed = [
            (array, memory_pool.put(array) if memory_pool else None) for array in map(np.ascontiguousarray, arrays)
        ]
        specs = tuple(ArraySpec(array.dtype.str, array.shape, block) for array, block in placed)
        header = msgspec.json.encode(
            Header(VERSION, self._sender, self._number, body, specs, memory_pool.path if memory_pool else None)
        )
        self._number += 1
        frames: list[Any] = [*self._route, header, *(array.data for array, block in placed if block is None)]
        try:
            for frame in frames[:-1]:
                self._socket.send(frame, _MORE, _is_small(frame))
            self._socket.send(frames[-1], _LAST, _is_small(frames[-1]))
        except zmq.Again:
            for array, block in placed:
                if memory_pool is not None and block is not None:
                    memory_pool.free(block, array.nbytes)


class Reader:
    """Decodes messages, and keeps count.

    `lost` counts the numbers that never arrived in a readable message, `rejected` the messages that were
    malformed, oversized, of another version, repeated or out of order. A `late_joiner` misses earlier ones by design.
    """

    def __init__(self, late_joiner: bool = False) -> None:
        self.lost = self.rejected = 0
        self.late_joiner = late_joiner
        self._next: dict[str, int] = {}
        self._memory_pools: dict[str, SharedMemoryPool | None] = {}
        self._decoder = msgspec.json.Decoder(Header)

    def read(self, frames: Sequence[Any], local: bool = False) -> Message | None:
        """Only a `local` message, from the run's private folder, may name a shelf."""
        try:
            if len(frames[0]) > _LARGEST_HEADER_BYTES or max(map(len, frames)) > _LARGEST_FRAME_BYTES:
                raise ValueError("too large")
            header = self._decoder.decode(frames[0])
            expected = self._next.get(header.sender, header.number if self.late_joiner else 0)
            if header.version != VERSION or header.number < expected:
                raise ValueError("not the next")
            if local and header.memory_pool is not None and header.sender not in self._memory_pools:
                self._memory_pools[header.sender] = SharedMemoryPool.found(header.memory_pool, header.sender)
            arrays = _arrays(header.arrays, frames[1:], self._memory_pools.get(header.sender) if local else None)
        except (msgspec.DecodeError, ValueError, IndexError, RecursionError):
            self.rejected += 1
            return None
        self.lost += header.number - expected
        # Last in the order, so that the sender that is forgotten is the one that has been silent longest.
        self._next.pop(header.sender, None)
        self._next[header.sender] = header.number + 1
        if len(self._next) > _MOST_SENDERS:
            del self._next[next(iter(self._next))]
        return Message(header.body, arrays)


def _arrays(specs: Sequence[ArraySpec], frames: Sequence[Any], memory_pool: SharedMemoryPool | None) -> Arrays:
    arrays, frames = [], list(frames)
    for spec in specs:
        dtype = _DTYPES[_DTYPES.index(spec.dtype)]
        if spec.block is None:
            arrays.append(np.frombuffer(frames.pop(0), dtype).reshape(spec.shape))
        elif memory_pool is not None:
            arrays.append(memory_pool.take(spec.block, dtype, math.prod(spec.shape)).reshape(spec.shape))
    if frames or len(arrays) < len(specs):
        raise ValueError("the arrays are not those that the header lists")
    return tuple(arrays)
