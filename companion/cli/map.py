"""`companion map`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import console
from drivers.errors import InputError

app = typer.Typer(help="Describe or export a saved map.", no_args_is_help=True)
_MapArgument = Annotated[Path, typer.Argument(metavar="FILE", help="A saved map.", show_default=False)]
_OUT_HELP = "The folder for map.ply and map.kml, or one file that ends in .ply or .kml."


class _Format(StrEnum):
    PLY = "ply"
    KML = "kml"


@app.command()
def info(file: _MapArgument) -> None:
    """Check a map, and say what it holds."""
    from companion.mapping.file import read_map
    from companion.replay.map_export import describe

    for label, value in describe(read_map(file)):
        console.print(f"{label:<11}{value}")


@app.command()
def export(
    file: _MapArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help=_OUT_HELP, show_default=False)],
    formats: Annotated[
        list[_Format] | None, typer.Option("--format", case_sensitive=False, help="Repeatable. Unset, both.")
    ] = None,
) -> None:
    """Write a map's landmarks as a PLY point cloud, and its keyframes as KML."""
    from companion.mapping.file import read_map
    from companion.replay.map_export import write_kml, write_ply

    saved, suffix = read_map(file), out.suffix.lower().lstrip(".")
    if suffix in tuple(_Format) and not out.is_dir():
        if formats and formats != [suffix]:
            raise InputError(f"{out}: its name contradicts --format. Leave that out, or give --out a folder.")
        paths = {_Format(suffix): out}
    elif out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file. Give --out a folder.")
    else:
        paths = {kind: out / f"map.{kind}" for kind in formats or _Format}
    for kind, path in paths.items():
        if path.resolve() == file.resolve():
            raise InputError(f"{file}: the export would replace it. Give --out another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if kind is _Format.PLY:
            write_ply(path, saved)
        elif saved.origin or formats or path == out:
            write_kml(path, saved, file)
        else:
            logging.warning("%s: no KML, as the map has no origin", file)
            continue
        console.print(f"Wrote {path}")
