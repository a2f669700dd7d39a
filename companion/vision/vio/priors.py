"""How wrong the stated calibration may be. Each value is one standard deviation.

They are wide enough for a lens that was refocused, a rig that was knocked and a mounting that was judged by eye.
"""

import numpy as np

from companion.calibration.lens import LENS_TERMS
from companion.config.schema import Config
from companion.vision.vio.rig import ACCEL_LAG, FIRST_LENS, READOUT, STAMP_SHARE, TIME_OFFSET, Rig
from drivers.samples import Array

_TIME_OFFSET_S = 0.02  # a camera's latency is usually known to about one frame
_STAMP_SHARE = 0.5  # most uneven stamps are wrong, but a triggered camera's are right
_ACCEL_LAG_S = 0.01  # that of a two-pole filter at 20 Hz
_READOUT_S = 0.01  # a third of a frame
# The focal length and the aspect, as shares; the centre, in focal lengths; and the two radial terms.
_LENS = 0.03, 0.001, 0.005, 0.005, 0.1, 0.02
_SECOND_LENS = 0.001, 0.0002, 0.0003, 0.0003, 0.002, 0.001  # beyond that, as both lenses of a pair are of one make
_K2_PER_K1 = -0.25  # the second term of a real lens takes back part of the first
_MOUNTING_RAD_M = 0.05, 0.05, 0.05, 0.01, 0.01, 0.01  # of the cameras together on the IMU
# Of the second camera against the first. A rotation that shifts disparities looks like a change of scale over a flat
# scene, so it is given less room than the two that show at once in the epipolar error.
_ACROSS_BASELINE_RAD, _DISPARITY_RAD, _BASELINE_M = 0.01, 0.002, 0.0002
_RESTART_SHARE = 0.3  # of these deviations, which a restart adds to what had been learnt


def prior_root(rig: Rig, config: Config) -> Array:
    """Its columns are independent errors of the rig. What is not to be estimated has none."""
    unit, cameras, focal_px = np.eye(rig.size), rig.camera_count, rig.stated[0].focal_px
    errors = [_STAMP_SHARE * unit[STAMP_SHARE], _ACCEL_LAG_S * unit[ACCEL_LAG]]
    if config.odometry.estimate_time_offset:
        errors.append(_TIME_OFFSET_S * unit[TIME_OFFSET])
    if config.camera.readout_s is None:
        errors.append(_READOUT_S * unit[READOUT])
    if config.odometry.estimate_lens:
        shapes = np.diag([focal_px, -focal_px, focal_px, focal_px, 1, 1])
        shapes[0, 1], shapes[1, 0], shapes[4, 5] = focal_px, focal_px, _K2_PER_K1
        lenses = shapes @ unit[FIRST_LENS : rig.first_pose].reshape(cameras, LENS_TERMS, -1)
        errors += [*np.diag(_LENS) @ lenses.sum(0), *(np.diag(_SECOND_LENS) @ lenses[1] if cameras > 1 else ())]
    if config.odometry.estimate_extrinsics:
        mounts, poses = rig.imu_from_cameras, unit[rig.first_pose :].reshape(cameras, 6, -1)
        errors += [*np.diag(_MOUNTING_RAD_M) @ mounts[0].adjoint().T @ poses.sum(0)]
        if cameras > 1:
            baseline = (mounts[1].inverse() @ mounts[0]).position
            rotations = np.full(3, _ACROSS_BASELINE_RAD)
            rotations[np.abs(baseline[:2]).argmin()] = _DISPARITY_RAD
            errors += [*np.diag(np.append(rotations, [_BASELINE_M] * 3)) @ mounts[1].adjoint().T @ poses[1]]
    return np.array(errors).T


def widened_root(covariance: Array, prior: Array) -> Array:
    """For a restart: part of the way from an estimate's covariance back to the prior, as the rig may have changed."""
    inverse = np.linalg.pinv(prior)
    share = (1 - _RESTART_SHARE**2) * inverse @ covariance @ inverse.T + _RESTART_SHARE**2 * np.eye(len(inverse))
    root: Array = prior @ np.linalg.cholesky(share)
    return root
