"""Replays the daemon's own log with every input in its place, so that the flight's poses come out again."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

from companion.config.loading import load_config
from companion.config.schema import Config
from companion.replay.drops import Drop, is_dropped_throughout, withhold
from companion.replay.pipeline import Pipeline
from companion.service.rig import configured_calibration
from companion.vision.camera_imu import CameraImuTier, started_tier
from companion.vision.extrinsics import says_rotation_is_wrong
from companion.vision.tier import VisionInput, VisionTier
from drivers.errors import InputError
from drivers.recordings.asl_format import CAMERAS
from drivers.recordings.logs.own import Logged, OwnLog
from drivers.samples import (
    NS_PER_S,
    AttitudeSample,
    BaroSample,
    Calibration,
    CameraImuSample,
    ExternalPose,
    Frame,
    ImuSample,
    NavigationPose,
    OdometryResult,
    VisionResult,
    VisionStart,
)

log = logging.getLogger(__name__)

Vision = Literal["images", "logged"]
_SAME_FRAME_NS = NS_PER_S // 100  # with other settings, a frame's time may be put a little differently
_LONGEST_HELD_NS = NS_PER_S


class FlownPipeline:
    """Vision's results reach the navigation tier as late as they did in flight: the logged ones mark the places."""

    def __init__(
        self, source: OwnLog, config: Config, drops: Sequence[Drop], vision: Vision | None, smooth: bool
    ) -> None:
        self._source, self._config, self._drops = source, config, drops
        self._configured = configured_calibration(config)
        self._uses_images = _uses_images(source, config, drops, vision)
        noise = self._configured.imu_noise or source.imu_noise
        self.pipeline = Pipeline(Calibration((), noise), config, smooth=smooth, has_camera=source.has_camera)
        self._tier: VisionTier | CameraImuTier | None = None
        self._held: list[VisionResult] = []
        self._is_contradicted = False

    def samples(self) -> Iterator[Logged]:
        names = CAMERAS[: max(len(self._source.calibration.cameras), 1)]
        return withhold(self._source.as_flown(self._uses_images), self._drops, self._source.start_ns, names)

    def feed(self, item: Logged) -> NavigationPose | None:
        pipeline, pose = self.pipeline, None
        if isinstance(item, VisionStart):
            self._start(item)
        elif isinstance(item, Frame | CameraImuSample):
            pipeline.frames += isinstance(item, Frame)
            self._feed_vision(item)
        elif isinstance(item, VisionResult):
            self._held += [] if self._uses_images else [item]
            self._release(item.time_ns + _SAME_FRAME_NS)
        elif not isinstance(item, ExternalPose) or self._config.odometry.source == "external":
            pose = pipeline.feed(item)
            if isinstance(item, ImuSample | AttitudeSample | BaroSample):
                self._feed_vision(item)
            self._pass_hints()
            self._release(item.time_ns - _LONGEST_HELD_NS)  # those that the flight did not have
        return pose

    def _start(self, start: VisionStart) -> None:
        if self._uses_images:
            own, configured = start.calibration, self._configured
            cameras = (configured.cameras or own.cameras)[: 1 if is_dropped_throughout("cam1", self._drops) else 2]
            calibration = Calibration(cameras, configured.imu_noise or own.imu_noise)
            self._tier, self._held = (
                started_tier(
                    replace(start, calibration=calibration),
                    self._config,
                    self.pipeline.stopwatch.watched,
                    self._is_contradicted,
                ),
                [],
            )
            self.pipeline.camera = cameras[0]

    def _feed_vision(self, item: VisionInput) -> None:
        if self._tier:
            self._held += self.pipeline.stopwatch.timed("odometry", self._tier.feed, item)
            self.pipeline.unforeseen_offset_s = self._tier.unforeseen_offset_s

    def _release(self, until_ns: int) -> None:
        while self._held and self._held[0].time_ns <= until_ns:
            self.pipeline.take_result(result := self._held.pop(0))
            if isinstance(result, OdometryResult):
                self._is_contradicted = says_rotation_is_wrong(result)
            self._pass_hints()

    def _pass_hints(self) -> None:
        if self._tier:
            self.pipeline.events += self._tier.take_events()
        for hint in self.pipeline.navigator.take_hints() if self._uses_images else ():
            if self._tier:
                self._tier.feed(hint)


def _uses_images(source: OwnLog, config: Config, drops: Sequence[Drop], vision: Vision | None) -> bool:
    flown = load_config([], [], source.settings)
    parts = "calibration", "camera", "imu", "markers", "odometry"
    changed = [name for name in parts if getattr(config, name) != getattr(flown, name)] if source.has_camera else []
    changed += ["--drop cam1"] * any(each.sensor == "cam1" for each in drops)
    if vision == "images" and not source.image_count:
        raise InputError(f"{source.path}: it holds no images. Leave --vision out, to use the logged odometry.")
    is_exact = flown.log.images == "lossless" and source.has_every_image
    uses_images = vision == "images" or (vision is None and bool(source.image_count) and (is_exact or bool(changed)))
    if uses_images and not is_exact:
        log.warning("%s: its images are lossy or incomplete, so the poses will differ from the flight's", source.path)
    elif changed and not uses_images:
        log.warning(
            "%s: the logged odometry is used, and it does not follow your %s", source.path, " or ".join(changed)
        )
    return uses_images
