"""`companion sim`."""

import logging
import shlex
import signal
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from companion.cli.common import ConfigOption, SetOption, console, progress_bar
from drivers.errors import InputError

if TYPE_CHECKING:
    from companion.sim.flight import BaseFlight, Flight

_SCENARIO_HELP = "A built-in name such as demo; a YAML file; or an ASL folder, to draw images along its true path."
_OUT_HELP = "The ASL folder to write. With --live, the folder for the rehearsal: by default out/rehearsal."


def sim(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIO_HELP, show_default=False)],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help=_OUT_HELP, show_default=False)] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same flight.")] = 0,
    texture: Annotated[Path | None, typer.Option(metavar="PHOTO", help="A photograph for every surface.")] = None,
    live: Annotated[bool, typer.Option("--live", help="Stand in for the Pixhawk and camera, until Ctrl-C.")] = False,
    config: ConfigOption = None,
    settings: SetOption = None,
) -> None:
    """Write a simulated flight as an ASL folder, or play it live for the other commands."""
    from companion.sim.export import write_flight
    from companion.sim.scenario import built_in_names

    # A built-in name wins, or `sim demo --out demo` would mean something else the second time.
    is_recorded = scenario not in built_in_names() and Path(scenario).is_dir()
    if live:
        if is_recorded:
            raise InputError(f"{scenario}: --live plays a scenario, and not a recording. Give a name or a YAML file.")
        _rehearse(_simulated(scenario, seed, texture, config or [], settings or []), out or Path("out/rehearsal"))
        return
    if out is None:
        raise InputError("Give --out the folder to write, or use --live.")
    if is_recorded:
        flight = _recorded(Path(scenario), out, seed, texture, config or [], settings or [])
    else:
        flight = _simulated(scenario, seed, texture, config or [], settings or [])
    duration_s = (flight.end_ns - flight.start_ns) / 1e9
    for fault in flight.scenario.faults:
        if fault.start_s > duration_s:
            logging.warning("%s starts at %g s, but the flight lasts %g s", fault.kind, fault.start_s, duration_s)
    with progress_bar("Rendering") as progress:
        write_flight(flight, out, progress)
    console.print(f"Wrote {duration_s:.1f} s of flight to {out}")


def _rehearse(flight: "Flight", folder: Path) -> None:
    from companion.sim.live import Rehearsal

    signals: list[int] = []
    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, lambda received, _: signals.append(received))
    with closing(Rehearsal(flight, folder, console.print)) as rehearsal:
        link, camera, config = (shlex.quote(str(each)) for each in (rehearsal.link, rehearsal.camera, rehearsal.config))
        console.print(
            "A Pixhawk and a camera are standing in. In another terminal, give check, calibrate, run, status and view\n"
            f"  --config {config}\n"
            "That has the camera's calibration. To begin with none, write a config of your own:\n"
            f"  companion init aircraft.yaml --link {link} --camera socket:{camera}\n"
            "Ctrl-C stops the rehearsal."
        )
        rehearsal.play(lambda: bool(signals))


def _simulated(name: str, seed: int, texture: Path | None, files: list[Path], settings: list[str]) -> "Flight":
    from companion.config.loading import load_config
    from companion.rig import mounted
    from companion.sim.flight import Flight
    from companion.sim.scenario import load_scenario
    from drivers.recordings.calibration.reader import read_calibration

    scenario, config = load_scenario(name), load_config(files, settings)
    scenario = scenario.with_texture(texture) if texture else scenario
    given = mounted(read_calibration(config.calibration, needs_imu_pose=False), config) if config.calibration else None
    flight = Flight(scenario, seed, given)
    if scenario.route.waypoints and (route_s := flight.aircraft.end_s) > scenario.duration_s:
        logging.warning(
            "%s: the route takes %.1f s, but duration_s ends it at %g s", name, route_s, scenario.duration_s
        )
    return flight


def _recorded(
    folder: Path, out: Path, seed: int, texture: Path | None, files: list[Path], settings: list[str]
) -> "BaseFlight":
    from companion.config.loading import load_config
    from companion.rig import configured_calibration
    from companion.sim.recorded import RecordedFlight
    from companion.sim.scenario import Scenario
    from drivers.recordings.asl.reader import AslRecording

    recording = AslRecording(folder)
    if (out / "mav0").resolve() == recording.sensors.resolve():
        raise InputError(f"{out}: this is the recording itself, which would be lost. Give --out another folder.")
    own_config = [recording.config_file] if recording.config_file else []
    calibration = configured_calibration(load_config([*own_config, *files], settings))
    return RecordedFlight(recording, seed, calibration, Scenario().with_texture(texture) if texture else None)
