"""The controller's agent, worker and recorder, each as a process or as a thread.

Each has a pipe from the controller, its lifeline, and stops when that is written to or closed. The system closes it
however the controller dies.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Protocol

from testbed.bus.messages import Failed
from testbed.core.estimator_registry import import_paths
from testbed.runtime.node import Node, serve_and_report

_CHILD = (sys.executable, "-P", "-m", "testbed.runtime.child")


class Child(Protocol):
    @property
    def pid(self) -> int: ...

    def status(self) -> int | None:
        """Its exit status, or None while it runs."""

    def ask_to_stop(self) -> None: ...

    def join(self, grace_s: float) -> None:
        """Wait for it to end. A process that outlasts `grace_s` is ended by a signal."""


class ChildProcess:
    def __init__(self, role: str, addresses: Sequence[str]) -> None:
        # The worker imports a user's module only if its command line names it, and never because a message does.
        estimators = import_paths() if role == "worker" else ()
        # Its own group keeps Ctrl-C away from it: the controller ends the processes in order. A session of its own
        # would too, but Linux shares the cores evenly between sessions, whatever their priorities.
        self._process = subprocess.Popen(
            [*_CHILD, f"testbed.runtime.{role}", *addresses, *estimators],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            process_group=0,
        )
        self.pid = self._process.pid

    def status(self) -> int | None:
        return self._process.poll()

    def ask_to_stop(self) -> None:
        # Closing is not enough if the user's program has forked, since the fork holds the pipe open too.
        if (lifeline := self._process.stdin) is not None and not lifeline.closed:
            with lifeline, suppress(BrokenPipeError):
                lifeline.write(b"\n")

    def join(self, grace_s: float) -> None:
        for insist in (self._process.terminate, self._process.kill):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(grace_s)
            insist()
        self._process.wait()


class ChildThread:
    def __init__(self, role: str, addresses: Sequence[str]) -> None:
        self.pid, self._lifeline, self._joined = os.getpid(), os.eventfd(0), False
        serve = import_module(f"testbed.runtime.{role}").serve

        def run() -> None:
            with Node(role, addresses[0], lifeline=self._lifeline, is_thread=True, inbox=addresses[1]) as node:
                try:
                    serve_and_report(node, serve)
                except Exception as error:
                    node.controller.send(Failed(f"The {role} stopped with {type(error).__name__}: {error}", False))
                    raise

        self._thread = threading.Thread(target=run, name=f"testbed-{role}", daemon=True)
        self._thread.start()

    def status(self) -> int | None:
        return None if self._thread.is_alive() else 0

    def ask_to_stop(self) -> None:
        if not self._joined:
            os.eventfd_write(self._lifeline, 1)

    def join(self, grace_s: float) -> None:
        self._thread.join()
        if not self._joined:
            self._joined = True
            os.close(self._lifeline)
