"""Every analytic Jacobian of the vio odometry against central differences."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import ImuConfig, OdometryConfig
from companion.geometry.rotations import log_so3
from companion.inertial.buffer import ImuBuffer
from companion.vision.projection import Observations, reanchor, reproject, triangulate
from companion.vision.vio import adjustment, updates
from companion.vision.vio.filter import WindowFilter, calibrated_rig
from companion.vision.vio.tuning import CLONE_SLOTS
from drivers.samples import Frame, ImuNoise
from tests.numerical import invariant_error, jacobian, random_state
from tests.vision.world import START_NS, Motion, PointTracker, rig

POINTS = np.array([[0.1, -0.2, 0.5], [-0.3, 0.2, 0.1], [0.2, 0.1, 0.0]])
SLOTS = np.array([4, 1, 7])


@pytest.fixture(params=[1, 2], ids=["mono", "stereo"])
def window(request):
    random = np.random.default_rng(request.param)
    window = WindowFilter(random_state(3), np.eye(15), calibrated_rig(rig(request.param), OdometryConfig()))
    for slot in range(CLONE_SLOTS):
        window.clone(slot, np.zeros(3))
    pose_jacobian = np.zeros((3, 3, window.view_states.stop - window.view_states.start))
    window.add_landmarks(np.arange(3), POINTS.copy(), 4, pose_jacobian, np.eye(3))
    window.landmarks.anchors[:] = SLOTS
    error = random.normal(0, 0.02, len(window.covariance))
    error[window.first_landmark :] = 0
    window.correct(error)
    root = random.normal(0, 0.01, window.covariance.shape)
    window.covariance = root @ root.T
    return window


def moved(window, error):
    other = deepcopy(window)
    other.correct(error)
    return other


def observations(views):
    random = np.random.default_rng(0)
    weights = np.eye(2) + random.normal(0, 0.1, (3, views, 2, 2))
    return Observations(random.normal(0, 0.2, (3, views, 2)), weights, np.ones((3, views), bool))


def test_landmark_residuals(window):
    seen = observations(window.camera_count)
    numerical = jacobian(
        lambda error: -updates.linearise_landmarks(moved(window, error), 7, seen)[0], len(window.covariance)
    )
    np.testing.assert_allclose(updates.linearise_landmarks(window, 7, seen)[1], numerical, atol=1e-7)


def test_track_residuals(window):
    seen = observations(3 * window.camera_count)
    tracks = updates.linearise_tracks(window, SLOTS, 1, seen, POINTS)
    state_jacobian = jacobian(
        lambda error: -updates.linearise_tracks(moved(window, error), SLOTS, 1, seen, POINTS).residuals,
        len(window.covariance),
    )
    point_jacobian = jacobian(
        lambda error: -updates.linearise_tracks(window, SLOTS, 1, seen, POINTS + error).residuals, 3
    )
    np.testing.assert_allclose(tracks.pose_jacobian, state_jacobian[:, :, window.view_states], atol=1e-7)
    np.testing.assert_allclose(tracks.point_jacobian, point_jacobian, atol=1e-7)


def test_yaw_and_translation_stay_unseen_at_any_estimate(window):
    state_jacobian = updates.linearise_landmarks(window, 7, observations(window.camera_count))[1]
    for axis in range(2, 6):
        direction = np.zeros(len(window.covariance))
        direction[window.clone_columns(np.arange(CLONE_SLOTS))[:, axis]] = 1
        np.testing.assert_allclose(state_jacobian @ direction, 0, atol=1e-12)


def test_scale_direction_matches_differences(window):
    grown = moved(window, 1e-6 * window.scale_direction())
    np.testing.assert_allclose(grown.clones.position, window.clones.position * (1 + 1e-6), atol=1e-11)
    np.testing.assert_allclose(grown.state.velocity, window.state.velocity * (1 + 1e-6), atol=1e-11)
    np.testing.assert_allclose(grown.landmarks.points, POINTS / [1, 1, 1 + 1e-6], atol=1e-11)


def test_changing_anchor_keeps_the_point_and_carries_its_covariance(window):
    def points_after(error):
        other = moved(window, error)
        return reanchor(other.landmarks.points[:1], other.anchor_poses(4), other.anchor_poses(9))[0][0]

    change = np.eye(len(window.covariance))
    change[window.landmark_columns(np.array([0]))[0]] = jacobian(points_after, len(change))
    expected, seen = change @ window.covariance @ change.T, observations(window.camera_count)
    residuals = updates.linearise_landmarks(window, 7, seen)[0]
    window.change_anchor(4, 9)
    np.testing.assert_allclose(window.covariance, expected, atol=1e-8)
    np.testing.assert_allclose(updates.linearise_landmarks(window, 7, seen)[0], residuals, atol=1e-12)


def test_recentring_changes_no_plain_uncertainty(window):
    seen = observations(window.camera_count)

    def facts():
        residuals, state_jacobian, _ = updates.linearise_landmarks(window, 7, seen)
        plain = window.state.plain_covariance(window.covariance)
        return (
            residuals,
            state_jacobian[0] @ window.covariance @ state_jacobian[0].T,
            plain,
            window.origin + window.state.position,
        )

    before = facts()
    window.recentre()
    assert not window.state.position.any()
    for old, new in zip(before, facts(), strict=True):
        np.testing.assert_allclose(new, old, atol=1e-10)


def test_standstill_residuals(window):
    window.clones.rotation[7] = window.clones.rotation[4]
    numerical = jacobian(
        lambda error: -updates.linearise_zero_velocity(moved(window, error), 7, 4)[0], len(window.covariance)
    )
    np.testing.assert_allclose(updates.linearise_zero_velocity(window, 7, 4)[1], numerical, atol=1e-7)


def test_pose_adjoint(window):
    parent, child = window.clones[3], window.imu_from_cameras[0]

    def error_in_world(error):
        before, after = parent @ child, parent @ child.corrected(error)
        rotation = after.rotation @ before.rotation.T
        return np.r_[log_so3(rotation), after.position - rotation @ before.position]

    np.testing.assert_allclose(parent.adjoint(), jacobian(error_in_world, 6), atol=1e-7)


def test_triangulation_recovers_points_out_to_infinity(window):
    anchor, views = window.anchor_poses(1), window.view_poses(SLOTS)
    shape = (3, len(views.position))
    blank = Observations(np.zeros((*shape, 2)), np.tile(400 * np.eye(2), (*shape, 1, 1)), np.ones(shape, bool))
    seen = replace(blank, points=-reproject(POINTS, anchor, views, blank).residuals / 400)
    np.testing.assert_allclose(triangulate(anchor, views, seen), POINTS, atol=1e-7)


def test_start_adjustment(monkeypatch):
    monkeypatch.setattr(adjustment, "_CAUCHY_SCALE_SIGMAS", 1e9)
    motion, imu = Motion(), ImuBuffer(ImuNoise(), ImuConfig())
    for sample in motion.imu(1):
        imu.add(sample)
    tracker = PointTracker(motion, rig())
    frames = [(stamp, tracker.track(Frame(stamp, ()), None)) for stamp in START_NS + np.arange(2, 6) * 100_000_000]
    problem = adjustment.BundleAdjustment(imu, calibrated_rig(rig(), OdometryConfig()), frames)
    guess = problem.first_estimate(np.zeros(3))
    guess = replace(guess, state=replace(guess.state, velocity=np.ones(3)))

    def residuals(error):
        state, offset, noises = guess.state.corrected(error[:15]), error[15], error[16:]
        return -problem.fit(adjustment.Estimate(state, offset, noises, guess.points)).residuals

    analytic = problem.fit(guess).state_jacobian
    np.testing.assert_allclose(analytic, jacobian(residuals, analytic.shape[2], 1e-4), atol=0.1, rtol=2e-3)
    assert np.abs(analytic).max() > 50


def test_clone_carries_the_time_offset(window):
    gyro, before = np.array([0.3, -0.2, 0.5]), window.covariance.copy()
    window.clone(2, gyro)

    def clone_error(error):
        state = window.state.corrected(error[:15])
        rotation = np.r_[state.world_from_imu @ (gyro - state.gyro_bias) * error[15], np.zeros(12)]
        later = replace(state, world_from_imu=state.corrected(rotation).world_from_imu)
        later = replace(later, position=state.position + state.velocity * error[15])
        return invariant_error(later, window.state)[[0, 1, 2, 6, 7, 8]]

    expected = jacobian(clone_error, 16) @ before[:16, :16]
    np.testing.assert_allclose(window.covariance[window.clone_columns(2), :16], expected, atol=1e-8)
