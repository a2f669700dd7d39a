# ArduPilot over a serial port. Every key is described in docs/config.md, and the autopilot's parameters in
# docs/autopilot.md. Relative paths start from this file's folder.

link:
  url: /dev/ttyUSB0
  baud: 921600      # SERIALn_BAUD = 921 and SERIALn_PROTOCOL = 2, for the port that is wired
  imu_rate_hz: 200  # ArduPilot's message intervals are whole milliseconds
  # A second port brings the warnings to the ground station, so that the first need not forward the poses.
  # warnings_url: /dev/ttyACM0

camera:
  source: /dev/video0  # one camera, or a stereo pair side by side

# Your own rig's files, from Kalibr.
calibration:
  - camchain-imucam.yaml
  - imu.yaml

gps:
  antenna_m: [0.0, 0.0, 0.0]  # from the IMU: forward, right, down

# Without GPS, ArduPilot navigates only once it has an origin. The daemon gives it this one.
# origin: {latitude_deg: 47.0, longitude_deg: 8.0, altitude_m: 400}

output:
  message: vision_position_estimate  # needs VISO_TYPE = 1
  rate_hz: 30                        # ArduPilot drops poses that are under 20 ms apart
  only_source: true                  # with EK3_SRC1_POSXY = 6, ArduPilot has no other position
  # With a GPS, set only_source to false. The daemon can then select source set 2 while the GPS is lost.
  # switch_sources: true
