"""Tightly coupled visual-inertial odometry: a window of pose clones plus long-lived landmarks."""
