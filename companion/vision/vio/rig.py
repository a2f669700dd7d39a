"""What `vio` calibrates in flight: the sensors' timing, the lenses, and the cameras' poses on the IMU.

A rig's errors are, in this order: the four of timing, six for each lens, and six for each camera's pose.
"""

from dataclasses import dataclass, replace

import numpy as np

from companion.calibration.lens import LENS_TERMS, Lens
from companion.geometry.poses import Poses
from companion.geometry.quick import crossed
from companion.vision.projection import Observations, Reprojection
from companion.vision.tracks import Mask, Stamp, Tracks
from drivers.samples import NS_PER_S, Array, Calibration, CameraCalibration

TIME_OFFSET, STAMP_SHARE, ACCEL_LAG, READOUT = range(4)
FIRST_LENS = 4


@dataclass(frozen=True, slots=True, eq=False)
class Rig:
    stated: tuple[Lens, ...]  # the calibration's lenses, by which the tracker normalises its points
    # The time offset; the share of a stamp's jitter that the exposure really had; the accelerometer's lag behind the
    # gyro; and the rolling shutter's readout time.
    timing: Array
    lens_changes: Array  # (C, 6), from the stated lenses
    imu_from_cameras: Poses

    @staticmethod
    def of(calibration: Calibration, readout_s: float) -> "Rig":
        cameras = calibration.cameras[:2]
        return Rig(
            tuple(map(Lens, cameras)),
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
        return Rig(
            self.stated,
            self.timing + error[:FIRST_LENS],
            self.lens_changes + error[FIRST_LENS : self.first_pose].reshape(-1, LENS_TERMS),
            self.imu_from_cameras.corrected(error[self.first_pose :].reshape(-1, 6)),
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
        points, jacobians, seen, _ = self._unproject(tracks.points[:, None], tracks.seen[:, None])
        kept = seen[:, 0, 0]
        return Tracks(tracks.ids[kept], points[kept, 0], jacobians[kept, 0], seen[kept, 0])

    def observe(self, points: Array, seen: Mask, body_rates: Array, noise_px: float) -> Observations:
        """From the tracker's points (F, K, C, 2) in K frames, with the IMU's angular and linear velocity (K, 6).

        The views are ordered frame by frame.
        """
        points, jacobians, seen, rows = self._unproject(points, seen)
        mounts, count = self.imu_from_cameras, len(points)
        rates = np.empty((len(body_rates), self.camera_count, 6))
        for camera in range(self.camera_count):
            swing = crossed(body_rates[:, :3], mounts.position[camera, None])
            rates[:, camera, :3] = body_rates[:, :3] @ mounts.rotation[camera]
            rates[:, camera, 3:] = (body_rates[:, 3:] + swing) @ mounts.rotation[camera]
        return Observations(
            points.reshape(count, -1, 2),
            jacobians.reshape(count, -1, 2, 2) / noise_px,
            seen.reshape(count, -1),
            (rows[..., None] * rates).reshape(count, -1, 6),
            self.readout_s,
            noise_px,
        )

    def jacobian(self, reprojection: Reprojection, observations: Observations, by_imu_pose: Array) -> Array:
        """(F, K, 2C, errors from READOUT on). `by_imu_pose` (F, K, 2C, 6) is by a pose error on the IMU's axes."""
        count, frames, cameras = *by_imu_pose.shape[:2], self.camera_count
        jacobian = np.zeros((count, frames, cameras, 2, self.size - READOUT))
        jacobian[..., 0] = reprojection.readout_jacobian.reshape(count, frames, cameras, 2)
        # At the predicted point, because the measured one shares its noise with the residual, and that would bias it.
        predicted = reprojection.predicted.reshape(count, frames, cameras, 2)
        weights = (observations.seen / observations.noise_px).reshape(count, frames, cameras, 1, 1)
        for camera, lens in enumerate(self.lenses()):
            first = FIRST_LENS + LENS_TERMS * camera - READOUT
            by_lens = lens.term_jacobian(predicted[:, :, camera]) * weights[:, :, camera]
            jacobian[:, :, camera, :, first : first + LENS_TERMS] = by_lens
            first = self.first_pose + 6 * camera - READOUT
            jacobian[:, :, camera, :, first : first + 6] = by_imu_pose[:, :, 2 * camera : 2 * camera + 2]
        return jacobian.reshape(count, frames, 2 * cameras, -1)

    def _unproject(self, stated_points: Array, stated_seen: Mask) -> tuple[Array, Array, Mask, Array]:
        """The points by the present lenses, their Jacobians, which have a ray, and their rows from -0.5 to 0.5."""
        points, jacobians = np.zeros(stated_points.shape), np.zeros((*stated_points.shape, 2))
        seen, rows = stated_seen.copy(), np.zeros(stated_seen.shape)
        for camera, (stated, lens) in enumerate(zip(self.stated, self.lenses(), strict=True)):
            features, frames = np.nonzero(stated_seen[:, :, camera])
            index = features, frames, np.full(len(frames), camera)
            pixels = stated.to_pixels(stated_points[index])
            points[index], jacobians[index] = lens.unproject(pixels, stated_points[index])
            rows[index] = (pixels[:, 1] + 0.5) / lens.height - 0.5
        if (has_no_ray := np.isnan(points[..., 0])).any():
            seen[has_no_ray], points[has_no_ray], jacobians[has_no_ray] = False, 0.0, 0.0
        return points, jacobians, seen, rows
