"""`testbed worker`."""

import secrets
from pathlib import Path

from testbed.live.helpers import help_out
from testbed.workflows.agent import by_hand, say


def worker(controller: str, key: Path | None, controller_key: Path | None) -> None:
    by_hand("Worker", secrets.token_hex(4), controller, key, controller_key, lambda node: help_out(node, say))
