"""Draws a scene as one camera sees it.

Along the ray (x, y, 1), a plane's inverse depth is linear in x and y, and so are its texture coordinates times that
inverse depth. Every pixel is solved so, with no mesh and no interpolation. Under a rolling shutter each row has lines
of its own, which are those of the pose at that row's time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from companion.calibration.lens import Lens
from companion.geometry.poses import Poses
from companion.geometry.rotations import apply
from companion.sim.scene.rooms import Face, Scene
from companion.sim.scene.texture import Plane, Texture
from drivers.errors import InputError
from drivers.samples import Array, CameraCalibration

Window = tuple[slice, slice]

_BAND_ROWS = 64  # drawn together: few enough to stay in the processor's cache
_BLOCK_COLUMNS = 16


class Rays:
    """Pixel (row, column) looks along (x, y, 1). Where the lens has no ray, `lit` is 0 and the nearest stands in."""

    def __init__(self, camera: CameraCalibration) -> None:
        shape = (camera.height, camera.width)
        pixels = np.indices(shape, float)[::-1].reshape(2, -1).T
        lens = Lens(camera)
        normalised = np.vstack([lens.to_normalised(part) for part in np.array_split(pixels, camera.height // 16 + 1)])
        blind = np.isnan(normalised[:, 0]).reshape(shape)
        if blind.mean() > 0.9:
            raise InputError("camera: its lens leaves nearly every pixel without a ray. Check its distortion terms.")
        if blind.any():
            rows, columns = np.asarray(distance_transform_edt(blind, return_distances=False, return_indices=True))
            normalised = normalised[(rows * camera.width + columns).ravel()]
        self.lit = np.logical_not(blind).astype(np.float32)
        self.x, self.y = np.ascontiguousarray(normalised.T, np.float32).reshape(2, *shape)
        jacobian = lens.linearise(normalised)[1]
        self.pixels_per_unit = np.ascontiguousarray(jacobian.transpose(1, 2, 0), np.float32).reshape(2, 2, *shape)
        # The side of a square pixel on the plane z = 1, scaled so that a surface's range and slant can be divided out.
        area = 1 / np.abs(np.linalg.det(jacobian)).reshape(shape)
        self.spread = np.sqrt(area * np.sqrt(1 + self.x**2 + self.y**2)).astype(np.float32)
        self.bands = [slice(top, top + _BAND_ROWS) for top in range(0, camera.height, _BAND_ROWS)]
        starts = np.arange(0, camera.width, _BLOCK_COLUMNS)
        rays = np.stack([self.x, self.y]).astype(float)
        low, high = (
            np.hstack([extreme.reduceat(extreme.reduce(rays[:, band], axis=1), starts, axis=1) for band in self.bands])
            for extreme in (np.minimum, np.maximum)
        )
        self._block_middles = np.vstack([(low + high) / 2, np.ones(low.shape[1])])
        self._block_reaches = (high - low) / 2

    def windows(self, sides: Array) -> Iterator[tuple[int, Window]]:
        """Windows around N shapes over M moments. In (M, N, S, 3), a shape's rays are positive on all S sides."""
        flat = sides.reshape(len(sides), -1, 3)
        largest = (flat @ self._block_middles + np.abs(flat[..., :2]) @ self._block_reaches).max(0)
        blocks = self._block_middles.shape[1] // len(self.bands)
        touched = (largest >= 0).reshape(*sides.shape[1:3], len(self.bands), blocks).all(1)
        shapes, bands = np.nonzero(touched.any(2))
        rows = touched[shapes, bands]
        lefts, rights = rows.argmax(1) * _BLOCK_COLUMNS, (blocks - rows[:, ::-1].argmax(1)) * _BLOCK_COLUMNS
        for shape, band, left, right in np.column_stack([shapes, bands, lefts, rights]).tolist():
            yield shape, (self.bands[band], slice(left, right))


SKY_GREY = 205.0
_NEAR_M = 1e-3
_OVERLAP_M = 2e-5  # so that rounding leaves no crack where two faces meet
_FARTHEST_M = 1e6
# A mip level is smoother than its texels are wide, so a footprint may be taken a little small without aliasing.
FOOTPRINT_SCALE = 0.7


@dataclass(frozen=True, slots=True, eq=False)
class View:
    grey: Plane
    inverse_depth: Plane  # along the optical axis; all but zero in the sky


@dataclass(frozen=True, slots=True, eq=False)
class _Projection:
    """The faces as seen from one pose."""

    lines: Array  # (F, 3, 3): dotted with a ray, the rows give u / depth, v / depth and 1 / depth
    low: Array  # (F, 2): the bounds of u and v
    high: Array
    sides: Array  # (F, 4, 3): dotted with a ray that meets the face, all four are positive
    distance: Array  # (F,), from the camera to each plane
    rows: Poses | None  # for a rolling shutter, the camera at each row's time, on the axes of that one pose


class Renderer:
    def __init__(self, scene: Scene, camera: CameraCalibration) -> None:
        self.rays = Rays(camera)
        self._scene, self._texture = scene, scene.texture
        self._set_faces(scene.faces)
        self._face = np.empty(self.rays.x.shape, np.int16)
        self._u, self._v = np.zeros((2, *self.rays.x.shape), np.float32)

    def render(self, world_from_camera: Poses, time_s: float = 0.0, world_from_rows: Poses | None = None) -> View:
        """A rolling shutter gives the camera's pose at the time of each row, as well as at the middle one's."""
        if (loose := self._scene.loose_faces(time_s)) or self._sky != len(self._scene.faces):
            self._set_faces(self._scene.faces + loose)
        projection = self._project(world_from_camera, world_from_rows)
        inverse_depth = self._cast(projection)
        grey = self._shade(projection, inverse_depth)
        for index, texture in self._own_textures.items():
            self._shade_apart(grey, inverse_depth, index, texture, projection.distance[index])
        for step in (1, grey.shape[1]):
            self._smooth_edges(grey, projection, step)
        return View(grey, inverse_depth)

    def _set_faces(self, faces: Sequence[Face]) -> None:
        self._centres = np.array([face.centre for face in faces])
        self._axes = np.array([face.axes for face in faces])
        self._half_sizes = np.array([face.half_size for face in faces]) + _OVERLAP_M
        self._texture_centres = np.array([face.texture_centre for face in faces])
        self._periods = np.array([(face.texture or self._texture).base.period_m for face in faces])
        self._own_textures = {index: face.texture for index, face in enumerate(faces) if face.texture}
        self._sky = len(faces)  # its index, after the faces'
        self._brightness = np.array([*(face.brightness for face in faces), 0], np.float32)

    def _project(self, camera: Poses, rows: Poses | None) -> _Projection:
        local = apply(self._axes, camera.position - self._centres)
        directions = self._axes @ camera.rotation
        # Whole periods are taken off in double precision, or a place far from the origin would not fit in single.
        period = self._periods
        foot = (local[:, :2] + self._texture_centres + period / 2) % period - period / 2
        depth_line = -directions[:, 2:] / np.maximum(local[:, 2], _NEAR_M)[:, None, None]
        lines = np.concatenate([directions[:, :2] + foot[..., None] * depth_line, depth_line], axis=1)
        low, high = foot - local[:, :2] - self._half_sizes, foot - local[:, :2] + self._half_sizes
        sides = np.hstack([lines[:, :2] - low[..., None] * depth_line, high[..., None] * depth_line - lines[:, :2]])
        return _Projection(lines, low, high, sides, local[:, 2], None if rows is None else camera.inverse() @ rows)

    def _cast(self, projection: _Projection) -> Plane:
        """Finds the nearest face at each pixel, and the place on it."""
        nearest = np.full(self._face.shape, 1 / _FARTHEST_M, np.float32)
        self._face.fill(self._sky)
        facing = np.flatnonzero(projection.distance > _NEAR_M)
        sides = projection.sides[facing][None]
        if projection.rows is not None:
            ends = projection.rows[np.array([[0], [-1]])]
            sides = np.concatenate([sides, _moved(sides, projection.lines[facing, 2:], ends)])
        for shape, window in self.rays.windows(sides):
            self._cast_face(projection, int(facing[shape]), window, nearest)
        return nearest

    def _cast_face(self, projection: _Projection, index: int, window: Window, nearest: Plane) -> None:
        x, y = self.rays.x[window], self.rays.y[window]
        lines = projection.lines[index]
        if projection.rows is not None:
            lines = _moved(lines, lines[2:], projection.rows[window[0]]).transpose(1, 2, 0)
        *place_lines, depth_line = lines
        inverse_depth = _along(depth_line, x, y)
        hit = inverse_depth > nearest[window]
        if not hit.any():
            return
        place = []
        for line, low, high in zip(
            place_lines, projection.low[index].tolist(), projection.high[index].tolist(), strict=True
        ):
            coordinate = cv2.divide(_along(line, x, y), inverse_depth)
            hit &= (coordinate >= low) & (coordinate <= high)
            if not hit.any():
                return
            place.append(coordinate)
        for buffer, values in zip((self._u, self._v, nearest), (*place, inverse_depth), strict=True):
            np.copyto(buffer[window], values, where=hit)
        np.copyto(self._face[window], index, where=hit)

    def _shade(self, projection: _Projection, inverse_depth: Plane) -> Plane:
        grey = np.full(inverse_depth.shape, SKY_GREY, np.float32)
        closeness = np.append(FOOTPRINT_SCALE / np.maximum(projection.distance, _NEAR_M), 1).astype(np.float32)
        for band in self.rays.bands:
            solid = self._face[band] != self._sky
            if solid.any():
                face = self._face[band].astype(np.intp)
                # The long side of the patch that a pixel covers: its range times its angle, over the slant's cosine.
                footprint = self.rays.spread[band] * closeness.take(face) / np.square(inverse_depth[band])
                surface = self._texture.sample(self._u[band], self._v[band], footprint)
                np.copyto(grey[band], surface * self._brightness.take(face), where=solid)
        return grey

    def _shade_apart(self, grey: Plane, inverse_depth: Plane, index: int, texture: Texture, distance: float) -> None:
        is_seen = self._face == index
        left, top, width, height = cv2.boundingRect(is_seen.view(np.uint8))
        if width:
            box = slice(top, top + height), slice(left, left + width)
            footprint = self.rays.spread[box] * np.float32(FOOTPRINT_SCALE / distance) / np.square(inverse_depth[box])
            np.copyto(grey[box], texture.sample(self._u[box], self._v[box], footprint), where=is_seen[box])

    def _smooth_edges(self, image: Plane, projection: _Projection, step: int) -> None:
        """Where an outline passes between two pixels `step` apart, the one that it cuts takes a share of the other."""
        faces, grey = self._face.ravel(), image.ravel()
        first = np.flatnonzero(faces[:-step] != faces[step:])
        if step == 1:
            first = first[(first + 1) % image.shape[1] != 0]
        second = first + step
        ends, begins = self._reach(projection, first, second), 1 - self._reach(projection, second, first)
        crossing = np.where(ends < 1, ends, np.where(begins > 0, begins, 0.5))
        difference = grey[second] - grey[first]
        grey[first] += np.maximum(0.5 - crossing, 0) * difference
        grey[second] -= np.maximum(crossing - 0.5, 0) * difference

    def _reach(self, projection: _Projection, start: NDArray[np.intp], end: NDArray[np.intp]) -> Array:
        """How far toward the pixel `end` the face seen at `start` goes: 1 if it passes on, or is the sky."""
        face = self._face.take(start)
        inside, beyond = (self._sides_at(projection, face, pixel) for pixel in (start, end))
        inside, beyond = np.maximum(inside, 1e-12), np.minimum(beyond, 0)
        return np.where(face == self._sky, 1, (inside / (inside - beyond)).min(0))

    def _sides_at(self, projection: _Projection, face: NDArray[np.int16], pixel: NDArray[np.intp]) -> Array:
        """(4, N): the sides of N faces, dotted with the rays of N pixels."""
        if projection.rows is None:
            a, b, c = np.ascontiguousarray(projection.sides.T).take(face, axis=2, mode="clip")
        else:
            sides, lines = projection.sides.take(face, 0, mode="clip"), projection.lines.take(face, 0, mode="clip")
            a, b, c = _moved(sides, lines[:, 2:], projection.rows[pixel // len(self._face.T)]).T
        dotted: Array = a * self.rays.x.take(pixel) + b * self.rays.y.take(pixel) + c
        return dotted


def _moved(lines: Array, depth_line: Array, camera: Poses) -> Array:
    """A plane's (..., L, 3) lines as a moved camera has them: the plane's homography. From behind, it is not seen."""
    position = camera.position[..., None]
    gap = 1 - depth_line @ position
    moved_depth_line = depth_line @ camera.rotation / np.where(gap > 0, gap, np.inf)
    moved: Array = lines @ camera.rotation + lines @ position * moved_depth_line
    return moved


def _along(line: Array, x: Plane, y: Plane) -> Plane:
    """A line, (3,) or (3, rows), dotted with the rays (x, y, 1)."""
    if line.ndim == 1:
        a, b, c = line.tolist()
        return np.asarray(cv2.addWeighted(x, a, y, b, c))
    a, b, c = line.astype(np.float32)[..., None]
    return np.asarray(a * x + b * y + c)
