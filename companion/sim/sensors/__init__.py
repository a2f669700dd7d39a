"""What each simulated sensor measures of the true motion."""
