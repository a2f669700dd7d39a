import cv2
import numpy as np
import pytest

from companion.geometry.poses import Poses
from companion.sim.scene.renderer import Renderer
from companion.sim.scene.texture import photograph_texture
from drivers.errors import InputError
from tests.sim.flights import TINY_CAMERA, fly


@pytest.mark.parametrize(("name", "clearance_m"), [("room", 0.65), ("circuit", 2.4)])
def test_nothing_stands_in_the_way(name, clearance_m):
    flight = fly(name)
    path = flight.truth().positions[::10]
    upright = [face for face in flight.scene.faces if abs(face.axes[2, 2]) < 0.5]
    assert len(upright) > 12
    for face in upright:
        beyond = np.abs((path - face.centre) @ face.axes.T) - [*face.half_size, 0]
        assert np.linalg.norm(np.maximum(beyond, 0), axis=1).min() > clearance_m


def test_a_room_is_closed_all_round():
    flight = fly("room")
    camera = flight.true_cameras[0]
    renderer = Renderer(flight.scene, camera)
    poses = flight.poses(np.linspace(0, 35, 70)) @ Poses.from_matrices(camera.imu_from_camera)
    assert min(renderer.render(poses[index]).inverse_depth.min() for index in range(70)) > 1 / 20


def test_a_fisheye_is_dark_where_it_has_no_ray():
    camera = {**TINY_CAMERA, "distortion_model": "equidistant", "distortion": (0, 0, 0, 0), "focal_px": 40}
    (image,) = next(fly("room", camera={**camera, "stereo": False}).frames()).images
    assert image[:3, :3].max() < 8 < image[30:50, 50:70].mean()


def test_a_photograph_keeps_its_shape_and_size(tmp_path):
    photograph = np.zeros((100, 300), np.uint8)
    photograph[:50, 200:] = 200
    cv2.imwrite(str(tmp_path / "photo.png"), photograph)
    u, v = np.float32([[[3.9, 4.1, 4.1, 4.1]], [[0.5, 0.5, 0.9, 1.1]]])
    grey = photograph_texture(tmp_path / "photo.png", 6.0).sample(u, v, np.zeros_like(u))
    assert grey[0].tolist() == [0, 200, 200, 0]


@pytest.mark.parametrize(
    ("content", "words"),
    [(None, "missing"), (b"words", "damaged"), (cv2.imencode(".png", np.zeros((2, 2), np.uint8))[1], "too small")],
)
def test_a_bad_photograph_is_refused(tmp_path, content, words):
    if content is not None:
        (tmp_path / "photo.png").write_bytes(bytes(content))
    with pytest.raises(InputError, match=words):
        fly(scene={"texture": tmp_path / "photo.png"}).frames()
