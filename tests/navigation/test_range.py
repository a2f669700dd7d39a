"""The rangefinder as a height above one spot of ground."""

from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import Config, RangeConfig
from companion.estimator import Estimator, Wiring
from companion.inertial.beam import beam_of
from companion.navigation.aids.range import NOT_DOWN, Clearance, Ground
from companion.navigation.ekf import CAMERA, Ekf
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.samples import RangeSample
from tests.numerical import jacobian, random_state
from tools.bench.runs import run_estimator

LOW_HOVER = {"land": False, "waypoints": [{"up_m": 0.8}]}


def clearance():
    return Clearance(0, "range", beam_of(RangeSample(0, 3.0), RangeConfig(position_m=(0.1, 0.2, 0.05))))


def height_errors(rate_hz, smooth=False, **keys):
    flight = Flight(Scenario.model_validate({"duration_s": 16, "range": {"rate_hz": rate_hz}, **keys}), 1)
    # No origin is given, as the GPS's wander would move the poses about it.
    estimator = Estimator(Config(), Wiring(replace(flight.calibration, cameras=()), smooth=smooth))
    run = run_estimator(estimator, flight.autopilot_samples(), flight.start_ns)
    return run.errors(flight)[run.times_s > 6, 2], run


def test_its_jacobian_and_its_state_beside_a_pads():
    ekf, reading = Ekf(random_state(0), np.eye(15)), clearance()
    reading.start(ekf)

    def predicted(error):
        moved = ekf.copy()
        moved.correct(error)
        return -reading.linearise(moved)[0]

    np.testing.assert_allclose(reading.linearise(ekf)[1], jacobian(predicted, ekf.size), atol=1e-6)
    assert reading.linearise(ekf)[0] == pytest.approx(0) and ekf.recall(Ground).state == CAMERA.stop


def test_a_beam_that_does_not_point_down_is_left_out():
    ekf = Ekf(replace(random_state(0), world_from_imu=np.eye(3)[:, [1, 2, 0]]), np.eye(15))
    assert clearance().apply(ekf).reason == NOT_DOWN


def test_it_holds_a_hover_in_the_rotor_wash():
    keys = {"route": LOW_HOVER, "scene": {"boxes": False}, "gps": {"velocity_error_m_s": 0.2}}
    (errors, run), (without, _) = height_errors(20, smooth=True, **keys), height_errors(0, **keys)
    assert run.estimator.navigator.sources["baro"].reason == "rotor wash"
    assert np.ptp(errors) < min(0.1, np.ptp(without) / 2)
    assert len(run.estimator.navigator.smoothed().times_ns) > 300


@pytest.mark.parametrize("height_m", [0.3, 1.0])
def test_a_table_does_not_move_the_pose_even_with_no_odometry(height_m):
    table = {"forward_m": 2.5, "length_m": 1.5, "width_m": 2, "height_m": height_m}
    route = {"land": False, "speed_m_s": 0.6, "waypoints": [{"up_m": 1.5}, {"forward_m": 6, "up_m": 1.5}]}
    level, stepped = (
        height_errors(20, route=route, scene={"boxes": False, "platforms": each})[0] for each in ([], [table])
    )
    assert 0 < np.abs(stepped - level).max() < 0.1
