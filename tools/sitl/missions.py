"""Flights round a square: with no GPS, with one that is lost, with a camera that goes dark, and on the map."""

import math
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from companion.geometry.rotations import about_z
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.samples import Array
from tools.sitl import ardupilot
from tools.sitl.autopilot import Airframe, Fusion
from tools.sitl.map_log import MapOutcome, map_outcome, read_logs
from tools.sitl.pilot import MissionError, Steps
from tools.sitl.rig import Hardware, Rig
from tools.sitl.sensors import HOME

MAP_MISSIONS = "loop", "restart"
MISSIONS = "square", "gps-loss", "blackout", *MAP_MISSIONS
HOLD_TARGET_M, LANDING_TARGET_M, STEP_TARGET_M, FUSING_TARGET = 0.3, 0.2, 0.5, 0.9
MAP_ERROR_TARGET_M, FOUND_TARGET_S = 0.15, 5.0
_HEIGHT_M, _SIDE_M, _SPEED_M_S = 2.5, 4.0, 1.8
_CORNERS = [(1, 0), (1, 1), (0, 1), (0, 0)]
# A pad in view would do the map's work, so this square lies a side away. Its first side is flown twice.
_MAP_CORNERS = [(1, 0), (2, 0), (2, 1), (1, 1), (1, 0), (2, 0)]
_HOLD_S, _DARK_S, _LOST_S, _SEARCH_S = 10.0, 2.0, 4.0, 8.0
_BOOT_S, _GPS_CHECKS_S = 8.0, 30.0


@dataclass(slots=True)
class Outcome:
    """All distances are true ones."""

    hold_m: float = 0.0  # the farthest from the point that it was to hold
    landing_m: float = math.nan  # from the pad's centre
    drift_m: float = 0.0  # the most that the autopilot's error of position has changed since it armed
    step_m: float = 0.0  # the most that this error changed from one report to the next
    late_s: float = 0.0
    fusion: Fusion | None = None
    fusing_share: float = math.nan  # of the time without GPS, in which it held a position from our poses
    warnings: tuple[str, ...] = ()  # of the daemon, as the ground station got them in flight
    poses_on_radio: int = 0
    map: MapOutcome | None = None


def world(width: int, rate_hz: float, seed: int) -> Flight:
    camera = {"facing": "down", "width": width, "height": width * 5 // 8, "rate_hz": rate_hz}
    scenario = {"heading_deg": (40 + 100 * seed) % 360, "camera": camera, "scene": {"boxes": False}, "pads": [{}]}
    return Flight(Scenario.model_validate(scenario), seed)


def fly(
    name: str,
    autopilot: Path | Hardware,
    flight: Flight,
    out: Path,
    filters_hz: tuple[float, float] | None = None,
    has_compass: bool = True,
) -> Outcome:
    """A SITL autopilot is first set up by `companion check --apply` and rebooted, as its owner would do."""
    out.mkdir(parents=True)
    airframe = Airframe(name == "gps-loss", has_compass, filters_hz)
    settings = _settings(airframe, isinstance(autopilot, Path) and ardupilot.is_build(autopilot))
    if isinstance(autopilot, Path):
        with closing(Rig(autopilot, airframe, flight, out.resolve())) as rig:
            rig.run(_set_up(rig, settings))
    with closing(Rig(autopilot, airframe, flight, out.resolve())) as rig:
        mission = _Mission(name, rig, settings)
        rig.run(mission.watched())
    outcome = mission.outcome
    outcome.late_s, outcome.fusion = rig.late_s, rig.autopilot.fusion(*mission.flown_us)
    if without_gps := rig.autopilot.fusion(mission.without_gps_us or mission.flown_us[0], mission.flown_us[1]):
        outcome.fusing_share = without_gps.flag_share
    if station := rig.ground_station:
        outcome.warnings = tuple(text for time_us, text in station.warnings if time_us > mission.flown_us[0])
        outcome.poses_on_radio = station.poses
    if name in MAP_MISSIONS:
        outcome.map = map_outcome(read_logs(sorted(out.glob("*.mcap"))), np.array(mission.truth), mission.outage_s)
    return outcome


def _settings(airframe: Airframe, is_ardupilot: bool) -> dict[str, Any]:
    output = {"only_source": not airframe.has_gps, "switch_sources": airframe.has_gps and is_ardupilot}
    settings: dict[str, Any] = {"output": output, "compass": {"fuse": airframe.has_compass}}
    origin = {"latitude_deg": HOME.latitude_deg, "longitude_deg": HOME.longitude_deg, "altitude_m": HOME.altitude_m}
    return settings if airframe.has_gps else settings | {"origin": origin}


def _set_up(rig: Rig, settings: dict[str, Any]) -> Steps:
    yield from rig.pilot.wait(_BOOT_S)
    rig.start_companion(["check", "--apply", "--seconds", "1"], settings)
    yield from rig.pilot.until(
        "`companion check`", lambda: bool(rig.companion and rig.companion.poll() is not None), 90
    )
    if "parameters" not in rig.said():
        raise MissionError(f"`companion check` did not get to the parameters:\n{rig.said()}")
    yield from rig.pilot.wait(1)  # for the autopilot to save them


class _Mission:
    def __init__(self, name: str, rig: Rig, settings: dict[str, Any]) -> None:
        self.outcome = Outcome()
        self.flown_us, self.without_gps_us = [0, 0], 0
        self._name, self._rig, self._pilot, self._settings = name, rig, rig.pilot, settings
        self._home: Array | None = None  # in the autopilot's frame
        self._own_from_true: Array = np.eye(3)  # with no compass, its north is where it first pointed
        self.outage_s = math.inf, math.inf  # of the camera, or of the daemon
        self.truth: list[list[float]] = []  # seconds, and the position

    def watched(self) -> Steps:
        rig, pilot, outcome = self._rig, self._pilot, self.outcome
        reported, error = None, np.zeros(3)
        for _ in self._steps():
            rig.is_dark = self.outage_s[0] <= pilot.time_s < self.outage_s[1]
            self.truth.append([rig.time_us / 1e6, *rig.quadrotor.position.tolist()])
            if self._home is not None and pilot.position is not None and pilot.position is not reported:
                true = self._own_from_true @ rig.quadrotor.position
                reported, before, error = pilot.position, error, pilot.position - self._home - true
                outcome.drift_m = max(outcome.drift_m, math.hypot(*error))
                outcome.step_m = max(outcome.step_m, math.dist(error, before))
            if rig.companion and rig.companion.poll() is not None:
                raise MissionError(f"The daemon has stopped:\n{rig.said()}")
            yield

    def _steps(self) -> Steps:
        rig, pilot = self._rig, self._pilot
        yield from pilot.wait(_GPS_CHECKS_S if rig.has_gps else _BOOT_S)
        rig.start_companion(["run"], self._settings)
        yield from pilot.until("vision", lambda: "Vision tracking started" in rig.said(), 90)
        yield from pilot.wait(4)  # for the autopilot's checks of the poses
        yield from pilot.arm()
        self._home = home = pilot.goal
        if not self._settings["compass"]["fuse"]:
            self._own_from_true = about_z(pilot.yaw) @ rig.quadrotor.attitude.T
        self.flown_us[0], up = rig.time_us, np.array([0, 0, -_HEIGHT_M])
        yield from pilot.take_off(_HEIGHT_M)
        yield from pilot.wait(3)
        for _ in pilot.wait(_HOLD_S):
            self.outcome.hold_m = max(self.outcome.hold_m, math.dist(rig.quadrotor.position, up))
            yield
        yield from self._over_the_map() if self._name in MAP_MISSIONS else self._round_the_square()
        yield from pilot.land_on_the_pad(home)
        self.flown_us[1], self.outcome.landing_m = rig.time_us, math.hypot(*rig.quadrotor.position[:2])
        yield from pilot.wait(2)  # for the autopilot to close its log

    def _round_the_square(self) -> Steps:
        rig, pilot = self._rig, self._pilot
        for number, corner in enumerate(_CORNERS):
            if number == 1:
                self.without_gps_us, rig.has_gps = rig.time_us * rig.has_gps, False
                if self._name == "blackout":
                    self.outage_s = pilot.time_s + 1, pilot.time_s + 1 + _DARK_S
            yield from self._fly_to(corner)

    def _over_the_map(self) -> Steps:
        rig, pilot = self._rig, self._pilot
        for corner in _MAP_CORNERS:
            yield from self._fly_to(corner)
        if self._name == "restart":
            self.outage_s = pilot.time_s, pilot.time_s
            rig.kill_companion()
            rig.start_companion(["run"], self._settings)
        else:
            self.outage_s = pilot.time_s, pilot.time_s + _LOST_S
            yield from self._fly_to((2, 1))
        yield from pilot.wait(_SEARCH_S)
        for corner in (1, 0), (0, 0):
            yield from self._fly_to(corner)

    def _fly_to(self, corner: tuple[int, int]) -> Steps:
        assert self._home is not None
        place = self._home + np.array([_SIDE_M * corner[0], _SIDE_M * corner[1], -_HEIGHT_M])
        yield from self._pilot.fly_to(place, _SPEED_M_S, math.pi / 2)
        yield from self._pilot.wait(1)
        if not self._pilot.is_steered:
            raise MissionError(f"The autopilot has left the mode that it was steered in. See {self._rig.out}.")
