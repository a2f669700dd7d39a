"""`companion calibrate`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from companion.preflight.calibrate import Calibrated

_NAME = "camchain-imucam.yaml"
_COMMENT = "Written by companion calibrate, which replaces this file while this line stands."
_LIVE_S = 30.0
_ADOPT_HELP = "Take the calibration that was refined in flight: a flight log, the file beside it, or a replay's folder."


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
    adopt: Annotated[Path | None, typer.Option(metavar="FILE_OR_LOG", help=_ADOPT_HELP, show_default=False)] = None,
) -> None:
    """Find the camera's mounting and time offset, and correct its calibration, while the aircraft is waved about."""
    from companion.config.loading import check_is_ours, load_config
    from companion.preflight.adopt import refinement_in
    from companion.preflight.calibrate import from_recording, live
    from companion.replay.opening import open_with_config
    from drivers.recordings.calibration.kalibr import write_camchain

    if adopt and (recording or seconds or topics):
        raise InputError("--adopt takes a calibration as it is, and measures nothing. Give it no recording or time.")
    if topics and not recording:
        raise InputError("--topic is for a ROS bag. Name one, or leave it out.")
    out = out / _NAME if out.is_dir() or not out.suffix else out
    check_is_ours(out, f"# {_COMMENT}", "Give --out another name.")
    if adopt:
        load_config(config or [], settings or [])  # it is not used, but a mistake in it must not pass
        refinement = refinement_in(adopt)
        write_camchain(out, refinement.calibration, _COMMENT)
        console.print(f"It was refined over {refinement.tracked_s:.0f} s of tracking.")
        if not refinement.readout_s:
            console.print("Its shutter is global, as far as that flight could tell.")
        _print_config(out, refinement.readout_s, refinement.baseline_scale)
        return
    with progress_bar("Calibrating") as progress:
        if recording:
            source, in_force = open_with_config(recording, topics or [], config or [], settings or [])
            result = from_recording(source, in_force, seconds, progress)
        else:
            in_force = load_config(or_the_services(config), settings or [])
            result = live(
                *(in_force, seconds or _LIVE_S, progress),
                on_ready=lambda: error_console.print("Now rock the aircraft in roll, pitch and yaw."),
                on_done=lambda: error_console.print("You can put it down. The odometry now runs on what was seen."),
            )
    write_camchain(out, result.calibration, _COMMENT)
    _print_result(result)
    _print_config(out, result.refinement.readout_s if result.refinement else 0.0, in_force.camera.baseline_scale)


def _print_result(result: "Calibrated") -> None:
    from companion.calibration.placing import angle_between, angles_deg_of, first_from_second
    from companion.causes import with_remedy

    found, old, new = result.found, result.before.cameras, result.calibration.cameras
    angles = ", ".join(f"{each:z.1f}" for each in angles_deg_of(found.imu_from_camera))
    change = "" if result.change is None else f"; {math.degrees(result.change):.2f} from the old one"
    console.print(f"Rotation     [{angles}] degrees, give or take {math.degrees(found.turn_deviation):.2f}{change}")
    console.print(
        f"Time offset  {1000 * found.time_offset_s:+.1f} ms, give or take {1000 * found.offset_deviation_s:.1f}"
    )
    console.print(f"Misfit       {found.misfit_px:.2f} px")
    if result.epipolar_px:
        degrees = math.degrees(angle_between(first_from_second(old), first_from_second(new)))
        errors = "epipolar error {:.2f} px before, and {:.2f} after".format(*result.epipolar_px)
        console.print(f"Stereo       cam1 is rotated by {degrees:.2f} degrees; {errors}")
    elif len(new) > 1:
        console.print("Stereo       not checked, as the two cameras' images gave too few matches")
    if (new[0].intrinsics, new[0].distortion) != (old[0].intrinsics, old[0].distortion):
        longer = 100 * (new[0].intrinsics[0] / old[0].intrinsics[0] - 1)
        console.print(f"Lens         refined, and its focal length changed by {longer:+z.1f} %")
    else:
        console.print(
            f"Lens         {'as stated' if result.refinement else 'not checked, as the odometry did not run'}"
        )
    for code, each in result.causes.items():
        console.print(f"Finding      {code}: {with_remedy(each.text, code)}")


def _print_config(out: Path, readout_s: float, baseline_scale: float) -> None:
    camera = [f"  readout_s: {readout_s:.4f}"] * bool(readout_s)
    camera += [f"  baseline_scale: {baseline_scale:g}"] * (baseline_scale != 1)
    console.print(f"Wrote {out}. Set these lines in the config, and remove any camera.rotation_deg:\n")
    path = json.dumps(str(out.resolve()), ensure_ascii=False)
    console.print("\n".join([f"calibration: {path}", *["camera:"] * bool(camera), *camera]))
