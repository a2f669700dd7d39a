"""Ties the filter's frame to the Earth."""

from dataclasses import dataclass

import numpy as np
import pymap3d

from drivers.samples import Array


@dataclass(frozen=True, slots=True)
class Place:
    """North and east are in the WGS84 tangent plane here. Down is by altitude, as a baro and an autopilot have it."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float

    def offset_of(self, other: "Place") -> Array:
        north, east, _ = pymap3d.geodetic2ned(
            *(other.latitude_deg, other.longitude_deg, self.altitude_m),
            *(self.latitude_deg, self.longitude_deg, self.altitude_m),
        )
        return np.array([north, east, self.altitude_m - other.altitude_m], dtype=float)

    def moved(self, offset: Array) -> "Place":
        latitude, longitude, _ = pymap3d.ned2geodetic(
            offset[0], offset[1], 0.0, self.latitude_deg, self.longitude_deg, self.altitude_m
        )
        return Place(float(latitude), float(longitude), self.altitude_m - float(offset[2]))
