"""EuRoC's ASL folders."""
