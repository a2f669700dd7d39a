"""IMU integration, shared by vision and navigation."""
