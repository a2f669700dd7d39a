"""The configured markers, grouped into rigid pads.

A pad's x axis points to the top edge of the print, y to its right, and z into the sheet. So one that lies on the
ground with its top edge to the north has the axes of NED.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from companion.config.dictionaries import dictionary_named
from companion.config.schema import MarkerConfig
from companion.geometry.rotations import matrix_from_euler
from drivers.samples import Array, Image

# Top left, top right, bottom right, bottom left, as OpenCV finds them.
_UNIT_CORNERS = np.array([[0.5, -0.5], [0.5, 0.5], [-0.5, 0.5], [-0.5, -0.5]])


@dataclass(frozen=True, slots=True, eq=False)
class Pad:
    name: str  # as the pilot is told it
    markers: tuple[int, ...]  # indices in the config's list
    largest: MarkerConfig
    ned_from_pad: Array | None = None  # 3x3, if the config gives it
    surveyed: tuple[Array, Array] | None = None  # a point of the pad, and where the config has that in NED


def pads_of(markers: Sequence[MarkerConfig]) -> list[Pad]:
    groups: dict[str | int, list[int]] = {}
    for index, marker in enumerate(markers):
        groups.setdefault(index if marker.pad is None else marker.pad, []).append(index)
    return [_pad(markers, group) for group in groups.values()]


def corners_of(markers: Sequence[MarkerConfig]) -> Array:
    """(N, 4, 2), each on its pad."""
    return np.array([marker.offset_m + marker.size_m * _UNIT_CORNERS for marker in markers]).reshape(-1, 4, 2)


def cells_of(marker: MarkerConfig) -> Image:
    """One pixel for each cell of the print, with the black border."""
    dictionary = dictionary_named(marker.dictionary)
    return np.asarray(dictionary.generateImageMarker(marker.id, dictionary.markerSize + 2), np.uint8)


def _pad(markers: Sequence[MarkerConfig], group: list[int]) -> Pad:
    members = [markers[index] for index in group]
    rotations = [matrix_from_euler(*np.radians(each.rotation_deg)) for each in members if each.rotation_deg]
    surveys = [(np.array([*each.offset_m, 0.0]), np.array(each.position_m)) for each in members if each.position_m]
    name = f"Marker {members[0].id}" if members[0].pad is None else f"Pad {members[0].pad}"
    largest = max(members, key=lambda each: each.size_m)
    return Pad(name, tuple(group), largest, next(iter(rotations), None), next(iter(surveys), None))
