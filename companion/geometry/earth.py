"""Places on the Earth, and the offsets between them."""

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

    @property
    def is_valid(self) -> bool:
        return abs(self.latitude_deg) <= 90 and abs(self.longitude_deg) <= 180 and abs(self.altitude_m) < 1e5
