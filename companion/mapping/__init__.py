"""The map tier: snapshots in, fixes out."""
