"""`companion run`."""

import logging
import signal

import typer

from companion.cli.common import ConfigOption, SetOption


def run(config: ConfigOption = None, settings: SetOption = None) -> None:
    """Run the daemon: camera and autopilot in, poses out. SIGTERM or Ctrl-C stops it."""
    # Before the slow imports, so that a stop during start-up is a clean one too.
    signals: list[int] = []
    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, lambda received, _: signals.append(received))

    from companion.config.loading import load_config
    from companion.service.daemon import run_daemon

    in_force = load_config(config or [], settings or [])
    try:
        run_daemon(in_force, should_stop=lambda: bool(signals))
    except OSError as error:  # not bad input: systemd must start it again
        logging.exception("The daemon has failed")
        raise typer.Exit(1) from error
