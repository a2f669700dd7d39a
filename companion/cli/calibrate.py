"""`companion calibrate`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import (
    ConfigOption,
    SetOption,
    TopicOption,
    console,
    error_console,
    progress_bar,
)
from companion.config.places import or_the_services
from drivers.errors import InputError

_NAME = "camchain-imucam.yaml"
_COMMENT = "Written by companion calibrate, which replaces this file while this line stands."
_LIVE_S = 30.0


def calibrate(
    recording: Annotated[
        Path | None, typer.Argument(metavar="[RECORDING]", help="Unset, the camera and the link.", show_default=False)
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The Kalibr file to write, or a folder for it.")] = Path(
        _NAME
    ),
    config: ConfigOption = None,
    settings: SetOption = None,
    topics: TopicOption = None,
    seconds: Annotated[
        float | None, typer.Option(min=3, max=3600, help="Unset, 30 s live, or the whole recording.")
    ] = None,
) -> None:
    """Find the camera's rotation on the IMU and its time offset, while the aircraft is waved about."""
    from companion.calibration.placing import angles_deg_of
    from companion.config.loading import load_config
    from companion.preflight.calibrate import from_recording, live
    from companion.replay.opening import open_with_config
    from drivers.recordings.calibration.kalibr import write_camchain

    if topics and not recording:
        raise InputError("--topic is for a ROS bag. Name one, or leave it out.")
    out = out / _NAME if out.is_dir() or not out.suffix else out
    if out.exists() and not out.read_bytes().startswith(f"# {_COMMENT}".encode()):
        raise InputError(f"{out}: companion did not write this file, and would replace it. Give --out another name.")
    with progress_bar("Calibrating") as progress:
        if recording:
            source, in_force = open_with_config(recording, topics or [], config or [], settings or [])
            result = from_recording(source, in_force, seconds, progress)
        else:
            in_force = load_config(or_the_services(config), settings or [])
            result = live(
                in_force,
                seconds or _LIVE_S,
                progress,
                lambda: error_console.print("Now rock the aircraft in roll, pitch and yaw."),
            )
    write_camchain(out, result.calibration, _COMMENT)
    found = result.found
    angles = ", ".join(f"{each:z.1f}" for each in angles_deg_of(found.imu_from_camera))
    change = "" if result.change is None else f"; {math.degrees(result.change):.2f} from the old one"
    console.print(f"Rotation     [{angles}] degrees, give or take {math.degrees(found.turn_deviation):.2f}{change}")
    console.print(
        f"Time offset  {1000 * found.time_offset_s:+.1f} ms, give or take {1000 * found.offset_deviation_s:.1f}"
    )
    console.print(f"Misfit       {found.misfit_px:.2f} px")
    console.print(f"Wrote {out}. Name it as `calibration` in the config, in place of camera.rotation_deg.")
