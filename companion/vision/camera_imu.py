"""A vision tier that runs on the camera's own IMU, while the navigation tier keeps the autopilot's.

That IMU is rotated onto the autopilot's axes, so attitudes mean the same in both tiers. Biases do not, so poses go out
as a camera's, which the navigation tier takes as measurements.
"""

import math
from dataclasses import replace

import numpy as np

from companion.calibration.placing import centre_of, placed
from companion.config.schema import Config
from companion.geometry.poses import Poses
from companion.inertial.scale import vio_scale_deviation
from companion.vision.extrinsics.checks import DualImuCheck
from companion.vision.tier import VisionInput, VisionTier, Watcher
from drivers.map_records import Snapshot
from drivers.samples import (
    NS_PER_S,
    CameraImuSample,
    Event,
    Frame,
    ImuSample,
    MarkerView,
    OdometryPose,
    OdometrySeed,
    RefinedCalibration,
    TrackingQuality,
    VisionResult,
    VisionStart,
    VisualPose,
)

_BIAS_VARIANCES = np.repeat([0.02, 0.2], 3) ** 2  # rad/s and m/s^2: a seed says nothing about this IMU's biases
_POSE_NOISE_RAD_M = np.array([0.001, 0.003])  # the jitter of `vio` from pose to pose
_DEPTHS_M, _USUAL_DEPTH_M = (0.3, 200.0), 5.0  # the navigation tier needs a finite depth, even with no landmarks


class CameraImuTier:
    def __init__(self, start: VisionStart, config: Config, watched: Watcher | None, is_contradicted: bool) -> None:
        self._dual_imu_check = DualImuCheck(is_contradicted)
        first = start.calibration.cameras[0]
        self._mount, self._offset_ns = first.imu_from_camera, round(first.time_offset_s * NS_PER_S)
        self._centre = centre_of(start.calibration.cameras)
        # The IMU is within a few centimetres of the lenses, and `vio` finds the rest. It shares the frames' clock.
        cameras = placed(start.calibration.cameras, self._mount[:3, :3], np.zeros(3))
        calibration = replace(start.calibration, cameras=tuple(replace(each, time_offset_s=0.0) for each in cameras))
        self._tier = VisionTier(calibration, config, start.first_epoch, watched=watched)

    @property
    def unforeseen_offset_s(self) -> float:
        return self._tier.unforeseen_offset_s

    @property
    def refined(self) -> RefinedCalibration | None:
        """The lenses and the stereo pose. The mounting that it has learnt is on the wrong IMU."""
        if (refined := self._tier.refined) is None:
            return None
        cameras = placed(refined.cameras, self._mount[:3, :3], self._centre)
        return replace(
            refined, cameras=tuple(replace(each, time_offset_s=self._offset_ns / NS_PER_S) for each in cameras)
        )

    @property
    def quality(self) -> TrackingQuality:
        return self._tier.quality

    def feed(self, item: VisionInput) -> list[VisionResult]:
        if self._dual_imu_check.is_contradicted:
            self._tier.contradict_rotation()
        if isinstance(item, ImuSample):
            self._dual_imu_check.add(item, is_cameras=False)
            return []
        if isinstance(item, CameraImuSample):
            rotation = self._mount[:3, :3]
            item = ImuSample(item.time_ns + self._offset_ns, rotation @ item.gyro, rotation @ item.accel)
            self._dual_imu_check.add(item, is_cameras=True)
        elif isinstance(item, Frame):
            item = replace(item, time_ns=item.time_ns + self._offset_ns)
        elif isinstance(item, OdometrySeed):
            covariance = np.diag(np.append(np.zeros(9), _BIAS_VARIANCES))
            covariance[:9, :9] = item.covariance[:9, :9]
            item = replace(item, gyro_bias=self._tier.gyro_bias, accel_bias=np.zeros(3), covariance=covariance)
        return [self._for_the_autopilots_imu(each) for each in self._tier.feed(item)]

    def take_events(self) -> list[Event]:
        return self._tier.take_events()

    def take_snapshot(self) -> Snapshot | None:
        if (snapshot := self._tier.take_snapshot()) is None:
            return None
        remount = self._mount @ np.linalg.inv(snapshot.cameras[0].imu_from_camera)
        cameras = tuple(replace(each, imu_from_camera=remount @ each.imu_from_camera) for each in snapshot.cameras)
        return replace(snapshot, cameras=cameras)

    def _for_the_autopilots_imu(self, result: VisionResult) -> VisionResult:
        if isinstance(result, MarkerView | VisualPose):
            return replace(result, imu_from_camera=self._mount)
        if not isinstance(result, OdometryPose):
            return result
        camera = Poses(result.odom_from_imu, result.position) @ Poses.from_matrices(self._tier.imu_from_camera)
        depth_m = self._tier.depth_m
        return VisualPose(
            *(
                result.time_ns,
                result.epoch,
                camera.position,
                camera.rotation,
                result.velocity,
                self._mount,
                _POSE_NOISE_RAD_M,
            ),
            scale_deviation=vio_scale_deviation(result.rests_on_stereo, is_young=True),
            depth_m=min(max(depth_m, _DEPTHS_M[0]), _DEPTHS_M[1]) if math.isfinite(depth_m) else _USUAL_DEPTH_M,
            features=result.features,
        )


def started_tier(
    start: VisionStart, config: Config, watched: Watcher | None = None, is_contradicted: bool = False
) -> VisionTier | CameraImuTier:
    if config.imu.source == "camera":
        return CameraImuTier(start, config, watched, is_contradicted)
    return VisionTier(start.calibration, config, start.first_epoch, None, watched, is_contradicted)
