"""A seeded flight: its truth, its autopilot's samples and its frames."""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, quaternion_from_matrix
from companion.sim.motion.aircraft import Aircraft
from companion.sim.motion.fixed_wing import FixedWing
from companion.sim.motion.multirotor import Multirotor
from companion.sim.scenario import Revisit, Scenario, load_scenario
from companion.sim.scene.pads import Pads
from companion.sim.scene.platforms import platform_faces
from companion.sim.scene.rooms import Scene, build_scene
from companion.sim.scene.terrain import Terrain
from companion.sim.sensors.autopilot import Injector, Period, Sensors
from companion.sim.sensors.camera import Cameras, nominal_cameras, true_cameras
from companion.sim.sensors.odometry import external_poses, imu_from_sensor
from companion.sim.sensors.rangefinder import range_samples
from drivers.errors import InputError
from drivers.samples import NS_PER_S, Array, AutopilotSample, Calibration, ExternalPose, Frame, ImuNoise, Trajectory

_BOOT_NS = 5 * NS_PER_S


class BaseFlight(ABC):
    """Each call of a method that streams starts again from the beginning, and gives the same samples."""

    def __init__(self, scenario: Scenario, seed: int, calibration: Calibration, period: Period) -> None:
        self.scenario, self.seed, self.calibration = scenario, seed, calibration
        self.true_cameras = true_cameras(calibration.cameras, scenario.rig_errors)
        self.start_ns, self.end_ns = period.start_ns, period.end_ns
        self.imu_from_sensor = imu_from_sensor(scenario.odometry)
        self._period = period

    @abstractmethod
    def poses(self, times_s: Array) -> Poses:
        """The IMU's true poses, at seconds from the start."""

    @cached_property
    def scene(self) -> Scene | Terrain:
        return self._build_scene()

    def autopilot_samples(self) -> Iterator[AutopilotSample]:
        streams: list[Iterator[AutopilotSample]] = [
            Injector(self.scenario.faults, self._period, self.seed).inject(self._fault_free_samples()),
            (pose for pose, _ in self.external_odometry()),
        ]
        if self.scenario.range.rate_hz:
            streams.append(range_samples(self.poses, self.scene, self.scenario, self._period, self.seed))
        return heapq.merge(*streams, key=lambda sample: sample.time_ns)

    def external_odometry(self) -> Iterator[tuple[ExternalPose, Array]]:
        """Each pose with the true metres per unit on its axes."""
        return external_poses(self.poses, self.scenario, self._period, self.seed)

    def frames(self) -> Iterator[Frame]:
        """A bad photograph or lens raises here, and not when the first frame is drawn."""
        cameras = Cameras(self.scene, self.true_cameras, self.poses, self.scenario, self.seed)
        return cameras.frames(self._period, self._is_known)

    def truth_blocks(self) -> Iterator[Trajectory]:
        for stamps, times_s in self._period.ticks(self.scenario.imu.rate_hz):
            known = np.array([self._is_known(time_s) for time_s in times_s.tolist()])
            poses = self.poses(times_s)[known]
            yield Trajectory(stamps[known], poses.position, quaternion_from_matrix(poses.rotation))

    def truth(self) -> Trajectory:
        blocks = [(block.times_ns, block.positions, block.quaternions) for block in self.truth_blocks()]
        return Trajectory(*map(np.concatenate, zip(*blocks, strict=True)))

    @abstractmethod
    def _fault_free_samples(self) -> Iterator[AutopilotSample]: ...

    @abstractmethod
    def _build_scene(self) -> Scene | Terrain: ...

    def _is_known(self, time_s: float) -> bool:
        return True


class Flight(BaseFlight):
    def __init__(
        self, scenario: Scenario, seed: int, calibration: Calibration | None = None, earlier: "Flight | None" = None
    ) -> None:
        """The cameras of a `calibration` replace the scenario's. `earlier` replaces the flight that it revisits."""
        scenario = Scenario.model_validate(scenario)
        revisit = scenario.revisit
        self._earlier = earlier = earlier or (_revisited(revisit) if revisit else None)
        if earlier:
            world = {name: getattr(earlier.scenario, name) for name in ("scene", "pads", "origin")}
            scenario = scenario.model_copy(update={**world, "revisit": None})
        cameras = calibration.cameras if calibration else nominal_cameras(scenario.camera)
        # No estimator takes a noise of zero, so a perfect sensor is described as a usual one.
        noise = ImuNoise(**{name: getattr(scenario.imu, name) or usual for name, usual in asdict(ImuNoise()).items()})
        period = Period(_BOOT_NS, _BOOT_NS + 1000 * round(scenario.duration_s * 1e6))
        super().__init__(scenario, seed, Calibration(cameras, noise), period)
        ground = earlier._ground_at(*((revisit.forward_m, revisit.right_m) if revisit else (0, 0))) if earlier else None
        self.aircraft: Aircraft = (
            FixedWing(scenario.wing, scenario, seed) if scenario.wing else Multirotor(scenario, seed, ground)
        )
        self.pads: Pads = earlier.pads if earlier else Pads(scenario, self.aircraft.ground_down_m)
        self.origin = (scenario.origin.latitude_deg, scenario.origin.longitude_deg, scenario.origin.altitude_m)

    def poses(self, times_s: Array) -> Poses:
        return self.aircraft.poses(times_s)

    def _fault_free_samples(self) -> Iterator[AutopilotSample]:
        return Sensors(self.aircraft, self.scenario, self._period, self.seed).samples()

    def _build_scene(self) -> Scene | Terrain:
        """The scene is built around the whole route, so that a shortened flight sees the same world."""
        if self._earlier:
            return self._earlier.scene
        if self.scenario.scene.kind == "terrain":
            return Terrain(self.scenario, self.aircraft.ground_down_m, self.seed)
        scene = build_scene(self.scenario.scene, self.aircraft.whole_path(), self.aircraft.ground_down_m, self.seed)
        platforms = platform_faces(self.scenario, self.aircraft.ground_down_m, self.seed)
        return replace(scene, faces=scene.faces + platforms, loose_faces=self.pads.faces)

    def _ground_at(self, forward_m: float, right_m: float) -> Array:
        place = about_z(math.radians(self.scenario.heading_deg)) @ [forward_m, right_m, self.aircraft.ground_down_m]
        if self.scenario.scene.kind == "terrain" and isinstance(self.scene, Terrain):
            place[2] = self.scene.down_m(place[None, :2])[0]
        return place


def _revisited(revisit: Revisit) -> Flight:
    scenario = load_scenario(revisit.scenario)
    if scenario.revisit:
        raise InputError(f"{revisit.scenario}: it is a revisit itself. Name the flight that the world was built for.")
    return Flight(scenario, revisit.seed)
