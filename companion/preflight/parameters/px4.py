"""The parameters that PX4 needs."""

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
from drivers.mavlink.ports import is_serial

_POSITION, _HEIGHT, _VELOCITY, _YAW = 1, 2, 4, 8  # the bits of EKF2_EV_CTRL, and of EKF2_GPS_CTRL
_GPS_HEIGHT, _VISION_HEIGHT, _NO_COMPASS = 1, 3, 5
_BAUD_OF_PORT = {101: "SER_TEL1_BAUD", 102: "SER_TEL2_BAUD", 103: "SER_TEL3_BAUD", 104: "SER_TEL4_BAUD"}
_BAUD_OF_PORT |= {201: "SER_GPS1_BAUD", 202: "SER_GPS2_BAUD"}
_INSTANCES = range(3)
NAMES = [
    *(f"EKF2_EV_{each}" for each in ("CTRL", "DELAY", "QMIN", "NOISE_MD")),
    *(f"EKF2_{sensor}_POS_{axis}" for sensor in ("EV", "IMU") for axis in "XYZ"),
    *("EKF2_AID_MASK", "EKF2_GPS_CTRL", "EKF2_HGT_REF", "EKF2_MAG_TYPE", "SYS_HAS_MAG", "IMU_INTEG_RATE"),
    *(f"MAV_{instance}_{part}" for instance in _INSTANCES for part in ("CONFIG", "FORWARD")),
    *_BAUD_OF_PORT.values(),
]


def requirements(config: Config, values: Mapping[str, float], cameras: int) -> Iterator[Requirement]:
    only_source = config.output.only_source
    has_compass = values.get("EKF2_MAG_TYPE") != _NO_COMPASS and values.get("SYS_HAS_MAG") != 0
    has_heading = has_compass or (not only_source and bool(int(values.get("EKF2_GPS_CTRL", 0)) & _YAW))
    needs_our_yaw = not has_heading or (only_source and not config.compass.fuse)
    yield from _fusion(config, values, needs_our_yaw)
    if needs_our_yaw:
        yield Requirement("EKF2_MAG_TYPE", _NO_COMPASS, "fail", "its heading is to be ours, and no compass's")
    if not has_heading and config.compass.fuse:
        yield without_compass("SYS_HAS_MAG" if values.get("SYS_HAS_MAG") == 0 else "EKF2_MAG_TYPE")
    if only_source and (late := why_only_in_motion(config, cameras, has_heading)):
        why = f"PX4 cannot arm in a position mode before it has our poses, but {late[0]}"
        yield Requirement("EKF2_EV_CTRL", None, "warn", why, f"{late[1]}, or take off in Altitude mode.")
    yield Requirement("EKF2_EV_DELAY", 0, "warn", "our stamps already give the time of the state")
    yield Requirement("EKF2_EV_QMIN", 0, "fail", "we send no quality, so every pose would be rejected")
    yield Requirement("EKF2_EV_NOISE_MD", 0, "warn", "PX4 would ignore our covariance")
    yield from at_the_imu("EKF2_EV_POS", "EKF2_IMU_POS", values)
    if only_source:
        yield Requirement("EKF2_GPS_CTRL", 0, "warn", "with output.only_source, our poses already contain the GPS")
    elif values.get("EKF2_GPS_CTRL") == 0:
        remedy = "Set output.only_source, so that poses continue without vision."
        yield Requirement("EKF2_GPS_CTRL", None, "warn", "PX4 fuses no GPS", remedy)
    if (only_source or values.get("EKF2_GPS_CTRL") == 0) and values.get("EKF2_HGT_REF") == _GPS_HEIGHT:
        yield Requirement("EKF2_HGT_REF", _VISION_HEIGHT, "warn", "its height is to follow a GPS that it does not fuse")
    if values.get("IMU_INTEG_RATE", 0) > config.link.imu_rate_hz:
        why = "PX4 discards the samples in between"
        yield Requirement("IMU_INTEG_RATE", None, "warn", why, "Raise link.imu_rate_hz to this.")
    if (name := _forwarding_parameter(config, values)) in values:
        yield from forwarding(config, name, bool(values[name]), 0)


def _fusion(config: Config, values: Mapping[str, float], needs_our_yaw: bool) -> Iterator[Requirement]:
    if "EKF2_EV_CTRL" not in values:  # before 1.14
        if ~(mask := int(values.get("EKF2_AID_MASK", 0))) & (needed := 8 | 16 * needs_our_yaw):
            yield Requirement("EKF2_AID_MASK", mask | needed, "fail", "PX4 does not fuse our poses")
        return
    control, yaw = int(values["EKF2_EV_CTRL"]), _YAW * needs_our_yaw
    is_on_vision_height = config.output.only_source or values.get("EKF2_HGT_REF") == _VISION_HEIGHT
    wanted = _POSITION | _HEIGHT | _VELOCITY * (config.output.message == "odometry") | yaw
    if ~control & (_POSITION | _HEIGHT * is_on_vision_height | yaw):
        yield Requirement("EKF2_EV_CTRL", wanted, "fail", "PX4 does not fuse our poses")
    elif control & _YAW and not yaw:
        why = "our yaw is the compass's, and fused twice it may block arming"
        yield Requirement("EKF2_EV_CTRL", wanted, "warn", why)


def _forwarding_parameter(config: Config, values: Mapping[str, float]) -> str:
    """PX4 does not say which port is ours, so it is the only one at our baud rate. Empty if there is no such port."""
    ports = {each: _BAUD_OF_PORT.get(int(values.get(f"MAV_{each}_CONFIG", 0)), "") for each in _INSTANCES}
    ours = [each for each, baud in ports.items() if values.get(baud) == config.link.baud]
    url = config.link.url or ""
    return f"MAV_{ours[0]}_FORWARD" if len(ours) == 1 and is_serial(url) and not is_usb(url) else ""
