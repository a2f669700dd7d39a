"""What the commands share: options, the console and the progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

# No markup: paths and messages hold brackets. No wrapping: a path must stay whole, to be copied or searched for.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
error_console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

ConfigOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help="A YAML config. If repeated, later files win.",
        show_default=False,
        readable=False,  # the loader says why not, in one line
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set one key, as in link.baud=921600. Repeatable."),
]
_TOPIC_HELP = (
    "For a bag: the topic of cam0, cam1, imu0, gyro, accel, gps0, baro0, range0, odom0 or truth, "
    "as in cam0=/left/image_raw, or 'none'. Repeatable."
)
TopicOption = Annotated[list[str] | None, typer.Option("--topic", metavar="SENSOR=TOPIC", help=_TOPIC_HELP)]


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share done, from 0 to 1. Draws on standard error, if that is a terminal."""
    columns = (TextColumn(description, markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(*columns, console=error_console, refresh_per_second=4, disable=not error_console.is_terminal) as bar:
        task = bar.add_task(description, total=1.0)
        yield lambda share: bar.update(task, completed=share)
