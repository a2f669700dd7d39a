"""How the camera is turned on the IMU, and how late it is: found on the bench, and checked in flight."""
