# PX4's software-in-the-loop simulator on this computer. Every key is described in docs/config.md.
# For a ready-made simulation, see docs/sitl.md. Relative paths start from this file's folder.

link:
  url: udpin:127.0.0.1:14540  # where SITL sends its onboard link
  imu_rate_hz: 250            # SITL steps every 4 ms, so asking for 200 gives 125

camera:
  source: socket:/tmp/companion-camera  # where your simulator serves its frames, as docs/cameras.md describes

calibration: camchain-imucam.yaml

output:
  message: odometry  # carries velocity as well
