"""IMU integration, shared by both tiers."""
