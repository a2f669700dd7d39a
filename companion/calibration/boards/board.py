"""The boards: their SPEC, their corners and their print.

Lengths are metres from the board's middle, to the right and down as it is printed.
"""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import cv2
import numpy as np
from numpy.typing import NDArray

from drivers.samples import Array

FORMS = (
    "chessboard:9x6:0.024 (inner corners, and a square's side in metres), "
    "charuco:8x6:0.03:0.022:4X4_50 (squares, a square's side, a marker's side, and the dictionary) or "
    "aprilgrid:6x6:0.088:0.3 (tags, a tag's side, and the gap as a share of it)"
)
_SIDES_M, _MOST_ALONG = (0.002, 1.0), 40
_DICTIONARIES = {
    name[5:].upper(): getattr(cv2.aruco, name) for name in dir(cv2.aruco) if re.match(r"DICT_(\dX|A)", name)
}


class SpecError(ValueError):
    """A SPEC describes no board. The message says why."""


@dataclass(frozen=True)
class Board(ABC):
    """Each of its corners is a point at which two black and two white areas meet."""

    spec: str
    columns: int
    rows: int
    side_m: float
    _hint: ClassVar[str]

    @property
    def how_to_be_found(self) -> str:
        return f"Check that it is sharp, well lit, and is {self.spec}. {self._hint}"

    @property
    @abstractmethod
    def corners(self) -> Array:
        """(P, 2)."""

    @property
    @abstractmethod
    def clear_m(self) -> float:
        """The radius within which the print is symmetric about a corner."""

    @property
    def pitch_m(self) -> float:
        return self.side_m

    @abstractmethod
    def black(self) -> Array:
        """(N, 4): the left, top, right and bottom of the print's rectangles."""

    def symmetries(self) -> list[NDArray[np.intp]]:
        """The orders of its corners that an image cannot tell apart."""
        return [np.arange(len(self.corners))]

    def sheet(self) -> tuple[Array, Array]:
        """The size with a white margin, without which it is not found, and `black` from the sheet's top left."""
        black = self.black()
        half = black[:, 2:].max(0) + 0.6 * self.side_m
        return 2 * half, black + np.tile(half, 2)


@dataclass(frozen=True)
class Chessboard(Board):
    _hint = "All of it must be in view, and the numbers count its inner corners, not its squares."

    @cached_property
    def corners(self) -> Array:
        return _lattice(self.columns, self.rows, self.side_m)

    @property
    def clear_m(self) -> float:
        return 0.4 * self.side_m

    def black(self) -> Array:
        middles = _lattice(self.columns + 1, self.rows + 1, self.side_m)
        return _squares(middles[_is_even(self.columns + 1, self.rows + 1)], self.side_m)

    def symmetries(self) -> list[NDArray[np.intp]]:
        order = np.arange(len(self.corners)).reshape(self.rows, self.columns)
        return [np.rot90(order, turns).ravel() for turns in range(0, 4, 1 if self.rows == self.columns else 2)]


@dataclass(frozen=True)
class CodedBoard(Board):
    """Its markers tell which corner is which, so a part of it is enough."""

    dictionary_name: str
    border_cells: ClassVar[int]

    @cached_property
    def dictionary(self) -> cv2.aruco.Dictionary:
        return cv2.aruco.getPredefinedDictionary(_DICTIONARIES[self.dictionary_name])

    @property
    @abstractmethod
    def markers(self) -> Array:
        """(M, 4, 2): by id, each marker's corners in OpenCV's order."""

    @property
    @abstractmethod
    def polarities(self) -> Array:
        """(P,): 1 where the print is white to a corner's top left, and -1 where it is black."""

    def layouts(self) -> list["CodedBoard"]:
        """The prints that go by this SPEC."""
        return [self]

    def _black_of_markers(self) -> Array:
        count, boxes = self.dictionary.markerSize + 2 * self.border_cells, []
        for number, (start, _, end, _) in enumerate(self.markers):
            cells = self.dictionary.generateImageMarker(number, count, borderBits=self.border_cells)
            cell = (end - start) / count
            boxes.append(_squares(start + (np.argwhere(cells == 0)[:, ::-1] + 0.5) * cell, abs(cell[0])))
        return np.vstack(boxes)


@dataclass(frozen=True)
class Charuco(CodedBoard):
    marker_m: float
    starts_white: bool = False
    border_cells = 1
    _hint = "The numbers count its squares, columns first, and the dictionary must be its own."

    @cached_property
    def corners(self) -> Array:
        return _lattice(self.columns - 1, self.rows - 1, self.side_m)

    @cached_property
    def markers(self) -> Array:
        middles = _lattice(self.columns, self.rows, self.side_m)[~self._is_black]
        return np.asarray(middles[:, None] + self.marker_m * _CLOCKWISE)

    @cached_property
    def polarities(self) -> Array:
        return np.where(self._is_black.reshape(self.rows, self.columns)[:-1, :-1].ravel(), -1.0, 1.0)

    @property
    def clear_m(self) -> float:
        # The markers' borders are symmetric about the corner too.
        return (self.side_m - self.marker_m) / 2 + self.marker_m / (self.dictionary.markerSize + 2)

    def black(self) -> Array:
        middles = _lattice(self.columns, self.rows, self.side_m)[self._is_black]
        return np.vstack([_squares(middles, self.side_m), self._black_of_markers()])

    def layouts(self) -> list[CodedBoard]:
        """Before 4.6, OpenCV began an even number of rows with a white square, and some generators still do."""
        return [self] if self.rows % 2 else [self, replace(self, starts_white=not self.starts_white)]

    @property
    def _is_black(self) -> NDArray[np.bool_]:
        return np.logical_xor(_is_even(self.columns, self.rows), self.starts_white)


@dataclass(frozen=True)
class AprilGrid(CodedBoard):
    """Kalibr's: tag 0 is at the bottom left, and the tags are upside down to OpenCV."""

    gap: float
    border_cells = 2
    _hint = "The numbers count its tags, columns first, and a tag must be 20 pixels wide or more."

    @property
    def pitch_m(self) -> float:
        return self.side_m * (1 + self.gap)

    @cached_property
    def markers(self) -> Array:
        middles: Array = _lattice(self.columns, self.rows, self.pitch_m) * [1, -1]
        return np.asarray(middles[:, None] - self.side_m * _CLOCKWISE)

    @cached_property
    def corners(self) -> Array:
        return self.markers.reshape(-1, 2)

    @cached_property
    def polarities(self) -> Array:
        return np.tile([-1.0, 1.0], 2 * len(self.markers))

    @property
    def clear_m(self) -> float:
        return self.side_m * min(0.24, 0.8 * self.gap)

    def black(self) -> Array:
        between = _squares(_lattice(self.columns + 1, self.rows + 1, self.pitch_m), self.gap * self.side_m)
        return np.vstack([between, self._black_of_markers()])


_CLOCKWISE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def parse_board(spec: str) -> Board:
    kind, *fields = (each.strip() for each in spec.lower().split(":"))
    counts = re.fullmatch(r"(\d{1,4}) ?[x\u00d7] ?(\d{1,4})", fields[0]) if fields else None
    if not counts or len(fields) not in {"chessboard": (2,), "charuco": (2, 3, 4), "aprilgrid": (3,)}.get(kind, ()):
        raise SpecError(f"write it as {FORMS}.")
    columns, rows = int(counts[1]), int(counts[2])
    least = {"chessboard": 3, "charuco": 4, "aprilgrid": 2}[kind]
    if not least <= min(columns, rows) <= max(columns, rows) <= _MOST_ALONG:
        raise SpecError(f"give from {least} to {_MOST_ALONG} columns and rows.")
    side_m = _number(fields[1], "the side, in metres,", *_SIDES_M)
    shared = ":".join([kind, f"{columns}x{rows}", *fields[1:]]), columns, rows, side_m
    if kind == "chessboard":
        return Chessboard(*shared)
    board: CodedBoard
    if kind == "aprilgrid":
        board = AprilGrid(*shared, "APRILTAG_36H11", _number(fields[2], "the gap, as a share of the side,", 0.1, 1))
    else:
        marker_m = 0.75 * side_m
        if len(fields) > 2:
            marker_m = _number(fields[2], "the marker's side, in metres,", 0.3 * side_m, 0.9 * side_m)
        name = fields[3].upper().removeprefix("DICT_") if len(fields) > 3 else "4X4_250"
        if name not in _DICTIONARIES:
            raise SpecError(f"there is no dictionary {name}. Use one of: {', '.join(_DICTIONARIES)}.")
        board = Charuco(*shared, name, marker_m)
    if len(board.markers) > (held := len(board.dictionary.bytesList)):
        raise SpecError(f"it has {len(board.markers)} markers, and {board.dictionary_name} holds only {held}.")
    return board


def _number(text: str, name: str, least: float, most: float) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not least <= number <= most:
        raise SpecError(f"{name} is '{text}'. Give a number from {least:g} to {most:g}, with a decimal point.")
    return number


def _lattice(columns: int, rows: int, pitch_m: float) -> Array:
    """Row by row, about the middle."""
    places: Array = np.indices((rows, columns))[::-1].reshape(2, -1).T - np.array([columns - 1, rows - 1]) / 2
    return pitch_m * places


def _is_even(columns: int, rows: int) -> NDArray[np.bool_]:
    return np.asarray(np.indices((rows, columns)).sum(0).ravel() % 2 == 0)


def _squares(middles: Array, side_m: float) -> Array:
    return np.hstack([middles - side_m / 2, middles + side_m / 2])
