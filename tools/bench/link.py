"""The real daemon over a pseudo-terminal, at eight start headings with each camera direction, in real time.

Poses are compared with the truth as they come: no fit, and the start position as the only origin.
"""

import argparse
import gc
import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from companion.sim.autopilot.pixhawk import Pixhawk, pose_stamp_ns
from companion.sim.autopilot.rig import DaemonRig
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import AttitudeSettings, CameraSettings, GpsSettings, Route, Scenario, Waypoint
from drivers.samples import NS_PER_S, Array
from tools.bench.link_client import TappedTerminal
from tools.bench.table import Row

HEADINGS_DEG = tuple(range(0, 360, 45))
Facing = Literal["forward", "down"]
FACINGS: tuple[Facing, ...] = "forward", "down"
_DURATION_S = 10.0
# Forward and sideways with a turn, so that no swap of axes or frames can pass.
_ROUTE = Route(
    rest_s=2.0,
    land=False,
    waypoints=(Waypoint(forward_m=3, up_m=2, yaw_deg=10), Waypoint(forward_m=5, right_m=4, up_m=2.5, yaw_deg=90)),
)
_POSITION_TARGET_M, _ATTITUDE_TARGET_DEG = 0.2, 3.0
_GAP_TARGET_MS, _AGE_TARGET_MS, _TIMESYNC_TARGET_MS = 200.0, 100.0, 10.0


@dataclass(frozen=True)
class Outcome:
    position_errors_m: Array
    attitude_errors_deg: Array
    reach_m: float  # the truth's furthest from the start
    turn_deg: float  # likewise
    gaps_ms: Array  # between arrivals, and from the last to the end of the flight
    ages_ms: Array
    timesync_ms: Array


def scenario_for(heading_deg: float, facing: Facing) -> Scenario:
    """The compass is true and there is no GPS: their errors would move the whole track, and no daemon could know."""
    camera, attitude = CameraSettings(facing=facing), AttitudeSettings(compass_error_deg=0)
    gps = GpsSettings(rate_hz=0)
    return Scenario(
        duration_s=_DURATION_S, heading_deg=heading_deg, route=_ROUTE, camera=camera, attitude=attitude, gps=gps
    )


def fly(flight: Flight, directory: Path) -> Outcome:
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


def _judge(flight: Flight, pixhawk: Pixhawk, wire: TappedTerminal) -> Outcome:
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
    return Outcome(
        position_errors_m=np.linalg.norm([(pose.x, pose.y, pose.z) for pose in poses] - true_positions, axis=1),
        attitude_errors_deg=np.degrees((attitudes * true_attitudes.inv()).magnitude()),
        reach_m=float(np.linalg.norm(true_positions[:, :2], axis=1).max()),
        turn_deg=float(np.degrees((true_attitudes * true_attitudes[0].inv()).magnitude()).max()),
        gaps_ms=np.diff([*arrivals_ns, pixhawk.flight_ns]) / 1e6,
        ages_ms=(arrivals_ns - stamps_ns) / 1e6,
        timesync_ms=np.array([trip.duration_ns for trip in pixhawk.round_trips]) / 1e6,
    )


def _accuracy_row(facing: str, outcomes: Sequence[Outcome]) -> Row:
    position_m = max(float(each.position_errors_m.max()) for each in outcomes)
    attitude_deg = max(float(each.attitude_errors_deg.max()) for each in outcomes)
    reach_m, turn_deg = min(each.reach_m for each in outcomes), min(each.turn_deg for each in outcomes)
    return Row(
        f"Link, {facing} camera, {len(outcomes)} headings: worst error, unfitted",
        f"{position_m:.3f} m, {attitude_deg:.2f} deg (flown out {reach_m:.1f} m, turned {turn_deg:.0f} deg)",
        f"<= {_POSITION_TARGET_M} m, {_ATTITUDE_TARGET_DEG:.0f} deg",
        position_m <= _POSITION_TARGET_M and attitude_deg <= _ATTITUDE_TARGET_DEG,
    )


def _spread_row(name: str, values_ms: Array, target_ms: float) -> Row:
    median, high, worst = np.percentile(values_ms, [50, 99, 100]).tolist()
    measured = f"{median:.1f} / {high:.1f} / {worst:.1f} ms"
    return Row(f"Link: {name}, median / p99 / max", measured, f"< {target_ms:.0f} ms", worst < target_ms)


def _timing_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    gaps_ms = np.concatenate([each.gaps_ms for each in outcomes])
    timesync_ms = np.concatenate([each.timesync_ms for each in outcomes])
    rate_hz = 1000 / float(np.concatenate([each.gaps_ms[:-1] for each in outcomes]).mean())
    return [
        _spread_row("gap between poses", gaps_ms, _GAP_TARGET_MS),
        Row("Link: pose rate", f"{rate_hz:.1f} Hz", "30 Hz", abs(rate_hz - 30) < 1),
        _spread_row("pose age on arrival", np.concatenate([each.ages_ms for each in outcomes]), _AGE_TARGET_MS),
        _spread_row("TIMESYNC answer", timesync_ms, _TIMESYNC_TARGET_MS),
        Row("Link: TIMESYNC answers in time", f"{(timesync_ms < _TIMESYNC_TARGET_MS).sum()} of {len(timesync_ms)}"),
    ]


def run(headings_deg: Sequence[float] = HEADINGS_DEG, facings: Sequence[Facing] = FACINGS) -> list[Row]:
    outcomes: dict[str, list[Outcome]] = {facing: [] for facing in facings}
    for facing in facings:
        for seed, heading_deg in enumerate(headings_deg):
            with tempfile.TemporaryDirectory() as directory:
                outcomes[facing].append(fly(Flight(scenario_for(heading_deg, facing), seed), Path(directory)))
    accuracy = [_accuracy_row(facing, flown) for facing, flown in outcomes.items()]
    return accuracy + _timing_rows([each for flown in outcomes.values() for each in flown])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--headings", type=float, nargs="+", default=HEADINGS_DEG, metavar="DEG")
    parser.add_argument("--facings", nargs="+", choices=FACINGS, default=FACINGS)
    arguments = parser.parse_args()
    for row in run(arguments.headings, arguments.facings):
        print(f"{row.name}: {row.measured}; target {row.target}: {'met' if row.met else 'MISSED'}")


if __name__ == "__main__":
    main()
