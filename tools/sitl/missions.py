"""Three flights round a square: with no GPS, with one that is lost, and with a camera that goes dark."""

import math
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.samples import Array
from tools.sitl.pilot import MissionError, Steps
from tools.sitl.px4 import Fusion
from tools.sitl.rig import Hardware, Rig

_ON_VISION = {"EKF2_EV_CTRL": 3, "EKF2_GPS_CTRL": 0, "EKF2_HGT_REF": 3}
PARAMETERS = {
    "square": _ON_VISION,
    "gps-loss": {"EKF2_EV_CTRL": 3, "EKF2_GPS_CTRL": 7, "EKF2_HGT_REF": 3},
    "blackout": _ON_VISION,
}
HOLD_TARGET_M, LANDING_TARGET_M, FUSING_TARGET = 0.3, 0.2, 0.9
_HEIGHT_M, _SIDE_M, _SPEED_M_S, _LAST_HEIGHT_M = 2.5, 4.0, 1.8, 0.8
_CORNERS = [(1, 0), (1, 1), (0, 1), (0, 0)]
_HOLD_S, _DARK_S = 10.0, 2.0


@dataclass(slots=True)
class Outcome:
    """All distances are true ones."""

    hold_m: float = 0.0  # the farthest from the point that it was to hold
    landing_m: float = math.nan  # from the pad's centre
    drift_m: float = 0.0  # the most that PX4's error of position has changed since it armed
    step_m: float = 0.0  # the most that this error changed from one report to the next
    late_s: float = 0.0
    fusion: Fusion | None = None


def world(width: int, rate_hz: float, seed: int) -> Flight:
    camera = {"facing": "down", "width": width, "height": width * 5 // 8, "rate_hz": rate_hz}
    scenario = {"heading_deg": (40 + 100 * seed) % 360, "camera": camera, "scene": {"boxes": False}, "pads": [{}]}
    return Flight(Scenario.model_validate(scenario), seed)


def fly(name: str, autopilot: Path | Hardware, flight: Flight, out: Path) -> Outcome:
    out.mkdir(parents=True)
    with closing(Rig(autopilot, flight, out.resolve(), PARAMETERS[name])) as rig:
        mission = _Mission(name, rig)
        rig.run(mission.watched())
    mission.outcome.late_s = rig.late_s
    mission.outcome.fusion = rig.px4.fusion(*mission.flown_us) if rig.px4 else None
    return mission.outcome


class _Mission:
    def __init__(self, name: str, rig: Rig) -> None:
        self.outcome = Outcome()
        self.flown_us = [0, 0]
        self._name, self._rig, self._pilot = name, rig, rig.pilot
        self._home: Array | None = None  # in PX4's frame
        self._dark_from_s = math.inf

    def watched(self) -> Steps:
        rig, pilot, outcome = self._rig, self._pilot, self.outcome
        reported, error = None, np.zeros(3)
        for _ in self._steps():
            rig.is_dark = 0 <= pilot.time_s - self._dark_from_s < _DARK_S
            if self._home is not None and pilot.position is not None and pilot.position is not reported:
                reported, before, error = pilot.position, error, pilot.position - self._home - rig.quadrotor.position
                outcome.drift_m = max(outcome.drift_m, math.hypot(*error))
                outcome.step_m = max(outcome.step_m, math.dist(error, before))
            if rig.companion and rig.companion.poll() is not None:
                raise MissionError(f"The daemon has stopped:\n{rig.said()}")
            yield

    def _steps(self) -> Steps:
        rig, pilot = self._rig, self._pilot
        rig.has_gps = self._name == "gps-loss"
        rig.start_companion(["run"], only_source=not rig.has_gps)
        yield from pilot.until("vision", lambda: "Vision tracking started" in rig.said(), 90)
        yield from pilot.wait(12 if rig.has_gps else 4)  # for PX4's checks of each source
        yield from pilot.arm()
        self._home = home = pilot.goal
        self.flown_us[0], up = rig.time_us, np.array([0, 0, -_HEIGHT_M])
        yield from pilot.wait(1.5)
        yield from pilot.fly_to(home + up, 1.0)
        yield from pilot.wait(3)
        for _ in pilot.wait(_HOLD_S):
            self.outcome.hold_m = max(self.outcome.hold_m, math.dist(rig.quadrotor.position, up))
            yield
        for number, corner in enumerate(_CORNERS):
            if number == 1:
                rig.has_gps, self._dark_from_s = False, pilot.time_s + 1 if self._name == "blackout" else math.inf
            yield from pilot.fly_to(home + up + _SIDE_M * np.array([*corner, 0]), _SPEED_M_S, math.pi / 2)
            yield from pilot.wait(1)
            if not pilot.is_in_offboard:
                raise MissionError(f"PX4 has left Offboard mode. See {rig.out}.")
        yield from self._land_on_the_pad(home)

    def _land_on_the_pad(self, home: Array) -> Steps:
        rig, pilot = self._rig, self._pilot
        for height_m in 1.5, _LAST_HEIGHT_M, _LAST_HEIGHT_M:
            pad = home if pilot.pad is None else pilot.pad
            yield from pilot.fly_to(np.array([pad[0], pad[1], home[2] - height_m]), 0.7)
            yield from pilot.wait(1)
        yield from pilot.land()
        self.flown_us[1], self.outcome.landing_m = rig.time_us, math.hypot(*rig.quadrotor.position[:2])
        yield from pilot.wait(2)  # for PX4 to close its log
