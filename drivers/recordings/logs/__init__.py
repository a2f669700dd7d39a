"""The logs of PX4, ArduPilot, ground stations and the daemon."""
