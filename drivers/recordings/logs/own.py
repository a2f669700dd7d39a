"""The daemon's own log as a recording."""

import base64
import heapq
import json
import logging
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.files.documents import Entry, parse_yaml
from drivers.flightlog import topics
from drivers.flightlog.file import Record
from drivers.flightlog.reading import LogReader
from drivers.flightlog.topics import FrameNote, LoggedPose, LoggedRefinement
from drivers.map_records import MapFix
from drivers.recordings.asl_format import CAMERAS
from drivers.recordings.images import decode_image
from drivers.samples import (
    NS_PER_S,
    AutopilotSample,
    Calibration,
    CameraCalibration,
    CameraImuSample,
    Event,
    ExternalPose,
    FindingCode,
    Frame,
    GpsSample,
    Image,
    ImuSample,
    Trajectory,
    VisionResult,
    VisionStart,
)

log = logging.getLogger(__name__)

Logged = AutopilotSample | VisionResult | VisionStart | Frame | CameraImuSample | MapFix

_IMU, _GPS, _EXTERNAL, _START, _FRAME, _EVENT = map(
    topics.topic_of, (ImuSample, GpsSample, ExternalPose, VisionStart, FrameNote, Event)
)
_MALFORMED = ValueError, KeyError, TypeError, AttributeError, RecursionError


class OwnLog:
    """The file is read again for each stream, so memory does not grow with its length."""

    imu_remedy = "The daemon was not in contact with the autopilot: see its events, with `companion export`."
    config_file = imu_from_sensor = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.has_gps_fix = False
        self.start_ns = self.end_ns = 0
        self.lost_inputs = self.lost_frames = 0
        self._counts: Counter[str] = Counter()
        self._external_ns = array("q")
        self._started: Calibration | None = None
        self._images_due = 0
        self.named_causes: list[Event] = []  # the events that have a code
        self.refinement: LoggedRefinement | None = None  # the last
        reading = LogReader(path)
        messages = reading.messages()
        first = next(messages, None)  # the metadata comes before it
        self._metadata = self._checked(reading.metadata.get(topics.METADATA))
        self._survey(chain([first] if first else [], messages))
        self._configured: Calibration = self._parsed(topics.CALIBRATION.built, self._metadata["calibration"])
        self.calibration = self._started or self._configured
        self.imu_noise = self._configured.imu_noise
        self.has_camera = self._metadata.get("camera") == "true"
        self.image_count = sum(self._counts[each] for each in topics.IMAGES)
        self.camera_names = CAMERAS[: len(self.calibration.cameras)] if self.image_count else ()
        if not reading.is_whole:
            log.warning("%s: the log is cut short, as by a power cut. What it holds is used.", path)
        if reading.damaged_chunks or self.lost_inputs:
            log.warning(
                "%s: %d inputs are lost, to a slow disk or damage, so its poses may differ", path, self.lost_inputs
            )

    @property
    def settings(self) -> Entry:
        """The config of the flight, without the paths of its calibration and masks: the log holds their content."""
        config = self._parsed(dict, self._metadata["config"])
        config.pop("calibration", None)
        if isinstance(camera := config.get("camera"), dict):
            camera.pop("mask", None)
        # A release before the map flew without one.
        if isinstance(of_map := config.setdefault("map", {"enabled": False}), dict):
            of_map.pop("save", None)
        return parse_yaml(json.dumps(config), f"{self.path} (its config)", "")

    @property
    def has_every_image(self) -> bool:
        return 0 < self._images_due == self.image_count and not self.lost_frames

    @property
    def imu_rate_hz(self) -> float | None:
        count = self._counts[_IMU]
        return (count - 1) * NS_PER_S / (self.end_ns - self.start_ns) if self.end_ns > self.start_ns else None

    @property
    def odometry_times_ns(self) -> NDArray[np.int64]:
        return np.array(self._external_ns, np.int64)

    def own_cameras(self) -> dict[str, CameraCalibration]:
        return dict(zip(self.camera_names, self.calibration.cameras, strict=False))

    def as_flown(self, with_images: bool) -> Iterator[Logged]:
        """Everything that the tiers were given, each where it came. Without images, frames are empty."""
        inputs = ((each.sequence, self._built(each)) for each in LogReader(self.path).messages(topics.INPUTS))
        return (item for _, item in heapq.merge(inputs, self._of_vision(with_images), key=itemgetter(0)))

    def samples(
        self, cameras: Mapping[str, CameraCalibration] | None = None, odometry: bool = True
    ) -> Iterator[AutopilotSample | Frame]:
        """Each sensor's samples are in time order, and the sensors are interleaved as they arrived."""
        inputs = map(
            self._built, LogReader(self.path).messages(topics.INPUTS.keys() - ([] if odometry else [_EXTERNAL]))
        )
        picked = [CAMERAS.index(name) for name in (self.own_cameras() if cameras is None else cameras)]
        frames = (
            Frame(each.time_ns, tuple(each.images[index] for index in picked if index < len(each.images)))
            for _, each in (self._of_vision(True) if picked else ())
            if isinstance(each, Frame) and picked[0] < len(each.images)
        )
        streams: list[Iterator[AutopilotSample | Frame]] = [
            (each for each in inputs if isinstance(each, AutopilotSample)),
            frames,
        ]
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def outputs(self) -> Iterator[LoggedPose | Event | dict[str, Any]]:
        """The dictionaries are the health records."""
        for record in LogReader(self.path).messages({*topics.OUTPUTS, topics.HEALTH}):
            yield self._parsed(dict, record.data) if record.topic == topics.HEALTH else self._built(record)

    def truth(self) -> None:
        return None

    def reference(self) -> Trajectory | None:
        return None

    def _checked(self, metadata: dict[str, str] | None) -> dict[str, str]:
        if not metadata or not {"format_version", "config", "calibration"} <= metadata.keys():
            raise InputError(
                f"{self.path}: an MCAP file, but not a log of companion's, or one cut before its first second."
            )
        if (version := metadata["format_version"]) not in map(str, range(1, topics.FORMAT_VERSION + 1)):
            raise InputError(f"{self.path}: its format is version {version}, from a later companion. Upgrade this one.")
        return metadata

    def _survey(self, messages: Iterator[Record]) -> None:
        sequence, number = 0, -1
        for record in messages:
            self._counts[record.topic] += 1
            if record.topic in topics.INPUTS:
                self.lost_inputs += max(record.sequence - sequence - 1, 0)
                sequence = record.sequence
            if record.topic == _IMU:
                self.start_ns, self.end_ns = self.start_ns or record.time_ns, record.time_ns
            elif record.topic == _GPS and not self.has_gps_fix:
                self.has_gps_fix = self._built(record).fix_type >= 3
            elif record.topic == _EXTERNAL:
                self._external_ns.append(record.time_ns)
            elif record.topic == _START:
                self._started, number = self._started or self._built(record).calibration, -1
            elif record.topic == _FRAME:
                note = self._built(record)
                self.lost_frames += note.number != number + 1 or self._started is None
                self._images_due, number = self._images_due + note.images, note.number
            elif record.topic == _EVENT and (event := self._built(record)).code in get_args(FindingCode):
                self.named_causes.append(event)
            elif record.topic == topics.REFINED:
                self.refinement = self._built(record)

    def _of_vision(self, with_images: bool) -> Iterator[tuple[int, VisionStart | Frame | CameraImuSample]]:
        note: FrameNote | None = None
        images: list[Image] = []
        for record in LogReader(self.path).messages({*topics.OF_VISION, *(topics.IMAGES if with_images else ())}):
            if record.topic not in topics.IMAGES:
                item = self._built(record)
                note, images = item if isinstance(item, FrameNote) else None, []
                if note is None:
                    yield record.sequence, item
                elif not with_images:
                    yield record.sequence, Frame(note.time_ns, ())
            elif note and record.topic == topics.IMAGES[len(images)]:
                encoded = self._parsed(lambda plain: base64.b64decode(plain["data"]), record.data)
                images.append(decode_image(encoded, f"{self.path}, at {record.time_ns / NS_PER_S:.3f} s"))
                if len(images) == note.images:
                    yield record.sequence, Frame(note.time_ns, tuple(images), note.most_features or None)
                    note = None

    def _built(self, record: Record) -> Any:
        return self._parsed(topics.LAYOUTS[record.topic].built, record.data)

    def _parsed(self, build: Any, text: bytes | str) -> Any:
        try:
            return build(json.loads(text))
        except _MALFORMED as error:
            raise InputError(
                f"{self.path}: a record is not as companion writes it ({error!r}). Use the original."
            ) from None
