"""`companion check`."""

from collections import Counter
from typing import Annotated

import typer
from rich.text import Text

from companion.cli.common import ConfigOption, SetOption, console
from companion.config.places import or_the_services
from drivers.errors import InputError

_STYLES = {"pass": "green", "warn": "yellow", "fail": "red"}


def check(
    config: ConfigOption = None,
    settings: SetOption = None,
    offline: Annotated[bool, typer.Option("--offline", help="Check the files alone.")] = False,
    apply: Annotated[
        bool, typer.Option("--apply", help="Write the autopilot's wrong parameters, if disarmed.")
    ] = False,
    seconds: Annotated[float, typer.Option(min=1, max=600, help="How long to measure the camera and the link.")] = 4.0,
) -> None:
    """Check the config, calibration, disk, camera, link and autopilot parameters. Exits 1 if anything fails."""
    from companion.causes import CAUSES
    from companion.config.loading import load_config
    from companion.preflight.check import check as findings_of

    if offline and apply:
        raise InputError("--apply writes to the autopilot, which --offline leaves alone. Give one of them.")
    verdicts: Counter[str] = Counter()
    for finding in findings_of(load_config(or_the_services(config), settings or []), offline, apply, seconds):
        verdicts[finding.verdict] += 1
        console.print(
            Text.assemble((finding.verdict, _STYLES[finding.verdict]), f"  {finding.topic:<13}{finding.text}")
        )
        if finding.remedy and finding.verdict != "pass":
            cause = f"{CAUSES[finding.code].title} ({finding.code}). " if finding.code else ""
            console.print(f"{'':<19}{cause}{finding.remedy}")
    if verdicts["fail"]:
        console.print("Do not fly on these poses yet.")
        raise typer.Exit(1)
