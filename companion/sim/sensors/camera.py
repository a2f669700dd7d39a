"""The simulated cameras: their mounts and calibration errors, exposure, blur, sensor noise and scheduled faults."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3, log_so3
from companion.sim.faults import Blur, CameraBlackout, DroppedFrames, ExposureStep, FrozenFrames, active
from companion.sim.randomness import Waves, stream
from companion.sim.scenario import CameraSettings, RigErrors, Scenario
from companion.sim.scene.renderer import Rays, Renderer, View
from companion.sim.scene.rooms import Scene
from companion.sim.scene.terrain import Terrain, TerrainRenderer
from companion.sim.scene.texture import Plane
from companion.sim.sensors.autopilot import Period
from drivers.samples import Array, CameraCalibration, Frame, Image

_FOCAL_PER_WIDTH = 0.625  # 77 degrees across
_MOUNT_M = np.array([0.08, 0.0, 0.02])
# The image's x axis is the body's right. Facing down, the top of the image is forward.
_IMU_FROM_CAMERA = {"forward": [[0, 0, 1], [1, 0, 0], [0, 1, 0]], "down": [[0, -1, 0], [1, 0, 0], [0, 0, 1]]}


def nominal_cameras(settings: CameraSettings) -> tuple[CameraCalibration, ...]:
    focal = settings.focal_px or _FOCAL_PER_WIDTH * settings.width
    intrinsics = (focal, focal, (settings.width - 1) / 2, (settings.height - 1) / 2)
    lens = (settings.width, settings.height, intrinsics, settings.distortion_model, settings.distortion)
    cameras = []
    for side in (-0.5, 0.5) if settings.stereo else (0.0,):
        imu_from_camera = np.eye(4)
        imu_from_camera[:3, :3] = _IMU_FROM_CAMERA[settings.facing]
        imu_from_camera[:3, 3] = _MOUNT_M + np.array([0, side * settings.baseline_m, 0])
        cameras.append(CameraCalibration(*lens, imu_from_camera))
    return tuple(cameras)


def true_cameras(nominal: Sequence[CameraCalibration], errors: RigErrors) -> tuple[CameraCalibration, ...]:
    """The pair is rotated as one body about the first camera, and its baseline is scaled."""
    rotation = exp_so3(np.radians(errors.rotation_deg))
    pivot = nominal[0].imu_from_camera[:3, 3]
    time_offset_s = nominal[0].time_offset_s + errors.time_offset_s
    cameras = []
    for camera in nominal:
        mount = camera.imu_from_camera.copy()
        mount[:3, :3] = rotation @ mount[:3, :3]
        mount[:3, 3] = pivot + errors.baseline_scale * rotation @ (mount[:3, 3] - pivot)
        cameras.append(replace(camera, imu_from_camera=mount, time_offset_s=time_offset_s))
    return tuple(cameras)


_LENS_BLUR_PX = 0.5
_BLACK_LEVEL = 4.0
_SMEAR_STEP_PX, _MAX_SMEAR_STEPS = 1.5, 32


class Cameras:
    def __init__(
        self,
        scene: Scene | Terrain,
        cameras: Sequence[CameraCalibration],
        imu_poses: Callable[[Array], Poses],
        scenario: Scenario,
        seed: int,
    ) -> None:
        """`cameras` are the true ones. `imu_poses` takes seconds from the start."""
        self._renderers = _renderers(scene, cameras)
        self._mounts = [Poses.from_matrices(camera.imu_from_camera) for camera in cameras]
        self._time_offset_s = cameras[0].time_offset_s
        self._imu_poses, self._settings, self._faults, self._seed = imu_poses, scenario.camera, scenario.faults, seed
        self._light, self._shadows = scenario.light, Waves(stream(seed, "shadows"), 0.5, 2.0)
        # Drawing new noise would take half as long as rendering, so two random slices of stored noise are summed.
        pixels = max(camera.width * camera.height for camera in cameras)
        self._grain = stream(seed, "grain").standard_normal(pixels + 2**20, np.float32)
        self._grain *= self._settings.noise / math.sqrt(2)

    def frames(self, period: Period, is_known: Callable[[float], bool]) -> Iterator[Frame]:
        """There is no frame at a time when the pose is not known."""
        images: tuple[Image, ...] = ()
        stamps = (stamp for block, _ in period.ticks(self._settings.rate_hz) for stamp in block.tolist())
        for index, stamp in enumerate(stamps):
            time_s, random = period.seconds(stamp), stream(self._seed, "frame", index)
            draw = random.uniform()
            dropped = any(draw < fault.share for fault in active(self._faults, DroppedFrames, time_s))
            if dropped or not is_known(time_s):
                continue
            if not (images and active(self._faults, FrozenFrames, time_s)):
                images = self.capture(time_s, random)
            yield Frame(stamp, images)

    def capture(self, time_s: float, random: np.random.Generator) -> tuple[Image, ...]:
        return tuple(self._digitise(light, random) for light in self._expose(time_s))

    def _expose(self, time_s: float) -> Iterator[Plane]:
        blurs = active(self._faults, Blur, time_s)
        exposure_s = max([self._settings.exposure_s, *(blur.exposure_s for blur in blurs)])
        blur_px = math.hypot(_LENS_BLUR_PX, *(blur.defocus_px for blur in blurs))
        gain = self._light.gain * math.prod(step.gain for step in active(self._faults, ExposureStep, time_s))
        imu = self._imu_poses(time_s + self._time_offset_s + exposure_s * np.array([-0.5, 0, 0.5]))
        for renderer, mount in zip(self._renderers, self._mounts, strict=True):
            if active(self._faults, CameraBlackout, time_s):
                yield np.full_like(renderer.rays.lit, _BLACK_LEVEL)
                continue
            poses = imu @ mount
            rows = self._row_poses(time_s, len(renderer.rays.x)) @ mount if self._settings.readout_s else None
            view = renderer.render(poses[1], time_s, rows)
            light = _smear(view, renderer.rays, poses[0], poses[2]) if exposure_s else view.grey
            if self._light.shade:
                light = light * self._sunlit(view, renderer.rays, poses[1])
            yield np.asarray(cv2.GaussianBlur(cv2.multiply(light, renderer.rays.lit, scale=gain), (0, 0), blur_px))

    def _sunlit(self, view: View, rays: Rays, camera: Poses) -> Plane:
        """The share of the light that reaches each point. The shadows are soft, and lie still in the world."""
        x, y, inverse_depth = (each[8::16, 8::16] for each in (rays.x, rays.y, view.inverse_depth))
        points = np.dstack([x, y, np.ones_like(x)]) / np.maximum(inverse_depth, 1e-4)[..., None]
        places = (points @ camera.rotation.T + camera.position) / self._light.shade_m
        field = sum(self._shadows(places[..., axis].astype(np.float32))[..., axis] for axis in range(3)) / math.sqrt(3)
        shares = np.where(inverse_depth > 1e-3, 1 - self._light.shade * (1 + np.tanh(field)) / 2, 1.0)
        return np.asarray(cv2.resize(shares.astype(np.float32), view.grey.shape[::-1]), np.float32)

    def _row_poses(self, time_s: float, height: int) -> Poses:
        """The IMU's, while a rolling shutter reads each row. The stamp is that of the image's middle."""
        shares = (np.arange(height) + 0.5) / height - 0.5
        return self._imu_poses(time_s + self._time_offset_s + self._settings.readout_s * shares)

    def _digitise(self, light: Plane, random: np.random.Generator) -> Image:
        for start in random.integers(len(self._grain) - light.size, size=2):
            light += self._grain[start : start + light.size].reshape(light.shape)
        return np.rint(np.clip(light, 0, 255, out=light), out=light).astype(np.uint8)


def _renderers(scene: Scene | Terrain, cameras: Sequence[CameraCalibration]) -> Sequence[Renderer | TerrainRenderer]:
    if isinstance(scene, Scene):
        return [Renderer(scene, camera) for camera in cameras]
    covers = scene.covers()
    return [TerrainRenderer(scene, covers, camera) for camera in cameras]


def _smear(view: View, rays: Rays, opening: Poses, closing: Poses) -> Plane:
    """Motion blur: the mean along the line that each point draws while the shutter is open."""
    angle_x, angle_y, angle_z = log_so3(opening.rotation.T @ closing.rotation).tolist()
    move_x, move_y, move_z = ((closing.position - opening.position) @ opening.rotation).tolist()
    approach = move_z * view.inverse_depth + angle_x * rays.y - angle_y * rays.x
    flow_x = rays.x * approach - move_x * view.inverse_depth - angle_y + angle_z * rays.y
    flow_y = rays.y * approach - move_y * view.inverse_depth + angle_x - angle_z * rays.x
    across, down = (row[0] * flow_x + row[1] * flow_y for row in rays.pixels_per_unit)
    longest_px = float(cv2.magnitude(across, down).max())
    steps = min(_MAX_SMEAR_STEPS, 1 + math.ceil(longest_px / _SMEAR_STEP_PX))
    pixel = np.indices(view.grey.shape, np.float32)
    total = np.zeros_like(view.grey)
    for share in ((np.arange(steps) + 0.5) / steps - 0.5).tolist():
        x, y = cv2.scaleAdd(across, share, pixel[1]), cv2.scaleAdd(down, share, pixel[0])
        total += cv2.remap(view.grey, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return total / np.float32(steps)
