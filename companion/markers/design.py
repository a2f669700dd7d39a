"""The pad that we print, and the black rectangles that any pad is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from companion.config.schema import MarkerConfig
from companion.markers.pads import cells_of
from drivers.samples import Array

# Side, forward and right, as shares of the largest side. Each size is still in view when the next can be read. The
# small ones are many, because a camera at touchdown sees little and is seldom under the aircraft's middle.
_LAYOUT = (
    (1.0, 0.88, 0.0),
    (0.28, 0.0, -0.4),
    (0.28, 0.0, 0.4),
    *((0.09, forward, right) for forward in (0.14, 0.0, -0.14) for right in (-0.14, 0.0, 0.14)),
)


@dataclass(frozen=True, slots=True, eq=False)
class Artwork:
    """In metres from the sheet's top left corner, to the right and down."""

    size: Array
    origin: Array  # of the pad
    black: Array  # (N, 4): left, top, right, bottom


def standard_pad(
    dictionary: str = "4X4_50", first_id: int = 0, size_m: float = 0.5, name: str = "home"
) -> tuple[MarkerConfig, ...]:
    """The aircraft stands on the middle one of the small markers."""
    sizes = np.round(size_m * np.array(_LAYOUT), 5).tolist()
    return tuple(
        MarkerConfig(dictionary=dictionary, id=first_id + index, size_m=side, pad=name, offset_m=(forward, right))
        for index, (side, forward, right) in enumerate(sizes)
    )


def artwork_of(markers: Sequence[MarkerConfig]) -> Artwork:
    """With a white cell's width around each marker, without which it is not found."""
    black, bounds = [], []
    for marker in markers:
        cells = cells_of(marker)
        cell_m = marker.size_m / len(cells)
        corner = np.array([marker.offset_m[1], -marker.offset_m[0]]) - marker.size_m / 2
        bounds += [corner - cell_m, corner + marker.size_m + cell_m]
        for row, line in enumerate(cells):
            for is_black, run in groupby(range(len(line)), key=(line == 0).__getitem__):
                if is_black:
                    columns = list(run)
                    black.append(np.tile(corner, 2) + cell_m * np.array([columns[0], row, columns[-1] + 1, row + 1]))
    low, high = np.min(bounds, axis=0), np.max(bounds, axis=0)
    return Artwork(high - low, -low, np.array(black) - np.tile(low, 2))
