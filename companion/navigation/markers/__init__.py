"""What the navigation tier makes of markers: landmarks, the odometry's scale, and a landing target."""
