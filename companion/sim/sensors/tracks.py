"""Feature tracks without images, for runs that are too long to render. They have no distortion or mismatches."""

from collections.abc import Iterator

import numpy as np

from companion.geometry.poses import Poses
from companion.sim.faults import CameraBlackout, active
from companion.sim.flight import Flight
from companion.sim.randomness import stream
from companion.sim.scene.terrain import Terrain
from companion.sim.sensors.autopilot import Period
from companion.vision.tracker.corners import CornerFinder
from companion.vision.tracks import Mask, Tracks
from drivers.samples import NS_PER_S, Array, Frame

_FEATURES = 120
_LOST_PER_FRAME, _LOST_OVER_TERRAIN = 0.02, 0.005  # where nothing is hidden, and the view changes slowly
# White noise, and drift per square root of a pixel moved. Over terrain they slightly exceed the real tracker's.
_ERRORS_PX, _ERRORS_OVER_TERRAIN_PX = (0.2, 0.05), (0.06, 0.008)
# A ray meets the ground, or something that stands on it this far away.
_NEAREST_M, _FARTHEST_M = 4.0, 40.0


class SimulatedTracker:
    def __init__(self, flight: Flight, features: int = _FEATURES) -> None:
        self._wanted = features
        self._flight, self._random = flight, stream(flight.seed, "tracks")
        camera = flight.true_cameras[0]
        self._mounts = Poses.from_matrices(np.array([each.imu_from_camera for each in flight.true_cameras]))
        self._focal_px = camera.intrinsics[0]
        self._half_view = np.array([camera.width, camera.height]) / (2 * self._focal_px)
        self._corners = CornerFinder(camera.width, camera.height, features)
        scene = flight.scene if flight.scenario.scene.kind == "terrain" else None
        self._terrain = scene if isinstance(scene, Terrain) else None
        self._ids, self._next_id = np.empty(0, int), 0
        self._features = np.empty((0, 7))  # the point, where it was last seen, and how far its track has slid

    def frames(self) -> Iterator[Frame]:
        """With no images."""
        for stamps, _ in Period(self._flight.start_ns, self._flight.end_ns).ticks(self._flight.scenario.camera.rate_hz):
            yield from (Frame(stamp, ()) for stamp in stamps.tolist())

    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        flight, random = self._flight, self._random
        time_s = (frame.time_ns - flight.start_ns) / NS_PER_S + flight.true_cameras[0].time_offset_s
        cameras = flight.poses(np.array([max(time_s, 0.0)])) @ self._mounts
        wanted = 0 if active(flight.scenario.faults, CameraBlackout, time_s) else self._wanted
        lost_share = _LOST_OVER_TERRAIN if self._terrain else _LOST_PER_FRAME
        kept = self._project(cameras)[1][:, 0] & (random.random(len(self._ids)) > lost_share) & (wanted > 0)
        if self._terrain:  # a climb would draw them together
            kept[kept] = self._corners.are_uncrowded(self._pixels(self._features[kept, 3:5]))
        fresh = self._new_features(cameras[0], wanted - int(kept.sum()), self._features[kept, 3:5])
        self._features, count = np.concatenate([self._features[kept], fresh]), len(fresh)
        self._ids = np.append(self._ids[kept], self._next_id + np.arange(count))
        self._next_id += count

        points, seen = self._project(cameras)
        moved_px = self._focal_px * np.linalg.norm(points[:, 0] - self._features[:, 3:5], axis=1, keepdims=True)
        self._features[:, 3:5] = points[:, 0]
        noise_px, slide_px = _ERRORS_OVER_TERRAIN_PX if self._terrain else _ERRORS_PX
        self._features[:, 5:] += slide_px * np.sqrt(moved_px) * random.standard_normal((len(points), 2))
        points += (self._features[:, None, 5:] + noise_px * random.standard_normal(points.shape)) / self._focal_px
        return Tracks(self._ids, points * seen[..., None], self._focal_px * np.eye(2) * seen[..., None, None], seen)

    def _new_features(self, camera: Poses, count: int, taken: Array) -> Array:
        if self._terrain:
            return self._on_terrain(self._terrain, camera, count, taken)
        places = self._random.uniform(-0.95, 0.95, (count, 2)) * self._half_view
        rays = np.column_stack([places, np.ones(count)]) @ camera.rotation.T
        to_ground = (self._flight.aircraft.ground_down_m - camera.position[2]) / np.maximum(rays[:, 2], 1e-6)
        depths = np.minimum(to_ground, _NEAREST_M * (_FARTHEST_M / _NEAREST_M) ** self._random.random(count))
        if self._flight.scenario.range.rate_hz:  # the features must lie on what the beam meets
            depths = np.minimum(self._flight.scene.depths(camera.position, rays), _FARTHEST_M**2)
        return np.hstack([camera.position + rays * depths[:, None], places, np.zeros((count, 2))])

    def _on_terrain(self, terrain: Terrain, camera: Poses, count: int, taken: Array) -> Array:
        """As the real tracker does, it waits until several are missing, and then fills free cells."""
        if count < self._wanted // 8:
            return np.empty((0, 7))
        candidates = self._pixels(self._random.uniform(-0.95, 0.95, (4 * self._wanted, 2)) * self._half_view)
        pixels = self._corners.spread(candidates, self._random.random(len(candidates)), self._pixels(taken))
        places, count = pixels / self._focal_px - self._half_view, len(pixels)
        rays = np.column_stack([places, np.ones(count)]) @ camera.rotation.T
        points = camera.position + rays * terrain.depths(camera.position, rays)[:, None]
        is_seen = (terrain.dryness(points[:, :2]) == 1) & (rays[:, 2] > 0.1)
        features: Array = np.hstack([points, places, np.zeros((count, 2))])[is_seen]
        return features

    def _pixels(self, places: Array) -> Array:
        pixels: Array = self._focal_px * (places + self._half_view)
        return pixels

    def _project(self, cameras: Poses) -> tuple[Array, Mask]:
        local = ((self._features[:, :3] - cameras.position[:, None]) @ cameras.rotation).transpose(1, 0, 2)
        points = local[..., :2] / np.maximum(local[..., 2:], 1e-3)
        return points, (local[..., 2] > 0.1) & (np.abs(points) < self._half_view).all(-1)
