import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.geometry.poses import Poses
from companion.sim.scenario import Scenario
from companion.sim.scene.renderer import SKY_GREY
from companion.sim.scene.rooms import Scene
from companion.sim.sensors.camera import Cameras
from tests.sim.flights import TINY_CAMERA, fly
from tests.sim.test_renderer import LENSES, camera_of, flat, project, wall

READOUT_S = 0.04


def capture(scene, cameras, poses, time_s, readout_s):
    scenario = Scenario(camera={"noise": 0, "readout_s": readout_s})
    return Cameras(scene, cameras, poses, scenario, 0).capture(time_s, np.random.default_rng(0))[0].astype(float)


@pytest.mark.parametrize("readout_s", [READOUT_S, -READOUT_S])
@pytest.mark.parametrize(
    ("velocity", "rate"), [((8, -5, 3), (0, 0, 0)), ((0, 0, 0), (1, 2, 2)), ((8, 5, 3), (1, -1, 2))]
)
def test_a_point_is_drawn_where_the_camera_saw_it_at_the_time_of_its_row(velocity, rate, readout_s):
    def poses(times_s):
        return Poses(Rotation.from_rotvec(np.outer(times_s, rate)).as_matrix(), np.outer(times_s, velocity))

    camera, point = camera_of(*LENSES["barrel"]), np.array([[0.7, -0.8, 2.0]])
    patch = wall(half_size=0.04)
    patch.centre[:] = point[0]
    darkness = SKY_GREY - capture(Scene((patch,), flat(5)), [camera], poses, 0.0, readout_s)
    drawn = (np.indices(darkness.shape)[::-1] * darkness).sum((1, 2)) / darkness.sum()
    at_stamp = expected = project(point, poses(np.zeros(1))[0], camera)[0]
    for _ in range(20):
        row_time_s = readout_s * ((expected[1] + 0.5) / camera.height - 0.5)
        expected = project(point, poses(np.array([row_time_s]))[0], camera)[0]
    assert np.linalg.norm(expected - at_stamp) > 3
    assert drawn == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(("name", "facing", "time_s"), [("room", "forward", 12.0), ("high", "down", 12.0)])
def test_each_row_is_that_of_a_global_shutter_at_its_time(name, facing, time_s):
    flight = fly(name, camera={**TINY_CAMERA, "facing": facing, "stereo": False})
    seen = flight.scene, flight.true_cameras, flight.poses
    rolling, at_stamp = capture(*seen, time_s, 0.1), capture(*seen, time_s, 0)
    for row in (2, 77):
        at_row = capture(*seen, time_s + 0.1 * ((row + 0.5) / 80 - 0.5), 0)
        assert np.abs(rolling - at_row)[row].mean() < min(1, np.abs(rolling - at_stamp)[row].mean() / 4)
