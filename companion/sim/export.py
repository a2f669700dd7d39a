"""Writes a flight as an ASL folder."""

import heapq
import logging
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path

from companion.config.schema import MarkerConfig
from companion.markers.printing import config_lines
from companion.sim.flight import BaseFlight
from companion.sim.scene.pads import configured_markers
from drivers.recordings.asl.writer import AslWriter
from drivers.samples import NS_PER_S, AutopilotSample, Frame

_CONFIG_FILE, _CONFIG_HEADER = (
    "companion.yaml",
    "# Written by companion sim, which replaces it while this line stands.\n",
)
_PROGRESS_EVERY_NS = NS_PER_S // 20


def write_flight(flight: BaseFlight, out: Path, progress: Callable[[float], None] | None = None) -> None:
    """`progress` is called with the share done."""
    # Before the writer clears an earlier run, so that bad input costs nothing.
    streams: list[Iterator[AutopilotSample | Frame]] = [flight.autopilot_samples(), flight.frames()]
    progress_due_ns = flight.start_ns
    # The mount is that of a simulated odometry, and not of one that a recorded flight brings along.
    imu_from_sensor = flight.imu_from_sensor if flight.scenario.odometry.rate_hz else None
    with AslWriter(out, flight.calibration, imu_from_sensor) as writer:
        _write_config(out / _CONFIG_FILE, configured_markers(flight.scenario))
        for block in flight.truth_blocks():
            writer.write_truth(block)
        for sample in heapq.merge(*streams, key=attrgetter("time_ns")):
            writer.write(sample)
            if progress and sample.time_ns >= progress_due_ns:
                progress_due_ns = sample.time_ns + _PROGRESS_EVERY_NS
                progress((sample.time_ns - flight.start_ns) / (flight.end_ns - flight.start_ns))
    if progress:
        progress(1.0)


def _write_config(path: Path, markers: Sequence[MarkerConfig]) -> None:
    if path.exists() and not path.read_bytes().startswith(_CONFIG_HEADER.strip().encode()):
        if markers:
            logging.warning("%s: it was edited, so it is kept. Check that it lists this flight's markers.", path)
    elif markers:
        path.write_text(_CONFIG_HEADER + config_lines(markers), encoding="utf-8")
    else:
        path.unlink(missing_ok=True)
