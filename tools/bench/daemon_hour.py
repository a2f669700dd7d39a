"""An hour of the real daemon in real time, with rendered images, GPS and its log. Does its memory grow?"""

import multiprocessing
import socket
import tempfile
import time
from contextlib import closing, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import fmean

import numpy as np

from companion.sim.autopilot.pixhawk import POSE_MESSAGES, Pixhawk, PixhawkSettings
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.flight import Flight
from companion.sim.scenario import CameraSettings, load_scenario
from drivers.cameras.stream import packed
from drivers.recordings.calibration.kalibr import write_camchain
from drivers.samples import NS_PER_S
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
    count,
)
from tools.bench.processes import memory_mb


def _measure(minutes: int) -> Values:
    demo = load_scenario("demo")
    route = demo.route.model_copy(update={"laps": 200, "land": False})
    camera = CameraSettings(width=320, height=200, rate_hz=10)
    flight = Flight(demo.model_copy(update={"duration_s": 60 * minutes + 1, "route": route, "camera": camera}), 1)
    pixhawk = Pixhawk(flight.autopilot_samples(), PixhawkSettings(origin=flight.origin))
    ours, theirs = multiprocessing.Pipe()
    sizes_mb: list[float] = []
    poses: list[int] = []

    def each_minute() -> None:
        if pixhawk.flight_ns - flight.start_ns >= 60 * NS_PER_S * len(sizes_mb):
            if not sizes_mb:
                ours.send(pixhawk.flight_time(0))
            sizes_mb.append(memory_mb(rig.process.pid, "Anonymous"))
            poses.append(len(pixhawk.messages(*POSE_MESSAGES)))
            pixhawk.received.clear()
            pixhawk.round_trips.clear()

    with tempfile.TemporaryDirectory() as name, closing(PseudoTerminal()) as wire:
        directory = Path(name)
        write_camchain(directory / "cameras.yaml", flight.calibration, "The simulated cameras.")
        multiprocessing.Process(target=_film, args=(flight, directory / "camera", theirs), daemon=True).start()
        ours.recv()
        settings = [f"camera.source=socket:{directory}/camera", f"calibration={directory}/cameras.yaml"]
        with DaemonRig(wire, directory, directory, settings) as rig:
            rig.fly(pixhawk, each_minute)
        log_mb, restarts = (
            sum(each.stat().st_size for each in directory.glob("*.mcap")) / 1e6,
            rig.log().count("restarting"),
        )
    # The size swings by some 4 MB between trims of the heap, so one reading says little.
    sixth = max(minutes // 6, 1)
    settled_mb, last_mb = fmean(sizes_mb[sixth : 2 * sixth]), fmean(sizes_mb[-sixth:])
    return {
        "memory_mb": last_mb,
        "growth_mb": last_mb - settled_mb,
        "rate_hz": np.sum(poses) / 60 / minutes,
        "restarts": restarts,
        "log_mb": log_mb,
    }


def _film(flight: Flight, path: Path, pipe: Connection) -> None:
    frames = flight.frames()
    with socket.socket(socket.AF_UNIX) as server, suppress(OSError):
        server.bind(str(path))
        server.listen()
        pipe.send("ready")
        flight_minus_host_ns = pipe.recv()
        while True:
            with server.accept()[0] as client, suppress(ConnectionError):
                for frame in frames:
                    time.sleep(max(frame.time_ns - flight_minus_host_ns - time.monotonic_ns(), 0) / NS_PER_S)
                    client.sendall(packed(frame, is_on_boot_clock=True))
                return


_MEASURES = (
    Measure("Private memory in the last ten minutes", "memory_mb", "MB"),
    Measure("Its growth since the second ten minutes", "growth_mb", "MB", most=2, floor=2),
    Measure("Pose rate", "rate_hz", "Hz", better="nearer 30", floor=0.5, floor_share=0),
    count("Process restarts", "restarts", most=0),
    Measure("Size of the log", "log_mb", "MB"),
)
BENCHMARK = Benchmark(
    "daemon-hour",
    "An hour of the daemon",
    [Group("320x200 at 10 Hz, with GPS and the log", "rendered", [partial(_measure, 60)], _MEASURES)],
    runs_alone=True,
    is_opt_in=True,
)
