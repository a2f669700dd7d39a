"""Gathers views from a live camera, and says what the user should do next."""

from collections.abc import Callable, Sequence

import numpy as np

from companion.calibration.boards.board import Board
from companion.calibration.boards.coverage import (
    COLUMNS,
    ENOUGH,
    GOOD,
    ROWS,
    Cells,
    counts_of,
    gap_in,
    misfit,
    needed_cells,
    shortfall,
)
from companion.calibration.boards.detection import find_corners, is_seen
from companion.calibration.boards.fitting import BoardFit, UnfitError
from companion.calibration.boards.views import Size, View, ViewPicker
from drivers.samples import NS_PER_S, Array, Frame

_FIRST_FIT_VIEWS, _REFIT_GROWTH, _REFIT_VIEWS = 12, 1.5, 4
_PATIENCE_S = 90.0  # after this, views that are merely enough will do
_LOST_S = 2.0
_DONE = "The lenses are calibrated."


def view_of(board: Board, name: str, frame: Frame, cameras: int) -> View:
    pixels = np.full((cameras, *board.corners.shape), np.nan)
    for camera, image in enumerate(frame.images[:cameras]):
        pixels[camera] = find_corners(board, image, is_thorough=False)
    return View(name, pixels)


class Guide:
    def __init__(self, board: Board, sizes: Sequence[Size], fit: Callable[[Sequence[View]], BoardFit]) -> None:
        self.corners: list[Array] = []  # of the last frame
        self.coverage = [counts_of([], size) for size in sizes]
        self.advice = "Point the camera at the board."
        self.is_done = False
        self._board, self._sizes, self._fit = board, sizes, fit
        self._picker = ViewPicker(board, sizes[0])
        self._needed: list[Cells] = [np.ones((ROWS, COLUMNS), bool) for _ in sizes]
        self._start_ns: int | None = None
        self._seen_s, self._views_since_fit, self._fitted_views = 0.0, 0, 0
        self._lack: str | None = "Go on, and view the board from other angles."  # by the last fit
        self._is_enough = False

    @property
    def views(self) -> list[View]:
        return self._picker.views

    def add(self, frame: Frame) -> None:
        self._start_ns = frame.time_ns if self._start_ns is None else self._start_ns
        time_s = (frame.time_ns - self._start_ns) / NS_PER_S
        view = view_of(self._board, f"{time_s:.1f} s", frame, len(self._sizes))
        self.corners = [each[is_seen(each)] for each in view.pixels]
        self._seen_s = time_s if any(map(len, self.corners)) else self._seen_s
        before = list(self.views)
        self._picker.add(frame.time_ns, view)
        if self.views != before:
            self._on_new_view()
        self.is_done = self._lack is None or (self._is_enough and time_s > _PATIENCE_S)
        self.advice = self._advice(time_s)

    def _on_new_view(self) -> None:
        self._views_since_fit += 1
        self.coverage = [
            counts_of([each.pixels[camera] for each in self.views], size) for camera, size in enumerate(self._sizes)
        ]
        # A fit holds up the picture for a moment, so it is made seldom until it may be the last.
        is_due = self._views_since_fit >= (_REFIT_GROWTH - 1) * self._fitted_views
        if len(self.views) < _FIRST_FIT_VIEWS or self._views_since_fit < _REFIT_VIEWS or (self._gap() and not is_due):
            return
        self._views_since_fit, self._fitted_views = 0, len(self.views)
        try:
            fit = self._fit(self.views)
        except UnfitError as error:
            self._lack, self._is_enough = str(error), False
            return
        self._needed = [needed_cells(camera) for camera in fit.cameras]
        self._lack = misfit(fit) or shortfall(fit, GOOD)
        self._is_enough = not (misfit(fit) or shortfall(fit, ENOUGH))

    def _gap(self) -> str | None:
        return gap_in(list(zip(self.coverage, self._needed, strict=True)), GOOD)

    def _advice(self, time_s: float) -> str:
        if self.is_done or self._lack is None:
            return _DONE
        if time_s - self._seen_s > _LOST_S:
            return f"No board is found. {self._board.how_to_be_found}"
        if self._picker.is_too_fast:
            return "Move more slowly."
        return (self._gap() or self._lack) if self.views else self.advice
