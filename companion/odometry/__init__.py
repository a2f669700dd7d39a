"""The vision tier: frames and IMU samples in, poses in a frame of its own out."""
