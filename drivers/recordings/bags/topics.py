"""Which topic is which sensor: as named, or else by type. Where that leaves a choice, the user makes it."""

import logging
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import permutations
from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.asl_format import ATTITUDE, BARO, CAMERAS, GPS, IMU, LANDED, ODOMETRY, RANGE
from drivers.recordings.bags.encodings import is_depth_encoding
from drivers.recordings.bags.messages import FIX, IMAGE, KINDS, POINT, POSE, ROS_IMU, VELOCITY
from drivers.recordings.bags.storage import topic_name
from drivers.recordings.bags.survey import Topic
from drivers.recordings.calibration.entries import are_in_order, words_of

log = logging.getLogger(__name__)

GYRO, ACCEL, TRUTH, GPS_VELOCITY = "gyro", "accel", "truth", "gps_velocity"
# What a topic must measure, to be each sensor.
_KINDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(CAMERAS, (IMAGE,)),
    **dict.fromkeys((IMU, GYRO, ACCEL), (IMU,)),
    ATTITUDE: (ATTITUDE, IMU),
    GPS_VELOCITY: (VELOCITY,),
    **{sensor: (sensor,) for sensor in (GPS, BARO, RANGE, LANDED)},
    ODOMETRY: (POSE,),
    TRUTH: (POSE, POINT),
}
_ALIASES = {
    "imu": IMU,
    "gps": GPS,
    "baro": BARO,
    "range": RANGE,
    "odometry": ODOMETRY,
    "odom": ODOMETRY,
    "attitude": ATTITUDE,
}
_NO_CAMERA_WORDS = {"depth", "disparity", "confidence", "mask", "debug", "segmentation"}
_NOT_DOWN_WORDS = {"front", "forward", "back", "rear", "left", "right", "side", "up", "upward", "top"}
_TRUTH_WORDS = {"truth", "groundtruth", "gt"}
_MOCAP_WORDS = {"vicon", "mocap", "vrpn", "optitrack", "qualisys"}
FUSED_FIX = "/global_position/global"
_MAVROS_SIGNS = "/global_position/raw/fix", "/local_position/pose"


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
        self._chosen: dict[str, Topic | None] = {}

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
        if sensor not in self._chosen:
            self._chosen[sensor] = self._choose(sensor, self._candidates(sensor))
        return self._chosen[sensor]

    def sensors_for(self, topic: Topic) -> list[str]:
        """Those that it could be named as."""
        return [sensor for sensor, kinds in _KINDS.items() if topic.measures in kinds]

    def is_optional(self, sensor: str) -> bool:
        """Whether a fault in its topic is no reason to refuse the bag: nobody asked for it, and it is an extra."""
        if sensor in self._named or sensor == IMU or (topic := self._chosen.get(sensor)) is None:
            return False
        return sensor in (ATTITUDE, GPS_VELOCITY, TRUTH) or not topic.kind.startswith("sensor_msgs/")

    def _candidates(self, sensor: str) -> list[Topic]:
        """PX4's own topics serve where no driver of ROS's gives that sensor."""
        found = self._of_kind(sensor)
        others = [each for each in found if not each.kind.startswith("px4_msgs/")]
        return found if sensor == ATTITUDE else others or [each for each in found if each.spool]

    def _choose(self, sensor: str, found: list[Topic]) -> Topic | None:
        if sensor == ODOMETRY:  # it might be the truth, or the autopilot's own estimate
            return None
        if sensor == TRUTH:  # only scoring reads it
            return _truth(found)
        if sensor == RANGE:
            return self._downward(found)
        if sensor == ATTITUDE:
            return self._attitude(found)
        if sensor == GPS_VELOCITY:
            fix = self.topic(GPS)
            beside = [each for each in found if fix and fix.kind == FIX and _folder(each) == _folder(fix)]
            found = [each for each in beside if each.name.rpartition("/")[2] in ("vel", "gps_vel", "fix_velocity")][:1]
        elif sensor == IMU:
            if self._named.get(GYRO) or self._named.get(ACCEL):
                return None
            found = [each for each in found if each.has_gyro and each.has_accel] or (found if len(found) == 1 else [])
            if found and len(set(map(_folder, found))) == 1 and self._is_of_mavros(found[0]):
                # Both are the autopilot's. The raw one has an accelerometer's reading of its own for each gyro's.
                found = [max(found, key=lambda each: each.count * (2 if each.name.endswith("_raw") else 1))]
        elif sensor in (GYRO, ACCEL):
            found = [each for each in found if (each.has_gyro, each.has_accel) == (sensor == GYRO, sensor == ACCEL)]
        elif sensor == GPS:  # MAVROS also gives the autopilot's own estimate as a fix, and a second receiver's
            found = [each for each in found if not each.name.endswith(FUSED_FIX) and "/gps2/" not in each.name] or found
            if any(each.kind != FIX for each in found):  # that has the height above sea level, and the fix's type
                found = [each for each in found if not each.name.endswith("/global_position/raw/fix")]
        elif sensor == BARO:  # a pitot tube's pressure has the same type
            found = [each for each in found if not {"diff", "differential"} & set(words_of(each.name))]
        if len(found) > 1 and all(each.kind.startswith("px4_msgs/") for each in found):
            found = [each for each in found if "/vehicle_" in each.name] or found  # the sensor that PX4 has selected
        return self._only(sensor, found)

    def _attitude(self, found: Sequence[Topic]) -> Topic | None:
        """Only an autopilot's, beside its own IMU. Any other orientation may be about any north, or be none."""
        if (imu := self.topic(IMU)) is None or (imu.kind == ROS_IMU and not self._is_of_mavros(imu)):
            return None
        name = "/data" if imu.kind == ROS_IMU else "/vehicle_attitude"
        return next(
            (each for each in found if re.fullmatch(rf"{re.escape(_folder(imu))}{name}(_v\d+)?", each.name)), None
        )

    def _is_of_mavros(self, imu: Topic) -> bool:
        node = _folder(imu).removesuffix("/imu")
        has_signs = _folder(imu).endswith("/imu") and any(node + sign in self._topics for sign in _MAVROS_SIGNS)
        return has_signs or "mavros" in words_of(node)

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
        is_product = _NO_CAMERA_WORDS & set(words_of("/".join((topic.stream or name).split("/")[-2:])))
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
        kinds = [kind for kind, read in KINDS.items() if read.measures in _KINDS[sensor]]
        remedy = f"Name one of {_listed(found)}" if found else f"It has no {' or '.join(kinds)}"
        raise InputError(f"{self._path}: --topic {sensor}: {name} {problem}. {remedy}.")

    def _find(self, sensor: str, name: str) -> Topic | None:
        return next((each for each in self._of_kind(sensor) if each.name in (name, f"{name}/compressed")), None)

    def _of_kind(self, sensor: str) -> list[Topic]:
        return [topic for _, topic in sorted(self._topics.items()) if topic.measures in _KINDS[sensor]]


def _truth(poses: Sequence[Topic]) -> Topic | None:
    """One source may publish its poses as several types."""
    for words, kinds in (_TRUTH_WORDS, (POSE, POINT)), (_MOCAP_WORDS, (POSE,)):
        if found := [each for each in poses if words & set(words_of(each.name)) and each.measures in kinds]:
            folders, types = {_folder(each) for each in found}, {each.kind for each in found}
            is_one_source = len(folders) == 1 and len(types) == len(found)
            is_one_source &= len(found) == 1 or bool(words & set(words_of(_folder(found[0]))))
            return max(found, key=lambda each: (each.measures == POSE, each.count)) if is_one_source else None
    return None


def _folder(topic: Topic) -> str:
    return topic.name.rpartition("/")[0]


def _listed(topics: Sequence[Topic]) -> str:
    return ", ".join(f"{topic.name} ({topic.count} messages)" for topic in topics)
