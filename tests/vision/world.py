"""Exact motions, IMU samples and feature tracks, with no images, for quick tests of the estimators."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from companion.config.schema import Config
from companion.vision.tier import VisionTier
from companion.vision.tracks import Tracks
from drivers.samples import Calibration, CameraCalibration, Frame, ImuNoise, ImuSample, OdometryPose

GRAVITY = np.array([0, 0, 9.80665])
FOCAL = 400.0
START_NS = 5 * 10**9
FORWARD = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])


def rig(cameras=2, rotation=FORWARD):
    def camera(index):
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = rotation, [0.08, 0.1 * index - 0.05, 0.02]
        return CameraCalibration(640, 480, (FOCAL, FOCAL, 320, 240), "radtan", (0, 0, 0, 0), pose)

    return Calibration(tuple(camera(index) for index in range(cameras)), ImuNoise())


@dataclass
class Motion:
    """Sways in all six axes, after `rest_s` at rest, and may cruise north as well."""

    rest_s: float = 0.0
    sway: float = 1.0
    cruise: float = 0.0
    heading: float = 0.0

    def _phase(self, t):
        if not self.rest_s:
            return t
        moving = np.maximum(t - self.rest_s, 0)
        return moving - np.tanh(moving)

    def position(self, t):
        s = np.asarray(self._phase(t))[..., None]
        return self.sway * np.sin(s * [0.9, 1.3, 1.1]) * [1.0, 0.8, 0.4] + s * [self.cruise, 0, 0]

    def attitude(self, t):
        s = np.asarray(self._phase(t))[..., None]
        return Rotation.from_euler(
            "ZYX", self.sway * np.sin(s * [0.7, 1.7, 2.1]) * [0.7, 0.15, 0.2] + [self.heading, 0, 0]
        )

    def velocity(self, t, h=1e-4):
        return (self.position(t + h) - self.position(t - h)) / (2 * h)

    def imu(self, seconds, seed=None, rate_hz=200, noise=None):
        """Exact if there is no seed."""
        t, h = np.arange(int(seconds * rate_hz) + 1) / rate_hz, 1e-3
        gyro = (self.attitude(t - h).inv() * self.attitude(t + h)).as_rotvec() / (2 * h)
        acceleration = (self.position(t + h) - 2 * self.position(t) + self.position(t - h)) / h**2
        accel = self.attitude(t).inv().apply(acceleration - GRAVITY)
        if seed is not None:
            random, noise = np.random.default_rng(seed), noise or ImuNoise()
            for values, bias, white, walk in (
                (gyro, 0.02, noise.gyroscope_noise_density, noise.gyroscope_random_walk),
                (accel, 0.08, noise.accelerometer_noise_density, noise.accelerometer_random_walk),
            ):
                values += random.normal(0, bias, 3) + random.normal(0, white * rate_hz**0.5, values.shape)
                values += random.normal(0, walk / rate_hz**0.5, values.shape).cumsum(0)
        return [ImuSample(START_NS + round(1e9 * time), g, a) for time, g, a in zip(t, gyro, accel, strict=True)]


def seconds(time_ns):
    return (time_ns - START_NS) / 1e9


@dataclass
class PointTracker:
    """Keeps 100 fixed points in view, and sees them with white noise."""

    motion: Motion
    calibration: Calibration
    seed: int = 0
    noise_px: float = 0.3
    time_offset_s: float = 0.0
    depths: tuple = (2.0, 8.0)
    blind: tuple = (0.0, 0.0)
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    ids: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed + 1000)
        self.next_id = 0

    def track(self, frame, previous_from_current):
        t = seconds(frame.time_ns) + self.time_offset_s
        body = np.eye(4)
        body[:3, :3], body[:3, 3] = self.motion.attitude(t).as_matrix(), self.motion.position(t)
        cameras = np.array([body @ camera.imu_from_camera for camera in self.calibration.cameras])
        blind = self.blind[0] <= t < self.blind[1]
        keep = self._project(cameras)[1][:, 0] & (self.random.random(len(self.ids)) > 0.02) & (not blind)
        count = 0 if blind else 100 - keep.sum()
        fresh = np.c_[self.random.uniform(-1, 1, (count, 2)) * [0.75, 0.55], np.ones(count)]
        fresh *= self.random.uniform(*self.depths, (count, 1))
        self.points = np.vstack([self.points[keep], fresh @ cameras[0, :3, :3].T + cameras[0, :3, 3]])
        self.ids = np.append(self.ids[keep], self.next_id + np.arange(count))
        self.next_id += count
        points, seen = self._project(cameras)
        points += self.random.normal(0, self.noise_px / FOCAL, points.shape)
        return Tracks(self.ids, points * seen[..., None], FOCAL * np.eye(2) * seen[..., None, None], seen)

    def _project(self, cameras):
        local = np.einsum("cji,ncj->nci", cameras[:, :3, :3], self.points[:, None] - cameras[:, :3, 3])
        points = local[..., :2] / local[..., 2:]
        return points, (local[..., 2] > 0.2) & (np.abs(points) < [0.8, 0.6]).all(-1)


def fly(tracker, imu, calibration=None, config=None, tier=None):
    """Feeds a vision tier the IMU and 20 frames a second, and returns its results."""
    tier = tier or VisionTier(calibration or tracker.calibration, config or Config(), tracker=tracker)
    results, frame_ns = [], imu[0].time_ns + 50_000_000
    for sample in imu:
        while frame_ns <= sample.time_ns:
            results += tier.on_frame(Frame(frame_ns, ()))
            frame_ns += 50_000_000
        results += tier.on_imu(sample)
    return results


def poses_of(results):
    return [result for result in results if isinstance(result, OdometryPose)]


def errors(motion, poses):
    """Attitude, velocity and position errors (N, 9), with the frames matched in yaw and position at the first pose."""
    t = np.array([seconds(pose.time_ns) for pose in poses])
    attitudes = Rotation.from_matrix([pose.odom_from_imu for pose in poses])
    yaw = Rotation.from_euler("z", (attitudes[0] * motion.attitude(t[0]).inv()).as_euler("ZYX")[0])
    positions = np.array([pose.position for pose in poses])
    return np.c_[
        (yaw * motion.attitude(t) * attitudes.inv()).as_rotvec(),
        yaw.apply(motion.velocity(t)) - [pose.velocity for pose in poses],
        yaw.apply(motion.position(t) - motion.position(t[0])) - (positions - positions[0]),
    ]
