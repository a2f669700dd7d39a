"""What the words of an event, or of a reason for a silence, say about the fault."""

from typing import NamedTuple

from companion.causes import CAUSES, Source
from drivers.samples import FindingCode


class Advice(NamedTuple):
    remedy: str = ""
    source: Source | None = None  # set if any fault of that source may lead to these words
    codes: tuple[FindingCode, ...] = ()  # the causes that they point to, if no other would do


def advice_of(code: FindingCode) -> Advice:
    return Advice(CAUSES[code].remedy, CAUSES[code].harms, (code,))


def _like(code: FindingCode) -> Advice:
    """That cause is the likeliest, unless another is known."""
    return advice_of(code)._replace(codes=())


_NONE = Advice()
_LINK = CAUSES["imu_gaps"].remedy
_LOOK = Advice("Look at vibration, and at the frames below.", "vision")
# The advice for a text is that of the first key which occurs in it.
_ADVICE = {
    "found in the map": Advice("Start over mapped ground, with the camera facing as it did, and check map.file."),
    "Map process": Advice("Read `journalctl -u companion`, and look for a lack of memory or for other load."),
    "Map not": Advice("Check the file and its folder, and that the disk has space."),
    "rotation is wrong": advice_of("camera_rotation"),
    "rotation contradicts": advice_of("camera_rotation"),
    "camera and IMU disagree": _like("camera_rotation"),
    "impossible time offset": _like("camera_rotation"),
    "time offset": advice_of("time_offset"),
    "too few features": advice_of("poor_view"),
    "view is obstructed": advice_of("obstruction"),
    "features disagree": _like("obstruction"),
    "no usable depth": Advice(
        "Keep the ground within stereo range, or move sideways; one camera cannot hover.", "vision"
    ),
    "scale unknown": Advice("Start near the ground, or with GPS.", "vision"),
    "speed is uncertain": _like("poor_view"),
    "camera frozen": advice_of("camera_frozen"),
    "no frames": advice_of("frame_drops"),
    "wrong image size": Advice("Use the calibration of this camera and resolution."),
    "impossible IMU bias": Advice("Calibrate the autopilot's IMU, and soften its mount.", "vision"),
    "vision is late": Advice("The computer is too slow: lower camera.rate_hz or odometry.features."),
    "Overload": Advice("Lower camera.rate_hz, odometry.features or log.images; on a Jetson, check nvpmodel."),
    "too old": Advice("The flight loop was held up: look for other load on the computer."),
    "failed the": _LOOK,
    "Odometry fault": _LOOK,
    "contradicts the IMU": Advice("Look at vibration, and check the calibration.", "vision"),
    "IMU contradicts": Advice(
        "The IMU missed a shock, or the GPS jumped. Unless that was an impact, look at vibration.", "gps"
    ),
    "numerical fault": Advice("Please report it, with this recording."),
    "internal error": Advice("Please report it, with this recording."),
    "Vision process": Advice("Read `journalctl -u companion`, and check the camera's power."),
    "the scene moves": advice_of("moving_scene"),
    "it drifts": advice_of("gps_drift"),
    "rotation_deg": Advice("Survey the pad's heading again, and correct its rotation_deg.", "heading"),
    "Compass is": advice_of("compass"),
    "heading": Advice("Check that the autopilot sends its attitude, and calibrate its compass.", "heading"),
    "GPS": Advice("Give the antenna a clear sky, and keep it away from the camera and USB 3.", "gps"),
    "Log:": Advice("Free some space, use a faster card, or set log.images to none."),
    "Camera": advice_of("frame_drops"),
    "no IMU": advice_of("imu_gaps"),
    "IMU has stopped": advice_of("imu_gaps"),
    "IMU": Advice(_LINK),
    "Link": Advice(_LINK),
    "Autopilot": Advice(_LINK),
    "pose not corrected": Advice("Fix the pad flat to the ground, and keep copies of it out of view."),
    "scale is refused": Advice("Measure the printed marker, and correct size_m."),
}


def advice_for(text: str, otherwise: Advice = _NONE) -> Advice:
    return next((advice for words, advice in _ADVICE.items() if words in text), otherwise)
