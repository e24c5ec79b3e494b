"""The addresses and keys of a lab file, checked."""

from collections.abc import Iterator
from contextlib import contextmanager

from testbed.bus.keys import ServerKeys, read_key
from testbed.bus.transport import checked_address
from testbed.config.lab_file import LabFile
from testbed.core.errors import InputError, LabError
from testbed.runtime.supervisor import Gateway


@contextmanager
def _at(*key: str | int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise LabError(key, str(error)) from error


def _address(lab_file: LabFile, address: str, has_keys: bool) -> str:
    scheme, _, place = address.partition("://")
    # To ZeroMQ, @ begins an abstract name and * asks for any. Neither is a path.
    if scheme == "ipc" and place and not place.startswith(("@", "*")):
        address = f"ipc://{lab_file.path_of(place)}"
    return checked_address(address, has_keys)


def gateway_of(lab_file: LabFile) -> Gateway:
    network = lab_file.lab.network
    keys = None
    with lab_file.locating():
        if (network.key is None) != (not network.allowed_keys):
            raise LabError(("network",), "Give both key and allowed_keys, or neither.")
        if network.key is not None:
            allowed = []
            for index, path in enumerate(network.allowed_keys):
                with _at("network", "allowed_keys", index):
                    allowed.append(read_key(lab_file.path_of(path)))
            with _at("network", "key"):
                keys = ServerKeys(read_key(lab_file.path_of(network.key), secret=True), tuple(allowed))
        addresses = {}
        for key, address in (("listen", network.listen), ("workers", network.workers)):
            with _at("network", key):
                addresses[key] = address and _address(lab_file, address, has_keys=keys is not None)
        return Gateway(addresses["listen"], keys, addresses["workers"])


def publish_address(lab_file: LabFile, gateway: Gateway, given: str | None) -> str | None:
    """Return the address to publish at: the one `given` on the command line, or else the lab file's."""
    has_keys = gateway.keys is not None
    if given is not None:
        return checked_address(given, has_keys)
    with lab_file.locating(), _at("publish"):
        return lab_file.lab.publish and _address(lab_file, lab_file.lab.publish, has_keys)
