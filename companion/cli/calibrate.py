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
from companion.config.places import log_directory, or_the_services
from drivers.errors import InputError

if TYPE_CHECKING:
    from companion.preflight.calibrate import Calibrated
    from companion.preflight.lenses import Lenses

_NAME = "camchain-imucam.yaml"
_COMMENT = "Written by companion calibrate, which replaces this file while this line stands."
_LIVE_S = 30.0
_BOARD_HELP = (
    "Calibrate the lenses first, on this board: chessboard:9x6:0.024, charuco:8x6:0.03 or aprilgrid:6x6:0.088:0.3. "
    "RECORDING may then be a folder of pictures."
)
_SIZE_HELP = "With --board, live: the size of the frames to ask for. Twice as wide as high, or more, means a pair."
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
    board: Annotated[str | None, typer.Option(metavar="SPEC", help=_BOARD_HELP, show_default=False)] = None,
    size: Annotated[str | None, typer.Option(metavar="WxH", help=_SIZE_HELP, show_default=False)] = None,
) -> None:
    """Calibrate the lenses on a board, and find the camera's mounting and time offset while it is waved about."""
    from companion.config.loading import check_is_ours, load_config
    from companion.preflight.adopt import refinement_in
    from companion.preflight.calibrate import USE_A_BOARD, from_recording, live
    from companion.replay.opening import open_with_config
    from drivers.recordings.calibration.kalibr import write_camchain
    from drivers.recordings.calibration.pictures import is_picture_folder

    if adopt and (recording or seconds or topics):
        raise InputError("--adopt takes a calibration as it is, and measures nothing. Give it no recording or time.")
    if adopt and board is not None:
        raise InputError("--adopt takes a calibration as it is, and --board measures one. Give only one of them.")
    if size is not None and (recording or board is None):
        raise InputError("--size is for a live camera with --board. Leave it out.")
    if recording and board is None and is_picture_folder(recording):
        raise InputError(f"{recording}: it holds pictures, and no --board says what they show. {USE_A_BOARD}")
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
    if board is not None:
        _on_board(board, recording, out, config, settings or [], topics or [], seconds, size)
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


def _on_board(
    spec: str,
    recording: Path | None,
    out: Path,
    files: list[Path] | None,
    settings: list[str],
    topics: list[str],
    seconds: float | None,
    size: str | None,
) -> None:
    from companion.config.loading import load_config
    from companion.preflight import guided, lenses
    from companion.preflight.lens_files import LensFiles
    from companion.replay.opening import open_with_config
    from companion.view.board import BoardView
    from drivers.recordings.calibration.pictures import is_picture_folder

    board, written = lenses.board_of(spec), LensFiles(out, _COMMENT)
    with progress_bar("Calibrating") as progress, written.page_of_refusal():
        if recording is None:
            in_force = load_config(or_the_services(files), settings)
            with BoardView(log_directory(in_force.log)) as view:
                say = error_console.print
                outcome = guided.live(board, in_force, size, seconds or _LIVE_S, progress, say, view.watch)
        elif is_picture_folder(recording):
            if seconds or topics:
                raise InputError(f"{recording}: pictures have no times or topics. Leave out --seconds and --topic.")
            in_force = load_config(files or [], settings)
            outcome = lenses.Outcome(lenses.from_pictures(board, recording, in_force, progress))
        else:
            source, in_force = open_with_config(recording, topics, files or [], settings)
            outcome = lenses.from_recording(board, source, in_force, seconds, progress)
    _print_lenses(outcome.lenses)
    if recording is None and outcome.fault:
        saved = written.write_aside(outcome.lenses)
        raise InputError(
            f"{outcome.fault} The lenses are kept, so go on with `companion calibrate --set calibration={saved}`."
        )
    if earlier := written.write(outcome):
        console.print(f"The earlier file had a mounting, so it is kept as {earlier}.")
    console.print(f"Page         {written.page}")
    if result := outcome.mounted:
        _print_mounting(result)
        readout_s = result.refinement.readout_s if result.refinement else 0.0
        unknown = "none is seen" if result.refinement else "not found, as the odometry did not run"
        readout = f"{1000 * readout_s:.1f} ms" if readout_s else f"{unknown}; unless set, it is estimated in flight"
        console.print(f"Readout      {readout}")
        _print_findings(result)
        _print_config(out, readout_s, 1.0)
        if in_force.camera.baseline_scale != 1:
            console.print("# Remove camera.baseline_scale too: it was for the earlier calibration.")
        return
    console.print(f"Mounting     not found. {outcome.fault or 'There is no IMU.'}")
    console.print(
        f"Wrote {out}, with the lenses alone. Set this line, and run `companion calibrate` on the aircraft:\n"
    )
    console.print(_calibration_line(out))


def _print_lenses(lenses: "Lenses") -> None:
    for title, text in lenses.summary():
        console.print(f"{title:<12} {text}")


def _print_mounting(result: "Calibrated") -> None:
    from companion.calibration.placing import angles_deg_of

    found = result.found
    angles = ", ".join(f"{each:z.1f}" for each in angles_deg_of(found.imu_from_camera))
    change = "" if result.change is None else f"; {math.degrees(result.change):.2f} from the old one"
    console.print(f"Rotation     [{angles}] degrees, give or take {math.degrees(found.turn_deviation):.2f}{change}")
    console.print(
        f"Time offset  {1000 * found.time_offset_s:+.1f} ms, give or take {1000 * found.offset_deviation_s:.1f}"
    )
    console.print(f"Misfit       {found.misfit_px:.2f} px")


def _print_result(result: "Calibrated") -> None:
    from companion.calibration.placing import angle_between, first_from_second

    old, new = result.before.cameras, result.calibration.cameras
    _print_mounting(result)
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
    _print_findings(result)


def _print_findings(result: "Calibrated") -> None:
    from companion.causes import with_remedy

    for code, each in result.causes.items():
        console.print(f"Finding      {code}: {with_remedy(each.text, code)}")


def _print_config(out: Path, readout_s: float, baseline_scale: float) -> None:
    camera = [f"  readout_s: {readout_s:.4f}"] * bool(readout_s)
    camera += [f"  baseline_scale: {baseline_scale:g}"] * (baseline_scale != 1)
    console.print(f"Wrote {out}. Set these lines in the config, and remove any camera.rotation_deg:\n")
    console.print("\n".join([_calibration_line(out), *["camera:"] * bool(camera), *camera]))


def _calibration_line(out: Path) -> str:
    return f"calibration: {json.dumps(str(out.resolve()), ensure_ascii=False)}"
