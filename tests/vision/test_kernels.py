"""Each compiled kernel against the same loop in the interpreter, and against a form that shares no code with it."""

import copy
from collections import defaultdict
from dataclasses import replace

import cv2
import numpy as np
import pytest

from companion.calibration.lens import Lens, rays
from companion.config.schema import Config
from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate
from companion.inertial.state import MOTION, InertialState
from companion.sim.flight import Flight
from companion.sim.scenario import CameraSettings, Route, Scenario, Waypoint
from companion.vision.compiled import KERNELS, Kernel, load_kernels
from companion.vision.compiled.lens import project, unproject_all
from companion.vision.compiled.rotations import corrected_motion, corrected_poses
from companion.vision.compiled.sparse import SparseJacobian
from companion.vision.compiled.vectors import upper_median
from companion.vision.extrinsics.survey import Survey
from companion.vision.tier import VisionTier
from companion.vision.tracker.klt import Pyramid, normalise, track_patches
from companion.vision.tracks import Tracks
from companion.vision.vio import updates
from companion.vision.vio.trajectory import FIRST_NOISE, integrate
from drivers.samples import CameraCalibration, Frame, ImuNoise, ImuSample
from tests.vision.test_tracker import view
from tests.vision.world import START_NS, Motion
from tools.bench.accuracy import samples_of

load_kernels()
RANDOM = np.random.default_rng


@pytest.fixture(scope="module")
def calls():
    """The arguments that each kernel gets in a stereo flight which starts in the air, and in a survey of its rig."""
    camera = CameraSettings(width=256, height=160, focal_px=150)
    route = Route(rest_s=0.1, land=False, waypoints=(Waypoint(forward_m=3, right_m=2, up_m=2, yaw_deg=90),))
    flight = Flight(Scenario(duration_s=4, route=route, camera=camera), seed=1)
    samples = [each for each in samples_of(flight) if each.time_ns > flight.start_ns + 10**9]
    kept, call = defaultdict(list), Kernel.__call__

    def keep(kernel, *arguments):
        kept[kernel].append(copy.deepcopy(arguments))
        return call(kernel, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", keep)
        patch.setattr(updates, "_CHI_SQUARE_GATE", updates._CHI_SQUARE_GATE / 20)  # so that some tracks are suspect
        tier, survey = VisionTier(flight.calibration, Config()), Survey(flight.calibration.cameras[0])
        for sample in samples:
            if isinstance(sample, Frame | ImuSample):
                tier.feed(sample)
                survey.add(sample)
        survey.solve()
    return kept


def outputs(function, arguments):
    """With the arguments, as some are written."""
    arguments = copy.deepcopy(arguments)
    with np.errstate(all="ignore"):
        result = function(*arguments)
    results = result if isinstance(result, tuple) else [] if result is None else [result]
    return [np.asarray(each, float) for each in (*results, *arguments)]


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda each: each.__name__)
def test_the_interpreter_gives_the_same_and_finds_no_index_out_of_range(calls, kernel):
    assert calls[kernel]
    # Images are worked on in single precision. A rounding there may change a grey level, or end an iteration sooner.
    is_of_images = any(getattr(each, "dtype", None) == np.uint8 for each in calls[kernel][0])
    tolerance, least_share = (1e-3, 0.99) if is_of_images else (1e-6, 1)
    for arguments in calls[kernel][len(calls[kernel]) // 2], calls[kernel][-1]:
        for compiled, plain in zip(outputs(kernel, arguments), outputs(kernel.plain, arguments), strict=True):
            assert compiled.shape == plain.shape
            agree = np.isclose(compiled, plain, rtol=tolerance, atol=tolerance, equal_nan=True)
            assert agree.sum() >= least_share * agree.size


def test_other_types_are_refused_and_start_no_compiler():
    with pytest.raises(TypeError, match="No matching definition"):
        corrected_poses(np.zeros((1, 3, 3), np.float32), np.zeros((1, 3)), np.zeros((1, 6)))
    assert {len(each.load().signatures) for each in KERNELS} == {1}


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("radtan", (-0.25, 0.06, 1e-3, -5e-4)),
        ("radtan", (-0.25, 0.06, 1e-3, -5e-4, 0.01, 0.03, 0.01, 0.002, 1e-3, -2e-4, 5e-4, 1e-4, 0.01, -0.02)),
        ("equidistant", (-0.02, 0.03, -0.01, 0.002)),
        ("omni", (0.8, 0.2, -0.05, 0.005, 0.0004)),
    ],
)
def test_the_lens_kernels_agree_with_the_lens(model, terms):
    lens = Lens(CameraCalibration(640, 480, (400, 405, 322, 238), model, terms, np.eye(4)))
    points = RANDOM(0).uniform(-0.6, 0.6, (50, 2))
    pixels, jacobians = lens.linearise(points)
    np.testing.assert_allclose(project(lens.parameters, rays(points)), pixels, atol=1e-8)
    unprojected = unproject_all(lens.parameters, pixels, lens.first_guess(pixels))
    for found, wanted, tolerance in zip(unprojected, (points, jacobians, rays(points)), (1e-6, 0.5, 1e-6), strict=True):
        np.testing.assert_allclose(found, wanted, atol=tolerance)


def test_the_sparse_products_agree_with_dense_ones():
    random = RANDOM(0)
    sparse = SparseJacobian(random.normal(size=(5, 4, 6)), random.integers(0, 12, (5, 2, 6)).repeat(2, 1))
    dense = (sparse.values[..., None] * np.eye(12)[sparse.columns]).sum(2)
    root, weights, residuals = random.normal(size=(12, 12)), random.normal(size=(5, 4, 3)), random.normal(size=(5, 4))
    both = np.c_[dense.reshape(20, 12), residuals.ravel()]
    factors = np.linalg.cholesky(dense @ root @ root.T @ dense.mT + np.eye(4))
    np.testing.assert_allclose(sparse.times(root), dense.reshape(20, 12) @ root, atol=1e-10)
    np.testing.assert_allclose(sparse.combined(weights, 12), weights.mT @ dense, atol=1e-10)
    np.testing.assert_allclose(sparse.normal_equations(residuals, 12), both.T @ both, atol=1e-10)
    np.testing.assert_allclose(sparse.whitened(root @ root.T, weights), np.linalg.solve(factors, weights), atol=1e-10)
    with pytest.raises(ValueError, match="does not match"):
        sparse.times(root[:3])


@pytest.mark.parametrize("size", [0.0, 1e-7, 0.5])
def test_corrections_agree_with_those_of_poses_and_states(size):
    random = RANDOM(0)
    poses, errors = Poses(exp_so3(random.normal(size=(3, 3))), random.normal(size=(3, 3))), random.normal(size=(3, 15))
    errors[:, :3] *= size
    wanted = poses.corrected(errors[:, :6])
    rotations, positions = corrected_poses(poses.rotation, poses.position, errors[:, :6])
    np.testing.assert_allclose(rotations, wanted.rotation, atol=1e-8)
    np.testing.assert_allclose(positions, wanted.position, atol=1e-8)
    state = InertialState(0, poses.rotation[0], *poses.position[:2], np.zeros(3), np.zeros(3))
    found = corrected_motion(state.world_from_imu, state.velocity, state.position, errors[0])
    wanted = state.corrected(errors[0])
    np.testing.assert_allclose(
        np.vstack(found), np.vstack([wanted.world_from_imu, wanted.velocity, wanted.position]), atol=1e-8
    )


def test_a_trajectory_agrees_with_the_filters_propagation():
    imu = ImuBuffer(ImuNoise(), Config().imu)
    for sample in Motion().imu(1.0):
        imu.add(sample)
    first = InertialState(START_NS + 10**8, exp_so3(np.array([0.1, 0.2, 0.3])), *RANDOM(0).normal(0, 0.1, (4, 3)))
    span = imu.lagged_span(first.time_ns, first.time_ns + 5 * 10**8, 0.0)
    path, step = integrate(first, span, np.array([0.0, 0.5]), np.zeros((1, 9))), propagate(first, span)
    np.testing.assert_allclose(path.attitudes[-1], step.state.world_from_imu, atol=1e-6)
    np.testing.assert_allclose(path.positions[-1], step.state.position, atol=1e-5)
    np.testing.assert_allclose(path.jacobians[-1, :, :15], step.transition[MOTION], atol=1e-4)
    root = path.jacobians[-1, :, FIRST_NOISE:]
    np.testing.assert_allclose(root @ root.T, step.noise[MOTION, MOTION], rtol=1e-2, atol=1e-9)


def test_klt_agrees_with_opencvs():
    before, after = (normalise(each[0])[0] for each in (view(), view(shift=(0.05, -0.03, 0.01))))
    pixels = cv2.goodFeaturesToTrack(before[40:-40, 40:-40], 100, 0.1, 20)[:, 0] + 40
    theirs = cv2.calcOpticalFlowPyrLK(before, after, pixels, None, winSize=(16, 16), maxLevel=3)[0]
    ours, found = track_patches(Pyramid(before), Pyramid(after), pixels.astype(float), pixels.astype(float), 3)
    assert found.mean() > 0.95
    assert np.abs(ours - theirs)[found].max() < 0.05


def test_shifts_are_of_the_features_that_both_frames_hold():
    random = RANDOM(0)
    points, jacobians = random.normal(size=(2, 4, 1, 2)), random.normal(size=(4, 1, 2, 2))
    now = Tracks(np.array([1, 4, 5, 9]), points[0], jacobians, np.ones((4, 1), bool))
    moved = jacobians[[0, 2], 0] @ (points[0, [0, 2], 0] - points[1, [1, 3], 0])[..., None]
    shifts = now.shifts_px(replace(now, ids=np.array([0, 1, 3, 5]), points=points[1]))
    np.testing.assert_allclose(shifts, np.linalg.norm(moved[..., 0], axis=1))


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_the_upper_median(count):
    values = RANDOM(count).integers(0, 9, count).astype(float)
    assert upper_median(values.copy()) == np.sort(values)[count // 2]
