"""The autopilot parameters that a config requires."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from companion.config.schema import Config
from companion.preflight.findings import Verdict
from drivers.mavlink.vehicle import Firmware

_EXTERNAL_NAVIGATION, _GPS = 6, 3
_SETS = "123"
NAMES = {
    Firmware.PX4: [
        *(f"EKF2_EV_{each}" for each in ("CTRL", "DELAY", "QMIN", "NOISE_MD")),
        *(f"EKF2_{sensor}_POS_{axis}" for sensor in ("EV", "IMU") for axis in "XYZ"),
        *("EKF2_AID_MASK", "EKF2_GPS_CTRL", "EKF2_HGT_REF", "EKF2_MAG_TYPE", "IMU_INTEG_RATE"),
    ],
    Firmware.ARDUPILOT: [
        *("VISO_TYPE", "VISO_DELAY_MS", "AHRS_EKF_TYPE", "SCHED_LOOP_RATE", "PLND_ENABLED", "PLND_TYPE"),
        *(f"{sensor}_{axis}" for sensor in ("VISO_POS", "INS_POS1") for axis in "XYZ"),
        *(f"EK3_SRC{number}_{part}" for number in _SETS for part in ("POSXY", "VELXY", "VELZ")),
    ],
}


@dataclass(frozen=True, slots=True)
class Requirement:
    """The value that a parameter should have, and why."""

    name: str
    value: float | None  # None where it is for the pilot to decide
    verdict: Verdict
    why: str


def unmet_requirements(firmware: Firmware, config: Config, values: Mapping[str, float]) -> list[Requirement]:
    """The requirements that are not met, among the parameters that this version of the firmware has."""
    found = (_of_px4 if firmware is Firmware.PX4 else _of_ardupilot)(config, values)
    return [each for each in found if each.name in values and each.value != values[each.name]]


def _of_px4(config: Config, values: Mapping[str, float]) -> Iterator[Requirement]:
    only_source, has_velocity = config.output.only_source, config.output.message == "odometry"
    if "EKF2_EV_CTRL" in values:
        control, is_on_vision_height = int(values["EKF2_EV_CTRL"]), only_source or values.get("EKF2_HGT_REF") == 3
        yaw = 8 * (values.get("EKF2_MAG_TYPE") == 5)  # with no compass and no yaw of ours, it has no heading
        wanted = 3 | 4 * has_velocity | yaw
        if ~control & (1 | 2 * is_on_vision_height | yaw):
            yield Requirement("EKF2_EV_CTRL", wanted, "fail", "PX4 does not fuse our poses")
        elif control & 8 and not yaw:
            yield Requirement(
                "EKF2_EV_CTRL", wanted, "warn", "our yaw is the compass's, and fused twice it may block arming"
            )
    elif not (mask := int(values.get("EKF2_AID_MASK", 8))) & 8:
        yield Requirement("EKF2_AID_MASK", mask | 8, "fail", "PX4 does not fuse our poses")
    yield Requirement("EKF2_EV_DELAY", 0, "warn", "our stamps already give the time of the state")
    yield Requirement("EKF2_EV_QMIN", 0, "fail", "we send no quality, so every pose would be rejected")
    yield Requirement("EKF2_EV_NOISE_MD", 0, "warn", "PX4 would ignore our covariance")
    yield from _at_the_imu("EKF2_EV_POS", "EKF2_IMU_POS", values)
    if only_source:
        yield Requirement("EKF2_GPS_CTRL", 0, "warn", "with output.only_source, our poses already contain the GPS")
    elif values.get("EKF2_GPS_CTRL") == 0:
        yield Requirement(
            "EKF2_GPS_CTRL",
            None,
            "warn",
            "PX4 fuses no GPS: set output.only_source, so that poses continue without vision",
        )
    if (only_source or values.get("EKF2_GPS_CTRL") == 0) and values.get("EKF2_HGT_REF") == 1:
        yield Requirement("EKF2_HGT_REF", 3, "warn", "its height is to follow a GPS that it does not fuse")
    if values.get("IMU_INTEG_RATE", 0) > config.link.imu_rate_hz:
        yield Requirement(
            "IMU_INTEG_RATE", None, "warn", "PX4 discards the samples in between: raise link.imu_rate_hz to this"
        )


def _of_ardupilot(config: Config, values: Mapping[str, float]) -> Iterator[Requirement]:
    yield Requirement("VISO_TYPE", 1, "fail", "ArduPilot does not take our poses")
    yield Requirement("AHRS_EKF_TYPE", 3, "fail", "the sources are chosen in EKF3")
    using = [number for number in _SETS if values.get(f"EK3_SRC{number}_POSXY") == _EXTERNAL_NAVIGATION]
    if config.output.only_source:
        yield Requirement(
            "EK3_SRC1_POSXY", _EXTERNAL_NAVIGATION, "fail", "output.only_source says that it flies on our poses"
        )
        for name in (each for each in ("EK3_SRC1_VELXY", "EK3_SRC1_VELZ") if values.get(each) == _GPS):
            velocity = _EXTERNAL_NAVIGATION * (config.output.message == "odometry")
            yield Requirement(name, velocity, "warn", "it would not arm without a GPS, which our poses already contain")
    elif not using:  # a source set that the pilot already uses is not overwritten
        free = values.get("EK3_SRC2_POSXY") == 0
        yield Requirement(
            "EK3_SRC2_POSXY",
            _EXTERNAL_NAVIGATION if free else None,
            "fail",
            "no source set uses ExternalNav (6), which is our poses",
        )
    for name in (f"EK3_SRC{number}_VELXY" for number in _SETS):
        if values.get(name) == _EXTERNAL_NAVIGATION and config.output.message != "odometry":
            yield Requirement(name, None, "warn", "it expects our velocity: set output.message to odometry")
    if values.get("VISO_DELAY_MS", 0) > 20:
        yield Requirement("VISO_DELAY_MS", 10, "warn", "our poses are predicted to the present")
    yield from _at_the_imu("VISO_POS", "INS_POS1", values)
    if 0.8 * values.get("SCHED_LOOP_RATE", 1e9) < min(config.link.imu_rate_hz, 100):
        yield Requirement(
            "SCHED_LOOP_RATE", None, "warn", "no stream runs faster than 0.8 of it: the IMU wants 200 or more"
        )
    if config.markers and not (values.get("PLND_ENABLED") == values.get("PLND_TYPE") == 1):
        yield Requirement("PLND_ENABLED", None, "warn", "to land on the pad, set it and PLND_TYPE to 1")


def _at_the_imu(ours: str, imus: str, values: Mapping[str, float]) -> Iterator[Requirement]:
    for axis in "XYZ":
        if (place := values.get(f"{imus}_{axis}")) is not None:
            yield Requirement(f"{ours}_{axis}", place, "warn", "the pose that we send is the IMU's")
