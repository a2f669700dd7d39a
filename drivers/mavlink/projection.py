"""The autopilots' local frames. Each maps latitude and longitude as if the Earth were a sphere."""

import math

import numpy as np
import pymap3d

from drivers.mavlink.vehicle import Firmware
from drivers.samples import Array

_SPHERE_RADIUS_M = {Firmware.PX4: 6_371_000.0, Firmware.ARDUPILOT: 6_378_100.0}
_WGS84 = pymap3d.Ellipsoid.from_name("wgs84")


def local_scale(firmware: Firmware, origin_latitude_deg: float) -> Array:
    """The autopilot's local units in a true metre north, east and down: up to 0.7 % from one, to first order."""
    if firmware not in _SPHERE_RADIUS_M:
        return np.ones(3)
    oblateness = 1 - (_WGS84.eccentricity * math.sin(math.radians(origin_latitude_deg))) ** 2
    east_radius_m = _WGS84.semimajor_axis / math.sqrt(oblateness)
    north_radius_m = east_radius_m * (1 - _WGS84.eccentricity**2) / oblateness
    return np.array([_SPHERE_RADIUS_M[firmware] / north_radius_m, _SPHERE_RADIUS_M[firmware] / east_radius_m, 1.0])
