"""Outside odometry through the real daemon, over a pseudo-terminal."""

from contextlib import closing

import numpy as np
import pytest

from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings, received_events, received_poses
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.samples import NS_PER_S, GpsSample

pytestmark = pytest.mark.real_time

GPS_ENDS_S = 12


def test_poses_are_about_the_autopilots_origin_and_outlast_gps(tmp_path):
    waypoints = [{"up_m": 5}, {"forward_m": 15, "up_m": 7}, {"forward_m": 25, "right_m": 20, "up_m": 5}]
    scenario = {
        "duration_s": 16,
        "route": {"start_in_air": True, "land": False, "speed_m_s": 3, "waypoints": waypoints},
        "gps": {"horizontal_error_m": 0.2, "vertical_error_m": 0.3},
        "odometry": {"rate_hz": 20, "scale": 3},
    }
    flight = Flight(Scenario.model_validate(scenario), 1)
    gps_ends_ns = flight.start_ns + GPS_ENDS_S * NS_PER_S
    samples = [
        each for each in flight.autopilot_samples() if not isinstance(each, GpsSample) or each.time_ns < gps_ends_ns
    ]
    latitude, longitude, altitude = flight.origin
    settings = PixhawkSettings(origin=(latitude, longitude, altitude - 30), odometry_clock_ns=1000 * NS_PER_S)
    pixhawk = Pixhawk(samples, settings)
    with closing(PseudoTerminal()) as wire, DaemonRig(wire, None, tmp_path) as rig:
        rig.fly(pixhawk)

    poses = [pose for pose in received_poses(pixhawk) if pose.time_ns > gps_ends_ns - NS_PER_S]
    assert poses and poses[-1].time_ns > flight.end_ns - NS_PER_S // 2, rig.log()
    true = flight.poses(np.array([(pose.time_ns - flight.start_ns) / NS_PER_S for pose in poses])).position
    errors = np.array([pose.position for pose in poses]) - (true - [0, 0, 30])
    assert np.linalg.norm(errors, axis=1).max() < 1.5
    assert len({pose.reset_counter for pose in poses}) == 1
    assert "Odometry arrives from component 191" in [event.text for event in received_events(pixhawk)]
