"""Work that costs as much as several frames is a generator, so that it can be spread over them and delay none."""

from collections.abc import Generator
from typing import Generic, TypeVar

_T = TypeVar("_T")
Paused = Generator[None, None, _T]  # it pauses after about a third of a frame's work


class Spread(Generic[_T]):
    """The pauses are counted, and not timed, so that the same input always gives the same result on the same frame."""

    def __init__(self, pauses_per_frame: int) -> None:
        self.work: Paused[_T] | None = None
        self._pauses_per_frame = pauses_per_frame

    def advance(self) -> _T | None:
        """Does one frame's share of the work, if there is any. Returns the result once that is finished."""
        work, self.work = self.work, None  # an exception ends it too
        if work is None:
            return None
        try:
            for _ in range(self._pauses_per_frame):
                next(work)
        except StopIteration as end:
            result: _T = end.value
            return result
        self.work = work
        return None


def finished(work: Paused[_T]) -> _T:
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: _T = end.value
            return result
