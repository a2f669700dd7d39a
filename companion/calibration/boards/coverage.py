"""Which parts of an image the board has been seen in, and what the views still lack."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.calibration.boards.detection import is_seen
from companion.calibration.boards.fitting import LEAST_VIEWS, BoardFit
from companion.calibration.boards.views import Size
from companion.calibration.lens import MAX_OFF_AXIS_RAD
from drivers.samples import Array, CameraCalibration

Counts = NDArray[np.int64]
Cells = NDArray[np.bool_]

ROWS, COLUMNS = 6, 9
_REGIONS = ("top left", "top", "top right", "left", "middle", "right", "bottom left", "bottom", "bottom right")
_LARGEST_ERROR_PX, _LARGEST_ERROR_SHARE = 1.0, 0.0008  # the share is of the diagonal, for a large image


@dataclass(frozen=True, slots=True)
class Standard:
    views: int
    share: float  # of the cells
    empty_regions: int  # of the nine; never three in a line
    tilt_rad: float  # between the two views that differ most
    deviation: float  # of the focal lengths, the principal point and the baseline, as a share


ENOUGH = Standard(LEAST_VIEWS, 0.5, 3, math.radians(20), 0.01)  # anything less is refused
GOOD = Standard(20, 0.8, 0, math.radians(40), 0.004)  # what the guidance aims for


def counts_of(views: Sequence[Array] | Array, size: Size) -> Counts:
    """(ROWS, COLUMNS): how many of one camera's (P, 2) views have a corner in each cell, or corners around it."""
    counts = np.zeros((ROWS, COLUMNS), np.int64)
    for pixels in views:
        places = ((pixels[is_seen(pixels)] + 0.5) / size * [COLUMNS, ROWS]).astype(np.float32)
        if len(places):
            hull = cv2.convexHull(places)
            inside = [cv2.pointPolygonTest(hull, (x + 0.5, y + 0.5), False) > 0 for y, x in np.ndindex(ROWS, COLUMNS)]
            covered = np.reshape(inside, (ROWS, COLUMNS))
            columns, rows = places.astype(int).clip(0, [COLUMNS - 1, ROWS - 1]).T
            covered[rows, columns] = True
            counts += covered
    return counts


def needed_cells(camera: CameraCalibration) -> Cells:
    """Those that the odometry uses: not the rim of a fisheye, nor what a mask hides."""
    middles = (np.indices((ROWS, COLUMNS))[::-1].T + 0.5) / [COLUMNS, ROWS] * [camera.width, camera.height]
    # Without the distortion terms, which say nothing of a cell that was never covered.
    angles = np.linalg.norm((middles - camera.intrinsics[2:]) / camera.intrinsics[:2], axis=2).T
    needed = angles < (MAX_OFF_AXIS_RAD if camera.distortion_model == "equidistant" else math.inf)
    if camera.mask is not None:
        needed &= cv2.resize(camera.mask, (COLUMNS, ROWS), interpolation=cv2.INTER_AREA) > 127
    return np.asarray(needed)


def coverage_of(fit: BoardFit) -> list[tuple[Counts, Cells]]:
    return [
        (counts_of(fit.pixels[:, number], (camera.width, camera.height)), needed_cells(camera))
        for number, camera in enumerate(fit.cameras)
    ]


def covered_share(counts: Counts, needed: Cells) -> float:
    return float((needed & (counts > 0)).sum() / max(needed.sum(), 1))


def gap_in(coverage: Sequence[tuple[Counts, Cells]], standard: Standard) -> str | None:
    """Where the board has yet to be shown, if anywhere."""
    for number, (counts, needed) in enumerate(coverage):
        wanted, missing = (
            each.reshape(3, ROWS // 3, 3, COLUMNS // 3).sum((1, 3)).ravel() for each in (needed, needed & (counts == 0))
        )
        is_empty, share = (missing == wanted) & (wanted >= 3), covered_share(counts, needed)
        is_blank = (missing == wanted).reshape(3, 3)
        lacks_a_side = any((is_blank.all(axis) & is_empty.reshape(3, 3).any(axis)).any() for axis in (0, 1))
        if share < standard.share or is_empty.sum() > standard.empty_regions or lacks_a_side:
            *others, last = (_REGIONS[each] for each in np.argsort(-missing, kind="stable")[:3] if missing[each])
            places = f"{', '.join(others)} and {last}" if others else last
            image = f"cam{number}'s image" if len(coverage) > 1 else "the image"
            return f"The board has covered {share:.0%} of {image}. Show it at the {places}, out to the edge."
    return None


def misfit(fit: BoardFit) -> str | None:
    """Why no lens explains the corners, if so. More views would not help."""
    for number, (camera, error_px) in enumerate(zip(fit.cameras, fit.errors_px, strict=True)):
        limit_px = max(_LARGEST_ERROR_PX, _LARGEST_ERROR_SHARE * math.hypot(camera.width, camera.height))
        left_out, used = fit.is_left_out[:, number].sum(), fit.is_used[:, number].sum()
        if not error_px < limit_px or left_out > used:
            return (
                f"No lens fits cam{number}: its corners stay {error_px:.1f} px off, with {left_out} of "
                f"{left_out + used} views left out. Check that --board describes this board, that the board is stiff "
                "and flat, and that the focus, the zoom and any stabilisation are fixed."
            )
    return None


def shortfall(fit: BoardFit, standard: Standard) -> str | None:
    """What to do next, unless the views meet the standard."""
    if gap := gap_in(coverage_of(fit), standard):
        return gap
    for number, camera in enumerate(fit.cameras):
        normals = fit.normals[fit.is_used[:, number]]
        tilt_rad = math.acos(np.clip((normals @ normals.T).min(), -1, 1))
        if tilt_rad < standard.tilt_rad:
            return (
                f"The board's tilt has varied by only {math.degrees(tilt_rad):.0f} degrees. "
                "View it at a slant of 30 to 45 degrees: from the left, the right, above and below."
            )
        if len(normals) < standard.views:
            return f"There are {len(normals)} good views of {standard.views}. Show the board from other angles."
        if not (deviation := fit.deviations[number, :4].max() / camera.intrinsics[0]) < standard.deviation:
            return (
                f"The lens of cam{number} is still uncertain by {deviation:.1%}. "
                "Add views from nearer, in which the board is at a slant and fills half of the image."
            )
    if len(fit.cameras) > 1 and not fit.baseline_m[1] < standard.deviation * fit.baseline_m[0]:
        length_mm, deviation_mm = np.multiply(fit.baseline_m, 1000)
        return (
            f"The baseline is {length_mm:.1f} mm, give or take {deviation_mm:.1f}. "
            "Add views from nearer, in which both cameras see the board."
        )
    return None
