"""The faults of docs/field-faults.md that no other test injects."""

import time

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.sim.autopilot.pixhawk import pose_stamp_ns
from companion.sim.scenario import AttitudeSettings
from tests.service.test_flight_loop import Flying
from tests.sim.flights import fly
from tools.bench.accuracy import samples_of


@pytest.mark.parametrize("heading_deg", [-160, -45, 90])
def test_a_camera_that_looks_straight_down_gives_the_bodys_heading(heading_deg):
    camera = {"width": 256, "height": 160, "rate_hz": 10, "facing": "down"}
    flight = fly(duration_s=2.5, heading_deg=heading_deg, camera=camera, attitude=AttitudeSettings(compass_error_deg=0))
    *_, pose = filter(None, map(Estimator(Config(), Wiring(flight.calibration)).step, samples_of(flight)))
    assert pose.vision_age_s < 0.2
    assert Rotation.from_matrix(pose.ned_from_imu).as_euler("ZYX", degrees=True)[0] == pytest.approx(heading_deg, abs=1)


def test_a_date_that_steps_changes_nothing(monkeypatch):
    desk, stamps_ns = Flying(), []
    for date_s in 0, 1.8e9, 5:
        monkeypatch.setattr(time, "time", lambda date_s=date_s: date_s)
        monkeypatch.setattr(time, "time_ns", lambda date_s=date_s: round(date_s * 1e9))
        stamps_ns += [pose_stamp_ns(each.message) for each in desk.poses_in(1)]
    assert len(stamps_ns) > 80 and 0 < np.diff(stamps_ns).min() < np.diff(stamps_ns).max() < 4e7
