"""The real daemon over a pseudo-terminal, at eight start headings with the camera forward or down, in real time.

Poses are compared with the truth as they come: no fit, and the start position as the only origin.
"""

import gc
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from companion.sim.autopilot.pixhawk import Pixhawk, pose_stamp_ns
from companion.sim.autopilot.rig import DaemonRig
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import AttitudeSettings, CameraSettings, GpsSettings, Route, Scenario, Waypoint
from drivers.samples import NS_PER_S
from tools.bench.benchmark import Benchmark, Group, Measure, Values, seeded
from tools.bench.link_client import TappedTerminal

Facing = Literal["forward", "down"]
_HEADINGS_DEG: dict[Facing, range] = {"forward": range(0, 360, 90), "down": range(45, 360, 90)}
_DURATION_S = 10.0
# Forward and sideways with a turn, so that no swap of axes or frames can pass.
_ROUTE = Route(
    rest_s=2.0,
    land=False,
    waypoints=(Waypoint(forward_m=3, up_m=2, yaw_deg=10), Waypoint(forward_m=5, right_m=4, up_m=2.5, yaw_deg=90)),
)


def scenario_for(heading_deg: float, facing: Facing) -> Scenario:
    """The compass is true and there is no GPS: their errors would move the whole track, and no daemon could know."""
    camera, attitude = CameraSettings(facing=facing), AttitudeSettings(compass_error_deg=0)
    gps = GpsSettings(rate_hz=0)
    return Scenario(
        duration_s=_DURATION_S, heading_deg=heading_deg, route=_ROUTE, camera=camera, attitude=attitude, gps=gps
    )


def fly(flight: Flight, directory: Path) -> Values:
    write_flight(flight, directory / "flight")
    pixhawk = Pixhawk(list(flight.autopilot_samples()))
    with closing(TappedTerminal()) as wire, DaemonRig(wire, directory / "flight", directory) as rig:
        gc.disable()  # a pause of ours would count against the daemon
        try:
            rig.fly(pixhawk)
        finally:
            gc.enable()
    if len(wire.poses) < 2:
        raise rig.failure("The client decoded no poses.")
    return _judge(flight, pixhawk, wire)


def _judge(flight: Flight, pixhawk: Pixhawk, wire: TappedTerminal) -> Values:
    poses, truth = [each.message for each in wire.poses], flight.truth()
    # By the true relation of the clocks, so that a wrong stamp shows as a wrong pose.
    stamps_ns = np.array([pixhawk.flight_time(pose_stamp_ns(pose)) for pose in poses])
    arrivals_ns = np.array([pixhawk.flight_time(each.host_ns) for each in wire.poses])
    truth_s = (truth.times_ns - flight.start_ns) / NS_PER_S
    times_s = np.clip((stamps_ns - flight.start_ns) / NS_PER_S, truth_s[0], truth_s[-1])
    track = truth.positions - truth.positions[0]
    true_positions = np.column_stack([np.interp(times_s, truth_s, axis) for axis in track.T])
    true_attitudes = Slerp(truth_s, Rotation.from_quat(truth.quaternions[:, [1, 2, 3, 0]]))(times_s)
    attitudes = Rotation.from_euler("ZYX", [(pose.yaw, pose.pitch, pose.roll) for pose in poses])
    return {
        "position_m": np.linalg.norm([(pose.x, pose.y, pose.z) for pose in poses] - true_positions, axis=1).max(),
        "attitude_deg": np.degrees((attitudes * true_attitudes.inv()).magnitude()).max(),
        "rate_hz": NS_PER_S / np.diff(arrivals_ns).mean(),
        # The time from the last pose to the flight's end counts as a gap too.
        "gap_ms": np.diff([*arrivals_ns, pixhawk.flight_ns]).max() / 1e6,
        "age_ms": (arrivals_ns - stamps_ns).max() / 1e6,
        "timesync_ms": [trip.duration_ns / 1e6 for trip in pixhawk.round_trips],
    }


def _measure(facing: Facing, heading_deg: int) -> Values:
    with tempfile.TemporaryDirectory() as directory:
        return fly(Flight(scenario_for(heading_deg, facing), seed=heading_deg), Path(directory))


_MEASURES = (
    Measure("Worst position error", "position_m", "m", "worst", most=0.2, floor=0.03),
    Measure("Worst attitude error", "attitude_deg", "°", "worst", most=3, floor=0.5),
    Measure("Pose rate", "rate_hz", "Hz", better="nearer 30", least=29, most=31, floor=0.5, floor_share=0),
    Measure("Longest gap between poses", "gap_ms", "ms", "worst", most=200, floor=50),
    Measure("Greatest age of a pose on arrival", "age_ms", "ms", "worst", most=100, floor=30),
    Measure("TIMESYNC answer, median", "timesync_ms", "ms", "median", floor=1),
    Measure("TIMESYNC answer, 99th percentile", "timesync_ms", "ms", "99th percentile", floor=3),
    Measure("TIMESYNC answer, worst", "timesync_ms", "ms", "worst", most=10, floor=10),
)
BENCHMARK = Benchmark(
    "link",
    "The daemon over a pseudo-terminal",
    [
        Group(f"Camera {facing}", "rendered", seeded(_measure, headings_deg, facing), _MEASURES)
        for facing, headings_deg in _HEADINGS_DEG.items()
    ],
    runs_alone=True,
)
