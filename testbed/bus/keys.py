"""Keys for CURVE, ZeroMQ's public-key authentication and encryption.

A message on this bus can switch on a transmitter, so both ends of any connection beyond loopback must authenticate.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import msgspec
import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from testbed.core.errors import InputError
from testbed.core.files import PathLike, replacing

_DOMAIN = "testbed"


def key_paths(stem: Path) -> tuple[Path, Path]:
    """Return the paths of the public and the secret key file."""
    return stem.with_name(f"{stem.name}.key"), stem.with_name(f"{stem.name}.key_secret")


def write_keys(stem: Path) -> None:
    """Write a new key pair in ZeroMQ's certificate format. Only its owner can read the secret file."""
    public, secret = zmq.curve_keypair()
    text = b'curve\n    public-key = "%s"\n' % public
    public_path, secret_path = key_paths(stem)
    with replacing(secret_path) as file:
        os.fchmod(file.fileno(), 0o600)
        file.write(b"# Keep this file on the host that it names.\n" + text + b'    secret-key = "%s"\n' % secret)
    with replacing(public_path) as file:
        file.write(text)


def read_key(path: PathLike, secret: bool = False) -> str:
    """Return the public or the secret key in a file, as Z85 text. Raise InputError if the file holds no such key."""
    try:
        key = load_certificate(Path(path))[secret]
        if key is not None and len(z85.decode(key)) == 32:
            return key.decode()
    except OSError as error:
        raise InputError(f"Cannot read the key {path}. Check the path, or make it with `testbed keys`.") from error
    except (ValueError, KeyError, IndexError, struct.error):
        pass
    kind, suffix = ("secret", ".key_secret") if secret else ("public", ".key")
    raise InputError(f"{path} holds no {kind} key. Give the {suffix} file that `testbed keys` wrote.")


class ServerKeys(msgspec.Struct, frozen=True):
    """The controller's secret key, and the public keys of the clients that may connect."""

    secret: str
    allowed: tuple[str, ...]

    def callback(self, _domain: str, key: bytes) -> bool:
        """Return whether a client's public key is allowed. pyzmq's authenticator requires this method name."""
        return key.decode() in self.allowed


@contextmanager
def guarding(socket: zmq.Socket[bytes], keys: ServerKeys | None) -> Iterator[None]:
    """Let only clients with an allowed key connect to `socket`, and close the socket when the block ends.

    Bind the socket inside the block. If `keys` is None, any client may connect.
    """
    if keys is None:
        with socket:
            yield
        return
    from zmq.auth.thread import ThreadAuthenticator

    authenticator = ThreadAuthenticator(socket.context)
    authenticator.start()
    try:
        authenticator.configure_curve_callback(_DOMAIN, keys)
        socket.curve_secretkey, socket.curve_server = keys.secret.encode(), True
        # Without this, ZeroMQ lets everyone in whenever no authenticator is listening.
        socket.zap_domain, socket.zap_enforce_domain = _DOMAIN.encode(), True
        with socket:
            yield
    finally:
        authenticator.stop()


@dataclass(frozen=True)
class ClientKeys:
    """A client's own secret key, and the public key of the controller that it connects to."""

    secret: str
    controller: str

    @classmethod
    def read(cls, key: PathLike | None, controller_key: PathLike | None) -> Self | None:
        """Read both key files. Return None if neither path is given."""
        if key is None and controller_key is None:
            return None
        if key is None or controller_key is None:
            raise InputError("Give both keys: this host's .key_secret, and the controller's .key.")
        return cls(read_key(key, secret=True), read_key(controller_key))

    def apply(self, socket: zmq.Socket[bytes]) -> None:
        """Make `socket` a CURVE client. Call this before connecting it."""
        socket.curve_secretkey = self.secret.encode()
        socket.curve_publickey = zmq.curve_public(self.secret.encode())
        socket.curve_serverkey = self.controller.encode()
