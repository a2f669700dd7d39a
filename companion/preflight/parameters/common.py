"""What the requirements of both autopilots share."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from companion.config.schema import Config
from companion.preflight.findings import Verdict

POSE_BYTES = {"vision_position_estimate": 129, "odometry": 245}


@dataclass(frozen=True, slots=True)
class Requirement:
    """The value that a parameter should have, and why."""

    name: str
    value: float | None  # None where it is for the pilot to decide
    verdict: Verdict
    why: str
    remedy: str = ""  # the pilot's choices


def at_the_imu(ours: str, imus: str, values: Mapping[str, float]) -> Iterator[Requirement]:
    for axis in "XYZ":
        if (place := values.get(f"{imus}_{axis}")) is not None:
            yield Requirement(f"{ours}_{axis}", place, "warn", "the pose that we send is the IMU's")


def without_compass(name: str) -> Requirement:
    why = "with no compass, the autopilot's heading is not north"
    return Requirement(name, None, "warn", why, "Set compass.fuse to false.")


def why_only_in_motion(config: Config, cameras: int, has_heading: bool) -> tuple[str, str] | None:
    """Why there will be no pose before take-off, if so, and the remedy."""
    odometry = config.odometry
    if odometry.source == "external" and None in (odometry.scale, odometry.sensor_rotation_deg):
        remedy = "Set odometry.scale and odometry.sensor_rotation_deg"
        return "an external odometry must move to show its scale and mounting", remedy
    if odometry.source == "vo" and cameras == 1:
        return "vo with one camera must move to make its map", "Set odometry.source to auto"
    has_north = (has_heading and config.compass.fuse) or any(each.rotation_deg for each in config.markers)
    if config.gps.fuse and not config.output.only_source and not has_north:
        return "with no compass, only motion shows where north is", "Start over a marker that has rotation_deg"
    return None


def is_usb(url: str) -> bool:
    """Whether it is the autopilot's own USB port, whatever its name. A serial adapter is a ttyUSB."""
    return "ttyACM" in os.path.realpath(url)


def forwarding(config: Config, name: str, forwards: bool, value_without: float) -> Iterator[Requirement]:
    """An autopilot forwards all of a port's unaddressed messages or none. `name` is the parameter that decides it."""
    kilobytes = config.output.rate_hz * POSE_BYTES[config.output.message] / 1000
    floods = f"our poses are forwarded to the telemetry radio, at {kilobytes:.1f} kB/s"
    if config.link.warnings_url:
        if forwards:
            yield Requirement(name, value_without, "warn", floods)
    elif forwards:
        remedy = f"Set it to {value_without:g}, which holds back our warnings too, and give those link.warnings_url."
        yield Requirement(name, None, "warn", floods, remedy)
    else:
        remedy = "Wire a second port, and name it in link.warnings_url."
        yield Requirement(name, None, "warn", "our warnings do not reach the ground station", remedy)
