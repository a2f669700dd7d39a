"""`companion init`."""

from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import console
from companion.config.template import AutopilotKind, Facing, commented_config
from drivers.errors import InputError


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="The config to write.")] = Path("companion.yaml"),
    autopilot: Annotated[AutopilotKind, typer.Option(help="Whose parameters the comments name.")] = "px4",
    link: Annotated[str, typer.Option(metavar="URL", help="The autopilot's port.")] = "/dev/ttyTHS2",
    camera: Annotated[str, typer.Option(metavar="SOURCE", help="oak, a V4L2 device or a GStreamer pipeline.")] = "oak",
    facing: Annotated[Facing, typer.Option(help="Where an OAK-D looks.")] = "forward",
    log_directory: Annotated[Path | None, typer.Option(metavar="DIR", help="For the flight logs.")] = None,
) -> None:
    """Write a commented config. It never replaces a file."""
    from drivers.cameras.sources import kind_of
    from drivers.mavlink.ports import port_opener

    kind_of(camera)
    port_opener(link, 0)
    if file.exists() or file.is_symlink():
        raise InputError(f"{file}: it is there already, and is kept. Give another name, or remove it.")
    file.parent.mkdir(parents=True, exist_ok=True)
    directory = str(log_directory.absolute()) if log_directory else None
    file.write_text(commented_config(autopilot, link, camera, facing, directory), encoding="utf-8")
    console.print(f"Wrote {file}. Edit it, and then run: companion check --config {file}")
