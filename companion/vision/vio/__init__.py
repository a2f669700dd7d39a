"""Tightly coupled visual-inertial odometry: an MSCKF that also keeps long-lived landmarks in its state."""
