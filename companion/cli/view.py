"""`companion view`."""

import os
import signal
from contextlib import suppress
from typing import Annotated

import typer

from companion.cli.common import ConfigOption, SetOption, console
from companion.config.places import log_directory, or_the_services

_NICENESS = 10  # every process of the daemon goes first


def view(
    config: ConfigOption = None,
    settings: SetOption = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve the page. Beyond this machine, it needs --token.")
    ] = "127.0.0.1:8350",
    token: Annotated[
        str | None,
        typer.Option(metavar="SECRET", envvar="COMPANION_VIEW_TOKEN", help="A secret that every request must carry."),
    ] = None,
) -> None:
    """Serve a live, read-only page of what the camera sees and how the daemon fares. Ctrl-C stops it."""
    from companion.view.access import Access

    access = Access.checked(listen, token)

    from companion.config.loading import load_config
    from companion.view.server import ViewServer

    directory = log_directory(load_config(or_the_services(config), settings or []).log)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ViewServer(directory, access) as server:
        os.nice(_NICENESS)
        console.print(f"Open {server.url}")
        server.serve_forever()
