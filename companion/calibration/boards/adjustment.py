"""Bundle adjustment of the lenses, the stereo pose and the board's poses, by Levenberg-Marquardt.

Two faults of home-made calibrations are fitted too, so that they do not pass into the lenses: a board that is not
flat, and a rolling shutter. Each view's pose is eliminated, which leaves a system of 26 unknowns at most.
"""

from dataclasses import dataclass, replace

import numpy as np

from companion.calibration.boards.detection import is_seen
from companion.calibration.boards.projection import TERMS, Model, jacobians, project
from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, exp_so3, skew, transposed
from drivers.samples import Array

# The unknowns that all views share. Each camera's terms follow these.
STEREO, BOW, READOUT, _LENSES = slice(0, 6), slice(6, 9), 9, 10
# Priors about zero, which hold what the views do not: a bow's is a share of the board's size.
_BOW_DEVIATION, _READOUT_DEVIATION_S = 0.01, 0.03
_DISTORTION_DEVIATIONS = {"radtan": [1.0, 1.0, 0.02, 0.02], "equidistant": [1.0, 0.3, 0.1, 0.03]}
_LEAST_NOISE_PX, _CAUCHY_WIDTH = 0.02, 4.0
_MOST_STEPS, _SETTLED = 40, 1e-4


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    places: Array  # (P, 2), on the board
    pixels: Array  # (V, C, P, 2), with NaN for a corner that is not used
    skews: Array  # likewise: by how many pixels a second of readout would move each corner


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    models: tuple[Model, ...]
    lenses: Array  # (C, 8)
    first_from_board: Poses  # (V,)
    second_from_first: Poses
    bow_m: Array  # the heights at the board's edge of its x^2, y^2 and xy terms
    readout_s: float = 0.0

    def corrected(self, shared: Array, of_views: Array) -> "Solution":
        def moved(poses: Poses, steps: Array) -> Poses:
            return Poses(exp_so3(steps[..., :3]) @ poses.rotation, poses.position + steps[..., 3:])

        return replace(
            self,
            lenses=self.lenses + shared[_LENSES:].reshape(-1, TERMS),
            first_from_board=moved(self.first_from_board, of_views),
            second_from_first=moved(self.second_from_first, shared[STEREO]),
            bow_m=self.bow_m + shared[BOW],
            readout_s=self.readout_s + float(shared[READOUT]),
        )

    def points(self, places: Array) -> list[Array]:
        """For each camera, (V, P, 3) corners on its axes."""
        on_board = np.column_stack([places, bow_shapes(places) @ self.bow_m])
        first = on_board @ transposed(self.first_from_board.rotation) + self.first_from_board.position[:, None]
        both: list[Array] = [first, first @ self.second_from_first.rotation.T + self.second_from_first.position]
        return both[: len(self.models)]


def lens_terms(camera: int) -> slice:
    return slice(_LENSES + camera * TERMS, _LENSES + (camera + 1) * TERMS)


def bow_shapes(places: Array) -> Array:
    x, y = (places / np.abs(places).max(0)).T
    return np.column_stack([x * x, y * y, x * y])


def residuals_px(sightings: Sightings, solution: Solution) -> Array:
    """(V, C, P, 2): the fitted pixels less the seen ones."""
    fitted = map(project, solution.models, solution.lenses, solution.points(sightings.places))
    return np.stack(list(fitted), axis=1) + solution.readout_s * sightings.skews - sightings.pixels


def noise_px(residuals: Array) -> float:
    """Along one axis, whatever the outliers."""
    return max(1.48 * float(np.median(np.abs(residuals[is_seen(residuals)]))), _LEAST_NOISE_PX)


def adjusted(sightings: Sightings, solution: Solution) -> Solution:
    damping, residuals = 1e-4, residuals_px(sightings, solution)
    for _ in range(_MOST_STEPS):
        noise = noise_px(residuals)
        normals, cost = _normals(sightings, solution, residuals, noise), _cost(sightings, solution, residuals, noise)
        weights, values = _prior(sightings, solution)
        while damping < 1e6:
            of_views, eliminated = _reduced(normals, damping)
            total = of_views.sum(0)
            shared = -np.linalg.solve(total[:, :-1] + np.diag(weights), total[:, -1] + weights * values)
            tried = solution.corrected(shared, -eliminated @ np.append(shared, 1))
            tried_residuals = residuals_px(sightings, tried)
            if (gain := cost - _cost(sightings, tried, tried_residuals, noise)) > 0:
                break
            damping *= 10
        else:
            break
        solution, residuals, damping = tried, tried_residuals, max(damping / 30, 1e-10)
        if gain < _SETTLED * cost:
            break
    return solution


def covariance(sightings: Sightings, solution: Solution) -> Array:
    """Of the shared unknowns.

    The errors within a view are not independent, so the formal covariance is too small. A jackknife over the views
    allows for that, and the formal one is added for what no view observes.
    """
    residuals = residuals_px(sightings, solution)
    of_views = _reduced(_normals(sightings, solution, residuals, noise_px(residuals)), 1e-12)[0]
    information = of_views.sum(0)[:, :-1] + np.diag(_prior(sightings, solution)[0])
    shifts = np.linalg.solve(information - of_views[..., :-1], of_views[..., -1:])[..., 0]
    shifts -= shifts.mean(0)
    return np.asarray(np.linalg.inv(information) + shifts.T @ shifts)


def _prior(sightings: Sightings, solution: Solution) -> tuple[Array, Array]:
    """The weights of the shared unknowns, and their distances from the prior."""
    weights, values = np.full(_LENSES + solution.lenses.size, 1e-9), np.zeros(_LENSES + solution.lenses.size)
    weights[BOW], values[BOW] = (_BOW_DEVIATION * np.ptp(sightings.places)) ** -2, solution.bow_m
    weights[READOUT], values[READOUT] = _READOUT_DEVIATION_S**-2, solution.readout_s
    for camera, model in enumerate(solution.models):
        weights[lens_terms(camera)][4:] = np.power(_DISTORTION_DEVIATIONS[model], -2)
        values[lens_terms(camera)][4:] = solution.lenses[camera, 4:]
    return weights, values


def _cost(sightings: Sightings, solution: Solution, residuals: Array, noise: float) -> float:
    squares = (residuals[is_seen(sightings.pixels)] ** 2).sum(1) / (_CAUCHY_WIDTH * noise) ** 2
    weights, values = _prior(sightings, solution)
    return float(_CAUCHY_WIDTH**2 * np.log1p(squares).sum() + weights @ values**2)


def _normals(sightings: Sightings, solution: Solution, residuals: Array, noise: float) -> Array:
    """For each view, the Gram matrix of the Jacobian of its pose, that of the shared unknowns, and the residuals."""
    count = 6 + _LENSES + solution.lenses.size + 1
    normals, poses = np.zeros((len(residuals), count, count)), solution.first_from_board
    points = solution.points(sightings.places)
    for camera, model in enumerate(solution.models):
        views, corners = np.nonzero(is_seen(sightings.pixels[:, camera]))
        seen, misses = points[camera][views, corners], residuals[views, camera, corners]
        rows = np.zeros((len(views), 2, count))
        shared = rows[..., 6:-1]
        shared[..., lens_terms(camera)], by_point = jacobians(model, solution.lenses[camera], seen)
        if camera:
            shared[..., STEREO] = _by_pose(by_point, seen - solution.second_from_first.position)
            by_point = by_point @ solution.second_from_first.rotation
        rows[..., :6] = _by_pose(by_point, points[0][views, corners] - poses.position[views])
        by_height = apply(by_point, poses.rotation[views, :, 2])
        shared[..., BOW] = by_height[..., None] * bow_shapes(sightings.places)[corners, None]
        shared[..., READOUT], rows[..., -1] = sightings.skews[views, camera, corners], misses
        rows /= np.sqrt(noise**2 + (misses**2).sum(1) / _CAUCHY_WIDTH**2)[:, None, None]
        for view, block in enumerate(np.split(rows, np.searchsorted(views, np.arange(1, len(normals))))):
            normals[view] += block.reshape(-1, count).T @ block.reshape(-1, count)
    return normals


def _by_pose(by_point: Array, arms: Array) -> Array:
    return np.concatenate([-by_point @ skew(arms), by_point], axis=-1)


def _reduced(normals: Array, damping: float) -> tuple[Array, Array]:
    """Each view's Schur complement with its gradient as a last column, and what gives its pose's step."""
    damped = normals * (1 + damping * np.eye(normals.shape[1]))
    eliminated = np.linalg.solve(damped[:, :6, :6] + 1e-9 * np.eye(6), damped[:, :6, 6:])
    return damped[:, 6:-1, 6:] - damped[:, 6:-1, :6] @ eliminated, eliminated
