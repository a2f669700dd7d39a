"""Pressure as height."""

import math

PRESSURE_RANGE_PA = 20_000, 115_000


def pressure_altitude(pressure_pa: float) -> float:
    """In the standard atmosphere."""
    return 44_330.8 * (1 - math.pow(pressure_pa / 101_325, 0.190263))
