"""Visual-inertial navigation for PX4 and ArduPilot aircraft."""
