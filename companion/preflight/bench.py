"""The link and the camera in one process, with no estimator."""

import select
import time
from collections.abc import Callable

from companion import rig
from companion.config.places import log_directory
from companion.config.schema import Config
from companion.service.link import configured_autopilot
from companion.service.local_sockets import read_status
from companion.vision.compiled import load_kernels
from drivers.cameras.camera import Camera, CameraFault, ImuClock
from drivers.errors import InputError
from drivers.samples import AutopilotSample, Calibration, CameraImuSample, Event, Frame

Sensed = AutopilotSample | CameraImuSample | Frame
STOP_THE_DAEMON = "Stop it first: sudo systemctl stop companion"
_LONGEST_WAIT_S = 0.005


def daemon_is_running(config: Config) -> bool:
    try:
        return read_status(log_directory(config.log)) is not None
    except TimeoutError:
        return True
    except OSError:
        return False


class Bench:
    def __init__(self, config: Config, source: str | None, of_files: Calibration) -> None:
        if source:
            load_kernels()  # or the first frames would wait for them
        self.autopilot = configured_autopilot(config, may_set_origin=False)
        self.camera: Camera | None = rig.open_configured(config, source, of_files) if source else None
        self.camera_fault: str | None = None  # a fault that retrying cannot fix
        self.arrange: Callable[[Frame], Frame] = lambda frame: frame
        self.events: list[Event] = []
        self.on_sample: Callable[[Sensed], None] = lambda _: None

    def wait_until(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline_s = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline_s:
                return False
            for sample in *self.autopilot.poll(time.monotonic_ns()), *self._of_camera():
                self.on_sample(sample)
            self.events += self.autopilot.take_events()
            select.select(self.autopilot.descriptors(), [], [], _LONGEST_WAIT_S)
        return True

    def last_warning(self) -> str:
        return next((each.text for each in reversed(self.events) if each.severity != "info"), "")

    def close(self) -> None:
        self.autopilot.close()
        if self.camera:
            self.camera.close()

    def _of_camera(self) -> list[Sensed]:
        if self.camera is None or self.camera_fault:
            return []
        try:
            self.camera.watch()
        except (InputError, CameraFault) as error:
            self.camera_fault = str(error)
        clock = self.autopilot.clock
        offset_ns = clock.host_minus_timeline_ns
        # Without an autopilot, the host's clock will do for judging a camera.
        now = ImuClock(time.monotonic_ns() - (offset_ns or 0), clock.timeline.boot_offset_ns, offset_ns or 0)
        frame = self.camera.read(now)
        return [*self.camera.read_imu(now), *([self.arrange(frame)] if frame else [])]
