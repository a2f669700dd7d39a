"""Keyframe visual odometry, which needs no fast IMU."""
