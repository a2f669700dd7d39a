"""The navigation tier: odometry and the autopilot's sensors in, trusted NED poses out."""
