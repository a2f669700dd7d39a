"""The real daemon on a rendered 752x480 stereo flight with GPS: its start, its delay and its memory.

The link is UDP, as a pseudo-terminal holds bytes until a kernel thread gets a core.
"""

import gc
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.pixhawk import Pixhawk, PixhawkSettings
from companion.sim.pixhawk_record import POSE_MESSAGES, pose_stamp_ns
from companion.sim.pixhawk_rig import DaemonRig
from companion.sim.pixhawk_wire import LoopbackUdp, play
from companion.sim.scenario import CameraSettings, load_scenario
from drivers.samples import NS_PER_S
from tools.bench.processes import memory_mb
from tools.bench.table import Row

_LAUNCH_S, _DELAY_MS, _MEMORY_MB = 4.0, 5.0, 400.0
_STAMPS_WITHIN_NS = 1_000_000  # of the truth, by TIMESYNC


def run() -> list[Row]:
    demo = load_scenario("demo")
    changes = {"route": demo.route.model_copy(update={"rest_s": 6.0}), "camera": CameraSettings(width=752, height=480)}
    flight = Flight(demo.model_copy(update=changes), 1)
    pixhawk = Pixhawk(list(flight.autopilot_samples()), PixhawkSettings(origin=flight.origin))
    with tempfile.TemporaryDirectory() as name, closing(LoopbackUdp()) as wire:
        write_flight(flight, Path(name) / "flight")
        steps_ns: list[int] = []
        gc.disable()  # a pause of ours would count against the daemon
        launch_ns = time.monotonic_ns()
        with DaemonRig(wire, Path(name) / "flight", Path(name)) as rig:
            play(pixhawk, wire, lambda: steps_ns.append(pixhawk.flight_ns))
            gc.enable()
            size_mb = memory_mb(rig.process.pid, "Rss")
    if not (poses := pixhawk.messages(*POSE_MESSAGES)):
        return [Row("Poses", "none", "some", False)]
    launch_s = (poses[0].host_ns - launch_ns) / NS_PER_S
    # A pose is stamped with the time of its IMU sample, which went out at the Pixhawk's next step.
    stamps_ns, arrivals_ns = (
        pixhawk.flight_time(0) + np.array([(pose_stamp_ns(each.message), each.host_ns) for each in poses]).T
    )
    sent_ns = np.array(steps_ns)[np.searchsorted(steps_ns, stamps_ns - _STAMPS_WITHIN_NS)]
    median, high = np.percentile(arrivals_ns - sent_ns, [50, 99]) / 1e6
    return [
        Row("Launch to first pose, at rest", f"{launch_s:.1f} s", f"<= {_LAUNCH_S:g} s", launch_s <= _LAUNCH_S),
        Row(
            "IMU sample to pose: median, 99th percentile",
            f"{median:.1f}, {high:.1f} ms",
            f"<= {_DELAY_MS:g} ms",
            bool(high <= _DELAY_MS),
        ),
        Row(
            "Resident memory of all its processes", f"{size_mb:.0f} MB", f"<= {_MEMORY_MB:g} MB", size_mb <= _MEMORY_MB
        ),
    ]
