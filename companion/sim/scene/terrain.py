"""Endless hills and their cover, as seen from above.

Relief and cover are smooth, so rays are cast on a coarse grid and the places that they reach are interpolated. The
cover is a sum of tiles, each with its own rotation and warp, so no view repeats.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.interpolate import make_interp_spline

from companion.calibration.lens import Lens
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, apply
from companion.sim.randomness import stream
from companion.sim.scenario import Scenario
from companion.sim.scene.platforms import platform_faces
from companion.sim.scene.renderer import FOOTPRINT_SCALE, SKY_GREY, Rays, View
from companion.sim.scene.rooms import depths_to
from companion.sim.scene.texture import Layer, Plane, patch_layers, photograph_texture
from drivers.samples import Array, CameraCalibration

_WAVES, _STEEPNESS = 14, 40.0  # the longest hills are this many times as long as the relief is high
_LEVEL_WITHIN_M = 15.0  # of the start
_PERIODS_M, _CONTRASTS = (2.0, 61.0, 1900.0, 3100.0), (30, 26, 20, 20)
_FAINT_BELOW_TEXELS = 120  # in a pixel: by then even a tile's largest patches have blurred away
_PHOTOGRAPH_WIDTH_M, _UNDER_PHOTOGRAPH = 300.0, 0.4
_WARP_SHARE = 0.12
_SHORE_SHARE, _WATER_GREY = 0.05, 90.0
_GRID_PX, _CASTS, _LEAST_DIP = 8, 5, 0.03


class _Ripples:
    """A smooth random field of unit RMS over the plane."""

    def __init__(self, random: np.random.Generator, longest_m: float, shortest_m: float, count: int) -> None:
        lengths = np.geomspace(longest_m, shortest_m, count) * random.uniform(0.9, 1.1, count)
        bearings, self._phases = random.uniform(0, math.tau, (2, count))
        self._rates = math.tau / lengths * np.array([np.cos(bearings), np.sin(bearings)])
        self._amplitudes = math.sqrt(2) * lengths / np.linalg.norm(lengths)

    def __call__(self, places: Array) -> Array:
        angles = places @ self._rates + self._phases
        # Single precision is several times faster, once whole periods are taken off.
        angles -= math.tau * np.rint(angles[:1] / math.tau)
        values: Array = np.sin(angles.astype(np.float32)) @ self._amplitudes
        return values


@dataclass(frozen=True, slots=True, eq=False)
class _Cover:
    layer: Layer
    rotation: Array  # 2x2
    warps: tuple[_Ripples, _Ripples]
    gain: float


class Terrain:
    def __init__(self, scenario: Scenario, ground_down_m: float, seed: int) -> None:
        self._scenery, self._ground_down_m, self._seed = scenario.scene, ground_down_m, seed
        longest_m = _STEEPNESS * max(self._scenery.relief_m, 0.1)
        self._hills = _Ripples(stream(seed, "relief"), longest_m, longest_m / 12, _WAVES)
        heading = about_z(math.radians(scenario.heading_deg))[:2, :2]
        self._lakes = [(heading @ [each.forward_m, each.right_m], each.radius_m) for each in self._scenery.lakes]
        self._platforms = platform_faces(scenario, ground_down_m, seed)

    def down_m(self, places: Array) -> Array:
        """The z of the ground at (N, 2) places."""
        rise = 1 - np.exp(-(places**2).sum(1) / (_LEVEL_WITHIN_M + 8 * self._scenery.relief_m) ** 2)
        down: Array = self._ground_down_m - self._scenery.relief_m * rise * self._hills(places)
        return down

    def depths(self, origin: Array, rays: Array) -> Array:
        """Depths in units of these (N, 3) rays, from one origin or N. Hills hide nothing, as in a steep view."""
        origin = np.atleast_2d(origin)
        dips = np.maximum(rays[:, 2], _LEAST_DIP)

        def above(depths: Array) -> Array:
            gaps: Array = self.down_m(origin[:, :2] + depths[:, None] * rays[:, :2]) - origin[:, 2] - depths * dips
            return gaps

        before: Array = (self.down_m(origin[:, :2]) - origin[:, 2]) / dips
        gap_before = above(before)
        depths: Array = before + gap_before / dips
        for _ in range(_CASTS - 1):
            gap = above(depths)
            slopes = np.clip((gap_before - gap) * (depths - before) / ((depths - before) ** 2 + 1e-12), dips / 3, 3)
            before, gap_before, depths = depths, gap, depths + gap / slopes
        if self._platforms:
            depths = np.minimum(depths, depths_to(self._platforms, origin, rays))
        return depths.clip(1e-3)

    def dryness(self, places: Array) -> Array:
        """0 on a lake, and 1 on land."""
        dryness = np.ones(len(places))
        for centre, radius_m in self._lakes:
            dryness *= np.clip((np.linalg.norm(places - centre, axis=1) / radius_m - 1) / _SHORE_SHARE, 0, 1)
        return dryness

    def covers(self) -> list[_Cover]:
        scenery, random = self._scenery, stream(self._seed, "cover")
        layers = [(layer, 1.0) for layer in patch_layers(self._seed, _PERIODS_M, _CONTRASTS)]
        if scenery.texture:
            photograph = photograph_texture(scenery.texture, scenery.texture_width_m or _PHOTOGRAPH_WIDTH_M).base
            # Patches too fine for the photograph to hold stand in for grass and gravel.
            layers = [(photograph, 1.0), *((layer, _UNDER_PHOTOGRAPH) for layer, _ in layers[:1])]
        covers = []
        for layer, gain in layers:
            first, second = (_Ripples(random, 3.3 * layer.period_m[0], 1.7 * layer.period_m[0], 3) for _ in range(2))
            rotation = about_z(random.uniform(0, math.tau))[:2, :2]
            covers.append(_Cover(layer, rotation, (first, second), gain * scenery.contrast))
        return covers


class TerrainRenderer:
    def __init__(self, terrain: Terrain, covers: list[_Cover], camera: CameraCalibration) -> None:
        self.rays, self._terrain, self._covers = Rays(camera), terrain, covers
        # With a ring of nodes outside the image, so that its edge is interpolated too.
        self._shape = math.ceil(camera.height / _GRID_PX) + 2, math.ceil(camera.width / _GRID_PX) + 2
        pixels = (np.indices(self._shape)[::-1].reshape(2, -1).T - 0.5) * _GRID_PX - 0.5
        points, nearest = Lens(camera).to_normalised(pixels), pixels.clip(0, [camera.width - 1, camera.height - 1])
        columns, rows = nearest.astype(int).T
        stand_ins = np.column_stack([self.rays.x[rows, columns], self.rays.y[rows, columns]])
        self._nodes = np.column_stack([np.where(np.isnan(points), stand_ins, points), np.ones(len(points))])
        self._spread = self.rays.spread[rows, columns]
        self._node_rows = pixels[:, 1]

    def render(self, world_from_camera: Poses, time_s: float = 0.0, world_from_rows: Poses | None = None) -> View:
        if world_from_rows is None:
            origin, rays = world_from_camera.position, self._nodes @ world_from_camera.rotation.T
        else:
            origin = self._at_nodes(world_from_rows.position)
            rays = apply(self._at_nodes(world_from_rows.rotation), self._nodes)
        depths = self._terrain.depths(origin, rays)
        places = origin[..., :2] + depths[:, None] * rays[:, :2]
        footprints = FOOTPRINT_SCALE * self._spread * depths / np.maximum(rays[:, 2], _LEAST_DIP)
        footprint, grey = self._full(footprints), np.zeros_like(self.rays.x)
        for cover in self._covers:
            period = np.array(cover.layer.period_m)
            if footprints.min() * cover.layer.size / period[0] < _FAINT_BELOW_TEXELS:
                warp = np.column_stack([each(places) for each in cover.warps])
                on_tile = places @ cover.rotation + _WARP_SHARE * period[0] * warp
                u, v = map(self._full, (on_tile - period * np.floor(on_tile[len(on_tile) // 2] / period)).T)
                for band in self.rays.bands:
                    grey[band] += np.float32(cover.gain) * (cover.layer.sample(u[band], v[band], footprint[band]) - 128)
        grey += 128
        for shown, other in (self._terrain.dryness(places), _WATER_GREY), (rays[:, 2] > _LEAST_DIP, SKY_GREY):
            if not (shown == 1).all():
                grey += (1 - self._full(shown)) * (np.float32(other) - grey)
        return View(grey, self._full(1 / depths))

    def _at_nodes(self, by_row: Array) -> Array:
        """Nodes lie between rows, and the outer ones beyond the image."""
        values: Array = make_interp_spline(np.arange(len(by_row)), by_row, k=1)(self._node_rows)
        return values

    def _full(self, at_nodes: np.ndarray) -> Plane:
        large = cv2.resize(at_nodes.reshape(self._shape).astype(np.float32), None, fx=_GRID_PX, fy=_GRID_PX)
        height, width = self.rays.x.shape
        return np.asarray(large[_GRID_PX : _GRID_PX + height, _GRID_PX : _GRID_PX + width], np.float32)
