"""The real daemon on a rendered 752x480 stereo flight with GPS: its start, its delay and its memory.

The link is UDP, as a pseudo-terminal holds bytes until a kernel thread gets a core.
"""

import gc
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from companion.sim.autopilot.pixhawk import POSE_MESSAGES, Pixhawk, PixhawkSettings, pose_stamp_ns
from companion.sim.autopilot.rig import DaemonRig, play
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import CameraSettings, load_scenario
from drivers.samples import NS_PER_S
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
    seeded,
)
from tools.bench.processes import memory_mb, stolen_and_all_ticks
from tools.bench.stamped_wire import StampedUdp, messages_in


def _measure(has_map: bool, seed: int) -> Values:
    demo = load_scenario("demo")
    changes = {"route": demo.route.model_copy(update={"rest_s": 6.0}), "camera": CameraSettings(width=752, height=480)}
    flight = Flight(demo.model_copy(update=changes), seed)
    pixhawk = Pixhawk(list(flight.autopilot_samples()), PixhawkSettings(origin=flight.origin))
    with tempfile.TemporaryDirectory() as name, closing(StampedUdp()) as wire:
        write_flight(flight, Path(name) / "flight")
        gc.disable()  # a pause of ours would count against the daemon
        launch_ns, ticks = time.monotonic_ns(), stolen_and_all_ticks()
        with DaemonRig(wire, Path(name) / "flight", Path(name), [f"map.enabled={has_map}"]) as rig:
            play(pixhawk, wire)
            gc.enable()
            stolen, elapsed = np.subtract(stolen_and_all_ticks(), ticks)
            size_mb = memory_mb(rig.process.pid, "Rss")
    if not (poses := pixhawk.messages(*POSE_MESSAGES)):
        raise RuntimeError("The daemon sent no poses.")
    median_ms, high_ms = np.percentile(_delays_ns(wire, pixhawk), [50, 99]) / 1e6
    return {
        "launch_s": (poses[0].host_ns - launch_ns) / NS_PER_S,
        "median_ms": median_ms,
        "high_ms": high_ms,
        "stolen_percent": 100 * stolen / elapsed,
        "memory_mb": size_mb,
    }


def _delays_ns(wire: StampedUdp, pixhawk: Pixhawk) -> list[int]:
    """Of each pose, since the IMU sample whose time it bears."""
    samples = [(time_ns, 1000 * each.time_usec) for time_ns, each in messages_in(wire.sent, "HIGHRES_IMU")]
    sent_ns, sampled_ns = np.array(samples).T
    return [
        time_ns - sent_ns[np.abs(sampled_ns - pixhawk.flight_time(pose_stamp_ns(pose))).argmin()]
        for time_ns, pose in messages_in(wire.arrived, *POSE_MESSAGES)
    ]


_MEASURES = (
    Measure("Launch to first pose, at rest", "launch_s", "s", most=4, floor=1),
    Measure("IMU sample to pose, median", "median_ms", "ms", floor=0.7),
    Measure("IMU sample to pose, 99th percentile", "high_ms", "ms", most=5, floor=2.5),
    Measure("Time that the machine's host took", "stolen_percent", "%", better="neither"),
)
_MEMORY = Measure("Resident memory of all its processes", "memory_mb", "MB")
BENCHMARK = Benchmark(
    "daemon",
    "The daemon's start, delay and memory",
    [
        Group("752x480 stereo with GPS", "rendered", seeded(_measure, (1, 2), True), (*_MEASURES, _MEMORY)),
        Group("Without the map", "rendered", seeded(_measure, (1, 2), False), (*_MEASURES, _MEMORY.within(most=450))),
    ],
    runs_alone=True,
)
