"""The feature tracks that a tracker hands to an odometry."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from companion.calibration.lens import rays
from companion.geometry.poses import Poses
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
        present, rows = self.find(earlier.ids)
        moved = self.jacobians[rows, 0] @ (self.points[rows, 0] - earlier.points[present, 0])[..., None]
        shifts: Array = np.hypot(moved[:, 0, 0], moved[:, 1, 0])
        return shifts

    def disparities_px(self, rig: Poses) -> Array:
        """Of the features that both cameras see. `rig` holds the cameras' poses in any common frame."""
        paired = self.seen[:, 1:].any(1)
        if not paired.any():
            return np.empty(0)
        left, right = (rays(self.points[paired, camera]) @ rig.rotation[camera].T for camera in (0, 1))
        disparities: Array = np.linalg.norm(left - right, axis=1) * self.jacobians[paired, 0, 0, 0]
        return disparities


class TrackSource(Protocol):
    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
        """`previous_from_current` is the IMU's rotation since the last frame.

        `warps` asks for the template to be warped to the predicted view, which costs CPU and reduces track drift.
        """
