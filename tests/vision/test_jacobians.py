"""Every analytic Jacobian of the vio odometry against central differences."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import Config, ImuConfig
from companion.geometry.rotations import log_so3
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate
from companion.vision.projection import Observations, reanchor, reproject, triangulate
from companion.vision.tracks import Stamp
from companion.vision.vio import adjustment, updates
from companion.vision.vio.filter import WindowFilter
from companion.vision.vio.priors import prior_root
from companion.vision.vio.rig import FIRST_LENS, Rig
from companion.vision.vio.tuning import CLONE_SLOTS
from drivers.samples import Frame, ImuNoise
from tests.numerical import invariant_error, jacobian, random_state
from tests.vision.world import START_NS, Motion, PointTracker, rig

POINTS = np.array([[0.1, -0.2, 0.5], [-0.3, 0.2, 0.1], [0.2, 0.1, 0.0]])
SLOTS = np.array([4, 1, 7])


@pytest.fixture(params=[1, 2], ids=["mono", "stereo"])
def window(request):
    random = np.random.default_rng(request.param)
    stated = Rig.of(rig(request.param), readout_s=0.0)
    window = WindowFilter(random_state(3), stated, np.eye(15 + stated.size))
    for slot in range(CLONE_SLOTS):
        window.clone(slot, random.normal(0, 0.5, 3))
    pose_jacobian = np.zeros((3, 3, window.view_states.stop - window.view_states.start))
    window.add_landmarks(np.arange(3), POINTS.copy(), 4, pose_jacobian, np.eye(3))
    window.landmarks.anchors[:] = SLOTS
    error = random.normal(0, 0.02, len(window.covariance))
    error[window.first_landmark :] = error[15 : 15 + FIRST_LENS] = 0
    window.correct(error)
    root = random.normal(0, 0.01, window.covariance.shape)
    window.covariance = root @ root.T
    return window


def moved(window, error):
    other = deepcopy(window)
    other.correct(error)
    return other


def dense(sparse, size):
    return (sparse.values[..., None] * np.eye(size)[sparse.columns]).sum(2)


def observations(views):
    random = np.random.default_rng(0)
    weights = np.eye(2) + random.normal(0, 0.1, (3, views, 2, 2))
    return Observations(random.normal(0, 0.2, (3, views, 2)), weights, np.ones((3, views), bool), noise_px=400.0)


def exact_points(window, slots, anchors):
    """What the tracker would give for POINTS, by the stated lenses."""
    views, shape = window.view_poses(slots), (3, len(slots), window.camera_count)
    points = reproject(POINTS, window.anchor_poses(anchors), views, observations(len(views.position))).predicted
    points = points.reshape(*shape, 2)
    for camera, (stated, lens) in enumerate(zip(window.rig.stated, window.rig.lenses(), strict=True)):
        pixels = lens.to_pixels(points[:, :, camera].reshape(-1, 2))
        points[:, :, camera] = stated.to_normalised(pixels).reshape(3, -1, 2)
    return points, np.ones(shape, bool)


def test_landmark_residuals(window):
    tracked = exact_points(window, np.array([7]), SLOTS)

    def linearised(each):
        return updates.linearise_landmarks(each, 7, each.rig.observe(*tracked, each.clone_rates[7, None], 400.0))

    numerical = jacobian(lambda error: -linearised(moved(window, error))[0], len(window.covariance))
    np.testing.assert_allclose(dense(linearised(window)[1], len(window.covariance)), numerical, atol=1e-5)
    assert np.abs(numerical[:, :, window.view_states.start : window.first_clone]).max((0, 1)).min() > 1e-5


def test_track_residuals(window):
    tracked = exact_points(window, SLOTS, 1)

    def linearised(each, points=POINTS):
        seen = each.rig.observe(*tracked, each.clone_rates[SLOTS], 400.0)
        return updates.linearise_tracks(each, SLOTS, 1, seen, points)

    state_jacobian = jacobian(lambda error: -linearised(moved(window, error)).residuals, len(window.covariance))
    point_jacobian = jacobian(lambda error: -linearised(window, POINTS + error).residuals, 3)
    np.testing.assert_allclose(
        dense(linearised(window).pose_jacobian, len(window.covariance)), state_jacobian, atol=1e-5
    )
    np.testing.assert_allclose(linearised(window).point_jacobian, point_jacobian, atol=1e-5)


def test_a_rig_knows_its_error_from_another(window):
    error = np.random.default_rng(0).normal(0, 0.1, window.rig.size)
    np.testing.assert_allclose(window.rig.corrected(error).error_from(window.rig), error, atol=1e-9)


def test_propagation_by_the_accelerometers_lag():
    imu = ImuBuffer(ImuNoise(accelerometer_noise_density=1e-4), ImuConfig())
    for sample in Motion().imu(1):
        imu.add(sample)

    def step(lag_s):
        return propagate(random_state(3), imu.lagged_span(START_NS + 500_000_000, START_NS + 700_000_000, lag_s))

    numerical = jacobian(lambda error: invariant_error(step(0.02 + error[0]).state, step(0.02).state), 1, 1e-3)[:, 0]
    np.testing.assert_allclose(step(0.02).by_accel_lag, numerical, atol=0.01)
    assert np.abs(numerical).max() > 0.2


def test_yaw_and_translation_stay_unseen_at_any_estimate(window):
    sparse = updates.linearise_landmarks(window, 7, observations(window.camera_count))[1]
    state_jacobian = dense(sparse, len(window.covariance))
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
        residuals, sparse, _ = updates.linearise_landmarks(window, 7, seen)
        state_jacobian = dense(sparse, len(window.covariance))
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
    parent, child = window.clones[3], window.rig.imu_from_cameras[0]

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
    stamps_ns, stated = (START_NS + np.arange(2, 6) * 100_000_000).tolist(), Rig.of(rig(), readout_s=0.0)
    frames = [
        (Stamp(each, 0.01 * (-1) ** row), tracker.track(Frame(each, ()), None)) for row, each in enumerate(stamps_ns)
    ]
    # The lenses' Jacobian holds where the residuals are small, and they are tested above.
    root = prior_root(stated, Config.model_validate({"odometry": {"estimate_lens": False}}))
    problem = adjustment.BundleAdjustment(imu, stated, root, frames)
    guess = problem.first_estimate(np.zeros(3))
    guess = replace(guess, state=replace(guess.state, velocity=np.ones(3)))

    def residuals(error):
        return -problem.fit(guess.corrected(error, guess.points)).residuals

    fit = problem.fit(guess)
    analytic = dense(fit.view_jacobian, len(fit.views_by_unknowns)) @ fit.views_by_unknowns
    np.testing.assert_allclose(analytic, jacobian(residuals, analytic.shape[2], 1e-4), atol=0.1, rtol=2e-3)
    assert np.abs(analytic).max() > 50


def test_clone_carries_the_time_offset_and_the_stamps_jitter(window):
    gyro, before = np.array([0.3, -0.2, 0.5]), window.covariance.copy()
    window.clone(2, gyro, jitter_s=0.4)

    def clone_error(error):
        state, delay_s = window.state.corrected(error[:15]), error[15] + 0.4 * error[16]
        rotation = np.r_[state.world_from_imu @ (gyro - state.gyro_bias) * delay_s, np.zeros(12)]
        later = replace(state, world_from_imu=state.corrected(rotation).world_from_imu)
        later = replace(later, position=state.position + state.velocity * delay_s)
        return invariant_error(later, window.state)[[0, 1, 2, 6, 7, 8]]

    expected = jacobian(clone_error, 17) @ before[:17, :17]
    np.testing.assert_allclose(window.covariance[window.clone_columns(2), :17], expected, atol=1e-8)
