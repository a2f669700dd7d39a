import cv2
import numpy as np
import pytest

from companion.calibration.lens import Lens
from companion.vision.compiled.lens import unproject_all
from drivers.samples import CameraCalibration

MATRIX = np.array([[400.0, 0, 322], [0, 405, 238], [0, 0, 1]])
TERMS = (-0.25, 0.06, 1e-3, -5e-4, 0.01, 0.03, 0.01, 0.002, 1e-3, -2e-4, 5e-4, 1e-4, 0.01, -0.02)
POINTS = np.random.default_rng(0).uniform(-0.8, 0.8, (200, 2))
RAYS = np.c_[POINTS, np.ones(200)][:, None]


def lens(model, terms):
    return Lens(CameraCalibration(640, 480, (400, 405, 322, 238), model, terms, np.eye(4)))


@pytest.mark.parametrize("count", [4, 5, 8, 12, 14])
def test_radial_tangential_agrees_with_opencv(count):
    pixels, jacobians = cv2.projectPoints(RAYS, np.zeros(3), np.zeros(3), MATRIX, np.array(TERMS[:count]))
    ours = lens("radtan", TERMS[:count])
    np.testing.assert_allclose(ours.to_pixels(POINTS), pixels[:, 0], atol=1e-8)
    normalised, jacobian = ours.unproject(pixels[:, 0])
    np.testing.assert_allclose(normalised, POINTS, atol=1e-6)
    np.testing.assert_allclose(jacobian, jacobians[:, 3:5].reshape(-1, 2, 2), atol=0.05)


def test_equidistant_agrees_with_opencv():
    terms = (-0.02, 0.03, -0.01, 0.002)
    wide = RAYS * [4, 4, 1]
    pixels = cv2.fisheye.projectPoints(wide, np.zeros(3), np.zeros(3), MATRIX, np.array(terms))[0][:, 0]
    np.testing.assert_allclose(lens("equidistant", terms).to_pixels(4 * POINTS), pixels, atol=1e-8)
    np.testing.assert_allclose(lens("equidistant", terms).to_normalised(pixels), 4 * POINTS, atol=1e-4)


@pytest.mark.parametrize(("model", "terms"), [("equidistant", (0, 0, 0, 0)), ("radtan", (-0.5, 0, 0, 0))])
def test_pixels_without_a_ray_are_nan(model, terms):
    normalised = lens(model, terms).to_normalised(np.array([[1000.0, 238], [322, 238]]))
    assert np.isnan(normalised[0]).all()
    np.testing.assert_allclose(normalised[1], 0, atol=1e-9)


@pytest.mark.parametrize("xi", [0.0, 0.8, 1.0, 2.0])
def test_omni_is_a_pinhole_behind_the_unit_spheres_centre(xi):
    terms, wide = (0.2, -0.05, 0.005, 0.0004) if xi < 1 else (0.26, -0.1, 0.005, 0.0004), POINTS * (1 + 1.5 * xi)
    rays = np.c_[wide, np.ones(200)]
    on_sphere, matrix = rays / np.linalg.norm(rays, axis=1, keepdims=True), MATRIX * [1 + xi, 1 + xi, 1]
    pixels = cv2.projectPoints(on_sphere[:, None], np.zeros(3), np.array([0, 0, xi]), matrix, np.array(terms))[0][:, 0]
    ours = lens("omni", (xi, *terms))
    np.testing.assert_allclose(ours.to_pixels(wide), pixels, atol=1e-8)
    np.testing.assert_allclose(ours.to_normalised(pixels), wide, atol=1e-4)
    np.testing.assert_allclose(ours.linearise(np.zeros((1, 2)))[1][0], np.diag([400, 405]), atol=0.01)


def test_an_omni_lens_has_no_ray_beyond_its_rim():
    assert np.isnan(lens("omni", (2, 0, 0, 0, 0)).to_normalised(np.array([[950.0, 238], [1100, 238]]))).all()


@pytest.mark.parametrize(
    ("model", "terms"),
    [("radtan", TERMS), ("equidistant", (-0.02, 0.03, -0.01, 0.002)), ("omni", (0.8, 0.2, -0.05, 0.005, 0.0004))],
)
def test_the_trackers_kernel_inverts_the_lens_out_to_the_corners(model, terms):
    ours = lens(model, terms)
    pixels = np.vstack([np.random.default_rng(0).uniform(0, [639, 479], (2000, 2)), [[0, 0], [639, 479]]])
    points, jacobians, _ = unproject_all(ours.parameters, pixels, ours.first_guess(pixels))
    np.testing.assert_allclose(ours.to_pixels(points), pixels, atol=0.03)
    np.testing.assert_allclose(jacobians, ours.linearise(points)[1], atol=0.01 * ours.focal_px)


def test_the_trackers_kernel_has_no_ray_where_the_lens_has_none():
    ours, pixels = lens("radtan", (-0.5, 0, 0, 0)), np.array([[630.0, 470], [322, 238]])
    points = unproject_all(ours.parameters, pixels, ours.first_guess(pixels))[0]
    assert np.isnan(points[0]).all()
    np.testing.assert_allclose(points[1], 0, atol=1e-6)
