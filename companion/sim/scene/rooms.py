"""Worlds of textured rectangles, fitted around a path. The z axis points down."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from companion.geometry.rotations import about_z
from companion.sim.randomness import stream
from companion.sim.scenario import Scenery
from companion.sim.scene.texture import Texture, built_in_texture, photograph_texture
from drivers.samples import Array

_GROUND_REACH_M = 1e5
_PHOTOGRAPH_WIDTH_M = {"outdoor": 40.0, "room": 5.0}
_WALL_DISTANCE_M = (1.5, 3.0)
_TOWARD_LIGHT = np.array([0.5, 0.3, -0.81])
_ROOM_BOXES, _ROOM_CLEARANCE_M = 10, 0.7
_OUTDOOR_CLEARANCE_M, _MAX_OUTDOOR_BOXES = 2.5, 300


@dataclass(frozen=True, slots=True, eq=False)
class Face:
    """A rectangle that is seen from one side only: the side that `axes[2]` points to."""

    centre: Array
    axes: Array  # rows: along the texture's x, along its y, and the normal
    half_size: Array  # along the first two axes
    texture_centre: Array  # the texture's coordinates at the centre, in metres
    brightness: float = 1.0
    texture: Texture | None = None  # in place of the scene's


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    faces: tuple[Face, ...]
    texture: Texture
    loose_faces: Callable[[float], tuple[Face, ...]] = lambda _: ()  # at a time in seconds

    def depths(self, origin: Array, rays: Array) -> Array:
        return depths_to(self.faces, origin, rays)


def depths_to(faces: Sequence[Face], origin: Array, rays: Array) -> Array:
    """To the nearest face, in units of these (N, 3) rays, from one origin or N. A ray that meets none goes far."""
    nearest = np.full(len(rays), _GROUND_REACH_M)
    for face in faces:
        start, along = np.atleast_2d(origin - face.centre) @ face.axes.T, rays @ face.axes.T
        depths = start[:, 2] / np.maximum(-along[:, 2], 1e-9)
        is_within = (np.abs(start[:, :2] + depths[:, None] * along[:, :2]) <= face.half_size).all(1)
        nearest = np.where(is_within & (depths > 0), np.minimum(depths, nearest), nearest)
    return nearest


@dataclass(frozen=True, slots=True, eq=False)
class Box:
    centre: Array
    half_size: Array
    yaw: float = 0.0

    def faces(self, random: np.random.Generator, inside: bool = False) -> list[Face]:
        faces = []
        for axis in range(3):
            for side in (-1, 1):
                outward = side * about_z(self.yaw)[:, axis]
                normal = -outward if inside else outward
                # The texture stands upright on a wall, and is never mirrored.
                along_y = -about_z(self.yaw)[:, 0] if axis == 2 else np.array([0.0, 0.0, 1.0])
                axes = np.array([np.cross(normal, along_y), along_y, normal])
                half_size = np.abs(axes[:2] @ about_z(self.yaw)) @ self.half_size
                centre = self.centre + outward * self.half_size[axis]
                brightness = 0.87 + 0.16 * float(normal @ _TOWARD_LIGHT)
                faces.append(Face(centre, axes, half_size, random.uniform(0, 1000, 2), brightness))
        return faces

    def distance(self, points: Array) -> float:
        """To the nearest of the points."""
        beyond = np.abs((points - self.centre) @ about_z(self.yaw)) - self.half_size
        return float(np.linalg.norm(np.maximum(beyond, 0), axis=1).min())

    @property
    def radius(self) -> float:
        return math.hypot(*self.half_size[:2])


def build_scene(scenery: Scenery, path: Array, floor_m: float, seed: int) -> Scene:
    """`path` is (N, 3) places that the cameras pass, and `floor_m` the z of the ground."""
    random = stream(seed, "scene")
    if scenery.kind == "room":
        room = _room(random, path, floor_m)
        faces, boxes = room.faces(random, inside=True), _furniture(random, room, path)
    else:
        axes = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, -1]])  # north is up in a photograph
        faces = [Face(np.array([0, 0, floor_m]), axes, np.full(2, _GROUND_REACH_M), random.uniform(0, 1000, 2))]
        boxes = _structures(random, path, floor_m)
    if scenery.boxes:
        faces += [face for box in boxes for face in box.faces(random)]
    if scenery.texture is None:
        return Scene(tuple(faces), built_in_texture(seed))
    width_m = scenery.texture_width_m or _PHOTOGRAPH_WIDTH_M[scenery.kind]
    return Scene(tuple(faces), photograph_texture(scenery.texture, width_m))


def _room(random: np.random.Generator, path: Array, floor_m: float) -> Box:
    low = path.min(0) - random.uniform(*_WALL_DISTANCE_M, 3)
    high = path.max(0) + random.uniform(*_WALL_DISTANCE_M, 3)
    high[2] = floor_m
    return Box((low + high) / 2, (high - low) / 2)


def _furniture(random: np.random.Generator, room: Box, path: Array) -> list[Box]:
    boxes: list[Box] = []
    for _ in range(20 * _ROOM_BOXES):
        half_size = random.uniform([0.2, 0.2, 0.2], [0.6, 0.6, min(1.2, 0.8 * room.half_size[2])])
        reach = room.half_size[:2] - math.hypot(*half_size[:2])
        place = room.centre[:2] + reach * random.uniform(-1, 1, 2)
        box = _standing(random, place, half_size, room.centre[2] + room.half_size[2])
        if len(boxes) < _ROOM_BOXES and _is_apart(box, boxes) and box.distance(path) > _ROOM_CLEARANCE_M:
            boxes.append(box)
    return boxes


def _structures(random: np.random.Generator, path: Array, floor_m: float) -> list[Box]:
    """Sheds near the path and buildings farther off: a forward camera sees little of the ground but a blur."""
    track = KDTree(path[:, :2])
    spots = np.unique(np.round(path[:, :2] / 4), axis=0) * 4
    # Wherever the path begins and ends, the aircraft is low and must have something to look at.
    count = min(_MAX_OUTDOOR_BOXES, 24 + len(spots))
    anchors = [*np.repeat(path[[0, -1], :2], 12, axis=0), *random.choice(spots, count)]
    boxes: list[Box] = []
    for index, anchor in enumerate(anchors):
        bearing = math.tau * (5 * index + random.uniform()) / 12
        distance = 5 * 8 ** random.uniform()
        place = anchor + distance * np.array([math.cos(bearing), math.sin(bearing)])
        half_size = distance * random.uniform([0.07, 0.07, 0.1], [0.18, 0.18, 0.25])
        box = _standing(random, place, half_size, floor_m)
        if track.query(place)[0] > box.radius + _OUTDOOR_CLEARANCE_M and _is_apart(box, boxes):
            boxes.append(box)
    return boxes


def _standing(random: np.random.Generator, place: Array, half_size: Array, floor_m: float) -> Box:
    return Box(np.array([*place, floor_m - half_size[2]]), half_size, random.uniform(0, math.pi))


def _is_apart(box: Box, others: list[Box]) -> bool:
    return all(math.dist(box.centre[:2], other.centre[:2]) > box.radius + other.radius for other in others)
