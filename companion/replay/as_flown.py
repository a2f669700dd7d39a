"""Replays the daemon's own log with every input in its place, so that the flight's poses come out again."""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

from companion.config.loading import load_for
from companion.config.schema import Config
from companion.estimator import InlineVision, Input, Wiring
from companion.refinement import Refinement
from companion.replay.drops import Drop, is_dropped_throughout, withhold
from companion.replay.inputs import Inputs, check_imu
from companion.rig import configured_calibration, masked
from companion.vision.camera_imu import started_tier
from companion.vision.extrinsics import says_rotation_is_wrong
from drivers.errors import InputError
from drivers.map_records import MapFix
from drivers.recordings.asl_format import CAMERAS
from drivers.recordings.logs.own import OwnLog
from drivers.samples import (
    NS_PER_S,
    AutopilotSample,
    Calibration,
    Event,
    MarkerView,
    OdometryResult,
    VisionResult,
    VisionStart,
)

log = logging.getLogger(__name__)

VisionChoice = Literal["images", "logged"]
NO_IMAGES_FOR_MAP = "a map needs its images. Log them, and leave out --vision logged."
_SAME_FRAME_NS = NS_PER_S // 100  # with other settings, a frame's time may come out a little differently
_LONGEST_HELD_NS = NS_PER_S
_NAMED_BY_NAVIGATION = "gps_drift", "moving_scene", "compass"  # that tier runs again, and finds these or does not


def flown_inputs(source: OwnLog, config: Config, drops: Sequence[Drop], choice: VisionChoice | None) -> Inputs:
    check_imu(source)
    configured, uses_images = configured_calibration(config), _uses_images(source, config, drops, choice)
    wiring = Wiring(Calibration((), configured.imu_noise or source.imu_noise))
    if uses_images:
        most_cameras = 1 if is_dropped_throughout("cam1", drops) else 2
        logged = source.calibration.cameras
        # Here and not at the first frame, so that a bad mask is refused before the work.
        cameras = masked(Calibration(configured.cameras or logged), config, logged).cameras
        configured = replace(configured, cameras=cameras if configured.cameras or config.camera.mask else ())
        wiring = replace(wiring, vision=partial(RerunVision, configured=configured, most_cameras=most_cameras))
    elif source.has_camera:
        wiring = replace(wiring, vision=partial(LoggedVision, source=source))
    flown, samples = load_for(source, [], []), source.as_flown(uses_images)
    if config.map.enabled and not uses_images and (config.map.file, True) != (flown.map.file, flown.map.enabled):
        raise InputError(f"{source.path}: {NO_IMAGES_FOR_MAP}")
    # The flight's fixes came when its map process had time, so only the logged ones give its poses again.
    keeps_fixes = not uses_images or (_is_exact(source, flown) and not (drops or _changes(source, config, flown)))
    if keeps_fixes:
        wiring = replace(wiring, mapper=lambda _: None)
    if not (keeps_fixes and config.map.enabled):
        samples = (each for each in samples if not isinstance(each, MapFix))
    names = CAMERAS[: max(len(source.calibration.cameras), 1)]
    return Inputs(withhold(samples, drops, source.start_ns, names), config, wiring)


class LoggedVision(InlineVision):
    """There is no tier: the logged results are fused where they stand in the log, and its findings come again."""

    def __init__(self, config: Config, wiring: Wiring, source: OwnLog) -> None:
        super().__init__(config, wiring)
        self.has_camera, self.calibration, self._source = True, source.calibration, source
        self._to_come = deque(each for each in source.named_causes if each.code not in _NAMED_BY_NAVIGATION)
        self._now_ns = 0

    @property
    def refinement(self) -> Refinement | None:
        return logged_refinement(self._source)

    def feed(self, sample: Input) -> list[VisionResult]:
        self._now_ns = max(self._now_ns, sample.time_ns)
        return super().feed(sample)

    def take_events(self) -> list[Event]:
        events = []
        while self._to_come and min(self._to_come[0].time_ns, self._source.end_ns) <= self._now_ns:
            events.append(self._to_come.popleft())
        return events


def logged_refinement(source: OwnLog) -> Refinement | None:
    logged = source.refinement
    return Refinement.of(logged.refined, source.imu_noise, logged.baseline_scale) if logged else None


class RerunVision(InlineVision):
    """The tier runs again on the logged images, and restarts wherever the flight's vision process did.

    Each new result is held until its logged counterpart comes by, so it is fused exactly as late as it was in flight.
    """

    def __init__(self, config: Config, wiring: Wiring, configured: Calibration, most_cameras: int) -> None:
        super().__init__(config, wiring)
        self._config, self._configured, self._most_cameras = config, configured, most_cameras
        self._watch_tracker = wiring.watch_tracker
        self._held: deque[VisionResult] = deque()
        self.has_camera, self._is_contradicted = True, False
        self._earlier: Refinement | None = None  # of the tiers before this one

    @property
    def refinement(self) -> Refinement | None:
        return super().refinement or self._earlier

    def feed(self, sample: Input) -> list[VisionResult]:
        if isinstance(sample, VisionResult):
            return self._release_for(sample)
        if isinstance(sample, VisionStart):
            self._start(sample)
        self._held += super().feed(sample)
        # Other settings may give results that the flight did not have, and those have no counterpart to wait for.
        return self._release(sample.time_ns - _LONGEST_HELD_NS) if isinstance(sample, AutopilotSample) else []

    def _start(self, start: VisionStart) -> None:
        logged, configured = start.calibration, self._configured
        cameras = (configured.cameras or logged.cameras)[: self._most_cameras]
        start = replace(start, calibration=Calibration(cameras, configured.imu_noise or logged.imu_noise))
        self._earlier, self.calibration = self.refinement, start.calibration
        self.tier = started_tier(start, self._config, self._watch_tracker, self._is_contradicted)
        self._held.clear()

    def _release_for(self, logged: VisionResult) -> list[VisionResult]:
        results = self._release(logged.time_ns + _SAME_FRAME_NS)
        # A frame's marker view was an input of its own, after the frame's odometry, so it waits for its own record.
        if results and isinstance(results[-1], MarkerView) and not isinstance(logged, MarkerView):
            self._held.appendleft(results.pop())
        return results

    def _release(self, until_ns: int) -> list[VisionResult]:
        results = []
        while self._held and self._held[0].time_ns <= until_ns:
            results.append(result := self._held.popleft())
            if isinstance(result, OdometryResult):
                self._is_contradicted = says_rotation_is_wrong(result)
        return results


def _changes(source: OwnLog, config: Config, flown: Config) -> list[str]:
    """The sections that vision or the map would have to run again for."""
    parts = "calibration", "camera", "imu", "markers", "odometry", "range", *["map"] * config.map.enabled
    # Whether poses wait for the map is the navigation tier's matter.
    config = config.model_copy(update={"map": config.map.model_copy(update={"required": flown.map.required})})
    return [name for name in parts if getattr(config, name) != getattr(flown, name)] if source.has_camera else []


def _is_exact(source: OwnLog, flown: Config) -> bool:
    return flown.log.images == "lossless" and source.has_every_image


def _uses_images(source: OwnLog, config: Config, drops: Sequence[Drop], choice: VisionChoice | None) -> bool:
    flown = load_for(source, [], [])
    changed = _changes(source, config, flown)
    changed += ["--drop cam1"] * any(each.sensor == "cam1" for each in drops)
    changed += ["--drop range"] * (source.has_camera and any(each.sensor == "range" for each in drops))
    if choice == "images" and not source.image_count:
        raise InputError(f"{source.path}: it holds no images. Leave --vision out, to use the logged odometry.")
    is_exact = _is_exact(source, flown)
    uses_images = choice == "images" or (choice is None and bool(source.image_count) and (is_exact or bool(changed)))
    if uses_images and not is_exact:
        log.warning("%s: its images are lossy or incomplete, so the poses will differ from the flight's", source.path)
    elif changed and not uses_images:
        log.warning(
            "%s: the logged odometry is used, and it does not follow your %s", source.path, " or ".join(changed)
        )
    return uses_images
