"""Lens models, and their calibration."""
