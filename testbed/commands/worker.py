"""`testbed worker`."""

import secrets
from collections.abc import Sequence
from pathlib import Path

from testbed.commands.agent import by_hand, say
from testbed.core.estimator_registry import named_by_user
from testbed.runtime.remote_workers import help_out


def worker(controller: str, key: Path | None, controller_key: Path | None, estimators: Sequence[str] = ()) -> None:
    for name in estimators:
        named_by_user(name)
    by_hand("Worker", secrets.token_hex(4), controller, key, controller_key, lambda node: help_out(node, say))
