"""`companion init`."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import console
from companion.config.template import CALIBRATION_FILE, AutopilotKind, Facing, commented_config
from drivers import discovery
from drivers.errors import InputError

_USUAL_LINK, _USUAL_CAMERA = "/dev/ttyTHS2", "oak"
_LINK_HELP = f"The autopilot's port. Unset, the likeliest that is present, or else {_USUAL_LINK}."
_CAMERA_HELP = (
    "oak, realsense, libcamera, a V4L2 device or a GStreamer pipeline. "
    f"Unset, the likeliest that is present, or else {_USUAL_CAMERA}."
)


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="The config to write.")] = Path("companion.yaml"),
    autopilot: Annotated[AutopilotKind, typer.Option(help="Whose parameters the comments name.")] = "px4",
    link: Annotated[str | None, typer.Option(metavar="URL", help=_LINK_HELP, show_default=False)] = None,
    camera: Annotated[str | None, typer.Option(metavar="SOURCE", help=_CAMERA_HELP, show_default=False)] = None,
    facing: Annotated[Facing, typer.Option(help="Where an OAK-D or a RealSense looks.")] = "forward",
    log_directory: Annotated[Path | None, typer.Option(metavar="DIR", help="For the flight logs.")] = None,
) -> None:
    """Find the camera and the autopilot's port, and write a commented config. It never replaces a file."""
    from drivers.cameras.sources import factory_calibrated, needs_calibration
    from drivers.mavlink.ports import port_opener

    if file.exists() or file.is_symlink():
        raise InputError(f"{file}: it is there already, and is kept. Give another name, or remove it.")
    if camera is None:
        camera = _chosen("camera", "--camera", discovery.find_cameras(discovery.SYSTEM_ROOT), _USUAL_CAMERA)
    if link is None:
        link = _chosen("serial port", "--link", discovery.find_serial_ports(discovery.SYSTEM_ROOT), _USUAL_LINK)
    needs_file, mounting = needs_calibration(camera), facing if factory_calibrated(camera) else None
    port_opener(link, 0)
    file.parent.mkdir(parents=True, exist_ok=True)
    directory = str(log_directory.absolute()) if log_directory else None
    file.write_text(commented_config(autopilot, link, camera, mounting, needs_file, directory), encoding="utf-8")
    config, calibration = shlex.quote(str(file)), file.with_name(CALIBRATION_FILE)
    if needs_file and not calibration.exists():
        console.print(
            f"Wrote {file}. This camera has no calibration of its own. Edit the config, and then run:\n"
            f"  companion calibrate --board SPEC --config {config} --out {shlex.quote(str(calibration))}\n"
            f"  companion check --config {config}\n"
            "SPEC describes your printed board, as in chessboard:9x6:0.024."
        )
    else:
        console.print(f"Wrote {file}. Edit it, and then run: companion check --config {config}")


def _chosen(kind: str, option: str, found: Sequence[discovery.Found], usual: str) -> str:
    if not found:
        console.print(f"No {kind} was found, so the config names {usual}. {option} gives another.")
        return usual
    for index, each in enumerate(found):
        console.print(f"{'Also found' if index else 'Using the'} {kind} {each.setting} ({each.description})")
    return found[0].setting
