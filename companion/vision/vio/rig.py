"""What `vio` calibrates in flight: the sensors' timing, the lenses, and the cameras' poses on the IMU.

A rig's errors are, in this order: the four of timing, six for each lens, and six for each camera's pose.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.calibration.lens import LENS_TERMS, Lens
from companion.geometry.poses import Poses
from companion.vision.compiled import Flags2, Flags3, Floats2, Floats3, Floats4, Integers1, kernel
from companion.vision.compiled.lens import HEIGHT, changed, fill_term_jacobian, to_pixel, unproject
from companion.vision.compiled.rotations import corrected_poses
from companion.vision.compiled.vectors import added, cross, put, rotated_back, scaled
from companion.vision.projection import Observations, Reprojection
from companion.vision.tracks import Indices, Mask, Stamp, Tracks
from drivers.samples import NS_PER_S, Array, Calibration, CameraCalibration

TIME_OFFSET, STAMP_SHARE, ACCEL_LAG, READOUT = range(4)
FIRST_LENS = 4
_LENS, _MOUNT, _FRAME, _ANCHOR, _ENTRIES = range(1, 26, 6)  # in a row of `Rig.jacobian`, after the readout


@dataclass(frozen=True, slots=True, eq=False)
class Rig:
    stated: tuple[Lens, ...]  # the calibration's lenses, by which the tracker normalises its points
    stated_parameters: Array  # theirs, for the kernels
    # The time offset; the share of a stamp's jitter that the exposure really had; the accelerometer's lag behind the
    # gyro; and the rolling shutter's readout time.
    timing: Array
    lens_changes: Array  # (C, 6), from the stated lenses
    imu_from_cameras: Poses

    @staticmethod
    def of(calibration: Calibration, readout_s: float) -> "Rig":
        cameras = calibration.cameras[:2]
        lenses = tuple(map(Lens, cameras))
        return Rig(
            lenses,
            np.array([lens.parameters for lens in lenses]),
            np.array([cameras[0].time_offset_s, 0.0, 0.0, readout_s]),
            np.zeros((len(cameras), LENS_TERMS)),
            Poses.from_matrices(np.array([camera.imu_from_camera for camera in cameras])),
        )

    @property
    def camera_count(self) -> int:
        return len(self.stated)

    @property
    def first_pose(self) -> int:
        return FIRST_LENS + LENS_TERMS * len(self.stated)

    @property
    def size(self) -> int:
        return self.first_pose + 6 * len(self.stated)

    @property
    def time_offset_s(self) -> float:
        return float(self.timing[TIME_OFFSET])

    @property
    def accel_lag_s(self) -> float:
        return float(self.timing[ACCEL_LAG])

    @property
    def readout_s(self) -> float:
        return float(self.timing[READOUT])

    def time_of(self, stamp: Stamp) -> int:
        """When the image's middle row was taken, on the IMU's clock."""
        return stamp.steady_ns + round(
            (self.time_offset_s + float(self.timing[STAMP_SHARE]) * stamp.jitter_s) * NS_PER_S
        )

    def corrected(self, error: Array) -> "Rig":
        mounts, of_mounts = self.imu_from_cameras, error[self.first_pose :].reshape(self.camera_count, 6)
        return Rig(
            self.stated,
            self.stated_parameters,
            self.timing + error[:FIRST_LENS],
            self.lens_changes + error[FIRST_LENS : self.first_pose].reshape(-1, LENS_TERMS),
            Poses(*corrected_poses(mounts.rotation, mounts.position, of_mounts)),
        )

    def error_from(self, other: "Rig") -> Array:
        """The correction that takes the other rig to this one."""
        poses = self.imu_from_cameras.error_from(other.imu_from_cameras)
        return np.concatenate([self.timing - other.timing, self.lens_changes - other.lens_changes, poses], axis=None)

    def lenses(self) -> list[Lens]:
        return [lens.changed(change) for lens, change in zip(self.stated, self.lens_changes, strict=True)]

    def cameras(self) -> tuple[CameraCalibration, ...]:
        return tuple(
            replace(
                lens.calibration(),
                imu_from_camera=self.imu_from_cameras[index].matrix(),
                time_offset_s=self.time_offset_s,
            )
            for index, lens in enumerate(self.lenses())
        )

    def undistorted(self, tracks: Tracks) -> Tracks:
        """By this rig's lenses, in place of the stated ones."""
        observed = self.observe(tracks.points[:, None], tracks.seen[:, None], np.zeros((1, 6)), 1.0)
        kept = observed.seen[:, 0]
        return Tracks(tracks.ids[kept], observed.points[kept], observed.whitening[kept], observed.seen[kept])

    def observe(self, points: Array, seen: Mask, body_rates: Array, noise_px: float) -> Observations:
        """From the tracker's points (F, K, C, 2) in K frames, with the IMU's angular and linear velocity (K, 6).

        The views are ordered frame by frame.
        """
        mounts = self.imu_from_cameras.rotation, self.imu_from_cameras.position
        lenses = self.stated_parameters, self.lens_changes
        return Observations(*_observe(points, seen, body_rates, *lenses, *mounts, noise_px), self.readout_s, noise_px)

    def jacobian(self, reprojection: Reprojection, observations: Observations, imus: Poses) -> Array:
        """(F, 2V, 25): by the errors that `columns` names. `imus` is the IMU's pose in each frame."""
        of_views = reprojection.pose_jacobian, reprojection.readout_jacobian, reprojection.predicted, observations.seen
        lenses = self.stated_parameters, self.lens_changes
        return _by_rig(*of_views, observations.noise_px, *lenses, imus.rotation, imus.position)

    def columns(self, first: int, of_frames: Indices, of_anchors: Indices) -> Indices:
        """Of `jacobian`: the readout, the view's lens, its camera's pose, the IMU's pose, and the feature's anchor.

        They follow from the first columns of the rig, of each frame's pose, and of one anchor or each feature's.
        """
        return _columns(first + READOUT, self.camera_count, of_frames, of_anchors)


@kernel
def _observe(
    stated_points: Floats4,
    stated_seen: Flags3,
    body_rates: Floats2,
    stated: Floats2,
    lens_changes: Floats2,
    mount_rotations: Floats3,
    mount_positions: Floats2,
    noise_px: float,
) -> tuple[Array, Array, Mask, Array]:
    count, frames, cameras = len(stated_seen), len(body_rates), len(stated)
    points, whitening = np.zeros((count, frames * cameras, 2)), np.zeros((count, frames * cameras, 2, 2))
    seen, sweep, jacobian = (
        np.zeros((count, frames * cameras), np.bool_),
        np.zeros((count, frames * cameras, 6)),
        np.empty((2, 2)),
    )
    for camera in range(cameras):
        lens = changed(stated[camera], lens_changes[camera])
        for frame in range(frames):
            view, rates = frame * cameras + camera, body_rates[frame]
            angular = rotated_back(mount_rotations[camera], rates)
            linear = rotated_back(mount_rotations[camera], added(rates[3:], cross(rates, mount_positions[camera]), 1.0))
            for row in range(count):
                if not stated_seen[row, frame, camera]:
                    continue
                x, y = stated_points[row, frame, camera, 0], stated_points[row, frame, camera, 1]
                u, v = to_pixel(stated[camera], x, y)
                x, y = unproject(lens, u, v, x, y, jacobian)
                if math.isnan(x):
                    continue
                seen[row, view], points[row, view, 0], points[row, view, 1] = True, x, y
                for entry in range(4):
                    whitening[row, view, entry // 2, entry % 2] = jacobian[entry // 2, entry % 2] / noise_px
                below_middle = (v + 0.5) / lens[HEIGHT] - 0.5
                put(sweep[row, view], scaled(angular, below_middle))
                put(sweep[row, view, 3:], scaled(linear, below_middle))
    return points, whitening, seen, sweep


@kernel
def _by_rig(
    by_pose: Floats4,
    by_readout: Floats3,
    predicted: Floats3,
    seen: Flags2,
    noise_px: float,
    stated: Floats2,
    lens_changes: Floats2,
    imu_rotations: Floats3,
    imu_positions: Floats2,
) -> Array:
    (count, views), cameras = seen.shape, len(stated)
    jacobian = np.zeros((count, 2 * views, _ENTRIES))
    for camera in range(cameras):
        lens = changed(stated[camera], lens_changes[camera])
        for row in range(count):
            for frame in range(len(imu_positions)):
                view = frame * cameras + camera
                if not seen[row, view]:
                    continue
                # At the predicted point, because the measured one shares its noise with the residual, a bias.
                across, down = jacobian[row, 2 * view, _LENS:], jacobian[row, 2 * view + 1, _LENS:]
                fill_term_jacobian(lens, predicted[row, view, 0], predicted[row, view, 1], 1 / noise_px, across, down)
                for axis in range(2):
                    out, own = jacobian[row, 2 * view + axis], by_pose[row, view, axis]
                    by_rotation = added(own, cross(own[3:], imu_positions[frame]), 1.0)
                    out[0] = by_readout[row, view, axis]
                    put(out[_MOUNT:], rotated_back(imu_rotations[frame], by_rotation))
                    put(out[_MOUNT + 3 :], rotated_back(imu_rotations[frame], own[3:]))
                    for entry in range(6):
                        out[_FRAME + entry], out[_ANCHOR + entry] = own[entry], -own[entry]
    return jacobian


@kernel
def _columns(readout: int, cameras: int, of_frames: Integers1, of_anchors: Integers1) -> Indices:
    columns = np.empty((len(of_anchors), 2 * cameras * len(of_frames), _ENTRIES), np.intp)
    for feature in range(len(of_anchors)):
        for row in range(columns.shape[1]):
            out, camera = columns[feature, row], row // 2 % cameras
            out[0] = readout
            for entry in range(6):
                out[_LENS + entry] = readout + 1 + 6 * camera + entry
                out[_MOUNT + entry] = readout + 1 + 6 * (cameras + camera) + entry
                out[_FRAME + entry] = of_frames[row // (2 * cameras)] + entry
                out[_ANCHOR + entry] = of_anchors[feature] + entry
    return columns
