"""Writes a flight as an ASL folder."""

import heapq
from collections.abc import Callable, Iterator
from operator import attrgetter
from pathlib import Path

from companion.sim.flight import BaseFlight
from drivers.recordings.asl_writer import AslWriter
from drivers.samples import AutopilotSample, Frame


def write_flight(flight: BaseFlight, out: Path, progress: Callable[[float], None] | None = None) -> None:
    """`progress` is called with the share done."""
    # Before the writer clears an earlier run, so that bad input costs nothing.
    streams: list[Iterator[AutopilotSample | Frame]] = [flight.autopilot_samples(), flight.frames()]
    with AslWriter(out, flight.calibration) as writer:
        for block in flight.truth_blocks():
            writer.write_truth(block)
        for sample in heapq.merge(*streams, key=attrgetter("time_ns")):
            writer.write(sample)
            if progress and isinstance(sample, Frame):
                progress((sample.time_ns - flight.start_ns) / (flight.end_ns - flight.start_ns))
    if progress:
        progress(1.0)
