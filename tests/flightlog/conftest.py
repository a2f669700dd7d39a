import shutil
from contextlib import closing
from types import SimpleNamespace

import pytest

from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.export import write_flight
from companion.sim.scenario import Route, Waypoint
from tests.sim.flights import fly


@pytest.fixture(scope="package")
def flown(tmp_path_factory):
    """The real daemon's log of a rendered take-off, with lossless images."""
    directory, camera = tmp_path_factory.mktemp("flown"), {"width": 256, "height": 160, "rate_hz": 10}
    route = Route(rest_s=2, land=False, waypoints=(Waypoint(forward_m=3, up_m=2, yaw_deg=30),))
    flight = fly(duration_s=7, camera=camera, route=route)
    write_flight(flight, directory / "flight")
    pixhawk = Pixhawk(list(flight.autopilot_samples()), PixhawkSettings(origin=flight.origin))
    settings = ["log.images=lossless", "log.min_free_mb=0"]
    with closing(PseudoTerminal()) as wire, DaemonRig(wire, directory / "flight", directory, settings) as rig:
        rig.fly(pixhawk)
    shutil.rmtree(directory / "flight")
    return SimpleNamespace(path=directory / "flight-00001.mcap", flight=flight, pixhawk=pixhawk)
