"""`companion view`: a live page of what the daemon, or a calibration, sees."""
