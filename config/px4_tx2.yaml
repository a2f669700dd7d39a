# PX4 on a Pixhawk, and an OAK-D, on a Jetson TX2. docs/setup.md is the guide, and docs/config.md describes every key.
# Relative paths start from this file's folder.

link:
  url: /dev/ttyTHS2  # header J17 of the developer kit; an Auvidea J120 has /dev/ttyTHS1
  baud: 921600       # the same as PX4's SER_TEL2_BAUD; 115200 is too slow for the IMU
  imu_rate_hz: 200   # PX4's IMU_INTEG_RATE: at a lower rate PX4 discards the samples in between

camera:
  source: oak
  rotation_deg: [0, 0, 0]      # it looks ahead; [0, -90, 0] looks down
  position_m: [0.1, 0.0, 0.0]  # between the lenses, from the IMU: forward, right, down

# Once `companion calibrate` has written it, this takes the place of rotation_deg.
# calibration: camchain-imucam.yaml

gps:
  antenna_m: [0.0, 0.0, 0.0]  # from the IMU: forward, right, down

output:
  message: vision_position_estimate
  rate_hz: 30
  only_source: false  # true if PX4 fuses no GPS itself (EKF2_GPS_CTRL = 0)
