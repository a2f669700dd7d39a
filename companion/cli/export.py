"""`companion export`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import ConfigOption, SetOption, TopicOption, console
from drivers.errors import InputError


class _Format(StrEnum):
    TUM = "tum"
    CSV = "csv"
    KML = "kml"
    ASL = "asl"


def export(
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="A flight log; for ASL, any recording.", show_default=False)
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the files.", show_default=False)],
    formats: Annotated[
        list[_Format] | None, typer.Option("--format", case_sensitive=False, help="Repeatable. Unset, all.")
    ] = None,
    config: ConfigOption = None,
    settings: SetOption = None,
    topics: TopicOption = None,
) -> None:
    """Write a flight log as an ASL folder, a TUM trajectory, CSV tables and a KML track."""
    from companion.replay import export as exporting
    from companion.replay.opening import open_with_config
    from drivers.recordings.logs.own import OwnLog

    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file. Give --out a folder.")
    recording, in_force = open_with_config(log, topics or (), config or (), settings or ())
    if recording.path.resolve().is_relative_to((out / "asl").resolve()):
        raise InputError(f"{log}: the export would replace it. Give --out another folder.")
    for kind in formats or (list(_Format) if isinstance(recording, OwnLog) else [_Format.ASL]):
        try:
            for path in exporting.export(recording, kind.value, out, in_force):
                console.print(f"Wrote {path}")
        except exporting.NoOriginError as error:
            if formats:
                raise
            logging.warning("%s", error)
