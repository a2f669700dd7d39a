"""First guesses for the adjustment, from the corners alone."""

import math
from dataclasses import replace

import numpy as np

from companion.calibration.boards.adjustment import Sightings, Solution, residuals_px
from companion.calibration.boards.detection import is_seen
from companion.calibration.boards.views import Size
from companion.geometry.poses import Poses
from companion.geometry.rotations import nearest_rotation, skew, transposed
from drivers.samples import Array

_FOCALS = np.geomspace(0.15, 6, 18)  # in image diagonals: from over 360 degrees across to under 10
_WIDEST_PINHOLE_RAD = math.radians(75)


def as_fisheye(sightings: Sightings, size: Size) -> Solution:
    """For one camera. Near enough, any lens is an equidistant one with no distortion, so only its focal is sought."""
    centre = (np.array(size) - 1) / 2
    few = slice(None, None, math.ceil(len(sightings.pixels) / 20))
    some = Sightings(sightings.places, sightings.pixels[few], sightings.skews[few])

    def error_px(focal_px: float) -> float:
        squares = (residuals_px(some, _with_focal(some, focal_px, centre)) ** 2).sum(3)
        return float(np.log(np.nanmean(squares, axis=2) + 0.01).mean())

    return _with_focal(sightings, min((_FOCALS * math.hypot(*size)).tolist(), key=error_px), centre)


def as_pinhole(sightings: Sightings, fisheye: Solution) -> Solution | None:
    """The radial terms that come nearest to a fitted fisheye. None if the corners are too far off the axis."""
    points = fisheye.points(sightings.places)[0][is_seen(sightings.pixels[:, 0])]
    angles = np.arctan2(np.hypot(points[:, 0], points[:, 1]), points[:, 2])
    if angles.max() > _WIDEST_PINHOLE_RAD:
        return None
    lens, radii = fisheye.lenses[0], np.tan(angles)
    bent = angles * np.polyval([*lens[:3:-1], 1], angles**2)
    radial = np.linalg.lstsq(np.column_stack([radii**3, radii**5]), bent - radii, rcond=None)[0]
    return replace(fisheye, models=("radtan",), lenses=np.array([[*lens[:4], *radial, 0, 0]]))


def _with_focal(sightings: Sightings, focal_px: float, centre: Array) -> Solution:
    pixels = sightings.pixels[:, 0]
    off_axis = np.nan_to_num(pixels - centre) / focal_px
    angles = np.linalg.norm(off_axis, axis=2, keepdims=True)
    rays = np.concatenate([off_axis * np.sinc(angles / np.pi), np.cos(angles)], axis=2) * is_seen(pixels)[..., None]
    lens = np.array([[focal_px, focal_px, *centre, 0, 0, 0, 0]])
    return Solution(("equidistant",), lens, _poses(sightings.places, rays), Poses(np.eye(3), np.zeros(3)), np.zeros(3))


def _poses(places: Array, rays: Array) -> Poses:
    """From the homography of each view's (P, 3) rays, which may point behind the camera. An unseen one is zero."""
    seen, unit_m = np.asarray(rays.any(2, keepdims=True)), float(places.std())
    middles = (places * seen).sum(1) / seen.sum(1)
    plane = np.concatenate([(places - middles[:, None]) / unit_m, np.ones(seen.shape)], axis=2)
    rows = (skew(rays)[..., None] * plane[:, :, None, None]).reshape(len(rays), -1, 9)
    homographies = np.linalg.eigh(transposed(rows) @ rows)[1][..., 0].reshape(-1, 3, 3)
    facing = np.sign((plane @ transposed(homographies) * rays).sum((1, 2)))
    homographies *= (facing / np.linalg.svd(homographies[..., :2], compute_uv=False).mean(1))[:, None, None]
    right, down, ahead = homographies.transpose(2, 0, 1)
    rotations = np.array([nearest_rotation(each) for each in np.stack([right, down, np.cross(right, down)], axis=2)])
    return Poses(rotations, unit_m * ahead - (rotations[..., :2] @ middles[..., None])[..., 0])
