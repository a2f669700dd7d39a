"""Finds a board's corners in an image, with no knowledge of the lens."""

import math
from functools import partial

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.calibration.boards.board import Board, CodedBoard
from companion.calibration.boards.saddles import Saddles
from companion.geometry.rotations import transposed
from drivers.samples import Array, Image

LEAST_CORNERS = 8
_LONGEST_SIDE_PX = 1600  # a larger image is searched at a smaller size
_SHORTEST_SIDE_PX = 32
_ENOUGH_MARKERS = 4
_MARKER_WEIGHT = 0.1  # a marker's outline is a pixel or so off, where a corner is exact
_REACH = 1.5  # in pitches from what is known; further out, a fisheye spoils the prediction
_LEAST_SHARE_OF_CHESSBOARD = 0.7


def find_corners(board: Board, image: Image, is_thorough: bool = True) -> Array:
    """(P, 2) pixels in the order of `board.corners`, with NaN for each one that is not seen."""
    height, width = image.shape
    if min(height, width) < _SHORTEST_SIDE_PX:
        return np.full_like(board.corners, np.nan)
    if (factor := math.ceil(max(height, width) / _LONGEST_SIDE_PX)) > 1:
        whole = image[: height - height % factor, : width - width % factor]
        image = np.asarray(cv2.resize(whole, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA))
    found = _of_coded(board, image) if isinstance(board, CodedBoard) else _of_chessboard(board, image, is_thorough)
    if found is None or not _spans_a_plane(board, board.corners[is_seen(found)]):
        return np.full_like(board.corners, np.nan)
    return np.asarray((found + 0.5) * factor - 0.5)


def is_seen(pixels: Array) -> NDArray[np.bool_]:
    return np.isfinite(pixels[..., 0])


def shows_board(pixels: Array) -> NDArray[np.bool_]:
    """For each image of (..., P, 2) pixels."""
    return np.asarray(is_seen(pixels).any(-1))


def _spans_a_plane(board: Board, places: Array) -> bool:
    return len(places) >= LEAST_CORNERS and np.linalg.eigvalsh(np.cov(places.T))[0] > (0.3 * board.side_m) ** 2


def _of_chessboard(board: Board, image: Image, is_thorough: bool) -> Array | None:
    shape = board.columns, board.rows
    flags = cv2.CALIB_CB_ADAPTIVE_THRESH | (cv2.CALIB_CB_NORMALIZE_IMAGE if is_thorough else cv2.CALIB_CB_FAST_CHECK)
    # The second finder copes with more blur and noise, but with less distortion, and takes ten times as long.
    finders = [partial(cv2.findChessboardCorners, image, shape, flags=flags)]
    finders += [partial(cv2.findChessboardCornersSB, image, shape)] * is_thorough
    for finder in finders:
        is_found, rough = finder()
        if not is_found:
            continue
        grid = np.asarray(rough, float).reshape(board.rows, board.columns, 2)
        if np.linalg.det([grid[0, 1] - grid[0, 0], grid[1, 0] - grid[0, 0]]) < 0:  # as if seen from behind
            grid = grid[::-1]
        guesses = grid.reshape(-1, 2)
        windows = _predicted(board, board.corners, board.corners, guesses, np.ones(len(guesses)))[1]
        pixels = Saddles(image, _usual_radius_px(windows)).near(guesses, windows, None)
        if is_seen(pixels).mean() >= _LEAST_SHARE_OF_CHESSBOARD:
            return pixels
    return None


def _of_coded(board: CodedBoard, image: Image) -> Array | None:
    outlines = _markers(board, image)
    seeds = [(layout, *_agreeing(layout, outlines)) for layout in board.layouts()]
    most = max(len(places) for _, places, _ in seeds)
    grown = [_grown(layout, image, places, pixels) for layout, places, pixels in seeds if 0 < len(places) == most]
    # A part of one layout can look like another that is shifted by a square. That one then misses more corners.
    scores = [(int(is_seen(found).sum()), -misses) for found, misses in grown]
    return grown[scores.index(max(scores))][0] if scores and scores.count(max(scores)) == 1 else None


def _markers(board: CodedBoard, image: Image) -> dict[int, Array]:
    """Their outlines, by id."""
    window_px = max(image.shape) // 50 + 8
    outlines = _markers_by_threshold(board, image, window_px)
    # A window that is narrower than a marker's border hollows it, and the hollow passes for its outline.
    side_px = max((math.dist(*each[:2]) for each in outlines.values()), default=0)
    if len(outlines) < _ENOUGH_MARKERS or side_px > 3 * window_px:
        return _markers_by_threshold(board, image, max(3 * window_px, round(side_px / 2))) or outlines
    return outlines


def _markers_by_threshold(board: CodedBoard, image: Image, window_px: int) -> dict[int, Array]:
    parameters = cv2.aruco.DetectorParameters()
    parameters.markerBorderBits = board.border_cells
    parameters.adaptiveThreshWinSizeMin = parameters.adaptiveThreshWinSizeMax = window_px | 1
    parameters.minMarkerDistanceRate = 0.05
    parameters.perspectiveRemovePixelPerCell = 5
    detector, outlines = cv2.aruco.ArucoDetector(board.dictionary, parameters), {}
    # An AprilGrid's tags touch the squares between them, until the black is thinned.
    for thinning in 1, 2, 3, 5:
        quads, ids, _ = detector.detectMarkers(cv2.dilate(image, np.ones((thinning, thinning), np.uint8)))
        for number, quad in zip([] if ids is None else ids.ravel().tolist(), quads, strict=True):
            if number < len(board.markers) and number not in outlines:
                outlines[int(number)] = np.asarray(quad[0], float) - (thinning % 2 == 0) / 2
        if len(outlines) >= _ENOUGH_MARKERS:
            break
    return outlines


def _agreeing(board: CodedBoard, outlines: dict[int, Array]) -> tuple[Array, Array]:
    """The places and pixels of the markers' corners, less any marker that is misread or is not on the board."""
    known = [number for number in outlines if number < len(board.markers)]
    places, pixels = board.markers[known], np.array([outlines[number] for number in known]).reshape(-1, 4, 2)
    if len(known) > 1:
        side_px = float(np.median(np.linalg.norm(pixels[:, 0] - pixels[:, 1], axis=1)))
        inliers = cv2.findHomography(places.reshape(-1, 2), pixels.reshape(-1, 2), cv2.RANSAC, 0.4 * side_px)[1]
        agrees = np.asarray(inliers, bool).reshape(-1, 4).all(1)
        places, pixels = places[agrees], pixels[agrees]
    return places.reshape(-1, 2), pixels.reshape(-1, 2)


def _grown(board: CodedBoard, image: Image, places: Array, pixels: Array) -> tuple[Array, int]:
    """From the markers outward, so that corners are also found where the markers are too small or slanted to read.

    It also counts the corners that should be in the image, and are not found.
    """
    found, weights = np.full_like(board.corners, np.nan), np.full(len(places), _MARKER_WEIGHT)
    saddles = Saddles(image, _usual_radius_px(_predicted(board, places[::4], places, pixels, weights)[1]))
    newest, is_expected = places, np.zeros(len(found), bool)
    while len(newest):
        distances = np.linalg.norm(board.corners[:, None] - newest, axis=2).min(1)
        tried = np.flatnonzero(~is_seen(found) & (distances < _REACH * board.pitch_m))
        if not len(tried):
            break
        guesses, windows = _predicted(board, board.corners[tried], places, pixels, weights)
        found[tried] = saddles.near(guesses, windows, board.polarities[tried])
        is_expected[tried] = ((guesses > 0) & (guesses < image.shape[::-1])).all(1)
        new = tried[is_seen(found[tried])]
        newest = board.corners[new]
        places, pixels = np.vstack([places, newest]), np.vstack([pixels, found[new]])
        weights = np.append(weights, np.ones(len(new)))
    return found, int((is_expected & ~is_seen(found)).sum())


def _predicted(board: Board, wanted: Array, places: Array, pixels: Array, weights: Array) -> tuple[Array, Array]:
    """The pixels and windows of the wanted places, each by a homography of the known places around it."""
    apart = (places - wanted[:, None]) / board.pitch_m
    roots = np.sqrt(weights) / (1 + (apart**2).sum(2)) ** 2
    roots /= roots.max(1, keepdims=True)
    nearest, unit_px = pixels[roots.argmax(1)], pixels.std() + 1
    seen = (pixels - nearest[:, None]) / unit_px
    rows = np.zeros((*apart.shape, 9))
    rows[:, :, 0, :2] = rows[:, :, 1, 2:4] = apart
    rows[..., 4:6], rows[..., 6:8], rows[..., 8] = np.eye(2), -seen[..., None] * apart[:, :, None], seen
    rows = (rows * roots[..., None, None]).reshape(len(wanted), -1, 9)
    normal = transposed(rows[..., :8]) @ rows
    terms = np.linalg.solve(normal[..., :8] + 1e-9 * np.eye(8), normal[..., 8:])[..., 0]
    slopes = terms[:, :4].reshape(-1, 2, 2) - terms[:, 4:6, None] * terms[:, None, 6:]
    return nearest + unit_px * terms[:, 4:6], slopes * unit_px * board.clear_m / board.pitch_m


def _usual_radius_px(windows: Array) -> float:
    return float(np.median(np.sqrt(np.abs(np.linalg.det(windows)))))
