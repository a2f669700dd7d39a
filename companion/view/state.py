"""The daemon's health and its path so far, as plain data for the page."""

import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from companion.causes import CAUSES
from companion.service.health import headline, map_in_words
from companion.service.local_sockets import read_keyframes, read_status, why_unreachable

_STUCK_AFTER_S = 2.0
_SAME_START_S = 1.0  # no daemon restarts faster
_LONGEST_STEP_S = 2.0  # over a longer gap, it is not known where the aircraft went
_LEAST_STEP_M = 0.02
_MOST_POINTS = 1000
_TITLES: dict[str, str] = {code: cause.title for code, cause in CAUSES.items()}


class FlownPath:
    """Stretches of positions. When they grow too long, they are thinned, and later points are kept further apart."""

    def __init__(self) -> None:
        self.stretches: list[list[list[float]]] = []
        self._added_s, self._least_step_m = -math.inf, _LEAST_STEP_M

    def add(self, time_s: float, position_m: list[float]) -> None:
        """An empty position says that no poses are sent."""
        if position_m:
            if time_s - self._added_s > _LONGEST_STEP_S:
                self.stretches.append([])
            if not (stretch := self.stretches[-1]) or math.dist(stretch[-1], position_m) >= self._least_step_m:
                stretch.append([round(each, 2) for each in position_m])
        self._added_s = time_s if position_m else -math.inf
        if sum(map(len, self.stretches)) > _MOST_POINTS:
            self.stretches = [each[:-1:2] + each[-1:] for each in self.stretches[-_MOST_POINTS // 4 :]]
            self._least_step_m *= 2


class State:
    """The path comes from the health record too, since a reader of every pose would cost the flight loop time."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._path, self._started_s = directory, FlownPath(), -math.inf
        self._was_localised = False

    def read(self) -> dict[str, Any]:
        try:
            health = read_status(self._directory)
        except OSError as error:
            return self._without_health(why_unreachable(self._directory, error))
        if health is None:
            return self._without_health(why_unreachable(self._directory))
        if health["age_s"] > _STUCK_AFTER_S:  # its last record says nothing of the present
            return self._without_health(f"The flight loop has been stuck for {health['age_s']:.0f} s")
        # Each daemon has an origin of its own, so one path cannot hold the poses of two.
        started_s = time.monotonic() - health["age_s"] - health["uptime_s"]
        # Nor can it hold those from before and after they took a map's frame.
        is_localised = health.get("map", {}).get("is_localised", False)
        if abs(started_s - self._started_s) > _SAME_START_S or is_localised != self._was_localised:
            self._path, self._started_s, self._was_localised = FlownPath(), started_s, is_localised
        self._path.add(health["uptime_s"], health["output"]["position_m"])
        findings = [{"title": _TITLES.get(code, code), **each} for code, each in health.get("findings", {}).items()]
        state = {"headline": headline(health), "health": health | {"findings": findings}, "path": self._path.stretches}
        return state | {"map": self._map(health)}

    def _map(self, health: dict[str, Any]) -> dict[str, Any] | None:
        with suppress(OSError):
            if health.get("map", {}).get("is_enabled") and (keyframes := read_keyframes(self._directory)):
                return keyframes | {"words": map_in_words(health["map"])}
        return None

    def _without_health(self, why: str) -> dict[str, Any]:
        return {"headline": why, "health": None, "path": self._path.stretches}
