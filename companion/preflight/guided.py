"""Takes a live camera from no calibration to its lenses, mounting, time offset and readout, and guides the user."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from companion import rig
from companion.calibration.boards.board import Board
from companion.calibration.boards.coverage import Counts
from companion.calibration.boards.guide import Guide
from companion.config.schema import Config
from companion.preflight.bench import Bench
from companion.preflight.calibrate import Progress, rocked, started_bench
from companion.preflight.lenses import Lenses, Outcome, masked_fit, trusted
from companion.preflight.unknown_cameras import stated_if_any, to_open
from drivers.errors import InputError
from drivers.recordings.calibration.pictures import split_pair
from drivers.samples import Array, Frame

# The frame, each camera's (N, 2) corners, each camera's counts of views by cell, and the advice.
Watch = Callable[[Frame, Sequence[Array], Sequence[Counts], str], None]

_LONGEST_S, _FRAME_WAIT_S = 300.0, 10.0
_FIRST_FRAMES = 3  # one frame of a pair may lack its second image
_ADVICE_PERIOD_S = 2.0  # so that it can be read
_PAUSE_S = 2.0  # to read the new instruction, and for the link's clock to settle after the fit
_START = "Fix the board in good light. Carry the aircraft slowly about it, and view it from all sides."
_ROCK = "The lenses are done. Step back a metre, leave the board still, and rock the aircraft in roll, pitch and yaw."
_PUT_DOWN = "You can put it down. The odometry now runs on what was seen."


def live(
    board: Board,
    config: Config,
    size_option: str | None,
    seconds: float,
    progress: Progress,
    say: Callable[[str], None],
    watch: Watch | None = None,
) -> Outcome:
    """`seconds` are those of the rocking. The lenses take as long as the board needs to cover the image."""
    source, stated = rig.checked_source(config), stated_if_any(config)
    rig.masked(replace(stated, cameras=()), config)  # a bad mask is refused before the user's work
    show = watch or (lambda *_: None)
    with started_bench(config, source, to_open(source, stated, size_option)) as bench:
        if size_option or not stated.cameras:
            bench.arrange = lambda frame: replace(frame, images=split_pair(frame.images))
        say(_START)
        lenses, coverage = _lenses(bench, board, config, say, show)
        say(_ROCK)
        no_corners = [np.empty((0, 2)) for _ in coverage]
        try:
            bench.wait_until(lambda: False, _PAUSE_S)
            solve = rocked(
                *(bench, lenses.in_place_of(stated), config, seconds, progress),
                keeps_lenses=True,
                on_frame=lambda frame: show(frame, no_corners, coverage, _ROCK),
            )
        except InputError as error:
            return Outcome(lenses, fault=str(error))
    say(_PUT_DOWN)
    try:
        return Outcome(lenses, solve())
    except InputError as error:
        return Outcome(lenses, fault=str(error))


def _lenses(
    bench: Bench, board: Board, config: Config, say: Callable[[str], None], show: Watch
) -> tuple[Lenses, list[Counts]]:
    newest: deque[Frame] = deque(maxlen=1)  # the search may be slower than the camera
    bench.on_sample = lambda sample: newest.append(sample) if isinstance(sample, Frame) else None

    def next_frame() -> Frame | None:
        return newest.pop() if bench.wait_until(lambda: bool(newest), _FRAME_WAIT_S) else None

    def stopped() -> str:
        reason = bench.camera_fault or (bench.camera and bench.camera.unavailable_reason)
        return f"The camera gave no frame for {_FRAME_WAIT_S:.0f} s" + (f" ({reason})" if reason else "")

    first = [next_frame()]
    first += [next_frame() for _ in range(_FIRST_FRAMES - 1) if first[0]]
    if not (images := max((each.images[:2] for each in first if each), key=len, default=())):
        raise InputError(f"{stopped()}. Run `companion check`.")
    sizes = [(each.shape[1], each.shape[0]) for each in images]
    say(f"The camera gives {'two images' if len(sizes) > 1 else 'one image'} of {sizes[0][0]}x{sizes[0][1]}.")
    guide = Guide(board, sizes, partial(masked_fit, board, sizes, config))
    start_s, said, said_s, place = time.monotonic(), "", -math.inf, "camera.source"
    while not guide.is_done and time.monotonic() - start_s < _LONGEST_S:
        if (frame := next_frame()) is None:
            place = stopped()
            break
        if any(image.shape[::-1] != size for image, size in zip(frame.images, sizes, strict=False)):
            raise InputError("camera.source: the size of its images has changed. Fix it with --size.")
        guide.add(frame)
        show(frame, guide.corners, guide.coverage, guide.advice)
        if guide.advice != said and not guide.is_done and time.monotonic() - said_s > _ADVICE_PERIOD_S:
            said, said_s = guide.advice, time.monotonic()
            say(said)
    return trusted(board, guide.views, sizes, config, place), guide.coverage
