"""Proves that an image shows a keyframe's place, and finds the camera's pose there.

Enough landmarks must fit one pose, and all that the two views share must look alike. Two racks of one make pass the
first test, and only what stands on them fails the second.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import crossed, median
from companion.geometry.rotations import exp_so3
from companion.mapping import tuning
from companion.mapping.features import LEAST_SIMILARITY, Indices, Plane, distinct_pairs, unit_vectors
from companion.mapping.keyframes import Keyframe, View
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class Match:
    keyframe_from_camera: Poses
    covariance: Array  # 4x4 of yaw and position, on the keyframe's axes
    inliers: int
    likeness: float  # the correlation of the two views' shading


class _Landmarks:
    def __init__(self, keyframe: Keyframe) -> None:
        marks = keyframe.landmarks
        self.rays, self.surrounds = marks["ray"].astype(float), marks["surrounds"].astype(float)
        self.inverse_ranges = marks["inverse_range"].astype(float)
        self.deviations = marks["inverse_range_deviation"].astype(float)

    def seen_from(self, position: Array, rows: Indices | slice = slice(None)) -> tuple[Array, Array]:
        """Unit rays on the keyframe's axes, and each range over the one from the keyframe."""
        reached = self.rays[rows] - self.inverse_ranges[rows, None] * position
        ratios = np.sqrt(np.vecdot(reached, reached)) + 1e-9
        return reached / ratios[:, None], ratios


def match(view: View, keyframe: Keyframe) -> Match | None:
    if len(keyframe.landmarks) < tuning.FEWEST_INLIERS:
        return None
    marks, similarity = _Landmarks(keyframe), unit_vectors(keyframe.landmarks["descriptor"]) @ view.vectors.T
    rows, columns = distinct_pairs(similarity)
    if len(rows) < tuning.FEWEST_DISTINCT or not (rough := _consensus(view, marks, rows, columns, keyframe.depth_m)):
        return None
    pose, agreeing = rough
    pose = _fitted(view, marks, rows[agreeing], columns[agreeing], pose)[0]
    rows, columns = _pairs_near(view, marks, similarity, pose)
    if len(rows) < tuning.FEWEST_INLIERS:
        return None
    pose, covariance, inliers = _fitted(view, marks, rows, columns, pose)
    if inliers < tuning.FEWEST_INLIERS or not covariance[1:, 1:].trace() < (tuning.VAGUE_SHARE * keyframe.depth_m) ** 2:
        return None
    likeness = _likeness(view, marks, pose, keyframe.depth_m)
    return Match(pose, covariance, inliers, likeness) if likeness > tuning.LEAST_LIKENESS else None


def _consensus(
    view: View, marks: _Landmarks, rows: Indices, columns: Indices, depth_m: float
) -> tuple[Poses, Indices] | None:
    """RANSAC on three points. Returns the pose, and the pairs that agree with it."""
    ranges = 1 / np.maximum(marks.inverse_ranges[rows], 1 / (tuning.FARTHEST_IN_DEPTHS * depth_m))
    seen = view.features.rays[columns]
    settings = cv2.UsacParams()
    settings.threshold, settings.maxIterations, settings.confidence = tuning.CONSENSUS_RAD * 1000, 200, 0.995
    settings.loMethod, settings.final_polisher = cv2.LOCAL_OPTIM_NULL, cv2.NONE_POLISHER
    # In milliradians and in depths, as OpenCV's tolerances suit pixels and a room.
    points, image_points = marks.rays[rows] * ranges[:, None] / depth_m, 1000 * seen[:, :2] / seen[:, 2:]
    try:
        is_found, _, rotation, shift, agreeing = cv2.solvePnPRansac(
            points, image_points, np.diag([1000.0, 1000.0, 1.0]), np.zeros(4), params=settings
        )
    except cv2.error:  # the points are degenerate
        return None
    if not is_found or agreeing is None or len(agreeing) < tuning.FEWEST_DISTINCT:
        return None
    pose = Poses(exp_so3(np.asarray(rotation, float).ravel()), depth_m * np.asarray(shift, float).ravel()).inverse()
    return pose, np.asarray(agreeing, np.intp).ravel()


def _pairs_near(view: View, marks: _Landmarks, similarity: Plane, pose: Poses) -> tuple[Indices, Indices]:
    """Each landmark with the most alike of the features that lie where the pose puts it."""
    expected = (marks.seen_from(pose.position)[0] @ pose.rotation).astype(np.float32)
    is_near = expected @ view.features.rays.T.astype(np.float32) > math.cos(tuning.CONSENSUS_RAD)
    scores = similarity * is_near
    rows, columns = np.arange(len(scores)), scores.argmax(1)
    kept = scores[rows, columns] >= np.maximum(scores.max(0)[columns], LEAST_SIMILARITY)
    return rows[kept], columns[kept]


def _fitted(view: View, marks: _Landmarks, rows: Indices, columns: Indices, pose: Poses) -> tuple[Poses, Array, int]:
    """Gauss-Newton with a Cauchy loss. Returns the pose, the covariance of its yaw and position, and the inliers.

    Each residual is split along and across the line on which an error of the landmark's range would move it.
    """
    noise = math.sqrt(2) * view.features.noise_rad[columns]
    for _ in range(tuning.ITERATIONS):
        expected, ratios = marks.seen_from(pose.position, rows)
        seen = view.features.rays[columns] @ pose.rotation.T
        across = crossed(expected, pose.position[None] + 1e-9)
        sideways_m = np.sqrt(np.vecdot(across, across)) + 1e-15
        across /= sideways_m[:, None]
        along = crossed(across, expected)
        by_range = sideways_m * marks.deviations[rows] / ratios
        deviations = np.column_stack([np.hypot(noise, by_range), noise])
        axes = np.stack([along, across], axis=1)
        residuals = np.vecdot(axes, (seen - expected)[:, None]) / deviations
        by_position = axes * (marks.inverse_ranges[rows] / ratios)[:, None, None]
        jacobian = np.concatenate([np.stack([across, -along], axis=1), by_position], axis=2) / deviations[..., None]
        squares = np.vecdot(residuals, residuals)
        weighted = (jacobian / (1 + squares / 4)[:, None, None]).reshape(-1, 6)
        covariance = np.linalg.inv(weighted.T @ jacobian.reshape(-1, 6) + 1e-9 * np.eye(6))
        step = -covariance @ weighted.T @ residuals.ravel()
        pose = Poses(exp_so3(step[:3]) @ pose.rotation, pose.position + step[3:])
    # A second view that was slightly turned has put all ranges off to the same side.
    shared = (covariance @ weighted[::2].T @ (by_range / deviations[:, 0]))[2:]
    covariance = tuning.CORRELATED_FACTOR**2 * max(median(squares), 1.0) * covariance[2:, 2:]
    covariance += tuning.SHARED_RANGE_ERROR**2 * np.outer(shared, shared)
    covariance[1:, 1:] += (tuning.RANGE_ERROR_SHARE**2 * pose.position @ pose.position) * np.eye(3)
    return pose, covariance, int(np.count_nonzero(squares < tuning.SIGNIFICANT**2))


def _likeness(view: View, marks: _Landmarks, pose: Poses, depth_m: float) -> float:
    """The correlation of the grey around all landmarks in view, matched or not, less any slope across the image.

    Shadows spoil that, but not the local contrast, so in a scene that is large enough either may show the likeness.
    """
    expected, ratios = marks.seen_from(pose.position)
    ahead = expected @ pose.rotation
    points = ahead[:, :2] / np.maximum(ahead[:, 2:], 1e-3)
    pixels = view.lens.to_pixels(points)
    # A lens's polynomial may fold points from far outside the view back into it.
    is_seen = view.lens.contains(pixels, margin_px=2) & (ahead[:, 2] > view.features.rays[:, 2].min())
    if np.count_nonzero(is_seen) < tuning.FEWEST_INLIERS:
        return 0.0
    ratio = median(ratios[is_seen])
    greys = np.log(np.hstack([marks.surrounds[is_seen], view.surrounds(pixels[is_seen], 1 / ratio)]) + tuning.DARK_GREY)
    greys[:, 1::2] -= greys[:, ::2]
    slopes = np.column_stack([np.ones(len(greys)), ahead[is_seen, :2]])
    greys -= slopes @ np.linalg.lstsq(slopes, greys)[0]
    greys /= np.linalg.norm(greys, axis=0) + 1e-9
    of_grey, of_contrast = (greys[:, :2] * greys[:, 2:]).sum(0).tolist()
    return float(max(of_grey, of_contrast) if depth_m * min(ratio, 1) > tuning.LARGE_SCENE_M else of_grey)
