"""The commented config that `companion init` writes."""

import json
from typing import Literal

AutopilotKind = Literal["px4", "ardupilot"]
Facing = Literal["forward", "down"]

CALIBRATION_FILE = "camchain-imucam.yaml"

_TEMPLATE = """\
# The config of companion. docs/config.md describes every key. Relative paths start from this file's folder.
# After a change, run `companion check`.

link:
  url: {url}  # a TX2 developer kit's J17 is /dev/ttyTHS2, and a Raspberry Pi's UART is /dev/serial0
  baud: 921600  # {baud}; 115200 is too slow for the IMU
  imu_rate_hz: 200  # {imu_rate}
  # signing_key_file: signing.key  # one line, with the autopilot's passphrase

camera:
  source: {source}  # oak, realsense, libcamera, /dev/video0, or a GStreamer pipeline
  rate_hz: 20
  max_exposure_ms: 5  # longer blurs, and shorter is noisy indoors
  # How an OAK-D or a RealSense is mounted, until `calibration` names a file. From ahead and upright, in degrees:
  {for_mounting}rotation_deg: {rotation}  # roll, pitch, yaw; [0, -90, 0] looks down, with the top of the image ahead
  position_m: [0.0, 0.0, 0.0]  # between the lenses, from the autopilot's IMU: forward, right, down
  # mask: [left.png, right.png]  # black hides legs and propellers
  # readout_s: 0.025  # of a rolling shutter, or 0 for a global one; unset, it is estimated in flight

# From `companion calibrate`, or from Kalibr. Any camera but an OAK-D or a RealSense needs it.
{for_file}calibration: {calibration}

gps:
  antenna_m: [0.0, 0.0, 0.0]  # from the autopilot's IMU: forward, right, down

# Without GPS, ArduPilot navigates only once it has an origin. The daemon offers this one.
# origin: {{latitude_deg: 47.0, longitude_deg: 8.0, altitude_m: 400}}

output:
  message: vision_position_estimate  # or odometry, which carries velocity as well
  rate_hz: 30
  only_source: false  # true if the autopilot fuses no GPS itself ({only_source})

log:
  {for_directory}directory: {directory}
  images: jpeg  # or lossless, or none
  quota_mb: 8000  # beyond this the oldest logs are deleted
  min_free_mb: 1000

# With this, each flight is saved in one map, and takes the coordinates of the first. See docs/maps.md.
# map: {{file: /var/lib/companion/site.map, save: true}}

# `companion marker` prints the lines for a landing pad.
# markers: [{{dictionary: 4X4_50, id: 7, size_m: 0.5}}]
"""
_NOTES = {
    "px4": (
        "as PX4's SER_TEL2_BAUD",
        "as PX4's IMU_INTEG_RATE, or it discards the samples between",
        "EKF2_GPS_CTRL = 0",
    ),
    "ardupilot": ("SERIAL2_BAUD = 921", "ArduPilot's intervals are whole milliseconds", "EK3_SRC1_POSXY = 6"),
}


def commented_config(
    autopilot: AutopilotKind, url: str, source: str, facing: Facing | None, needs_file: bool, directory: str | None
) -> str:
    """`facing` is None for a camera whose calibration file says how it is mounted."""
    baud, imu_rate, only_source = _NOTES[autopilot]
    return _TEMPLATE.format(
        url=_quoted(url),
        baud=baud,
        imu_rate=imu_rate,
        source=_quoted(source),
        for_mounting="" if facing else "# ",
        rotation="[0, -90, 0]" if facing == "down" else "[0, 0, 0]",
        for_file="" if needs_file else "# ",
        calibration=CALIBRATION_FILE,
        only_source=only_source,
        for_directory="" if directory else "# ",
        directory=_quoted(directory or "/var/lib/companion"),
    )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
