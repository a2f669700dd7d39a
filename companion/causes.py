"""The causes that the estimator can name, each with its remedy. Whatever speaks to a person words them from here."""

from dataclasses import dataclass
from typing import Literal

from drivers.samples import Event, FindingCode

Source = Literal["vision", "gps", "heading"]


@dataclass(frozen=True, slots=True)
class Cause:
    title: str
    remedy: str  # ASCII, and short enough that it fits three STATUSTEXT chunks after a measurement
    harms: Source = "vision"
    is_lasting: bool = False  # a property of the aircraft, and so at work before and after it is measured


_ADOPT = "Run `companion calibrate`, or adopt this flight's calibration with its `--adopt`."
CAUSES: dict[FindingCode, Cause] = {
    "lens": Cause("The lens differs from its calibration", _ADOPT, is_lasting=True),
    "stereo_extrinsics": Cause(
        "The stereo pair is misaligned",
        "Check that the two cameras are fixed rigidly, and run `companion calibrate`.",
        is_lasting=True,
    ),
    "stereo_sync": Cause(
        "The two cameras are out of step",
        "Trigger both cameras together, and check that the driver pairs their images.",
        is_lasting=True,
    ),
    "camera_rotation": Cause(
        "The camera is not mounted as calibrated",
        "Check that the camera is fixed rigidly, and run `companion calibrate`.",
        is_lasting=True,
    ),
    "time_offset": Cause("The camera's stamps are offset from the IMU's", _ADOPT, is_lasting=True),
    "stamp_jitter": Cause(
        "The camera's stamps jitter",
        "Use the camera's own stamps, and give it a USB port to itself.",
        is_lasting=True,
    ),
    "rolling_shutter": Cause(
        "The camera has a rolling shutter",
        "Set `camera.readout_s` to the measured time, or use a global shutter.",
        is_lasting=True,
    ),
    "imu_lag": Cause(
        "The accelerometer and the gyro are out of step",
        "Give both the same low-pass filter on the autopilot, or stream the raw IMU.",
        is_lasting=True,
    ),
    "vibration": Cause(
        "Vibration is high",
        "Soften the autopilot's mount, balance the propellers, and keep the IMU at 200 Hz or more.",
        is_lasting=True,
    ),
    "imu_clipping": Cause("The IMU clips", "Unless that was an impact, soften the autopilot's mount."),
    "imu_rate": Cause(
        "The IMU is too slow",
        "Stream or log the IMU at 200 Hz or more. A serial link needs 921600 baud.",
        is_lasting=True,
    ),
    "imu_gaps": Cause("The IMU has gaps", "Check the link's wiring and baud rate, and run `companion check`."),
    "frame_drops": Cause(
        "Frames are lost", "Check the camera's cable and power. Use USB 3, or lower `camera.rate_hz`."
    ),
    "camera_frozen": Cause("The camera repeats an image", "Check the camera's cable, its power and its driver."),
    "poor_view": Cause(
        "The camera sees too little",
        "Fly over more texture, in more light, or slower. Uncover, clean and focus the lens.",
    ),
    "obstruction": Cause(
        "Something blocks the view",
        "Hide legs and propellers with `camera.mask`, and keep clear of moving things.",
        is_lasting=True,
    ),
    "moving_scene": Cause(
        "The scene moves", "Keep still ground in view, and do not rely on vision over water or a deck."
    ),
    "gps_drift": Cause(
        "The GPS drifts", "Do not rely on GPS here: look for reflections, interference or spoofing.", harms="gps"
    ),
    "compass": Cause(
        "The compass is wrong",
        "Calibrate the compass, and move it away from the power wires.",
        harms="heading",
        is_lasting=True,
    ),
}


@dataclass(frozen=True, slots=True)
class Named:
    """A cause that was found."""

    first_ns: int
    latest_ns: int
    text: str  # the latest measurement


def with_remedy(text: str, code: FindingCode | None) -> str:
    """For a terminal, a journal or a ground station, none of which sets code apart."""
    return f"{text.rstrip('.')}. {CAUSES[code].remedy.replace('`', '')}" if code else text


def note_cause(found: dict[FindingCode, Named], event: Event) -> None:
    if event.code:
        first_ns = found[event.code].first_ns if event.code in found else event.time_ns
        found[event.code] = Named(first_ns, event.time_ns, event.text)
