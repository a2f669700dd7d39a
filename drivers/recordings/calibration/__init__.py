"""Calibration files, as their tools write them."""
