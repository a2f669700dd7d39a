"""Finds the similarity from an odometry's frame to the world: first a bootstrap, then a pose graph."""
