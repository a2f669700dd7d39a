"""Measured figures beside their targets."""

from collections.abc import Iterable
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table
from rich.text import Text

_VERDICTS = {True: "[green]met", False: "[bold red]MISSED", None: ""}


@dataclass(frozen=True, slots=True)
class Row:
    name: str
    measured: str
    target: str = ""
    met: bool | None = None


def show(title: str, rows: Iterable[Row]) -> None:
    table = Table("", "Measured", "Target", "", title=title, title_justify="left")
    for row in rows:
        table.add_row(Text(row.name), Text(row.measured), Text(row.target), _VERDICTS[row.met])
    console = Console()
    console.width = console.width if console.is_terminal else 200
    console.print(table)
