"""From views of a board to calibrated cameras: the choice of each lens's model, the stereo pose, and the bad views."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from companion.calibration.boards import adjustment
from companion.calibration.boards.adjustment import Sightings, Solution, adjusted, noise_px, residuals_px
from companion.calibration.boards.board import Board
from companion.calibration.boards.detection import LEAST_CORNERS, is_seen, shows_board
from companion.calibration.boards.guessing import as_fisheye, as_pinhole
from companion.calibration.boards.projection import Model
from companion.calibration.boards.views import Size, View
from companion.calibration.lens import Lens
from companion.calibration.placing import Cameras
from companion.geometry.poses import Poses
from drivers.samples import Array, CameraCalibration

LEAST_VIEWS, LEAST_PAIRS = 6, 4
_PINHOLE_ALLOWANCE = 1.03  # where both fit alike, the pinhole is taken: it has fewer terms to go astray at the edge
_BAD_VIEW_FACTOR, _BAD_VIEW_PX = 3.0, 0.3  # a bad view's error is over both: this times the usual one, and this
_BAD_CORNER_DEVIATIONS, _BAD_CORNER_PX = 6.0, 0.5
_SAME_PAIR_SHARE = 0.05  # of the range: how far a pair's own stereo pose may put the board from the others'


class UnfitError(ValueError):
    """The views give no calibration. The message says what to do."""


@dataclass(frozen=True, slots=True, eq=False)
class BoardFit:
    cameras: Cameras  # posed on the first
    deviations: Array  # (C, 8): of fx, fy, cx, cy and the distortion terms
    stereo_deviations: Array  # of the rotation (rad), then the translation (m), on the second camera's axes
    pixels: Array  # (V, C, P, 2): the corners that were used, and otherwise NaN
    residuals_px: Array  # likewise
    view_errors_px: Array  # (V, C): RMS, also for a view that is left out; NaN where the board was not found
    model_errors_px: tuple[dict[Model, float], ...]  # for each camera, the mean of each model that was tried
    normals: Array  # (V, 3): the board's, on the first camera's axes
    bow_m: float  # from the board's lowest corner to its highest

    @property
    def is_used(self) -> NDArray[np.bool_]:
        """(V, C)."""
        return shows_board(self.pixels)

    @property
    def is_left_out(self) -> NDArray[np.bool_]:
        return np.isfinite(self.view_errors_px) & ~self.is_used

    @property
    def errors_px(self) -> list[float]:
        """For each camera, the RMS distance of its corners from where the fit puts them."""
        return [math.sqrt(2 * np.nanmean(each**2)) for each in self.residuals_px.swapaxes(0, 1)]

    @property
    def baseline_m(self) -> tuple[float, float]:
        """With its deviation."""
        shift = np.linalg.inv(self.cameras[1].imu_from_camera)[:3, 3]
        length_m = math.hypot(*shift)
        return length_m, math.hypot(*(self.stereo_deviations[3:] * shift)) / max(length_m, 1e-9)


def fit_board(board: Board, views: Sequence[View], sizes: Sequence[Size]) -> BoardFit:
    """Raises UnfitError if too few views are good. Whether the fit can be trusted is judged apart."""
    found = _sightings(board, views, sizes)
    singles = [_single(found, camera, size) for camera, size in enumerate(sizes)]
    used = replace(found, pixels=np.concatenate([each.pixels for each in singles], axis=1))
    solution, errors = singles[0].solution, np.column_stack([each.view_errors_px for each in singles])
    if len(singles) > 1:
        used, solution = _paired(board, used, singles[0].solution, singles[1].solution)
        shared = shows_board(used.pixels).all(1).sum()
        solution = adjusted(used, solution)
        used, solution, paired_errors = _cleaned(used, solution)
        errors = np.where(np.isfinite(paired_errors), paired_errors, errors)
        _check_pairs(int(shows_board(used.pixels).all(1).sum()), int(shared))
    deviations = np.sqrt(np.abs(np.diag(adjustment.covariance(used, solution))))
    return BoardFit(
        tuple(_camera(solution, camera, size) for camera, size in enumerate(sizes)),
        np.array([deviations[adjustment.lens_terms(camera)] for camera in range(len(sizes))]),
        deviations[adjustment.STEREO],
        used.pixels,
        residuals_px(used, solution),
        errors,
        tuple(each.model_errors_px for each in singles),
        solution.first_from_board.rotation[..., 2],
        float(np.ptp(adjustment.bow_shapes(board.corners) @ solution.bow_m)),
    )


@dataclass(frozen=True, slots=True, eq=False)
class _Single:
    """One camera's own fit, with a row for every view."""

    solution: Solution
    pixels: Array
    view_errors_px: Array
    model_errors_px: dict[Model, float]


def _sightings(board: Board, views: Sequence[View], sizes: Sequence[Size]) -> Sightings:
    pixels = np.array([each.pixels for each in views]).reshape(len(views), len(sizes), len(board.corners), 2)
    velocities = [np.zeros_like(each.pixels) if each.velocities is None else each.velocities for each in views]
    row_shares = (pixels[..., 1:] + 0.5) / np.array(sizes)[:, 1, None, None] - 0.5
    return Sightings(board.corners, pixels, np.nan_to_num(np.reshape(velocities, pixels.shape) * row_shares))


def _single(found: Sightings, camera: int, size: Size) -> _Single:
    has_board = shows_board(found.pixels[:, camera])
    _check_count(int(has_board.sum()), camera, "shows the board in")
    own = Sightings(found.places, *(each[has_board, camera : camera + 1] for each in (found.pixels, found.skews)))
    solutions = [adjusted(own, as_fisheye(own, size))]
    if guess := as_pinhole(own, solutions[0]):
        solutions.append(adjusted(own, guess))
    # The models are compared on the same corners, with the outliers capped.
    distances = [np.linalg.norm(residuals_px(own, each), axis=3)[is_seen(own.pixels)] for each in solutions]
    cap_px = 10 * min(np.median(each) for each in distances)
    errors = {
        each.models[0]: float(np.minimum(far, cap_px).mean()) for each, far in zip(solutions, distances, strict=True)
    }

    def rank(solution: Solution) -> float:
        if solution.models[0] == "equidistant":
            return errors["equidistant"]
        return errors["radtan"] * (1 / _PINHOLE_ALLOWANCE if _has_all_rays(_camera(solution, 0, size)) else 1.5)

    used, solution, own_errors = _cleaned(own, min(solutions, key=rank))
    _check_count(int(shows_board(used.pixels).sum()), camera, "has a good view of the board in")
    rows = np.maximum(np.cumsum(has_board) - 1, 0)
    return _Single(
        replace(solution, first_from_board=solution.first_from_board[rows]),
        np.where(has_board[:, None, None, None], used.pixels[rows], np.nan),
        np.where(has_board, own_errors[rows, 0], np.nan),
        errors,
    )


def _has_all_rays(camera: CameraCalibration) -> bool:
    """A pinhole's polynomial may fold back before the image's corners, which would then be blind."""
    corners = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]) * [camera.width - 1, camera.height - 1]
    return bool(np.isfinite(Lens(camera).to_normalised(corners)).all())


def _cleaned(found: Sightings, solution: Solution) -> tuple[Sightings, Solution, Array]:
    """Without the bad views and the stray corners, and fitted again. It also gives each view's error."""
    residuals = residuals_px(found, solution)
    errors = _view_errors_px(residuals)
    limit_px = max(_BAD_CORNER_DEVIATIONS * noise_px(residuals), _BAD_CORNER_PX)
    is_kept = np.linalg.norm(residuals, axis=3) < limit_px
    # A stray corner does not condemn its view, but many do.
    remaining = _view_errors_px(np.where(is_kept[..., None], residuals, np.nan))
    is_good = remaining < max(_BAD_VIEW_FACTOR * float(np.nanmedian(errors)), _BAD_VIEW_PX)
    is_good &= is_kept.sum(2) >= np.maximum(0.75 * is_seen(residuals).sum(2), LEAST_CORNERS)
    used = replace(found, pixels=np.where((is_kept & is_good[..., None])[..., None], found.pixels, np.nan))
    if not is_good.any():
        return used, solution, errors
    solution = adjusted(used, solution)
    return used, solution, np.where(is_good, _view_errors_px(residuals_px(used, solution)), errors)


def _view_errors_px(residuals: Array) -> Array:
    counts = is_seen(residuals).sum(2)
    return np.asarray(np.sqrt(np.nansum(residuals**2, axis=(2, 3)) / np.where(counts, counts, np.nan)))


def _paired(board: Board, used: Sightings, first: Solution, second: Solution) -> tuple[Sightings, Solution]:
    """Starts from the stereo pose that most pairs agree on. That also settles which way up a chessboard is."""
    has_board = shows_board(used.pixels)
    both, orders = np.flatnonzero(has_board.all(1)), board.symmetries()
    _check_pairs(len(both), len(both))
    turns = np.tile(np.eye(3), (len(orders), 1, 1))
    turns[:, :2, :2] = [np.linalg.lstsq(board.corners, board.corners[order], rcond=None)[0].T for order in orders]
    ours = first.first_from_board[both]
    theirs = second.first_from_board[both, None] @ Poses(turns, np.zeros((len(orders), 3)))
    candidates = (theirs @ ours[:, None].inverse()).flat()
    # (candidates, pairs, orders): about how far apart the two put the board's corners.
    put = (candidates[:, None] @ ours)[:, :, None]
    apart = np.linalg.norm(put.position - theirs.position, axis=3)
    apart += np.abs(board.corners).max() * np.linalg.norm(put.rotation - theirs.rotation, axis=(3, 4)) / 2
    apart /= np.linalg.norm(ours.position, axis=1)[:, None]
    best = np.minimum(apart.min(2), _SAME_PAIR_SHARE).sum(1).argmin()
    agrees = apart[best].min(1) < _SAME_PAIR_SHARE
    _check_pairs(int(agrees.sum()), len(both))
    pixels, skews = used.pixels.copy(), used.skews.copy()
    for view, order in zip(both, apart[best].argmin(1), strict=True):
        pixels[view, 1], skews[view, 1] = pixels[view, 1, orders[order]], skews[view, 1, orders[order]]
    pixels[both[~agrees], 1] = np.nan
    by_second, by_first = candidates[best].inverse() @ second.first_from_board, first.first_from_board
    poses = Poses(
        np.where(has_board[:, :1, None], by_first.rotation, by_second.rotation),
        np.where(has_board[:, :1], by_first.position, by_second.position),
    )
    lenses = np.vstack([first.lenses, second.lenses])
    solution = Solution(first.models + second.models, lenses, poses, candidates[best], first.bow_m, first.readout_s)
    return Sightings(used.places, pixels, skews), solution


def _check_count(count: int, camera: int, verb: str) -> None:
    if count < LEAST_VIEWS:
        raise UnfitError(
            f"cam{camera} {verb} only {count} different views, and {LEAST_VIEWS} are the least. Take some twenty, "
            "with the board sharp, large, and tilted in different ways."
        )


def _check_pairs(agreeing: int, shared: int) -> None:
    if shared < LEAST_PAIRS:
        raise UnfitError(
            f"Both cameras see the board in only {shared} views, and {LEAST_PAIRS} are the least. "
            "Show it to both at once."
        )
    if agreeing < max(LEAST_PAIRS, shared / 2):
        raise UnfitError(
            f"Only {agreeing} of {shared} pairs agree on where the second camera is. Take the two pictures of a pair "
            "at the same moment, or with the board and the cameras at rest, and give them matching names."
        )


def _camera(solution: Solution, camera: int, size: Size) -> CameraCalibration:
    fx, fy, cx, cy, *distortion = solution.lenses[camera].tolist()
    pose = solution.second_from_first.inverse().matrix() if camera else np.eye(4)
    return CameraCalibration(*size, (fx, fy, cx, cy), solution.models[camera], tuple(distortion), pose)
