"""`companion replay`."""

from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import ConfigOption, SetOption, console, progress_bar

_DROP_HELP = (
    "Withhold camera, cam0, cam1, imu, gps, baro or attitude: throughout, or between two times in seconds. Repeatable."
)


def replay(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="An ASL folder.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.", show_default=False)],
    config: ConfigOption = None,
    settings: SetOption = None,
    drop: Annotated[list[str] | None, typer.Option(metavar="SENSOR[:FROM..TO]", help=_DROP_HELP)] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")] = False,
) -> None:
    """Run the estimator on a recording, as fast as it goes."""
    from companion.config.loading import load_config
    from companion.replay import session
    from companion.replay.drops import parse_drop
    from companion.report.wording import describe
    from drivers.recordings.asl import AslRecording

    drops = [parse_drop(text) for text in drop or ()]
    source = AslRecording(recording)
    own_config = [source.config_file] if source.config_file else []
    in_force = load_config([*own_config, *(config or ())], settings or ())
    with progress_bar("Replaying") as progress:
        summary = session.replay(source, in_force, out, drops, not no_report, progress)
    for label, value in describe(summary):
        console.print(f"{label:<11}{value}")
    console.print(f"{'Results':<11}{out if no_report else out / session.REPORT_FILE}")
