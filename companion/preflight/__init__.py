"""On the bench: checks of the aircraft, and its calibration."""
