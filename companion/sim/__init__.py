"""Simulated flights, sensors and autopilot."""
