"""Pads as a camera that looks down sees them."""

from functools import cache

import numpy as np

from companion.calibration.lens import Lens
from companion.geometry.poses import Poses
from companion.geometry.rotations import matrix_from_euler
from companion.markers.pads import corners_of
from companion.sim.flight import Flight
from companion.sim.scenario import CameraSettings, PadSettings, Scenario, Scenery
from companion.sim.sensors.autopilot import Period
from companion.sim.sensors.camera import Cameras

LENSES = {
    "usual": {},
    "barrel": {"distortion": (-0.28, 0.07, 0.0002, 0.0)},
    "fisheye": {"distortion_model": "equidistant", "focal_px": 240, "distortion": (0.0, 0.01, 0.0, 0.0)},
}


class Studio:
    def __init__(self, lens, pads):
        camera = CameraSettings(facing="down", stereo=False, **LENSES[lens])
        scenario = Scenario(camera=camera, pads=pads, scene=Scenery(boxes=False))
        flight = Flight(scenario, 1)
        self.camera, self.markers = flight.true_cameras[0], pads[0].markers
        self.lens, self.pad = Lens(self.camera), next(flight.pads.poses(0))[1]
        self._mount = Poses.from_matrices(self.camera.imu_from_camera)
        self._cameras = Cameras(flight.scene, [self.camera], lambda _: self._imu[None][[0, 0, 0]], scenario, 1)

    def take(self, place, angles=(0.05, -0.08, 0.7)):
        """From this place, counted from the pad. Returns the image and the camera's pose."""
        attitude = matrix_from_euler(*angles)
        self._imu = Poses(attitude, self.pad.position + place - attitude @ self._mount.position)
        return next(self._cameras.frames(Period(0, 10**9), lambda _: True)).images[0], self._imu @ self._mount

    def error_px(self, camera, index, points):
        corners = self.pad.position + corners_of(self.markers)[index] @ self.pad.rotation[:, :2].T
        rays = (corners - camera.position) @ camera.rotation
        return np.abs(self.lens.to_pixels(points) - self.lens.to_pixels(rays[:, :2] / rays[:, 2:])).max()


@cache
def studio(lens="usual", pads=None):
    return Studio(lens, pads or (PadSettings(),))
