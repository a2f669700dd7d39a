"""`companion replay`."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from companion.cli.common import ConfigOption, SetOption, TopicOption, console, progress_bar
from drivers.errors import InputError

_DROP_HELP = (
    "Withhold camera, cam0, cam1, imu, gps, baro, range, attitude, odometry or landed: throughout, "
    "or between two times in seconds. Repeatable."
)
RECORDING_HELP = (
    "A flight log (.mcap), a ROS 1 or ROS 2 bag, an ASL folder or its zip, a KITTI raw drive, a UZH-FPV flight, "
    "a PX4 .ulg, an ArduPilot .bin or a .tlog."
)
_VISION_HELP = "For a flight log: run vision again on its images, or take the logged odometry. Unset, what is exact."
_MAP_HELP = "Find the flight in this saved map, and give the poses in its frame."
_SAVE_MAP_HELP = "Save the flight's map. With --map, that one is saved with this flight's keyframes added."
_ODOMETRY_HELP = "Navigate by these poses, of any frame and scale, stamped on the recording's clock."


def replay(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help=RECORDING_HELP, show_default=False)],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.", show_default=False)],
    config: ConfigOption = None,
    settings: SetOption = None,
    topics: TopicOption = None,
    drop: Annotated[list[str] | None, typer.Option(metavar="SENSOR[:FROM..TO]", help=_DROP_HELP)] = None,
    odometry: Annotated[Path | None, typer.Option(metavar="FILE.tum", help=_ODOMETRY_HELP)] = None,
    vision: Annotated[Literal["images", "logged"] | None, typer.Option(help=_VISION_HELP, show_default=False)] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Also write smoothed.tum, from the whole flight.")] = False,
    given_map: Annotated[Path | None, typer.Option("--map", metavar="FILE", help=_MAP_HELP)] = None,
    save_map: Annotated[Path | None, typer.Option(metavar="FILE", help=_SAVE_MAP_HELP)] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")] = False,
) -> None:
    """Run the estimator on a recording, as fast as it goes."""
    from companion.replay import session
    from companion.replay.drops import parse_drop
    from companion.replay.opening import open_with_config
    from companion.report.measures import describe

    drops = [parse_drop(text) for text in drop or ()]
    maps = {key: json.dumps(str(path.absolute())) for key, path in (("file", given_map), ("save", save_map)) if path}
    overrides = ["map.enabled=true"] * bool(maps) + [*(settings or ()), *(f"map.{key}={maps[key]}" for key in maps)]
    source, in_force = open_with_config(recording, topics or (), config or (), overrides)
    if given_map and not given_map.exists():
        raise InputError(f"{given_map}: there is no such file. Make a map with --save-map or map.save.")
    if maps and not in_force.map.enabled:
        raise InputError("--map and --save-map need the map, and map.enabled is set to false. Leave one out.")
    verdicts: list[str] = []
    accounts: list[str] = []
    with progress_bar("Replaying") as progress:
        summary = session.replay(
            *(source, in_force, out, drops, not no_report, progress, odometry, smooth, vision),
            save_map=save_map,
            on_verdict=verdicts.append,
            on_account=accounts.append,
        )
    console.print(*accounts)
    for label, value in [*describe(summary), *(("Verdict", each) for each in verdicts)]:
        console.print(f"{label:<10} {value}")
    console.print(f"{'Results':<11}{out if no_report else out / session.REPORT_FILE}")
