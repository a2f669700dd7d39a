"""Checks the config, builds the daemon's parts, and runs the flight loop until told to stop."""

import gc
import logging
import select
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from companion import rig
from companion.config.places import log_directory
from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.navigation.navigator import uses_map
from companion.public_samples import public_pose
from companion.service.background import BackgroundStderr
from companion.service.flight_loop import FlightLoop
from companion.service.health import Health, headline
from companion.service.kernels import compiled_kernels
from companion.service.link import configured_autopilot
from companion.service.local_sockets import KeyframeServer, PoseServer, StatusServer
from companion.service.map_process import MapProcess, MapSetup
from companion.service.memory import HeapTrimmer
from companion.service.notify import Notifier
from companion.service.recorder import Recorder, log_setup
from companion.service.reset_counter import ResetCounterStore
from companion.service.vision_process import VisionProcess, VisionSetup
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.samples import NS_PER_S, Calibration

_LOG = logging.getLogger(__name__)
_LONGEST_WAIT_S = 0.02
_HEALTH_EVERY_NS = NS_PER_S // 2


def run_daemon(config: Config, should_stop: Callable[[], bool]) -> None:
    autopilot, is_external = configured_autopilot(config, may_set_origin=True), config.odometry.source == "external"
    source = rig.checked_source(config) if rig.uses_camera(config) else None
    calibration = rig.calibration_of_files(config, source) if source else read_partial_calibration(config.calibration)
    directory = log_directory(config.log)
    map_setup = MapSetup.of(config.map, directory) if uses_map(config, bool(source)) else None
    with ExitStack() as stack:
        stack.enter_context(_logging_to_stderr())
        notifier = stack.enter_context(closing(Notifier()))
        if source:
            stack.enter_context(compiled_kernels(should_stop, notifier.extend_start))
        recorder = stack.enter_context(closing(Recorder()))  # closed after vision, which writes to it
        mapper = stack.enter_context(closing(MapProcess(map_setup))) if map_setup else None
        if mapper:
            stack.enter_context(closing(KeyframeServer(directory, lambda: mapper.state)))
        stack.enter_context(closing(autopilot))
        setup = VisionSetup(config, calibration, source, directory=directory) if source else None
        vision = stack.enter_context(closing(VisionProcess(setup, connect_log=recorder.connect))) if setup else None
        counter = stack.enter_context(closing(ResetCounterStore(directory)))
        status = stack.enter_context(closing(StatusServer(directory)))
        subscribers = stack.enter_context(closing(PoseServer(directory)))
        # The cameras belong to the vision process, so this side of the estimator needs only the IMU's noise.
        wiring = Wiring(
            Calibration((), calibration.imu_noise), reset_counter=counter.first_value, mapper=lambda _: mapper
        )
        estimator = Estimator(config, replace(wiring, vision=lambda *_: vision) if vision else wiring)
        loop = FlightLoop(
            autopilot, vision, estimator, counter, config.output, time.monotonic_ns, is_external, recorder
        )
        health = Health(loop, autopilot, vision, estimator, recorder, time.monotonic_ns())
        if config.log.enabled:
            recorder.start(log_setup(config, calibration, bool(source), health.take(time.monotonic_ns())))
        # A full collection would walk every imported module, for tens of milliseconds. Frozen objects are skipped.
        gc.collect()
        gc.freeze()
        _log_start(config, source, calibration)
        health_due_ns, heap = 0, HeapTrimmer()
        while not should_stop():
            if (sent := loop.iterate()) and subscribers.has_readers():
                subscribers.send(public_pose(sent))
            notifier.keep_alive(now_ns := time.monotonic_ns())
            if now_ns >= health_due_ns:
                health_due_ns, latest = now_ns + _HEALTH_EVERY_NS, health.take(now_ns)
                status.offer(latest)
                subscribers.admit_waiting()
                recorder.add_health(latest, now_ns)
                notifier.show(headline(latest))
                heap.trim_if_due()
            select.select(loop.descriptors(), [], [], _LONGEST_WAIT_S)
        _LOG.info("Stopped")


def _log_start(config: Config, source: str | None, calibration: Calibration) -> None:
    sources = ["external odometry"] * (config.odometry.source == "external") + ([f"camera {source}"] if source else [])
    _LOG.info("Started: link %s, %s", config.link.url, ", ".join(sources))
    if config.markers and not source:
        _LOG.warning("The markers are not used, as camera.source is not set")
    if source and not calibration.cameras and config.camera.rotation_deg is None:
        _LOG.warning("%s", rig.NO_ROTATION)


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
