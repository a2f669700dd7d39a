"""The daemon's own log, in MCAP. docs/logs.md describes the format."""
