"""A simulated Pixhawk on a real MAVLink connection."""
