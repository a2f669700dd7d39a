"""`companion inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import ConfigOption, SetOption, TopicOption, console
from companion.cli.replay import RECORDING_HELP


def inspect(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help=RECORDING_HELP, show_default=False)],
    config: ConfigOption = None,
    settings: SetOption = None,
    topics: TopicOption = None,
    odometry: Annotated[Path | None, typer.Option(metavar="FILE.tum", help="Also check this track.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as replay stores it.")] = False,
) -> None:
    """Say what a recording holds, and what a replay would use of it."""
    from companion.replay.account import inspected
    from companion.replay.opening import open_with_config

    account, refusal = inspected(*open_with_config(recording, topics or (), config or (), settings or ()), odometry)
    console.print(account.json() if as_json else account.text())
    if refusal:
        raise refusal
