"""What to do about each thing that the daemon may say."""

_LIGHT = "Fly over more texture, in more light, or slower; see the frames below."
_CALIBRATE = "Run `companion calibrate`, and check that the camera is fixed rigidly."
_CAMERA = "Check the camera's cable and its power."
_LINK = "Check the wiring and the baud rate, and run `companion check`."
# By words in the message. The first that fits counts.
_REMEDIES = {
    "camera rotation is wrong": _CALIBRATE,
    "camera and IMU disagree": _CALIBRATE,
    "impossible time offset": _CALIBRATE,
    "too few features": _LIGHT,
    "features disagree": "Keep legs, propellers, shadows and moving things out of the view.",
    "no usable depth": "Keep the ground within stereo range, or move sideways; one camera cannot hover.",
    "scale unknown": "Start near the ground, or with GPS.",
    "speed is uncertain": _LIGHT,
    "camera frozen": _CAMERA,
    "no frames": _CAMERA,
    "wrong image size": "Use the calibration of this camera and resolution.",
    "impossible IMU bias": "Calibrate the autopilot's IMU, and soften its mount.",
    "vision is late": "The computer is too slow: lower camera.rate_hz or odometry.features.",
    "Overload": "Lower camera.rate_hz, odometry.features or log.images; on a Jetson, check nvpmodel.",
    "too old": "The flight loop was held up: look for other load on the computer.",
    "failed the": "The odometry went wrong and was restarted. Look at vibration, and at the frames below.",
    "Odometry fault": "Look at vibration, and at the frames below.",
    "contradicts the IMU": "Look at vibration, and check the calibration.",
    "IMU contradicts": "The IMU missed a shock, or the GPS jumped. Unless that was an impact, look at vibration.",
    "numerical fault": "Please report it, with this recording.",
    "Vision process": "Read `journalctl -u companion`, and check the camera's power.",
    "Compass is": "Calibrate the compass, and move it away from the power wires.",
    "heading": "Check that the autopilot sends its attitude, and calibrate its compass.",
    "GPS": "Give the antenna a clear sky, and keep it away from the camera and USB 3.",
    "Log:": "Free some space, use a faster card, or set log.images to none.",
    "Camera": _CAMERA,
    "IMU": _LINK,
    "Link": _LINK,
    "Autopilot": _LINK,
    "pose not corrected": "Fix the pad flat to the ground, and keep copies of it out of view.",
    "scale is refused": "Measure the printed marker, and correct size_m.",
}


def remedy_for(text: str) -> str:
    return next((remedy for words, remedy in _REMEDIES.items() if words in text), "")
