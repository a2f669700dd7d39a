"""Calibrates lenses and a stereo pose from views of a printed board."""
