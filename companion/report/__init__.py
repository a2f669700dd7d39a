"""Accuracy measures and the HTML report."""
