"""An aircraft that is carried round a fixed calibration board in a room, as `calibrate --board` asks."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from companion.calibration.boards.board import Board, CodedBoard, SpecError, parse_board
from companion.calibration.placing import Cameras, centre_of
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z
from companion.markers.design import Artwork
from companion.sim.flight import Flight
from companion.sim.motion.aircraft import Aircraft
from companion.sim.randomness import stream
from companion.sim.scenario import Route, Scenario
from companion.sim.scene.pads import printed_texture
from companion.sim.scene.rooms import Face, Scene, build_scene
from drivers.errors import InputError
from drivers.samples import Array, AutopilotSample, Frame, LandedState

_DURATION_S = 600.0  # longer than a live calibration waits
_HEIGHT_M, _STEP_S = 1.2, 1e-3
_SHARE_OF_IMAGE, _CELL_PX = 0.5, 3.0  # the board's size in the image, and the least for a marker's cell
# Two turns about the board, two of the aim, the roll and the range. The rates share no period, so no view repeats.
_RATES = np.array([0.43, 0.59, 0.97, 0.71, 0.83, 0.31])
_ORBIT_RAD, _ROLL_RAD, _RANGE_SHARE = np.radians([32.0, 26.0]), math.radians(17), 0.15
# A quicker rocking on top of the aim and the roll, which shows the time offset.
_ROCKING_RATES, _ROCKING_RAD = np.array([4.3, 5.1, 5.9]), np.radians([2.5, 2.5, 5.0])


def carried_round_board(spec: str, scenario: Scenario, seed: int = 0) -> Iterator[AutopilotSample | Frame]:
    """Ten minutes of samples and frames in time order, each made when it is asked for."""
    flight = BoardFlight(spec, scenario, seed)
    return heapq.merge(flight.autopilot_samples(), flight.frames(), key=lambda sample: sample.time_ns)


class BoardFlight(Flight):
    """It takes the scenario's camera, sensors and rig errors. Its route, faults and GPS are left out."""

    def __init__(self, spec: str, scenario: Scenario, seed: int = 0) -> None:
        try:
            self.board = parse_board(spec)
        except SpecError as error:
            raise InputError(f"--board {spec}: {error}") from None
        indoors = {
            "duration_s": _DURATION_S,
            "scene": {"kind": "room", "texture": scenario.scene.texture},
            "gps": {"rate_hz": 0},
            "route": Route(),
        }
        kept = {name: getattr(scenario, name) for name in ("camera", "imu", "baro", "attitude", "rig_errors", "origin")}
        super().__init__(Scenario.model_validate(kept | indoors), seed)
        self._carried = _Carried(self.board, self.true_cameras, math.radians(scenario.heading_deg), seed)
        self.aircraft = self._carried

    def _build_scene(self) -> Scene:
        room = build_scene(self.scenario.scene, self.aircraft.whole_path(), self.aircraft.ground_down_m, self.seed)
        size, black = self.board.sheet()
        texture = printed_texture(Artwork(size, size / 2, black))
        axes = self._carried.world_from_board.T * np.array([[1], [1], [-1]])
        return replace(room, faces=(*room.faces, Face(np.zeros(3), axes, size / 2, size / 2, texture=texture)))


class _Carried(Aircraft):
    """The board is at the origin, and square to the cameras when the aircraft is level."""

    ground_down_m, end_s = _HEIGHT_M, _DURATION_S

    def __init__(self, board: Board, cameras: Cameras, heading_rad: float, seed: int) -> None:
        camera, extent_m = cameras[0], np.ptp(board.corners, axis=0) + 2 * board.side_m
        self._camera_from_imu = Poses(camera.imu_from_camera[:3, :3], centre_of(cameras)).inverse()
        self.world_from_board = about_z(heading_rad) @ camera.imu_from_camera[:3, :3]
        focal_px, size_px = camera.intrinsics[0], np.array([camera.width, camera.height])
        self._range_m = focal_px * float((extent_m / size_px).max()) / _SHARE_OF_IMAGE
        reach = 0.8  # a chessboard is found only whole
        if isinstance(board, CodedBoard):
            cell_m = np.ptp(board.markers[0], axis=0)[0] / (board.dictionary.markerSize + 2 * board.border_cells)
            self._range_m, reach = min(self._range_m, focal_px * cell_m / _CELL_PX), 0.45
        half_view = size_px / 2 / focal_px
        half_view = np.minimum(half_view, 1.3) if camera.distortion_model == "equidistant" else np.arctan(half_view)
        self._aim_rad = half_view - reach * np.arctan(extent_m / 2 / self._range_m)
        self._phases = stream(seed, "carrying").uniform(0, math.tau, len(_RATES))
        self.ground_down_m = max(_HEIGHT_M, 1.2 * self._range_m)

    def poses(self, times_s: Array) -> Poses:
        times = np.asarray(times_s, float).reshape(-1, 1)
        waves = np.sin(times * _RATES + self._phases)
        orbit = Rotation.from_euler("YX", waves[:, :2] * _ORBIT_RAD)
        # The aim lingers at the image's edges.
        aim = np.column_stack([self._aim_rad * np.tanh(1.5 * waves[:, 2:4]) / math.tanh(1.5), _ROLL_RAD * waves[:, 4]])
        yaw, pitch, roll = (aim + _ROCKING_RAD * np.sin(times * _ROCKING_RATES)).T
        rotation = (orbit * Rotation.from_euler("ZYX", np.column_stack([roll, yaw, pitch]))).as_matrix()
        place = -self._range_m * (1 + _RANGE_SHARE * waves[:, 5:]) * orbit.as_matrix()[..., 2]
        imu = Poses(self.world_from_board, np.zeros(3)) @ Poses(rotation, place) @ self._camera_from_imu
        return Poses(imu.rotation.reshape(*np.shape(times_s), 3, 3), imu.position.reshape(*np.shape(times_s), 3))

    def position(self, times_s: Array) -> Array:
        return self.poses(times_s).position

    def attitude(self, times_s: Array) -> Array:
        return self.poses(times_s).rotation

    def velocity(self, times_s: Array) -> Array:
        return (self.position(times_s + _STEP_S) - self.position(times_s - _STEP_S)) / (2 * _STEP_S)

    def acceleration(self, times_s: Array) -> Array:
        return (self.velocity(times_s + _STEP_S) - self.velocity(times_s - _STEP_S)) / (2 * _STEP_S)

    def height(self, times_s: Array) -> Array:
        return self.ground_down_m - self.position(times_s)[..., 2]

    def rotor_power(self, times_s: Array) -> Array:
        return np.zeros(np.shape(times_s))

    def landed_state(self, time_s: float) -> LandedState:
        """A disarmed autopilot says so, however it is carried."""
        return LandedState.ON_GROUND

    def whole_path(self) -> Array:
        return np.vstack([np.zeros(3), self.position(np.arange(0, 120, 0.5))])
