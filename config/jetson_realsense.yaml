# PX4 on a Pixhawk, and a RealSense D435i or D455, on a Jetson Orin. docs/cameras.md says how to install the camera's
# library, and docs/config.md describes every key. Relative paths start from this file's folder.

link:
  url: /dev/ttyTHS1  # pins 8 and 10 of the 40-pin header; `companion init` lists the ports that are present
  baud: 921600       # the same as PX4's SER_TEL2_BAUD; 115200 is too slow for the IMU
  imu_rate_hz: 200   # PX4's IMU_INTEG_RATE: at a lower rate PX4 discards the samples in between

camera:
  source: realsense            # on USB 3; with several, realsense:SERIAL
  rate_hz: 30                  # it has 15, 30 and 60, and nothing between
  max_exposure_ms: 5
  readout_s: 0                 # its infrared cameras have global shutters
  rotation_deg: [0, 0, 0]      # it looks ahead; [0, -90, 0] looks down
  position_m: [0.1, 0.0, 0.0]  # between the infrared lenses, from the autopilot's IMU: forward, right, down

# Once `companion calibrate` has written it, this takes the place of rotation_deg.
# calibration: camchain-imucam.yaml

imu:
  source: autopilot  # or camera, for the RealSense's own, if the link cannot carry the full rate

gps:
  antenna_m: [0.0, 0.0, 0.0]  # from the IMU: forward, right, down

output:
  only_source: false  # true if PX4 fuses no GPS itself (EKF2_GPS_CTRL = 0)
