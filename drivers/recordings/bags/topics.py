"""Which topic is which sensor: as named, or else by type. Where that leaves a choice, the user makes it."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import permutations
from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.asl_format import BARO, CAMERAS, GPS, IMU, ODOMETRY, RANGE
from drivers.recordings.bags import messages
from drivers.recordings.bags.messages import is_depth_encoding
from drivers.recordings.bags.storage import topic_name
from drivers.recordings.bags.survey import IMAGES, Topic
from drivers.recordings.calibration.entries import are_in_order, words_of

log = logging.getLogger(__name__)

GYRO, ACCEL, TRUTH = "gyro", "accel", "truth"
_KINDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(CAMERAS, IMAGES),
    **dict.fromkeys((IMU, GYRO, ACCEL), (messages.IMU,)),
    GPS: (messages.FIX,),
    BARO: (messages.PRESSURE,),
    RANGE: (messages.RANGE,),
    ODOMETRY: messages.POSES,
    TRUTH: (*messages.POSES, messages.POINT),
}
_ALIASES = {"imu": IMU, "gps": GPS, "baro": BARO, "range": RANGE, "odometry": ODOMETRY, "odom": ODOMETRY}
_NO_CAMERA_WORDS = {"depth", "disparity", "confidence", "mask", "debug", "segmentation"}
_NOT_DOWN_WORDS = {"front", "forward", "back", "rear", "left", "right", "side", "up", "upward", "top"}
_TRUTH_WORDS = {"truth", "groundtruth", "gt"}


def parse_topics(options: Sequence[str]) -> dict[str, str | None]:
    """From `--topic` options. None leaves a sensor out."""
    named: dict[str, str | None] = {}
    for option in options:
        sensor, _, topic = (part.strip() for part in option.partition("="))
        sensor = _ALIASES.get(sensor.lower(), sensor.lower())
        if sensor not in _KINDS or not topic:
            raise InputError(f"--topic {option}: write SENSOR=/topic or SENSOR=none, with one of: {', '.join(_KINDS)}.")
        if sensor in named:
            raise InputError(f"--topic {option}: {sensor} is named twice. Keep one.")
        named[sensor] = None if topic.lower() == "none" else topic_name(topic)
    if named.get(CAMERAS[0]) and named[CAMERAS[0]] == named.get(CAMERAS[1]):
        raise InputError(f"--topic: {named[CAMERAS[0]]} is named for both cameras. Give each its own.")
    return named


class TopicChoice:
    def __init__(self, path: Path, topics: Mapping[str, Topic], named: Mapping[str, str | None]) -> None:
        self._path, self._topics = path, topics
        self._named = {sensor: self._checked(sensor, name) if name else None for sensor, name in named.items()}

    def suggest(self, suggested: Mapping[str, str]) -> None:
        """Takes topic names from a calibration, which may be for another bag. The user's own choices are kept."""
        has_cameras = any(self._named.get(each) for each in CAMERAS)
        for sensor, name in suggested.items():
            if sensor in self._named or (has_cameras and sensor in CAMERAS):
                continue
            if (topic := self._find(sensor, topic_name(name))) and (sensor != IMU or topic.has_accel):
                self._named[sensor] = topic
            elif len(self._of_kind(sensor)) > (2 if sensor in CAMERAS else 1):
                log.warning(
                    "%s: the calibration's %s, %s, is not in it, so it is found by type", self._path, sensor, name
                )

    def topic(self, sensor: str) -> Topic | None:
        if sensor in self._named:
            return self._named[sensor]
        if sensor in CAMERAS:
            return self._cameras[CAMERAS.index(sensor)]
        found = self._of_kind(sensor)
        if sensor == ODOMETRY:  # it might be the truth, or the autopilot's own estimate
            return None
        if sensor == TRUTH:  # only scoring reads it
            found = [each for each in found if _TRUTH_WORDS & set(words_of(each.name))]
            return found[0] if len(found) == 1 else None
        if sensor == RANGE:
            return self._downward(found)
        if sensor == IMU:
            if self._named.get(GYRO) or self._named.get(ACCEL):
                return None
            found = [each for each in found if each.has_gyro and each.has_accel] or (found if len(found) == 1 else [])
        elif sensor in (GYRO, ACCEL):
            found = [each for each in found if (each.has_gyro, each.has_accel) == (sensor == GYRO, sensor == ACCEL)]
        elif sensor == BARO:  # a pitot tube's pressure has the same type
            found = [each for each in found if not {"diff", "differential"} & set(words_of(each.name))]
        return self._only(sensor, found)

    @cached_property
    def _cameras(self) -> tuple[Topic | None, Topic | None]:
        first, second = (self._named.get(each) for each in CAMERAS)
        found = [each for each in self._of_kind(CAMERAS[0]) if self._is_camera(each) and each not in (first, second)]
        if first:
            return first, self._only(CAMERAS[1], [each for each in found if are_in_order(first.name, each.name)])
        if CAMERAS[0] in self._named:
            return None, None
        if second:
            partners = [each for each in found if are_in_order(each.name, second.name)]
            return self._only(CAMERAS[0], partners or found), second
        pairs = [(one, other) for one, other in permutations(found, 2) if are_in_order(one.name, other.name)]
        return pairs[0] if len(pairs) == 1 else (self._only(CAMERAS[0], found), None)

    def _is_camera(self, topic: Topic) -> bool:
        """False for derived images such as depth, and for a compressed copy of another topic."""
        name = topic.name.removesuffix("/compressed")
        is_copy = name != topic.name and name in self._topics
        is_product = _NO_CAMERA_WORDS & set(words_of("/".join(name.split("/")[-2:])))
        return not (is_copy or is_product or is_depth_encoding(topic.encoding))

    def _downward(self, rangefinders: Sequence[Topic]) -> Topic | None:
        """A ring of them against obstacles is common, and must not stop a replay that needs none."""
        found = [each for each in rangefinders if not _NOT_DOWN_WORDS & set(words_of(f"{each.name}/{each.frame}"))]
        if len(found) > 1:
            log.warning(
                "%s: %s could be any of %s, so none is used. Name one with --topic %s=TOPIC.",
                self._path,
                RANGE,
                _listed(found),
                RANGE,
            )
        return found[0] if len(found) == 1 else None

    def _only(self, sensor: str, found: Sequence[Topic]) -> Topic | None:
        if len(found) > 1:
            more = f", and a second with --topic {CAMERAS[1]}=TOPIC" if sensor == CAMERAS[0] else ""
            raise InputError(
                f"{self._path}: {sensor} could be any of {_listed(found)}. Name one with --topic {sensor}=TOPIC{more}."
            )
        return found[0] if found else None

    def _checked(self, sensor: str, name: str) -> Topic:
        if topic := self._find(sensor, name):
            return topic
        problem = f"is a {self._topics[name].kind}" if name in self._topics else "has no message in it"
        found = self._of_kind(sensor)
        remedy = f"Name one of {_listed(found)}" if found else f"It has no {' or '.join(_KINDS[sensor])}"
        raise InputError(f"{self._path}: --topic {sensor}: {name} {problem}. {remedy}.")

    def _find(self, sensor: str, name: str) -> Topic | None:
        return next((each for each in self._of_kind(sensor) if each.name in (name, f"{name}/compressed")), None)

    def _of_kind(self, sensor: str) -> list[Topic]:
        return [topic for _, topic in sorted(self._topics.items()) if topic.kind in _KINDS[sensor]]


def _listed(topics: Sequence[Topic]) -> str:
    return ", ".join(f"{topic.name} ({topic.count} messages)" for topic in topics)
