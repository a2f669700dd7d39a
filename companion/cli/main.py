"""The `companion` command. Nothing heavy is imported until a command runs."""

import logging
from importlib.metadata import version
from typing import Annotated, ClassVar

import typer
from rich.text import Text

from companion.cli.calibrate import calibrate
from companion.cli.check import check
from companion.cli.common import console, error_console
from companion.cli.demo import demo
from companion.cli.export import export
from companion.cli.init import init
from companion.cli.inspect import inspect
from companion.cli.map import app as map_app
from companion.cli.marker import marker
from companion.cli.replay import replay
from companion.cli.run import run
from companion.cli.sim import sim
from companion.cli.status import status
from companion.cli.view import view
from companion.service.memory import keep_freed_memory
from drivers.errors import InputError

BAD_INPUT = 2

app = typer.Typer(
    help="Visual-inertial navigation for PX4 and ArduPilot aircraft.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (demo, init, check, calibrate, marker, run, status, view, inspect, replay, export, sim):
    app.command()(command)
app.add_typer(map_app, name="map")


class _ConsoleHandler(logging.Handler):
    """One unwrapped line for each record, above any progress bar, so that it also reads well in a journal."""

    _STYLES: ClassVar = {logging.WARNING: "yellow", logging.ERROR: "red", logging.CRITICAL: "red"}

    def emit(self, record: logging.LogRecord) -> None:
        style = self._STYLES.get(record.levelno)
        label = (f"{record.levelname.lower()}: ", style) if style else ""
        try:
            error_console.print(Text.assemble(label, self.format(record)))
        except OSError:
            self.handleError(record)


def _show_version(wanted: bool) -> None:
    if wanted:
        console.print(f"companion {version('companion-nav')}")
        raise typer.Exit


@app.callback()
def _prepare(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    import cv2

    cv2.setNumThreads(1)
    keep_freed_memory()
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[_ConsoleHandler()])


def main() -> None:
    try:
        app(prog_name="companion")
    except InputError as error:
        logging.error("%s", error)
        raise SystemExit(BAD_INPUT) from None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        logging.error("%s%s. Check the path, its permissions and the free space.", place, error.strerror or error)
        raise SystemExit(BAD_INPUT) from None
