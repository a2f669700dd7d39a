"""A rangefinder that points along the IMU's z axis."""

from collections.abc import Callable, Iterator

import numpy as np

from companion.geometry.poses import Poses
from companion.sim.faults import RangeBlocked, active
from companion.sim.randomness import stream
from companion.sim.scenario import Scenario
from companion.sim.scene.rooms import Scene
from companion.sim.scene.terrain import Terrain
from companion.sim.sensors.autopilot import Period
from drivers.samples import Array, RangeSample

# Water mirrors most of the beam away. What does come back is from somewhere below its surface.
_WATER_RETURN_SHARE, _WATER_DEPTH_M = 0.5, 2.0


def range_samples(
    poses: Callable[[Array], Poses], scene: Scene | Terrain, scenario: Scenario, period: Period, seed: int
) -> Iterator[RangeSample]:
    settings, random = scenario.range, stream(seed, "range")
    mount = Poses(np.eye(3), np.array(settings.position_m))
    imu_from_sensor = mount.matrix() if mount.position.any() else None
    for stamps, times_s in period.ticks(settings.rate_hz):
        sensors = poses(np.maximum(times_s - settings.latency_s, 0)) @ mount
        rays = sensors.rotation[:, :, 2]
        distances = scene.depths(sensors.position, rays)
        noise = random.standard_normal(len(stamps)) * np.hypot(settings.noise_m, settings.noise_share * distances)
        if isinstance(scene, Terrain):
            is_wet = scene.dryness(sensors.position[:, :2] + distances[:, None] * rays[:, :2]) < 1
            returns, depths = random.random((len(stamps), 2)).T
            distances += is_wet * _WATER_DEPTH_M * depths
            distances[is_wet & (returns > _WATER_RETURN_SHARE)] = np.nan
        for stamp, time_s, distance, error in zip(stamps.tolist(), times_s, distances, noise, strict=True):
            blocked = [each.distance_m for each in active(scenario.faults, RangeBlocked, time_s)]
            read = min(blocked, default=distance) + error
            is_in_range = settings.nearest_m < read < settings.farthest_m
            yield RangeSample(stamp, float(read) if is_in_range else np.nan, imu_from_sensor)
