"""The parameters that ArduPilot needs."""

from collections.abc import Iterator, Mapping

from companion.config.schema import Config
from companion.preflight.parameters.common import (
    Requirement,
    at_the_imu,
    forwarding,
    is_usb,
    why_only_in_motion,
    without_compass,
)
from drivers.mavlink.ardupilot import EXTERNAL_NAVIGATION, FILTERS, filter_delay_s
from drivers.mavlink.ports import is_serial

_NONE, _BARO, _GPS = 0, 1, 3  # as sources of position and velocity
_COMPASS, _GPS_YAW, _GPS_YAW_OR_COMPASS = 1, 2, 3
_FUSE_ALL_VELOCITIES, _SET_PER_CORE = 1, 1 << 3
_ALL_CHECKS, _VISION_CHECK = 1, 1 << 18
_MAVLINK_PROTOCOLS, _NO_FORWARDING, _NO_FORWARDING_BEFORE_4_7 = (1, 2), 1 << 1, 1 << 10
_TRANSIT_MS, _DELAY_TOLERANCE_MS = 4, 7
_SETS, _PORTS = (1, 2, 3), range(9)
_COMPASSES = "COMPASS_USE", "COMPASS_USE2", "COMPASS_USE3"
_RC_OPTIONS, _SOURCE_SWITCH = [f"RC{channel}_OPTION" for channel in range(5, 17)], 90
NAMES = [
    *(f"VISO_{each}" for each in ("TYPE", "DELAY_MS", "QUAL_MIN", "SCALE")),
    *("AHRS_EKF_TYPE", "SCHED_LOOP_RATE", "PLND_ENABLED", "PLND_TYPE", "ARMING_CHECK", "ARMING_SKIPCHK"),
    *("EK3_SRC_OPTIONS", "COMPASS_ENABLE", "COMPASS_DEV_ID", *_COMPASSES, *FILTERS, *_RC_OPTIONS),
    *(f"{sensor}_{axis}" for sensor in ("VISO_POS", "INS_POS1") for axis in "XYZ"),
    *(f"EK3_SRC{number}_{part}" for number in _SETS for part in ("POSXY", "VELXY", "POSZ", "VELZ", "YAW")),
    *(f"SERIAL{port}_{part}" for port in _PORTS for part in ("PROTOCOL", "BAUD", "OPTIONS")),
    *(f"MAV{port + 1}_OPTIONS" for port in _PORTS),
]


def requirements(config: Config, values: Mapping[str, float], cameras: int) -> Iterator[Requirement]:
    yield Requirement("VISO_TYPE", 1, "fail", "ArduPilot does not take our poses")
    yield Requirement("AHRS_EKF_TYPE", 3, "fail", "the sources are chosen in EKF3")
    if values.get("VISO_QUAL_MIN", 0) > 0:
        yield Requirement("VISO_QUAL_MIN", 0, "fail", "we send no quality, so every pose would be dropped")
    yield Requirement("VISO_SCALE", 1, "fail", "our poses are in metres already")
    yield from _source_sets(config, values)
    first_yaw = values.get("EK3_SRC1_YAW", _COMPASS)
    has_heading = first_yaw in (_GPS_YAW, _GPS_YAW_OR_COMPASS) or (first_yaw == _COMPASS and _has_compass(values))
    if not has_heading and config.compass.fuse:
        yield without_compass("EK3_SRC1_YAW")
    yield from _arming(config, values, cameras, has_heading)
    age_ms = round(1000 * max(filter_delay_s(values.get(each, 20)) for each in FILTERS)) + _TRANSIT_MS
    if abs(values.get("VISO_DELAY_MS", age_ms) - age_ms) > _DELAY_TOLERANCE_MS:
        yield Requirement("VISO_DELAY_MS", age_ms, "warn", "our poses are as old as its filtered IMU samples")
    yield from at_the_imu("VISO_POS", "INS_POS1", values)
    if 0.8 * values.get("SCHED_LOOP_RATE", 1e9) < min(config.link.imu_rate_hz, 100):
        why = "no stream runs faster than 0.8 of it"
        yield Requirement("SCHED_LOOP_RATE", None, "warn", why, "The IMU wants 300 or more, if the board can do it.")
    if config.markers and not (values.get("PLND_ENABLED") == values.get("PLND_TYPE") == 1):
        why = "ArduPilot ignores our landing target"
        yield Requirement("PLND_ENABLED", None, "warn", why, "To land on the pad, set it and PLND_TYPE to 1.")
    yield from _forwarding(config, values)


def _has_compass(values: Mapping[str, float]) -> bool:
    is_used = values.get(_COMPASSES[0], 1) or any(values.get(each) for each in _COMPASSES)
    return bool(is_used and values.get("COMPASS_ENABLE", 1) and values.get("COMPASS_DEV_ID", 1))


def _source_sets(config: Config, values: Mapping[str, float]) -> Iterator[Requirement]:
    output = config.output
    using = [number for number in _SETS if values.get(f"EK3_SRC{number}_POSXY") == EXTERNAL_NAVIGATION]
    if output.only_source:
        why = "output.only_source says that it flies on our poses"
        yield Requirement("EK3_SRC1_POSXY", EXTERNAL_NAVIGATION, "fail", why)
        yield from _rest_of_set(1, config, values)
        return
    if 1 in using:
        why, remedy = (
            "it flies on our poses alone, and they pause without vision",
            "Set output.only_source, or this to 3.",
        )
        yield Requirement("EK3_SRC1_POSXY", None, "fail" if output.switch_sources else "warn", why, remedy)
        return
    yield from _first_set_on_gps(config, values)
    number = using[0] if using and not output.switch_sources else 2
    has_velocity = values.get("EK3_SRC2_VELXY", _NONE) not in (_NONE, EXTERNAL_NAVIGATION)
    if number not in using and (has_velocity or values.get("EK3_SRC2_POSXY", _NONE) != _NONE):
        why, remedy = (
            "source set 2 is in use, and is not overwritten",
            "Move that to set 3, and set its POSXY and VELXY to 0.",
        )
        yield Requirement("EK3_SRC2_POSXY", None, "fail", why, remedy)
        return
    yield Requirement(f"EK3_SRC{number}_POSXY", EXTERNAL_NAVIGATION, "fail", "no source set uses our poses")
    yield from _rest_of_set(number, config, values)
    if (options := int(values.get("EK3_SRC_OPTIONS", 0))) & _FUSE_ALL_VELOCITIES:
        why = "it would go on fusing the velocity of a GPS that has been rejected"
        yield Requirement("EK3_SRC_OPTIONS", options & ~_FUSE_ALL_VELOCITIES, "warn", why)
    switches = [values[name] for name in _RC_OPTIONS if name in values]
    if switches and _SOURCE_SWITCH not in switches and not output.switch_sources:
        why = f"ArduPilot never selects source set {number} by itself, so it does not use our poses"
        remedy = "Set output.switch_sources, or give an RC switch the option 90 (EKF Source Set)."
        yield Requirement("EK3_SRC1_POSXY", None, "warn", why, remedy)


def _first_set_on_gps(config: Config, values: Mapping[str, float]) -> Iterator[Requirement]:
    if values.get("EK3_SRC1_POSXY") == _GPS and values.get("EK3_SRC1_VELXY") == _NONE:
        why, remedy = "it flies on GPS without the GPS's velocity", "Set it and EK3_SRC1_VELZ to 3."
        yield Requirement("EK3_SRC1_VELXY", None, "warn", why, remedy)
    if config.output.switch_sources and values.get("EK3_SRC1_POSXY") != _GPS:
        why = "output.switch_sources selects source set 1 for its GPS"
        yield Requirement("EK3_SRC1_POSXY", None, "fail", why, "Set it to 3, or turn that key off.")
    if int(values.get("EK3_SRC_OPTIONS", 0)) & _SET_PER_CORE:
        why = "each core of the EKF keeps a source set of its own, so none can be selected"
        yield Requirement("EK3_SRC_OPTIONS", None, "fail", why, "Clear its bit 3.")


def _rest_of_set(number: int, config: Config, values: Mapping[str, float]) -> Iterator[Requirement]:
    """Only what cannot work is changed, so a rangefinder or optical flow that the pilot has chosen stays."""
    prefix, has_velocity = f"EK3_SRC{number}", config.output.message == "odometry"
    for name in f"{prefix}_VELXY", f"{prefix}_VELZ":
        if values.get(name) == _GPS:
            why = "it would need a GPS, which our poses already contain"
            yield Requirement(name, EXTERNAL_NAVIGATION * has_velocity, "warn", why)
        elif values.get(name) == _NONE and has_velocity:
            yield Requirement(name, EXTERNAL_NAVIGATION, "warn", "it would ignore our velocity")
        elif values.get(name) == EXTERNAL_NAVIGATION and not has_velocity:
            yield Requirement(name, None, "warn", "it expects our velocity", "Set output.message to odometry.")
    if values.get(f"{prefix}_POSZ") in (_NONE, _GPS):
        yield Requirement(f"{prefix}_POSZ", _BARO, "fail", "it would have no height without GPS")
    may_use_compass = _has_compass(values) and config.compass.fuse
    usable = (_COMPASS, _GPS_YAW_OR_COMPASS) * may_use_compass + (_GPS_YAW,) * (number == 1 and config.compass.fuse)
    if values.get(f"{prefix}_YAW") not in (*usable, EXTERNAL_NAVIGATION):
        source = _COMPASS if may_use_compass else EXTERNAL_NAVIGATION
        yield Requirement(f"{prefix}_YAW", source, "fail", "it would have no heading that fits our poses")


def _arming(config: Config, values: Mapping[str, float], cameras: int, has_heading: bool) -> Iterator[Requirement]:
    if "ARMING_SKIPCHK" in values:
        name, is_checked = "ARMING_SKIPCHK", not int(values["ARMING_SKIPCHK"]) & _VISION_CHECK
    else:
        name, is_checked = "ARMING_CHECK", bool(int(values.get("ARMING_CHECK", 0)) & (_ALL_CHECKS | _VISION_CHECK))
    if is_checked and (late := why_only_in_motion(config, cameras, has_heading)):
        why = f"it can never arm, as it waits for our poses, and {late[0]}"
        remedy = f"{late[1]}, or leave out the VisualOdometry check (bit 18) and take off without them."
        yield Requirement(name, None, "fail", why, remedy)


def _forwarding(config: Config, values: Mapping[str, float]) -> Iterator[Requirement]:
    """ArduPilot does not say which port is ours, so it is USB, or the only one at our baud rate."""
    url, bauds = config.link.url or "", (config.link.baud, config.link.baud // 1000)
    ports = [each for each in _PORTS if values.get(f"SERIAL{each}_PROTOCOL") in _MAVLINK_PROTOCOLS]
    ours = ports[:1] if is_usb(url) else [each for each in ports[1:] if values.get(f"SERIAL{each}_BAUD") in bauds]
    if len(ours) != 1 or not is_serial(url):
        return
    name, bit = f"MAV{ports.index(ours[0]) + 1}_OPTIONS", _NO_FORWARDING
    if name not in values:
        name, bit = f"SERIAL{ours[0]}_OPTIONS", _NO_FORWARDING_BEFORE_4_7
    options = int(values.get(name, 0))
    yield from forwarding(config, name, not options & bit, options | bit)
