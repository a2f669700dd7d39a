"""An aircraft that is waved about in a rendered room."""

from dataclasses import replace

import numpy as np

from companion.geometry.poses import Poses
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from companion.sim.sensors.autopilot import Period
from companion.sim.sensors.camera import Cameras
from drivers.samples import Frame
from tests.vision.world import START_NS, Motion


class Waving(Motion):
    def position(self, t):
        return self.sway * 0.15 * np.sin(np.asarray(t)[..., None] * [1.9, 2.3, 1.1]) - [0, 0, 1]

    def attitude(self, t):
        return super().attitude(2 * np.asarray(t))


def waved(seconds, time_offset_s=0.0, stereo=False, sway=1.0):
    """The true calibration, and the samples."""
    motion, camera = Waving(sway=sway), {"width": 256, "height": 160, "stereo": stereo}
    flight = Flight(Scenario.model_validate({"camera": camera, "scene": {"kind": "room"}}), 1)
    cameras = tuple(replace(each, time_offset_s=time_offset_s) for each in flight.true_cameras)
    film = Cameras(
        flight.scene, cameras, lambda t: Poses(motion.attitude(t).as_matrix(), motion.position(t)), flight.scenario, 1
    )
    samples = [*motion.imu(seconds, seed=1), *film.frames(Period(START_NS, START_NS + seconds * 10**9), lambda _: True)]
    return replace(flight.calibration, cameras=cameras), sorted(
        samples, key=lambda each: (each.time_ns, isinstance(each, Frame))
    )
