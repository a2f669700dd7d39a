# PX4's software-in-the-loop simulator on this computer. Every key is described in docs/config.md.
# Relative paths start from this file's folder.

link:
  url: udpin:127.0.0.1:14540  # where SITL sends its onboard link
  imu_rate_hz: 250            # SITL steps every 4 ms, so asking for 200 gives 125

camera:
  # This version has no driver for a live or simulated camera. It plays a folder's frames on the autopilot's
  # boot clock, so they must show the flight that the simulator feeds to PX4.
  source: folder:flight

calibration: flight  # an ASL folder carries its own

output:
  message: odometry  # carries velocity as well
