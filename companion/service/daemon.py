"""Checks the config, builds the daemon's parts, and turns the flight loop until told to stop."""

import gc
import logging
import select
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from companion.config.schema import Config
from companion.navigation.navigator import Navigator
from companion.service.background import BackgroundStderr
from companion.service.flight_loop import FlightLoop
from companion.service.reset_counter import ResetCounterStore, default_directory
from companion.service.vision_process import VisionProcess
from companion.service.vision_protocol import VisionSetup
from drivers.cameras.sources import check_source, own_calibration
from drivers.errors import InputError
from drivers.mavlink.autopilot import Autopilot
from drivers.recordings.calibration import read_calibration, read_partial_calibration

_LOG = logging.getLogger(__name__)
_LONGEST_WAIT_S = 0.02


def run_daemon(config: Config, should_stop: Callable[[], bool]) -> None:
    if not config.link.url:
        raise InputError(
            "link.url is not set. Name the autopilot's port in the config, or with --set link.url=/dev/ttyTHS2."
        )
    origin = (given.latitude_deg, given.longitude_deg, given.altitude_m) if (given := config.origin) else None
    link, is_external = config.link, config.odometry.source == "external"
    autopilot = Autopilot(config.link.url, link.baud, link.imu_rate_hz, None, origin, bool(config.markers))
    setup = _vision_setup(config) if not is_external or (config.markers and config.camera.source) else None
    calibration = setup.calibration if setup else read_partial_calibration(config.calibration)
    with ExitStack() as stack:
        stack.enter_context(_logging_to_stderr())
        stack.enter_context(closing(autopilot))
        vision = stack.enter_context(closing(VisionProcess(setup))) if setup else None
        counter = stack.enter_context(closing(ResetCounterStore(config.log.directory or default_directory())))
        navigator = Navigator(config, config.imu.noise(calibration.imu_noise), counter.first_value)
        loop = FlightLoop(autopilot, vision, navigator, counter, config.output, time.monotonic_ns, is_external)
        # A full collection would walk every imported module, for tens of milliseconds. Frozen objects are skipped.
        gc.collect()
        gc.freeze()
        sources = ["external odometry"] * is_external + ([f"camera {setup.camera_source}"] if setup else [])
        _LOG.info("Started: link %s, %s", config.link.url, ", ".join(sources))
        if config.markers and not setup:
            _LOG.warning("The markers are not used, as camera.source is not set")
        while not should_stop():
            loop.turn()
            select.select(loop.descriptors(), [], [], _LONGEST_WAIT_S)
        _LOG.info("Stopped")


def _vision_setup(config: Config) -> VisionSetup:
    source = config.camera.source
    if not source:
        raise InputError(
            "camera.source is not set. Name the camera in the config, or with --set camera.source=folder:PATH. "
            "To use odometry that arrives over MAVLink instead, set odometry.source to external."
        )
    check_source(source)
    return VisionSetup(config, read_calibration(config.calibration or own_calibration(source)), source)


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("companion"), BackgroundStderr()
    handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.propagate = True
        logger.removeHandler(handler)
        handler.close()
