"""`testbed agent`. It imports no estimator, so that it starts quickly on a small computer."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from testbed.bus.keys import ClientKeys
from testbed.bus.transport import checked_address
from testbed.core.errors import InputError
from testbed.runtime.agent import Agent
from testbed.runtime.node import Node
from testbed.views.text import printable


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def by_hand(
    role: str, name: str, controller: str, key: Path | None, controller_key: Path | None, serve: Callable[[Node], None]
) -> None:
    """Serve one run after another, until a signal ends it."""
    keys = ClientKeys.read(key, controller_key)
    address = checked_address(controller, has_keys=keys is not None)
    with suppress(SystemExit), Node(name, address, keys=keys) as node:
        say(f"{role} {name} is waiting for the controller at {address}")
        serve(node)


def agent(name: str, controller: str, key: Path | None, controller_key: Path | None) -> None:
    if not name.isprintable() or not 0 < len(name.encode()) < 256:
        raise InputError(f"{name!r} cannot name an agent. Use the name that the lab file's radios give as agent.")
    by_hand("Agent", name, controller, key, controller_key, lambda node: Agent(node, say).serve())
