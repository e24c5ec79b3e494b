"""Sends and receives numbered messages over ZeroMQ sockets, and counts those that are missing or unreadable."""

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

# A message with a larger header or frame is dropped and counted. If a frame is over twice the frame limit, ZeroMQ
# closes the connection instead of buffering it.
_LARGEST_HEADER_BYTES, _LARGEST_FRAME_BYTES = 2**26, 2**28
_MOST_SENDERS = 4096
_DTYPES = ("<c8", "<c16", "<f4", "<f8", "<i4")
_LEAST_ZERO_COPY_BYTES = 2**19
_MORE, _LAST = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.NOBLOCK)
# Long enough to send a process's last message, and short enough not to delay its exit.
_LINGER_MS = 500


class _OwningContext(zmq.Context[Socket]):
    """Keeps its open sockets until `destroy` closes them. pyzmq holds them only weakly, and then warns."""

    _open: tuple[Socket, ...] = ()

    def socket(self, *arguments: Any, **keys: Any) -> Socket:
        made = super().socket(*arguments, **keys)
        self._open = (*(one for one in self._open if not one.closed), made)
        return made


def new_context() -> zmq.Context[Socket]:
    """Return a ZeroMQ context with the bus's size limit and low-latency I/O threads."""
    context: zmq.Context[Socket] = _OwningContext()
    context.setsockopt(zmq.LINGER, _LINGER_MS)
    context.setsockopt(zmq.MAXMSGSIZE, 2 * _LARGEST_FRAME_BYTES)
    # ZeroMQ starts a context's threads when the first socket is created.
    with low_latency_threads():
        context.socket(zmq.PAIR).close()
    return context


def checked_address(address: str, has_keys: bool) -> str:
    """Validate `address`, and return it in ZeroMQ's form. Without keys it must be IPC or loopback."""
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
    """Bind `socket`, and return its address with any wildcard filled in. `purpose` is a verb for the error message."""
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
    """Raise if `path` is a file or a socket in use, because ZeroMQ would delete either when it binds."""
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
    """Receive all the frames of one message, without copying them."""
    frames = [socket.recv(copy=False)]
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return frames


def pushing(socket: Socket, inbox: str, most_queued: int) -> "Outbox":
    """Connect a new PUSH socket to the local address `inbox`, and return its outbox.

    At most `most_queued` messages are queued. Any that are still queued when the socket closes are dropped.
    """
    socket.setsockopt(zmq.LINGER, 0)
    socket.setsockopt(zmq.SNDHWM, most_queued)
    socket.connect(inbox)
    return Outbox(socket, shares_memory=True)


@dataclass(frozen=True)
class Message:
    body: AnyBody
    arrays: Arrays = ()


def _is_small(frame: bytes | memoryview) -> bool:
    """Return whether to copy the frame. After a zero-copy send pyzmq wakes a thread, which outweighs a small copy."""
    return memoryview(frame).nbytes < _LEAST_ZERO_COPY_BYTES


class Outbox:
    """Sends numbered messages on one socket.

    Args:
        route: The identity of the peer to send to, if `socket` is a ROUTER socket.
        shares_memory: Whether to pass large arrays through shared memory. The reader must be on this host.
    """

    def __init__(self, socket: Socket, route: bytes | None = None, shares_memory: bool = False) -> None:
        self._socket = socket
        self._route = [] if route is None else [route]
        self._sender = secrets.token_hex(8)
        self._memory_pool = SharedMemoryPool.new(self._sender) if shares_memory else None
        self._number = 0

    def release_memory(self) -> None:
        """Give up the shared memory now. A closed `Array` may live on in a notebook, and this outbox with it."""
        self._memory_pool = None

    def send(self, body: AnyBody, arrays: Arrays = ()) -> None:
        """Send without blocking. If the queue is full the message is dropped; the reader sees a gap in the numbers."""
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
    """Decodes messages, and checks each sender's message numbers.

    Attributes:
        lost: How many message numbers never arrived in a readable message.
        rejected: How many messages were malformed, oversized, of another version, repeated or out of order.
        late_joiner: If true, a sender's messages from before the first that arrives do not count as lost.
    """

    def __init__(self, late_joiner: bool = False) -> None:
        self.lost = self.rejected = 0
        self.late_joiner = late_joiner
        self._next: dict[str, int] = {}
        self._memory_pools: dict[str, SharedMemoryPool | None] = {}
        self._decoder = msgspec.json.Decoder(Header)

    def read(self, frames: Sequence[Any], local: bool = False) -> Message | None:
        """Decode one message, or return None if it is rejected.

        `local` says that it came through a socket in the run's private folder. Only then may it use shared memory.
        """
        try:
            if len(frames[0]) > _LARGEST_HEADER_BYTES or max(map(len, frames)) > _LARGEST_FRAME_BYTES:
                raise ValueError("too large")
            header = self._decoder.decode(frames[0])
            expected = self._next.get(header.sender, header.number if self.late_joiner else 0)
            if header.version != VERSION or header.number < expected:
                raise ValueError("another version, repeated or out of order")
            if local and header.memory_pool is not None and header.sender not in self._memory_pools:
                self._memory_pools[header.sender] = SharedMemoryPool.attach(header.memory_pool, header.sender)
            arrays = _arrays(header.arrays, frames[1:], self._memory_pools.get(header.sender) if local else None)
        except (msgspec.DecodeError, ValueError, IndexError, RecursionError):
            self.rejected += 1
            return None
        self.lost += header.number - expected
        # Move this sender to the end of the dict, so that the sender evicted below is the one silent for longest.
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
