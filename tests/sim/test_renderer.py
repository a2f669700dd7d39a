"""The renderer against OpenCV's projection, which shares no code with it."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.geometry.poses import Poses
from companion.sim.scene.renderer import SKY_GREY, Renderer
from companion.sim.scene.rooms import Face, Scene
from companion.sim.scene.texture import Layer, Texture, built_in_texture
from drivers.samples import CameraCalibration

LENSES = {
    "barrel": ("radtan", (-0.25, 0.06, 0.001, -0.002)),
    "fourteen terms": ("radtan", (0.3, -0.05, 0.001, 0.002, 0.01, 0.35, -0.02, 0.01, 0.002, 0, -0.001, 0, 0.01, -0.02)),
    "fisheye": ("equidistant", (-0.02, 0.01, -0.003, 0.0005)),
}
FACING_CAMERA = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, -1]])
AT_ORIGIN = Poses(np.eye(3), np.zeros(3))


def camera_of(model="radtan", distortion=(0, 0, 0, 0), focal=200.0):
    return CameraCalibration(320, 240, (focal, focal * 1.01, 161.3, 117.8), model, distortion, np.eye(4))


def project(points, pose, camera):
    fx, fy, cx, cy = camera.intrinsics
    opencv = cv2.fisheye if camera.distortion_model == "equidistant" else cv2
    local = ((points - pose.position) @ pose.rotation)[:, None]
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    return opencv.projectPoints(local, np.zeros(3), np.zeros(3), matrix, np.array(camera.distortion, float))[0][:, 0]


def wall(depth=0.0, half_size=1e5, brightness=1.0):
    return Face(np.array([0, 0, depth]), FACING_CAMERA, np.full(2, half_size), np.zeros(2), brightness)


def flat(grey):
    return Texture(Layer(np.full((8, 8), grey, np.uint8), (1.0, 1.0)))


@pytest.fixture(scope="module")
def patches():
    return built_in_texture(1)


@pytest.mark.parametrize("lens", LENSES)
@pytest.mark.parametrize(("range_m", "away_m"), [(0.4, 0), (1.1, 0), (2.7, 5000), (6.0, 0)])
def test_the_texture_is_where_opencv_projects_it_at_every_mip_level(lens, range_m, away_m):
    """The pattern is a sine along each axis, so its phase at a known point tells how far that point is misplaced."""
    cycles = round(14 / range_m)
    wave = 60 * np.sin(2 * np.pi * cycles * np.arange(2048) / 2048)
    texture = Texture(Layer(np.round(128 + wave + wave[:, None]).astype(np.uint8), (2.0, 2.0)))
    camera = camera_of(*LENSES[lens])
    pose = Poses(Rotation.from_rotvec([0.2, -0.25, 0.7]).as_matrix(), np.array([away_m + 0.3, -away_m, -range_m]))
    grey = Renderer(Scene((wall(),), texture), camera).render(pose).grey
    places = pose.position[:2] + np.random.default_rng(0).uniform(-1, 1, (40_000, 2)) * range_m
    pixels = project(np.column_stack([places, np.zeros(len(places))]), pose, camera)
    for corner in ((5, 5), (160, 5), (5, 120), (160, 120)):
        inside = ((pixels > corner) & (pixels < np.add(corner, (154, 114)))).all(1)
        seen = cv2.remap(grey, *pixels[inside].T.astype(np.float32)[:, None], cv2.INTER_LINEAR)[0]
        phases = np.pi * cycles * places[inside]
        fit = np.linalg.lstsq(np.hstack([np.sin(phases), np.cos(phases)]), seen - 128)[0]
        assert fit[:2].min() > 50
        assert np.abs(fit[2:] / fit[:2]).max() / (np.pi * cycles) * 200 / range_m < 0.02  # pixels


def test_an_outline_is_placed_within_its_pixel():
    camera = camera_of()
    renderer = Renderer(Scene((wall(2.0, 0.5),), flat(50)), camera)
    for shift in np.linspace(0, 0.01, 7):
        pose = Poses(np.eye(3), np.array([shift, -shift, 0]))
        covered = (SKY_GREY - renderer.render(pose).grey) / (SKY_GREY - 50)
        right, bottom = project(np.array([[0.5, 0.5, 2.0]]), pose, camera)[0]
        assert 159.5 + covered[120, 160:].sum() == pytest.approx(right, abs=0.01)
        assert 119.5 + covered[120:, 160].sum() == pytest.approx(bottom, abs=0.01)


@pytest.mark.parametrize("order", [1, -1])
def test_the_nearer_face_hides_the_farther(order):
    faces = (wall(2.0, 0.3, brightness=0.5), wall(4.0), wall(-1.0, brightness=0))[::order]
    view = Renderer(Scene(faces, flat(200)), camera_of()).render(AT_ORIGIN)
    assert (view.grey[120, 160], view.grey[10, 10]) == (100, 200)
    assert (view.inverse_depth[120, 160], view.inverse_depth[10, 10]) == pytest.approx((0.5, 0.25))


def test_detail_finer_than_a_pixel_does_not_alias():
    checks = (255 * (np.indices((256, 256)).sum(0) // 2 % 2)).astype(np.uint8)
    renderer = Renderer(Scene((wall(),), Texture(Layer(checks, (0.256, 0.256)))), camera_of())
    grazing = Poses(Rotation.from_rotvec([0.9, 0, 0]).as_matrix(), np.array([0, 0, -2.0]))
    assert np.abs(renderer.render(grazing).grey - 127.5).max() < 3


def test_no_seam_shows_between_mip_levels(patches):
    u, v = np.random.default_rng(0).uniform(-40, 40, (2, 100, 100)).astype(np.float32)
    for level in range(11):
        texel_m = patches.base.period_m[0] / 2048 * 2**level
        below, above = (patches.sample(u, v, np.full_like(u, texel_m * side)) for side in (0.999, 1.001))
        assert np.abs(above - below).max() < 1.5


@pytest.mark.parametrize("range_m", [0.1, 0.2, 1, 3, 10, 30, 100])
def test_the_built_in_texture_has_corners_at_every_range(patches, range_m):
    grey = Renderer(Scene((wall(range_m),), patches), camera_of(focal=400.0)).render(AT_ORIGIN).grey
    corners = cv2.FastFeatureDetector_create(7).detect(np.clip(grey, 0, 255).astype(np.uint8))
    assert len(corners) > 15
