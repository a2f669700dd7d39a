"""Markers' corners without images, for runs that are too many to render."""

from collections.abc import Iterator

import numpy as np

from companion.geometry.poses import Poses
from companion.markers.pads import corners_of
from companion.sim.flight import Flight
from companion.sim.randomness import stream
from companion.sim.scene.pads import configured_markers
from companion.sim.sensors.autopilot import Period
from drivers.samples import MarkerCorners, MarkerView

_RATE_HZ, _NOISE_PX, _SMALLEST_PX, _MOST_SEEN = 10.0, 0.15, 15.0, 3


def marker_views(flight: Flight) -> Iterator[MarkerView]:
    random, camera = stream(flight.seed, "views"), flight.true_cameras[0]
    mount, focal_px = Poses.from_matrices(camera.imu_from_camera), camera.intrinsics[0]
    half_view = np.array([camera.width, camera.height]) / (2 * focal_px)
    indices = {(each.dictionary, each.id): index for index, each in enumerate(configured_markers(flight.scenario))}
    slopes = np.tile(focal_px * np.eye(2), (4, 1, 1))
    for stamps, times_s in Period(flight.start_ns, flight.end_ns).ticks(_RATE_HZ):
        cameras = flight.poses(np.maximum(times_s + camera.time_offset_s, 0)) @ mount
        for row, (stamp, time_s) in enumerate(zip(stamps.tolist(), times_s.tolist(), strict=True)):
            seen = []
            for number, pose in flight.pads.poses(time_s):
                pad = flight.scenario.pads[number]
                corners = pose.position + pad.print_scale * corners_of(pad.markers) @ pose.rotation[:, :2].T
                rays = (corners - cameras.position[row]) @ cameras.rotation[row]
                points = rays[..., :2] / np.maximum(rays[..., 2:], 1e-3)
                sides_px = focal_px * np.linalg.norm(points - np.roll(points, 1, axis=1), axis=-1).min(1)
                is_seen = (np.abs(points) < half_view).all((1, 2)) & (rays[..., 2] > 0).all(1)
                for index in np.flatnonzero(is_seen & (sides_px > _SMALLEST_PX))[:_MOST_SEEN]:
                    marker, noise = pad.markers[index], random.normal(0, _NOISE_PX / focal_px, (4, 2))
                    seen.append(MarkerCorners(indices[marker.dictionary, marker.id], points[index] + noise, slopes))
            if seen:
                yield MarkerView(stamp, flight.calibration.cameras[0].imu_from_camera, tuple(seen))
