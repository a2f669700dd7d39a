"""An external odometry and a camera that watches a pad, through the real daemon over a pseudo-terminal."""

import json
from contextlib import closing

import numpy as np
import pytest

import companion
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from companion.sim.scene.pads import configured_markers
from drivers.flightlog.topics import LoggedPose
from drivers.recordings.logs.own import OwnLog

pytestmark = pytest.mark.real_time


def test_the_autopilot_is_told_where_the_pad_is(tmp_path):
    hover = {"forward_m": 0.4, "right_m": -0.3, "up_m": 2.5, "yaw_deg": 0}
    scenario = {
        "duration_s": 10,
        "heading_deg": 60,
        "route": {"waypoints": [hover], "land": False},
        "camera": {"facing": "down", "stereo": False, "rate_hz": 10},
        "scene": {"boxes": False},
        "gps": {"rate_hz": 0},
        "odometry": {"rate_hz": 20, "rotation_deg": (0, 0, 0), "position_m": (0, 0, 0)},
        "pads": [{}],
    }
    flight = Flight(Scenario.model_validate(scenario), 1)
    write_flight(flight, tmp_path / "flight")
    markers = json.dumps([each.model_dump(exclude_defaults=True) for each in configured_markers(flight.scenario)])
    odometry = "source=external", "scale=1", "sensor_rotation_deg=[0, 0, 0]"
    settings = [
        f"markers={markers}",
        "log.images=lossless",
        "log.min_free_mb=0",
        *(f"odometry.{each}" for each in odometry),
    ]
    pixhawk = Pixhawk(list(flight.autopilot_samples()), PixhawkSettings(firmware="ardupilot"))
    with closing(PseudoTerminal()) as wire, DaemonRig(wire, tmp_path / "flight", tmp_path, settings) as rig:
        rig.fly(pixhawk)

    targets = [each.message for each in pixhawk.messages("LANDING_TARGET")]
    assert targets, rig.log()
    aircraft = flight.poses(np.array([10.0]))[0]
    true = (dict(flight.pads.poses(0))[0].position - aircraft.position) @ aircraft.rotation
    np.testing.assert_allclose([targets[-1].x, targets[-1].y, targets[-1].z], true, atol=0.25)

    # Marker views are inputs of their own, and a replay must put each where it came.
    log = OwnLog(tmp_path / "flight-00001.mcap")
    with companion.open_recording(log.path) as recording:
        estimator = companion.Estimator(recording.config)
        replayed = [pose.position for sample in recording for pose in estimator.push(sample)]
    np.testing.assert_array_equal(replayed, [each.position for each in log.outputs() if isinstance(each, LoggedPose)])
