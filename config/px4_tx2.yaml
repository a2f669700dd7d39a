# PX4 on a Pixhawk, wired to a Jetson TX2's serial port. Every key is described in docs/config.md.
# Relative paths start from this file's folder.

link:
  url: /dev/ttyTHS2  # header J17 of the developer kit; an Auvidea J120 has /dev/ttyTHS1
  baud: 921600       # the same as PX4's SER_TEL2_BAUD; 115200 is too slow for the IMU
  imu_rate_hz: 200   # PX4's IMU_INTEG_RATE: at a lower rate PX4 discards the samples in between

camera:
  # This version has no driver for a live camera. It plays a folder's frames, for bench tests.
  source: folder:bench_recording

# Your own rig's files, from Kalibr.
calibration:
  - camchain-imucam.yaml
  - imu.yaml

gps:
  antenna_m: [0.0, 0.0, 0.0]  # from the IMU: forward, right, down

output:
  message: vision_position_estimate
  rate_hz: 30
  only_source: false  # true if PX4 fuses no GPS itself (EKF2_GPS_CTRL = 0)
