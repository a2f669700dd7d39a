"""The simulation in real time: dynamics, sensors and cameras for PX4, and a `companion` command beside it."""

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

import numpy as np
import yaml

from companion.geometry.poses import Poses
from companion.sim.autopilot.rig import PseudoTerminal
from companion.sim.flight import Flight
from companion.sim.scene.pads import configured_markers
from drivers.mavlink.ports import SerialPort
from drivers.recordings.calibration.kalibr import write_camchain
from tools.sitl.cameras import CameraServer
from tools.sitl.hil import STEP_US, HilSensors
from tools.sitl.links import Cable, Link, PortEnd
from tools.sitl.pilot import HEARD, MissionError, Pilot, Steps
from tools.sitl.px4 import Px4
from tools.sitl.quadrotor import Quadrotor

_BAUD = 921600
_ANSWER_WAIT_S, _CONNECT_WAIT_S = 0.5, 30.0


@dataclass(frozen=True, slots=True)
class Hardware:
    """A Pixhawk in HITL mode."""

    usb: str  # for the simulator and the pilot
    link: str  # for the daemon


class Rig:
    def __init__(self, autopilot: Path | Hardware, flight: Flight, out: Path, parameters: Mapping[str, float]) -> None:
        """`autopilot` is a SITL build, which alone is given the parameters. Of `flight`, only the world is used."""
        self.time_us, self.has_gps, self.is_dark = 0, False, False
        self.late_s = 0.0  # the most that the simulation has been behind
        self.out, self.px4 = out, None
        self.companion: subprocess.Popen[bytes] | None = None
        random = np.random.default_rng(flight.seed)
        self.quadrotor, self._sensors = Quadrotor(math.radians(flight.scenario.heading_deg), random), HilSensors(random)
        self._flight, self._controls, self._has_answered = flight, np.zeros(4), False
        self._cable: Cable | None = None
        with ExitStack() as stack:
            self._socket = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "camera"
            self._cameras = stack.enter_context(
                closing(CameraServer(flight, self._socket, isinstance(autopilot, Path)))
            )
            if isinstance(autopilot, Hardware):
                self._hil = self._ground = Link(stack.enter_context(closing(PortEnd(SerialPort(autopilot.usb, _BAUD)))))
                self._url = autopilot.link
            else:
                self._cable, ground = (
                    stack.enter_context(closing(Cable())),
                    stack.enter_context(closing(PseudoTerminal())),
                )
                self.px4 = stack.enter_context(
                    closing(Px4(autopilot, out / "px4", self._cable.px4.url, ground.url, parameters))
                )
                if not select.select([self.px4.port], [], [], _CONNECT_WAIT_S)[0]:
                    raise MissionError(f"PX4 did not connect. See {out / 'px4/console.log'}.")
                self._hil, self._ground, self._url = Link(PortEnd(self.px4.port)), Link(ground), self._cable.daemon.url
            self.pilot = Pilot(self._ground, is_our_process=self.px4 is not None)
            self._stack = stack.pop_all()

    def start_companion(self, words: Sequence[str], only_source: bool) -> None:
        """Its output goes to companion.log."""
        write_camchain(self.out / "camchain.yaml", self._flight.calibration, "The simulated cameras.")
        config = {
            "link": {"url": self._url},
            "camera": {"source": f"socket:{self._socket}"},
            "calibration": "camchain.yaml",
            "output": {"only_source": only_source},
            "log": {"directory": "."},
            "markers": [
                each.model_dump(mode="json", exclude_defaults=True)
                for each in configured_markers(self._flight.scenario)
            ],
        }
        (self.out / "companion.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
        command = [sys.executable, "-m", "companion", *words, "--config", str(self.out / "companion.yaml")]
        with (self.out / "companion.log").open("wb") as log:
            self.companion = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def said(self) -> str:
        return (self.out / "companion.log").read_text(errors="replace")

    def run(self, steps: Steps) -> None:
        start_s = time.monotonic() - self.time_us / 1e6
        frame_every_us = STEP_US * round(1e6 / self._flight.scenario.camera.rate_hz / STEP_US)
        for _ in steps:
            self.time_us += STEP_US
            self.quadrotor.step(self._controls, STEP_US / 1e6)
            in_lockstep, self._has_answered = self.px4 is not None and self.pilot.is_simulated, False
            self._hil.send(*self._sensors.read(self.quadrotor, self.time_us, self.has_gps))
            if self.time_us % frame_every_us == 0:
                stamp_ns = 1000 * self.time_us if self.px4 else time.monotonic_ns()
                self._cameras.expose(stamp_ns, Poses(self.quadrotor.attitude, self.quadrotor.position), self.is_dark)
            self.pilot.keep_up(self.time_us / 1e6)
            due_s, patient_until_s = start_s + self.time_us / 1e6, time.monotonic() + _ANSWER_WAIT_S
            self._listen(0.0)
            while (
                wait_s := (patient_until_s if in_lockstep and not self._has_answered else due_s) - time.monotonic()
            ) > 0:
                self._listen(wait_s)
            if self.pilot.is_armed:
                self.late_s = max(self.late_s, time.monotonic() - due_s)
            elif time.monotonic() - due_s > 0.1:  # on the ground, lost time is not made up
                start_s += time.monotonic() - due_s

    def close(self) -> None:
        if self.companion:
            self.companion.terminate()
            try:
                self.companion.wait(10)
            except subprocess.TimeoutExpired:
                self.companion.kill()
        self._stack.close()

    def _listen(self, wait_s: float) -> None:
        cable, links = self._cable, {self._hil, self._ground}
        ends = [cable.px4, cable.daemon] if cable else []
        ready = select.select([*(each.end for each in links), *ends], [], [], wait_s)[0]
        messages = [message for each in links if each.end in ready for message in each.receive(HEARD)]
        for message in messages + (cable.carry() if cable and any(each in ready for each in ends) else []):
            self.pilot.receive(message)
            if message.get_type() == "HIL_ACTUATOR_CONTROLS":
                self._controls, self._has_answered = np.clip(np.nan_to_num(message.controls[:4]), 0, 1), True
