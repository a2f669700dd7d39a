"""The simulation in real time: dynamics, sensors and cameras for an autopilot, and a `companion` command beside it."""

import math
import select
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from companion.geometry.poses import Poses
from companion.sim.autopilot.rig import PseudoTerminal
from companion.sim.flight import Flight
from companion.sim.scene.pads import configured_markers
from drivers.errors import InputError
from drivers.mavlink.ports import SerialPort
from drivers.recordings.calibration.kalibr import write_camchain
from tools.sitl import ardupilot, px4
from tools.sitl.autopilot import STEP_US, Airframe, Autopilot, Ports
from tools.sitl.cameras import CameraServer
from tools.sitl.links import Cable, GroundStation, Link, PortEnd
from tools.sitl.pilot import HEARD, Px4Pilot, Steps
from tools.sitl.quadrotor import Quadrotor

_BAUD = 921600


@dataclass(frozen=True, slots=True)
class Hardware:
    """A Pixhawk in HITL mode."""

    usb: str  # for the simulator and the pilot
    link: str  # for the daemon


def find_build(path: Path) -> Path:
    """From the program, its build folder or the source tree."""
    for build in path.parent.parent, path, path / "build/px4_sitl_default", path / "build/sitl":
        if px4.is_build(build) or ardupilot.is_build(build):
            return build.resolve()
    raise InputError(f"{path}: no SITL build is there. Give the folder with bin/px4 and etc, or with bin/arducopter.")


class Rig:
    def __init__(self, autopilot: Path | Hardware, airframe: Airframe, flight: Flight, out: Path) -> None:
        """Of `flight`, only the world is used. A second rig with the same `out` has the same autopilot, rebooted."""
        self.time_us, self.has_gps, self.is_dark = 0, airframe.has_gps, False
        self.late_s = 0.0  # the most that the simulation has been behind
        self.out, self._flight, self._is_sitl = out, flight, isinstance(autopilot, Path)
        self.companion: subprocess.Popen[bytes] | None = None
        self.quadrotor = Quadrotor(math.radians(flight.scenario.heading_deg), np.random.default_rng(flight.seed))
        self.ground_station: GroundStation | None = None
        self._cables: list[Cable] = []
        self.autopilot: Autopilot
        with ExitStack() as stack:
            self._socket = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "camera"
            self._cameras = stack.enter_context(closing(CameraServer(flight, self._socket, self._is_sitl)))
            if isinstance(autopilot, Hardware):
                self._link, self._urls = Link(PortEnd(SerialPort(autopilot.usb, _BAUD))), {"url": autopilot.link}
                self.autopilot = px4.Hil(self._link, Px4Pilot(self._link, is_our_process=False), flight.seed)
            else:
                self._cables = main, warnings = [stack.enter_context(closing(Cable())) for _ in range(2)]
                pilot, radio = (stack.enter_context(closing(PseudoTerminal())) for _ in range(2))
                self._link, self.ground_station = Link(pilot), GroundStation(radio)
                self._urls = {"url": main.daemon.url, "warnings_url": warnings.daemon.url}
                ports = Ports(pilot.url, radio.url, main.autopilot.url, warnings.autopilot.url)
                kind = px4.Px4 if px4.is_build(autopilot) else ardupilot.ArduPilot
                self.autopilot = kind(autopilot, out / kind.__name__.lower(), ports, self._link, airframe, flight.seed)
            stack.enter_context(closing(self.autopilot))
            self.pilot, self._stack = self.autopilot.pilot, stack.pop_all()

    def start_companion(self, words: Sequence[str], settings: Mapping[str, Any]) -> None:
        """Its output goes to a log of the command's name."""
        write_camchain(self.out / "camchain.yaml", self._flight.calibration, "The simulated cameras.")
        markers = configured_markers(self._flight.scenario)
        config = {
            "link": self._urls,
            "camera": {"source": f"socket:{self._socket}"},
            "calibration": "camchain.yaml",
            "log": {"directory": "."},
            "markers": [each.model_dump(mode="json", exclude_defaults=True) for each in markers],
            **settings,
        }
        (self.out / "companion.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
        command = [sys.executable, "-m", "companion", *words, "--config", str(self.out / "companion.yaml")]
        self._log = self.out / f"{words[0]}.log"
        with self._log.open("ab") as log:
            self.companion = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def kill_companion(self) -> None:
        """As a crash would: it gets no time to save anything."""
        assert self.companion
        self.companion.kill()
        self.companion.wait()

    def said(self) -> str:
        return self._log.read_text(errors="replace")

    def run(self, steps: Steps) -> None:
        """Until a command has been started, SITL runs as fast as it can."""
        start_s = time.monotonic() - self.time_us / 1e6
        frame_every_us = STEP_US * round(1e6 / self._flight.scenario.camera.rate_hz / STEP_US)
        for _ in steps:
            self.time_us += STEP_US
            self.autopilot.step(self.quadrotor, self.time_us, self.has_gps, self._listen)
            if self.time_us % frame_every_us == 0:
                stamp_ns = 1000 * self.time_us if self._is_sitl else time.monotonic_ns()
                self._cameras.expose(stamp_ns, Poses(self.quadrotor.attitude, self.quadrotor.position), self.is_dark)
            self.pilot.keep_up(self.time_us / 1e6)
            if self.ground_station:
                self.ground_station.keep_up(self.time_us)
            self._listen()
            due_s = start_s + self.time_us / 1e6
            while (wait_s := due_s - time.monotonic()) > 0 and (self.companion or not self._is_sitl):
                self._listen(wait_s)
            if self.pilot.is_armed:
                self.late_s = max(self.late_s, time.monotonic() - due_s)
            elif abs(time.monotonic() - due_s) > 0.1:  # on the ground, lost time is not made up
                start_s += time.monotonic() - due_s

    def close(self) -> None:
        if self.companion:
            self.companion.terminate()
            try:
                self.companion.wait(10)
            except subprocess.TimeoutExpired:
                self.companion.kill()
        self._stack.close()

    def _listen(self, wait_s: float = 0.0) -> None:
        ends = [end for cable in self._cables for end in (cable.autopilot, cable.daemon)]
        ready = select.select([self._link.end, *ends], [], [], wait_s)[0]
        messages = self._link.receive(HEARD) if self._link.end in ready else []
        for cable in self._cables:
            messages += cable.carry() if cable.autopilot in ready or cable.daemon in ready else []
        for message in messages:
            self.pilot.receive(message)
