"""Views of a board, and the choice of those that are worth keeping from a stream of frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from companion.calibration.boards.board import Board
from companion.calibration.boards.detection import LEAST_CORNERS, is_seen
from drivers.samples import NS_PER_S, Array

Size = tuple[int, int]  # width and height

_MOST_VIEWS = 100
_LEAST_CHANGE = 0.04  # from each kept view, as a share of the image's diagonal
_FASTEST = 0.5  # in diagonals a second
_LONGEST_STEP_NS = NS_PER_S * 3 // 10  # frames that are further apart say little of the speed


@dataclass(frozen=True, slots=True, eq=False)
class View:
    name: str
    pixels: Array  # (cameras, P, 2), with NaN for a corner that is not seen
    velocities: Array | None = None  # likewise, in pixels a second: they undo a rolling shutter


class ViewPicker:
    """Keeps the frames in which the board moves slowly, and is where it has not been."""

    def __init__(self, board: Board, size: Size) -> None:
        self.views: list[View] = []
        self.is_too_fast = False
        self._symmetries, self._diagonal_px = board.symmetries(), math.hypot(*size)
        self._least_change_px = _LEAST_CHANGE * self._diagonal_px
        self._recent: list[tuple[int, View]] = []

    def add(self, time_ns: int, view: View) -> None:
        """Each frame is judged when the next one comes, as its speed is taken from both neighbours."""
        self._recent = [*self._recent[-2:], (time_ns, view)]
        self.is_too_fast = False
        if len(self._recent) < 2 or not is_seen(self._recent[-2][1].pixels).any():
            return
        middle_ns, middle = self._recent[-2]
        neighbours = [
            ((each_ns - middle_ns) / NS_PER_S, each.pixels)
            for each_ns, each in self._recent
            if 0 < abs(each_ns - middle_ns) <= _LONGEST_STEP_NS
        ]
        if neighbours:  # a recording of stills has none
            middle = self._with_velocities(middle, neighbours)
            if middle.velocities is None or not (seen := is_seen(middle.pixels)).any():
                return
            speed = np.median(np.linalg.norm(middle.velocities[seen], axis=1))
            self.is_too_fast = bool(speed > _FASTEST * self._diagonal_px)
        if not self.is_too_fast:
            self.keep_if_new(middle)

    def _with_velocities(self, view: View, neighbours: Sequence[tuple[float, Array]]) -> View:
        """A camera that saw the board in this frame alone is left out of it."""
        pixels, velocities = view.pixels.copy(), np.zeros_like(view.pixels)
        for camera, own in enumerate(view.pixels):
            # A smooth field, so that a corner which a neighbour lacks has a velocity too.
            x, y = np.nan_to_num(own / self._diagonal_px).T
            basis, fields = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y]), []
            for step_s, other in neighbours:
                moves = self._moves(own, other[camera])
                if (shared := is_seen(moves)).sum() >= max(LEAST_CORNERS, is_seen(own).sum() / 2):
                    fields.append(basis @ np.linalg.lstsq(basis[shared], moves[shared] / step_s, rcond=1e-5)[0])
            if fields:
                velocities[camera] = np.mean(fields, axis=0)
            else:
                pixels[camera] = np.nan
        return replace(view, pixels=pixels, velocities=velocities)

    def keep_if_new(self, view: View) -> None:
        """Whatever its speed."""
        if not is_seen(view.pixels).any():
            return
        if all(self._change_px(view, each) > self._least_change_px for each in self.views):
            self.views.append(view)
        if len(self.views) > _MOST_VIEWS:  # the fit's time is bounded by asking for more change
            self._least_change_px *= 1.15
            earlier, self.views = self.views, []
            for each in earlier:
                self.keep_if_new(each)

    def _change_px(self, view: View, kept: View) -> float:
        change_px = 0.0
        for own, other in zip(view.pixels, kept.pixels, strict=True):
            if is_seen(own).any():
                distances = np.linalg.norm(self._moves(own, other), axis=1)
                shared = distances[np.isfinite(distances)]
                change_px = max(change_px, shared.mean() if len(shared) else math.inf)
        return change_px

    def _moves(self, own: Array, other: Array) -> Array:
        moves: Array = min((other[order] - own for order in self._symmetries), key=lambda each: np.nansum(each**2))
        return moves
