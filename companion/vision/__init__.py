"""The vision tier: images and IMU in, odometry poses and marker corners out."""
