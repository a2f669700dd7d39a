# PX4 on a Pixhawk, and one Raspberry Pi camera and a rangefinder that both look down, on a Raspberry Pi 5.
# docs/config.md describes every key. Relative paths start from this file's folder.
#
# The rangefinder needs no key. Wire it to the autopilot, and set it up there as looking down. The daemon reads it from
# the autopilot's DISTANCE_SENSOR message. It gives the one camera its scale, and lets it start in a hover.

link:
  url: /dev/ttyAMA0  # pins 8 and 10, with dtparam=uart0=on in config.txt; /dev/serial0 is the debug connector
  baud: 921600       # the same as PX4's SER_TEL2_BAUD; 115200 is too slow for the IMU
  imu_rate_hz: 200   # PX4's IMU_INTEG_RATE: at a lower rate PX4 discards the samples in between

camera:
  source: libcamera  # needs python3-picamera2; with two cameras, libcamera:0 or libcamera:1
  rate_hz: 20
  max_exposure_ms: 5
  position_m: [0.05, 0.0, 0.05]  # the lens, from the autopilot's IMU: forward, right, down
  # readout_s: 0                 # for the Global Shutter Camera; unset, a rolling shutter is estimated in flight

# The camera has no calibration of its own. `companion calibrate --board SPEC` writes this one.
calibration: camchain-imucam.yaml

output:
  only_source: false  # true if PX4 fuses no GPS itself (EKF2_GPS_CTRL = 0)
