"""Writes a flight as an ASL folder."""

import heapq
from collections.abc import Callable, Iterator
from operator import attrgetter
from pathlib import Path

from companion.sim.flight import BaseFlight
from drivers.recordings.asl_writer import AslWriter
from drivers.samples import NS_PER_S, AutopilotSample, Frame

_PROGRESS_EVERY_NS = NS_PER_S // 20


def write_flight(flight: BaseFlight, out: Path, progress: Callable[[float], None] | None = None) -> None:
    """`progress` is called with the share done."""
    # Before the writer clears an earlier run, so that bad input costs nothing.
    streams: list[Iterator[AutopilotSample | Frame]] = [flight.autopilot_samples(), flight.frames()]
    progress_due_ns = flight.start_ns
    # The mount is that of a simulated odometry, and not of one that a recorded flight brings along.
    imu_from_sensor = flight.imu_from_sensor if flight.scenario.odometry.rate_hz else None
    with AslWriter(out, flight.calibration, imu_from_sensor) as writer:
        for block in flight.truth_blocks():
            writer.write_truth(block)
        for sample in heapq.merge(*streams, key=attrgetter("time_ns")):
            writer.write(sample)
            if progress and sample.time_ns >= progress_due_ns:
                progress_due_ns = sample.time_ns + _PROGRESS_EVERY_NS
                progress((sample.time_ns - flight.start_ns) / (flight.end_ns - flight.start_ns))
    if progress:
        progress(1.0)
