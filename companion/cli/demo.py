"""`companion demo`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from companion.cli.common import console, progress_bar

_SEED = 0


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("out/demo"),
) -> None:
    """Fly a simulated flight through the real daemon, over a pseudo-terminal, and write its report."""
    from companion.report.measures import describe
    from companion.sim.autopilot.rig import DaemonError
    from companion.sim.demo import Demo
    from companion.sim.flight import Flight
    from companion.sim.scenario import load_scenario

    session = Demo(Flight(load_scenario("demo"), _SEED), out)
    with progress_bar("Rendering") as progress:
        session.render(progress)
    try:
        with progress_bar("Flying   ") as progress:
            pixhawk = session.fly(progress)
    except DaemonError as error:
        logging.error("%s", error)
        raise typer.Exit(1) from None
    for label, value in describe(session.write_results(pixhawk)):
        console.print(f"{label:<11}{value}")
    console.print(f"{'Report':<11}{session.report_path}")
