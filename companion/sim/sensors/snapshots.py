"""Rendered snapshots with a simulated odometry, which drive the map tier at a twentieth of a whole flight's cost."""

import math
from collections.abc import Iterator

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z
from companion.sim.flight import Flight
from companion.sim.randomness import stream
from companion.sim.sensors.camera import Cameras
from companion.vision.snapshots import shrunk
from drivers.map_records import Placement, Snapshot
from drivers.samples import NS_PER_S, Array

_INTERVAL_S = 0.5
_DRIFT = np.array([5e-4, 0.01])  # of yaw and position, for each root metre
_SCALE_DEVIATION = 0.01


def simulated_snapshots(flight: Flight, start: Poses | None = None) -> Iterator[tuple[Snapshot, Placement]]:
    """The odometry's frame is the truth's, moved by `start`, and then drifts."""
    cameras = Cameras(flight.scene, flight.true_cameras, flight.poses, flight.scenario, flight.seed)
    mount, random = Poses.from_matrices(flight.true_cameras[0].imu_from_camera), stream(flight.seed, "snapshots")
    track_from_world, last, flown_m = start or Poses(np.eye(3), np.zeros(3)), None, 0.0
    for time_s in np.arange(0, flight.scenario.duration_s, _INTERVAL_S).tolist():
        camera = flight.poses(np.array([time_s]))[0] @ mount
        moved_m, last = 0.0 if last is None else math.dist(camera.position, last.position), camera
        yaw, *shift = random.standard_normal(4) * np.repeat(_DRIFT, [1, 3]) * math.sqrt(moved_m)
        drift = Poses(about_z(yaw), camera.position - about_z(yaw) @ camera.position + shift)
        track_from_world, flown_m = track_from_world @ drift, flown_m + moved_m
        pose, time_ns = (track_from_world @ camera).matrix(), flight.start_ns + round(time_s * NS_PER_S)
        depth_m = float(flight.scene.depths(camera.position, camera.rotation[:, 2][None])[0])
        snapshot = Snapshot(time_ns, 0, *shrunk(cameras.capture(time_s, random), flight.true_cameras), pose, depth_m)
        yield snapshot, unaided_placement(pose, flown_m * _DRIFT**2)


def unaided_placement(pose: Array, variances: Array) -> Placement:
    """Of a filter that has nothing but a metric odometry."""
    return Placement(1, 1.0, _SCALE_DEVIATION, pose, variances, False, pose, variances, False, None)
