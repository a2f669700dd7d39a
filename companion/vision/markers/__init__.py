"""Finds the configured markers in images."""
