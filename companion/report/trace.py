"""What a report knows of a flight besides its poses. Times are seconds from its start."""

from array import array
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from companion.refinement import Refinement
from drivers.map_records import MapState
from drivers.samples import NS_PER_S, Array, CameraCalibration, Event, Trajectory

FUSING, SENDING, SILENT = "fusing", "given", "none"
POSES, ODOMETRY, GPS, BARO, MAP = "Poses", "Odometry", "GPS", "Baro", "Map"  # lanes


@dataclass(slots=True)
class Stretch:
    from_s: float
    to_s: float
    state: str
    reason: str = ""

    @property
    def duration_s(self) -> float:
        return self.to_s - self.from_s


@dataclass(frozen=True, slots=True)
class Picture:
    time_s: float
    jpeg: bytes
    caption: str
    is_fault: bool


@dataclass(eq=False)
class Trace:
    start_ns: int
    end_ns: int
    events: list[Event] = field(default_factory=list)
    lanes: dict[str, list[Stretch]] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    resets_s: list[float] = field(default_factory=list)
    autopilot: Trajectory | None = None  # its own estimate
    has_stereo_scale: bool = False  # whether the last scale is that of a stereo baseline
    stated: tuple[CameraCalibration, ...] = ()
    refinement: Refinement | None = None
    map: MapState = field(default_factory=MapState)  # at the end
    matches_s: list[float] = field(default_factory=list)  # when a place was recognised
    in_map_ns: int | None = None  # the time of the first pose in a given map's frame
    _series: dict[tuple[str, str], "array[float]"] = field(default_factory=lambda: defaultdict(lambda: array("d")))

    def seconds(self, time_ns: int) -> float:
        return (time_ns - self.start_ns) / NS_PER_S

    def add(self, group: str, name: str, time_s: float, value: float) -> None:
        self._series[group, name].extend((time_s, value))

    def names(self, group: str) -> list[str]:
        return [name for each, name in self._series if each == group]

    def series(self, group: str, name: str) -> tuple[Array, Array]:
        """Times and values, which are empty if there is no such series."""
        table = np.array(self._series.get((group, name), ())).reshape(-1, 2)
        return table[:, 0], table[:, 1]

    def note_state(self, lane: str, time_s: float, state: str, reason: str = "") -> None:
        stretches = self.lanes.setdefault(lane, [])
        if stretches:
            stretches[-1].to_s = time_s
        if not stretches or (stretches[-1].state, stretches[-1].reason) != (state, reason):
            stretches.append(Stretch(time_s, time_s, state, reason))
