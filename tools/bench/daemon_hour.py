"""An hour of the real daemon in real time, with rendered images, GPS and its log. Does its memory grow?"""

import multiprocessing
import socket
import tempfile
import time
from contextlib import closing, suppress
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
from tools.bench.processes import memory_mb
from tools.bench.table import Row

_MINUTES, _SETTLED_MINUTE = 60, 10
_READINGS = 10  # the size swings by some 4 MB between trims of the heap, so one reading says little
_MOST_GROWTH_MB = 2.0


def run() -> list[Row]:
    demo = load_scenario("demo")
    route = demo.route.model_copy(update={"laps": 200, "land": False})
    camera = CameraSettings(width=320, height=200, rate_hz=10)
    flight = Flight(demo.model_copy(update={"duration_s": 60 * _MINUTES + 1, "route": route, "camera": camera}), 1)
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
    settled_mb, last_mb = fmean(sizes_mb[_SETTLED_MINUTE:][:_READINGS]), fmean(sizes_mb[-_READINGS:])
    measured = (
        f"{settled_mb:.1f} MB in the {_READINGS} minutes from minute {_SETTLED_MINUTE}, {last_mb:.1f} in the last"
    )
    is_met = last_mb - settled_mb <= _MOST_GROWTH_MB and not restarts
    return [
        Row("Private memory of all its processes", measured, f"growth <= {_MOST_GROWTH_MB:g} MB", is_met),
        Row("Poses, process restarts, log", f"{np.sum(poses) / 60 / _MINUTES:.1f} Hz, {restarts}, {log_mb:.0f} MB"),
    ]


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
