"""The demo flight through the real daemon, with its vision process let run for a sixth of the time."""

import os
import signal
import tempfile
import threading
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np

from companion.report.measures import ate, trajectory_of
from companion.sim.autopilot.pixhawk import POSE_MESSAGES, Pixhawk, PixhawkSettings, received_poses
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import load_scenario
from drivers.samples import NS_PER_S
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.processes import children_of

_SLOWER, _RUNS_FOR_S = 6, 0.002


def _measure() -> Values:
    flight = Flight(load_scenario("demo"), 1)
    with tempfile.TemporaryDirectory() as name:
        write_flight(flight, Path(name) / "flight")
        usual, slowed = (_fly(flight, Path(name), is_slowed) for is_slowed in (False, True))
    usual_m, slowed_m = (ate(trajectory_of(received_poses(each)), flight.truth()) or np.inf for each in (usual, slowed))
    gaps_s = np.diff([each.host_ns for each in slowed.messages(*POSE_MESSAGES)]) / NS_PER_S
    return {"rate_hz": 1 / gaps_s.mean(), "gap_ms": 1000 * gaps_s.max(), "ate_m": slowed_m, "ratio": slowed_m / usual_m}


def _fly(flight: Flight, directory: Path, is_slowed: bool) -> Pixhawk:
    pixhawk, has_landed = (
        Pixhawk(list(flight.autopilot_samples()), PixhawkSettings(origin=flight.origin)),
        threading.Event(),
    )
    with closing(PseudoTerminal()) as wire, DaemonRig(wire, directory / "flight", directory) as rig:
        rig.wait_for("Vision is ready")
        if is_slowed:
            threading.Thread(target=_throttle, args=(children_of(rig.process.pid)["vision_worker"], has_landed)).start()
        try:
            rig.fly(pixhawk)
        finally:
            has_landed.set()
    return pixhawk


def _throttle(pid: int, has_landed: threading.Event) -> None:
    with suppress(ProcessLookupError):
        while not has_landed.is_set():
            start_s = time.monotonic()
            time.sleep(_RUNS_FOR_S)
            os.kill(pid, signal.SIGSTOP)
            time.sleep((_SLOWER - 1) * (time.monotonic() - start_s))
            os.kill(pid, signal.SIGCONT)


_MEASURES = (
    Measure("Pose rate", "rate_hz", "Hz", better="nearer 30", least=29.5, most=30.5, floor=0.5, floor_share=0),
    Measure("Longest gap between poses", "gap_ms", "ms", floor=100),
    Measure("ATE", "ate_m", "m", floor_share=0.5),
    Measure("ATE over that at full speed", "ratio", most=2, floor=0.5),
)
BENCHMARK = Benchmark(
    "overload",
    "The demo with its vision process slowed sixfold",
    [Group("The demo flight", "rendered", [partial(_measure)], _MEASURES)],
    runs_alone=True,
)
