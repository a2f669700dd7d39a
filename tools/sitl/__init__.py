"""An autopilot in the loop: a simulated quadrotor with cameras, flown by PX4 or ArduPilot on the daemon's poses."""
