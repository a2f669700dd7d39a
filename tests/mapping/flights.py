"""Short flights that drive the map tier with rendered snapshots and a simulated odometry."""

import numpy as np

from companion.mapping.tier import MapTier
from companion.sim.sensors.snapshots import simulated_snapshots
from tools.bench.map_flights import SMALL_IMAGES, hexagon, revisit, whole_flight

DOWNWARD = {"camera": {**SMALL_IMAGES, "facing": "down"}}


def in_air(waypoints):
    return {"waypoints": waypoints, "speed_m_s": 3, "start_in_air": True, "land": False}


def laps(count, seed=0, **scene):
    """Of 36 m, at 4 m."""
    return whole_flight(seed, route=in_air(hexagon(36, (4,), count)), scene={"kind": "terrain", **scene}, **DOWNWARD)


def again(first, up_m=4.0, **keys):
    """Part of the lap, the other way round."""
    waypoints = [{**each, "up_m": up_m} for each in hexagon(36, (4,))[:2:-1]]
    return revisit(first, 1, 0.0, 0.0, route=in_air(waypoints), **{**DOWNWARD, **keys})


def mapped(snapshots, given=None):
    """The tier, and its fixes."""
    tier = MapTier(given)
    fixes = [fix for each in snapshots if (fix := tier.add(*each))]
    assert not [each for each in tier.take_events() if "lost a snapshot" in each.text]
    return tier, fixes


def fly_again(saved, flight, start=None):
    return mapped(simulated_snapshots(flight, start), saved)


def errors_m(flight, fixes):
    times_s = np.array([fix.time_ns - flight.start_ns for fix in fixes]) / 1e9
    return np.linalg.norm([fix.position for fix in fixes] - flight.poses(times_s).position, axis=1)
