"""The feature tracks that a tracker hands to an odometry."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from companion.calibration.lens import rays
from companion.geometry.poses import Poses
from companion.vision.compiled import Floats3, Floats4, Integers1, kernel
from drivers.samples import Array, Frame

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_MOST_STRAY_SHARE = 0.08  # an open view has a few per cent, from occlusions and reflections


@dataclass(frozen=True, slots=True)
class Stamp:
    """A frame's time on the camera's steady clock."""

    steady_ns: int
    jitter_s: float = 0.0  # the frame's own stamp minus that
    shift_s: float = 0.0  # by how much this frame has corrected the steady clock


@dataclass(frozen=True, slots=True)
class StereoFit:
    """How the latest stereo matches agree with the stated calibration."""

    epipolar_px: float = math.nan  # their median distance from the epipolar lines
    misalignment_rad: float = 0.0  # of the right camera, as far as the epipolar error shows it
    right_lag_s: float = 0.0  # by which the right image is older than the left. It is taken out of the points.


@dataclass(frozen=True, slots=True, eq=False)
class Tracks:
    """N features in one frame of C cameras. The first camera sees them all. Entries that another misses are zero."""

    ids: Indices  # (N,), ascending
    points: Array  # (N, C, 2), normalised image coordinates
    jacobians: Array  # (N, C, 2, 2), of the pixel with respect to the normalised point
    seen: Mask  # (N, C)
    stereo: StereoFit = StereoFit()
    stray_share: float = 0.0  # of the features that were followed lately: those that did not move as the scene did
    attached_share: float = 0.0  # of the view, in which features were found to move with the camera
    is_dim: bool = False
    is_predictable: bool = False  # the features moved so nearly as predicted that the next frames may be left out

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def is_obstructed(self) -> bool:
        return self.stray_share > _MOST_STRAY_SHARE

    def find(self, ids: Indices) -> tuple[Mask, Indices]:
        """Which of these ids are here, and the rows of those that are."""
        rows = self.ids.searchsorted(ids)
        present: Mask = np.concatenate([self.ids, [-1]])[rows] == ids
        return present, rows[present]

    def shifts_px(self, earlier: "Tracks") -> Array:
        """How far each feature that both frames hold has moved in the first camera."""
        return _shifts_px(self.ids, self.points, self.jacobians, earlier.ids, earlier.points)

    def disparities_px(self, rig: Poses) -> Array:
        """Of the features that both cameras see. `rig` holds the cameras' poses in any common frame."""
        paired = self.seen[:, 1:].any(1)
        if not paired.any():
            return np.empty(0)
        left, right = (rays(self.points[paired, camera]) @ rig.rotation[camera].T for camera in (0, 1))
        disparities: Array = np.linalg.norm(left - right, axis=1) * self.jacobians[paired, 0, 0, 0]
        return disparities


@kernel
def _shifts_px(ids: Integers1, points: Floats3, jacobians: Floats4, old_ids: Integers1, old_points: Floats3) -> Array:
    shifts, count, old = np.empty(len(ids)), 0, 0
    for row in range(len(ids)):
        while old < len(old_ids) and old_ids[old] < ids[row]:
            old += 1
        if old < len(old_ids) and old_ids[old] == ids[row]:
            x, y = points[row, 0, 0] - old_points[old, 0, 0], points[row, 0, 1] - old_points[old, 0, 1]
            by = jacobians[row, 0]
            shifts[count] = math.sqrt((by[0, 0] * x + by[0, 1] * y) ** 2 + (by[1, 0] * x + by[1, 1] * y) ** 2)
            count += 1
    return shifts[:count]


class TrackSource(Protocol):
    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        """`previous_from_current` is the IMU's rotation since the last frame that it was given."""
