"""Keyframes, and how their landmarks get a depth: from the second camera, or from the snapshots before and after."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.calibration.lens import Lens, rays
from companion.geometry.poses import Poses
from companion.geometry.quick import crossed
from companion.mapping import tuning
from companion.mapping.features import DESCRIPTOR_SIZE, Indices, Plane, distinct_pairs, find_features, unit_vectors
from drivers.map_records import Placement, Snapshot
from drivers.samples import Array, CameraCalibration, Image

# As the map's file holds it. No lens enters it, so any calibrated camera can use it.
LANDMARK = np.dtype(
    [
        ("ray", "<f4", 3),  # a unit vector from the camera, on the keyframe's axes
        ("inverse_range", "<f4"),
        ("inverse_range_deviation", "<f4"),
        ("surrounds", "u1", 2),  # the mean grey around it, over a small area and a large one
        ("descriptor", "u1", DESCRIPTOR_SIZE),
    ]
)
Landmarks = NDArray[np.void]


@dataclass(frozen=True, slots=True, eq=False)
class Aim:
    """What made rays of a keyframe's pixels."""

    camera: CameraCalibration  # without its mask, which is large
    level_from_imu: Array

    @property
    def level_from_camera(self) -> Array:
        return self.level_from_imu @ self.camera.imu_from_camera[:3, :3]


@dataclass(slots=True, eq=False)
class Keyframe:
    """Its frame is level, and has its origin at the camera. The graph holds its pose."""

    axis: Array  # the optical axis
    depth_m: float  # the scene's median
    landmarks: Landmarks
    flight: int = 0  # which of the flights that made the map
    repeats_m: float = math.inf  # how near a place is known to be that looks the same
    aim: Aim | None = None  # only this flight's keyframes have one

    def recalibrate(self, camera: CameraCalibration) -> None:
        """Aims the rays anew, as the odometry refines the lens and its mounting.

        At take-off the focal length may be 2 % off, which would move a later match by 2 % of the scene's depth.
        """
        old = self.aim
        if old is None or not len(self.landmarks) or _apart(old.camera, camera) < tuning.RECALIBRATED:
            return
        self.aim, self.landmarks = Aim(replace(camera, mask=None), old.level_from_imu), self.landmarks.copy()
        ahead = self.landmarks["ray"] @ old.level_from_camera
        points = Lens(self.aim.camera).to_normalised(Lens(old.camera).to_pixels(ahead[:, :2] / ahead[:, 2:]))
        self.landmarks["ray"] = np.where(np.isnan(points[:, :1]), ahead, rays(points)) @ self.aim.level_from_camera.T

    def points(self) -> tuple[Array, Array]:
        """The landmarks whose range is well known, and the grey around each."""
        marks = self.landmarks
        known = marks[marks["inverse_range_deviation"] < tuning.WELL_KNOWN_RANGE * marks["inverse_range"]]
        return known["ray"] / known["inverse_range"][:, None], known["surrounds"][:, 0]


class View:
    """A snapshot with its features. Its level axes are those of the track."""

    def __init__(self, snapshot: Snapshot, placement: Placement, depth_m: float) -> None:
        self.snapshot, self.placement, self.time_ns, self.depth_m = snapshot, placement, snapshot.time_ns, depth_m
        self.lens = Lens(snapshot.cameras[0])
        self.features = find_features(snapshot.images[0], self.lens)
        self.vectors: Plane = unit_vectors(self.features.descriptors)
        self.track_from_camera = Poses.from_matrices(placement.track_from_camera)

    @property
    def aim(self) -> Aim:
        camera = self.snapshot.cameras[0]
        return Aim(replace(camera, mask=None), self.track_from_camera.rotation @ camera.imu_from_camera[:3, :3].T)

    def surrounds(self, pixels: Array, size: float = 1.0) -> Array:
        """(N, 2): the mean greys around each pixel. `size` widens the areas, for a view from nearer than a keyframe."""
        blurs_px = np.clip(size * np.array(tuning.SURROUNDS_RAD) * self.lens.focal_px / 4, 0.3, 50)
        blurred = np.dstack([cv2.GaussianBlur(self._thumbnail, (0, 0), each) for each in blurs_px.tolist()])
        x, y = ((pixels[:, None] + 0.5) / 4 - 0.5).astype(np.float32).T
        return np.asarray(cv2.remap(blurred, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)[0], float)

    @cached_property
    def _thumbnail(self) -> Plane:
        small = cv2.resize(self.snapshot.images[0], None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
        return small.astype(np.float32)


class Draft:
    """A keyframe whose landmarks are still gaining depth. Each keeps the best that any second view has given."""

    def __init__(self, view: View) -> None:
        self.view = view
        self._inverse_ranges: Array = np.zeros(len(view.features))
        self._deviations: Array = np.full(len(view.features), np.inf)
        self._earlier: deque[tuple[int, Array, Array]] = deque(maxlen=tuning.HEADS_KEPT)  # before each second view
        snapshot = view.snapshot
        if len(snapshot.images) > 1 and len(view.features):
            left, right = (Poses.from_matrices(camera.imu_from_camera) for camera in snapshot.cameras[:2])
            other = left.inverse() @ right
            if view.lens.focal_px * math.hypot(*other.position) > tuning.LEAST_DISPARITY_PX * view.depth_m:
                self._add_stereo(other)

    def add(self, other: View) -> None:
        own = self.view
        if other.placement.segment != own.placement.segment:
            return
        self._earlier.append((other.time_ns, self._inverse_ranges.copy(), self._deviations.copy()))
        rows, columns = distinct_pairs(own.vectors @ other.vectors.T)
        first, second = (Poses.from_matrices(each.snapshot.odom_from_camera) for each in (own, other))
        step = first.inverse() @ second
        noise = np.hypot(own.features.noise_rad[rows], other.features.noise_rad[columns])
        seen, baseline = other.features.rays[columns] @ step.rotation.T, other.placement.scale * step.position
        self._triangulate(rows, seen, baseline, np.hypot(noise, tuning.STEP_ROTATION_RAD))

    def forget_since(self, time_ns: int) -> None:
        while self._earlier and self._earlier[-1][0] > time_ns:
            _, self._inverse_ranges, self._deviations = self._earlier.pop()

    def landmarks(self) -> Landmarks:
        view, rows = self.view, np.flatnonzero(np.isfinite(self._deviations))[: tuning.MOST_LANDMARKS]
        if len(rows) < tuning.FEWEST_INLIERS:
            return np.empty(0, LANDMARK)
        landmarks = np.empty(len(rows), LANDMARK)
        landmarks["ray"] = view.features.rays[rows] @ view.track_from_camera.rotation.T
        landmarks["inverse_range"] = np.maximum(self._inverse_ranges[rows], 0)
        landmarks["inverse_range_deviation"] = self._deviations[rows]
        landmarks["surrounds"] = np.rint(view.surrounds(view.features.pixels[rows]))
        landmarks["descriptor"] = view.features.descriptors[rows]
        return landmarks

    def _add_stereo(self, left_from_right: Poses) -> None:
        view, lens = self.view, Lens(self.view.snapshot.cameras[1])
        expected = (view.features.rays - left_from_right.position / view.depth_m) @ left_from_right.rotation
        guesses = lens.to_pixels(expected[:, :2] / np.maximum(expected[:, 2:], 0.1)).astype(np.float32)
        left, right = map(_without_background, view.snapshot.images[:2])
        if left.shape != right.shape:
            return
        pixels, is_found, errors = cv2.calcOpticalFlowPyrLK(
            *(left, right, view.features.pixels.astype(np.float32), guesses),
            winSize=(8, 8),
            maxLevel=2,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        rows = np.flatnonzero(is_found.ravel().astype(bool) & lens.contains(np.asarray(pixels, float), margin_px=3))
        rows = rows[errors.ravel()[rows] <= tuning.STEREO_MISMATCH * np.median(errors[rows])] if len(rows) else rows
        seen = rays(lens.to_normalised(np.asarray(pixels[rows], float))) @ left_from_right.rotation.T
        noise = np.full(len(rows), tuning.STEREO_NOISE_PX / lens.focal_px)
        self._triangulate(rows, seen, left_from_right.position, noise)

    def _triangulate(self, rows: Indices, seen: Array, baseline: Array, noise_rad: Array) -> None:
        """`seen` are the rays of these features from the end of the baseline, all on this camera's axes."""
        own, across = self.view.features.rays[rows], crossed(seen, baseline[None])
        leverage = np.maximum(np.vecdot(across, across), 1e-18)
        inverse_ranges = np.vecdot(crossed(seen, own), across) / leverage
        reached = own - inverse_ranges[:, None] * baseline
        lengths = np.linalg.norm(reached, axis=1)
        deviations = noise_rad * lengths / np.sqrt(leverage)
        is_sound = np.linalg.norm(reached / lengths[:, None] - seen, axis=1) < tuning.SIGNIFICANT * noise_rad
        is_sound &= (inverse_ranges > -tuning.SIGNIFICANT * deviations) & (deviations < tuning.NO_DEPTH_PER_M)
        better = is_sound & (deviations < self._deviations[rows])
        self._inverse_ranges[rows[better]], self._deviations[rows[better]] = inverse_ranges[better], deviations[better]


def _apart(first: CameraCalibration, second: CameraCalibration) -> float:
    """About the angle by which two calibrations of one camera disagree on a ray."""
    lens = np.subtract(first.intrinsics, second.intrinsics) / first.intrinsics[0]
    terms = [one - other for one, other in zip_longest(first.distortion, second.distortion, fillvalue=0.0)]
    mount = (first.imu_from_camera - second.imu_from_camera)[:3, :3]
    return float(np.abs([*lens, *terms, *mount.ravel()]).max())


def _without_background(image: Image) -> Image:
    """At a fixed contrast, as two cameras seldom agree on the brightness."""
    background = cv2.blur(image, (17, 17))
    gain = 20 * image.size / max(cv2.norm(image, background, cv2.NORM_L1), image.size)
    return np.asarray(cv2.addWeighted(image, gain, background, -gain, 128), np.uint8)
