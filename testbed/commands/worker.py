"""`testbed worker`."""

import secrets
from pathlib import Path

from testbed.commands.agent import by_hand, say
from testbed.runtime.remote_workers import help_out


def worker(controller: str, key: Path | None, controller_key: Path | None) -> None:
    by_hand("Worker", secrets.token_hex(4), controller, key, controller_key, lambda node: help_out(node, say))
