"""The rehearsal: a stand-in for the Pixhawk and the camera, in real time.

It does with the aircraft what its owner would. It flies it for `run`, carries it round a board for `calibrate`, and
otherwise lets it stand. It knows the command by the process that opens the camera.
"""

import os
import select
import signal
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from multiprocessing.context import ForkProcess
from pathlib import Path

import cv2
import yaml

from companion.config.loading import check_is_ours
from companion.sim.autopilot.pixhawk import POSE_MESSAGES, Pixhawk, PixhawkSettings
from companion.sim.autopilot.rig import PseudoTerminal
from companion.sim.board import BoardFlight
from companion.sim.flight import Flight
from companion.sim.scene.pads import configured_markers
from companion.sim.sensors.autopilot import Period
from companion.sim.sensors.camera import Cameras
from drivers.cameras.stream import packed
from drivers.errors import InputError
from drivers.recordings.calibration.kalibr import write_camchain
from drivers.samples import NS_PER_S, AutopilotSample, Frame

_HEADER = "# Written by companion sim --live, which replaces it while this line stands.\n"
_PARAMETERS = {"EKF2_EV_CTRL": 3, "EKF2_GPS_CTRL": 7, "EKF2_EV_DELAY": 175.0}  # the last is for `check --apply` to mend
_USUAL_BOARD = "charuco:8x6:0.03"
_STANDS_S = 600.0
_PAUSE_S = 4.0  # with no camera between two flights, so that the odometry begins anew
_LATE_NS = NS_PER_S // 20  # a frame that is drawn later than this is left out
_LONGEST_WAIT_S = 0.004


@dataclass(frozen=True, slots=True)
class Act:
    """What the aircraft does. `frames` asks of each frame's time whether to draw it."""

    words: str
    start_ns: int
    samples: Callable[[], Iterator[AutopilotSample]]
    frames: Callable[[Callable[[int], bool]], Iterator[Frame]]


def _act_of(flight: Flight, words: str) -> Act:
    scene = flight.scene  # built once, and not by each process that draws it

    def frames(is_wanted: Callable[[int], bool]) -> Iterator[Frame]:
        cameras = Cameras(scene, flight.true_cameras, flight.poses, flight.scenario, flight.seed)
        period = Period(flight.start_ns, flight.end_ns)
        return cameras.frames(period, lambda time_s: is_wanted(flight.start_ns + round(time_s * NS_PER_S)))

    return Act(words, flight.start_ns, flight.autopilot_samples, frames)


def _standing(flight: Flight) -> Flight:
    """In the flight's own scene. An aircraft that begins in the air has nowhere to stand."""
    scenario = flight.scenario
    if scenario.wing or scenario.route.start_in_air:
        return flight
    route = scenario.route.model_copy(update={"waypoints": ()})
    changes = {"route": route, "duration_s": _STANDS_S, "faults": ()}
    standing = Flight(scenario.model_copy(update=changes), flight.seed, flight.calibration)
    standing.scene = flight.scene
    return standing


class Rehearsal:
    def __init__(self, flight: Flight, folder: Path, say: Callable[[str], None]) -> None:
        self._flight, self._say, folder = flight, say, folder.absolute()
        self.link, self.camera, self.config = folder / "pixhawk", folder / "camera", folder / "companion.yaml"
        self._standing, self._flying = _act_of(_standing(flight), "stands"), _act_of(flight, "flies")
        self._carrying: dict[str, Act] = {}  # by the board
        self._act, self._samples = self._standing, self._standing.samples()
        self._shift_ns, self._now_ns = 0, flight.start_ns  # the first takes the act's times to the boot clock
        self._pixhawk = Pixhawk(self._endless_samples(), PixhawkSettings(origin=flight.origin, parameters=_PARAMETERS))
        self._drawing: ForkProcess | None = None
        self._opens_s, self._poses = 0.0, 0
        with ExitStack() as stack:
            self._wire = stack.enter_context(closing(PseudoTerminal()))
            self._server = stack.enter_context(socket.socket(socket.AF_UNIX))
            try:
                self._open(folder, stack)
            except OSError as error:
                raise InputError(f"{folder}: {error.strerror or error}. Give --out another folder.") from None
            self._stack = stack.pop_all()

    def play(self, should_stop: Callable[[], bool]) -> None:
        pixhawk = self._pixhawk
        while not should_stop():
            if outgoing := pixhawk.exchange(time.monotonic_ns(), self._wire.read()):
                self._wire.write(outgoing)
            self._poses += len(pixhawk.messages(*POSE_MESSAGES))
            for kept in pixhawk.received, pixhawk.round_trips, pixhawk.forwarded:
                kept.clear()
            if self._drawing and not self._drawing.is_alive():
                self._stand()
            is_open = self._drawing is None and time.monotonic() > self._opens_s
            wait_s = min(max(pixhawk.next_sample_in_ns / NS_PER_S, 0), _LONGEST_WAIT_S)
            descriptors = [self._wire.fileno(), *[self._server.fileno()] * is_open]
            if self._server.fileno() in select.select(descriptors, [], [], wait_s)[0]:
                self._serve_camera()

    def close(self) -> None:
        self._stop_drawing()
        self._stack.close()

    def _open(self, folder: Path, stack: ExitStack) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        check_is_ours(self.config, _HEADER, "Give --out another folder.")
        with socket.socket(socket.AF_UNIX) as probe:
            if self.camera.is_socket() and not probe.connect_ex(str(self.camera)):
                raise OSError("another rehearsal is running there")
        for path in filter(lambda each: each.is_symlink() or each.is_socket(), (self.link, self.camera)):
            path.unlink()
        self._server.bind(str(self.camera))
        stack.callback(self.camera.unlink, missing_ok=True)
        self._server.listen()
        self.link.symlink_to(self._wire.url)
        stack.callback(self.link.unlink, missing_ok=True)
        write_camchain(folder / "simulated-camchain.yaml", self._flight.calibration, "The simulated cameras.")
        markers = configured_markers(self._flight.scenario)
        settings = {
            "link": {"url": str(self.link)},
            "camera": {"source": f"socket:{self.camera}"},
            "calibration": "simulated-camchain.yaml",
            "log": {"directory": "."},
            "markers": [each.model_dump(mode="json", exclude_defaults=True) for each in markers],
        }
        self.config.write_text(_HEADER + yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")

    def _endless_samples(self) -> Iterator[AutopilotSample]:
        while True:
            if (sample := next(self._samples, None)) is None:
                self._opens_s = time.monotonic() + _PAUSE_S
                self._stand()
            else:
                self._now_ns = sample.time_ns + self._shift_ns
                yield replace(sample, time_ns=self._now_ns)

    def _begin(self, act: Act) -> None:
        if act is not self._act:
            sent = f" The autopilot has had {self._poses} poses." * bool(self._poses)
            self._say(f"The aircraft {act.words}.{sent}")
        step_ns = round(NS_PER_S / self._flight.scenario.imu.rate_hz)
        self._act, self._samples, self._poses = act, act.samples(), 0
        self._shift_ns = self._now_ns + step_ns - act.start_ns

    def _stand(self) -> None:
        self._stop_drawing()
        self._begin(self._standing)

    def _stop_drawing(self) -> None:
        if self._drawing:
            self._drawing.kill()
            self._drawing.join()
            self._drawing = None

    def _serve_camera(self) -> None:
        with self._server.accept()[0] as client:
            self._begin(self._act_for(_command_line_of(client)))
            host_minus_act_ns = self._shift_ns - self._pixhawk.flight_time(0)
            arguments = client, self._act, self._shift_ns, host_minus_act_ns
            self._drawing = ForkProcess(target=_draw, args=arguments, daemon=True)
            self._drawing.start()

    def _act_for(self, words: list[str]) -> Act:
        if "calibrate" not in words:
            return self._standing if "check" in words or not words else self._flying
        words = [part for word in words for part in word.split("=", 1)]
        spec = words[words.index("--board") + 1] if "--board" in words[:-1] else _USUAL_BOARD
        if spec not in self._carrying:
            flight = BoardFlight(spec, self._flight.scenario, self._flight.seed)
            self._carrying[spec] = _act_of(flight, f"is carried round the board {spec}")
        return self._carrying[spec]


def _command_line_of(client: socket.socket) -> list[str]:
    process = struct.unpack("i8x", client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
    with suppress(OSError):
        return Path(f"/proc/{process}/cmdline").read_text(errors="replace").split("\0")
    return []


def _draw(client: socket.socket, act: Act, shift_ns: int, host_minus_act_ns: int) -> None:
    """In a process of its own, so that the IMU never waits for an image. It ends when the client goes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    cv2.setNumThreads(1)
    os.nice(2)
    with suppress(OSError):
        for frame in act.frames(lambda time_ns: time.monotonic_ns() - host_minus_act_ns - time_ns < _LATE_NS):
            time.sleep(max(frame.time_ns + host_minus_act_ns - time.monotonic_ns(), 0) / NS_PER_S)
            client.sendall(packed(replace(frame, time_ns=frame.time_ns + shift_ns), is_on_boot_clock=True))
