# No camera: poses come from another program, such as a SLAM system, through a MAVLink router on this computer.
# They must not reach the autopilot itself. docs/autopilot.md gives the router's set-up, and docs/config.md every key.

link:
  url: udpin:127.0.0.1:14540  # the router's endpoint for this daemon

odometry:
  source: external
  # scale: 1.0  # metres per unit, if known
  # The sensor whose pose is sent, on the IMU. Left out, these are found in flight.
  # sensor_rotation_deg: [90, 0, 90]  # roll, pitch, yaw: a forward camera with z out of the lens and y down
  # sensor_position_m: [0.1, 0.0, 0.0]

gps:
  antenna_m: [0.0, 0.0, 0.0]  # from the IMU: forward, right, down
