"""`testbed watch`."""

import asyncio
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from testbed.bus.telemetry import TelemetrySubscriber
from testbed.core.errors import InputError
from testbed.core.extras import require_extra
from testbed.runtime.signals import endings

_HOST, _NICENESS = "127.0.0.1", 19
_LOOK_S, _DRAW_MS = 0.2, 500


def watch(folder: Path | None, port: int, announce: Callable[[str], None]) -> None:
    """Serves the page until it is interrupted. `announce` is given its address."""
    require_extra("watch", "The live page")
    os.nice(_NICENESS)
    with TelemetrySubscriber(folder) as telemetry_subscriber:
        asyncio.run(_serve(telemetry_subscriber, port, announce))


async def _serve(telemetry_subscriber: TelemetrySubscriber, port: int, announce: Callable[[str], None]) -> None:
    from bokeh.application import Application
    from bokeh.application.handlers.function import FunctionHandler
    from bokeh.server.server import BaseServer
    from bokeh.server.tornado import BokehTornado
    from bokeh.settings import settings
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop
    from tornado.netutil import bind_sockets

    from testbed.views.live_page import Page
    from testbed.views.live_story import Story

    # It warns of each tab that is closed or reloaded.
    logging.getLogger("bokeh.server").setLevel(logging.ERROR)
    story, stop = Story(), asyncio.Event()

    def open_page(document: Any) -> None:
        page = Page(document, story)
        page.draw()
        document.add_periodic_callback(page.draw, _DRAW_MS)

    try:
        sockets = bind_sockets(port, _HOST)
    except OSError as error:
        raise InputError(
            f"Cannot serve on port {port}: {error.strerror}. Give another --port, or 0 for any."
        ) from error
    port = sockets[0].getsockname()[1]
    settings.resources = "server"  # Never from the internet, whatever the environment says.
    # Any port of these, so that it works through `ssh -L`.
    origins = [f"{_HOST}:*", "localhost:*"]
    application = BokehTornado({"/": Application(FunctionHandler(open_page))}, extra_websocket_origins=origins)
    (http := HTTPServer(application)).add_sockets(sockets)
    (server := BaseServer(IOLoop.current(), application, http)).start()
    for number in endings():
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    announce(f"http://{_HOST}:{port}/")
    while not stop.is_set():
        for snapshot in telemetry_subscriber.look():
            story.add(snapshot)
        await asyncio.sleep(_LOOK_S)
    server.unlisten()
