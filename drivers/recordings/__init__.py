"""Recordings and calibrations on disk."""
