"""Calibrates the lenses on a board, from pictures or a recording, and refuses a result that cannot be trusted."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from companion import rig
from companion.calibration.boards import coverage
from companion.calibration.boards.board import Board, SpecError, parse_board
from companion.calibration.boards.detection import find_corners, is_seen
from companion.calibration.boards.fitting import BoardFit, UnfitError, fit_board
from companion.calibration.boards.guide import view_of
from companion.calibration.boards.views import Size, View, ViewPicker
from companion.calibration.placing import angle_between, centre_of, placed
from companion.config.schema import Config
from companion.preflight import calibrate
from companion.preflight.bench import Sensed
from companion.preflight.calibrate import Calibrated, Progress
from companion.preflight.unknown_cameras import recorded_cameras, stated_if_any
from drivers.errors import InputError
from drivers.recordings.calibration.entries import second_is_on_the_left
from drivers.recordings.calibration.pictures import PictureFolder
from drivers.recordings.recording import Recording
from drivers.samples import NS_PER_S, Calibration, Frame

log = logging.getLogger(__name__)

MODEL_NAMES = {"radtan": "pinhole", "equidistant": "fisheye"}
_SEARCH_PERIOD_NS = NS_PER_S * 9 // 100  # frames that are nearer in time add nothing
_LEAST_SEARCHES = 60  # a short recording is searched more densely
_NAMED_VIEWS = 8


@dataclass(frozen=True, slots=True, eq=False)
class Lenses:
    board: Board
    views: Sequence[View]
    fit: BoardFit

    def summary(self) -> list[tuple[str, str]]:
        """Titles and texts, for the terminal and the page."""
        fit, rows = self.fit, []
        for number, (camera, cells) in enumerate(zip(fit.cameras, coverage.coverage_of(fit), strict=True)):
            text = (
                f"{MODEL_NAMES[camera.distortion_model]}, {camera.width}x{camera.height}, focal length "
                f"{camera.intrinsics[0]:.1f} px, give or take {fit.deviations[number, 0]:.1f}; error "
                f"{fit.errors_px[number]:.2f} px over {fit.is_used[:, number].sum()} views, which cover "
                f"{coverage.covered_share(*cells):.0%}"
            )
            rows.append((f"cam{number}", text))
        if len(fit.cameras) > 1:
            first, second = (each.imu_from_camera for each in fit.cameras)
            text = "baseline {:.2f} mm, give or take {:.2f}".format(*np.multiply(fit.baseline_m, 1000))
            text += f"; the cameras differ by {math.degrees(angle_between(first, second)):.2f} degrees"
            rows.append(
                ("Stereo", text + "; cam1 is on the left, so check their order" * second_is_on_the_left(first, second))
            )
        rows.append(("Board", f"{self.board.spec}, flat within {1000 * fit.bow_m:.1f} mm"))
        for title, is_meant in ("Left out", fit.is_left_out.any(1)), ("No board", np.isnan(fit.view_errors_px).all(1)):
            if names := [view.name for view, each in zip(self.views, np.asarray(is_meant), strict=True) if each]:
                more = f" and {len(names) - _NAMED_VIEWS} more" * (len(names) > _NAMED_VIEWS)
                rows.append((title, ", ".join(names[:_NAMED_VIEWS]) + more))
        if not self.refusal and (advice := coverage.shortfall(fit, coverage.GOOD)):
            rows.append(("To improve", advice))
        return rows

    @property
    def refusal(self) -> str | None:
        return coverage.misfit(self.fit) or coverage.shortfall(self.fit, coverage.ENOUGH)

    def in_place_of(self, stated: Calibration) -> Calibration:
        """An earlier calibration still says where the cameras are on the aircraft, which rocking does not show."""
        cameras = self.fit.cameras
        if stated.cameras and not stated.unposed:
            cameras = placed(cameras, stated.cameras[0].imu_from_camera[:3, :3], centre_of(stated.cameras))
        return Calibration(cameras, stated.imu_noise)


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    lenses: Lenses
    mounted: Calibrated | None = None
    fault: str | None = None  # why there is no mounting, if there was an IMU


class RefusedError(InputError):
    """It holds the fit, so that its page can show what is lacking."""

    def __init__(self, reason: str, lenses: Lenses) -> None:
        super().__init__(reason)
        self.lenses = lenses


def board_of(spec: str) -> Board:
    try:
        return parse_board(spec)
    except SpecError as error:
        raise InputError(f"--board {spec}: {error}") from None


def masked_fit(board: Board, sizes: Sequence[Size], config: Config, views: Sequence[View]) -> BoardFit:
    with np.errstate(all="ignore"):
        fit = fit_board(board, views, sizes)
    return replace(fit, cameras=rig.masked(Calibration(fit.cameras), config).cameras)


def trusted(board: Board, views: Sequence[View], sizes: Sequence[Size], config: Config, place: str) -> Lenses:
    if not any(is_seen(each.pixels).any() for each in views):
        raise InputError(f"{place}: no usable view of the board is found. {board.how_to_be_found}")
    try:
        lenses = Lenses(board, views, masked_fit(board, sizes, config, views))
    except UnfitError as error:
        raise InputError(f"{place}: {error}") from None
    if reason := lenses.refusal:
        raise RefusedError(f"{place}: no calibration is written. {reason}", lenses)
    return lenses


def from_pictures(board: Board, path: Path, config: Config, progress: Progress) -> Lenses:
    folder, unseen = PictureFolder(path), np.full_like(board.corners, np.nan)
    found = []
    for name, images in folder:
        corners = [unseen if each is None else find_corners(board, each) for each in images]
        found.append((name, corners, [None if each is None else (each.shape[1], each.shape[0]) for each in images]))
        progress(len(found) / len(folder.files))
    count = Counter(len(corners) for _, corners, _ in found).most_common(1)[0][0]
    found = [each for each in found if len(each[1]) == count]
    sizes = [_usual_size([each[2][camera] for each in found], path, camera) for camera in range(count)]
    views: dict[bytes, View] = {}
    for name, corners, own_sizes in found:
        for camera, (own, usual) in enumerate(zip(own_sizes, sizes, strict=True)):
            if own and own != usual:
                log.warning("%s is %dx%d, and cam%d's others are %dx%d. It is skipped.", name, *own, camera, *usual)
                corners[camera] = unseen
        # A copy of a picture would count as evidence, and is none.
        pixels = np.array(corners)
        views.setdefault(
            pixels.tobytes() if is_seen(pixels).any() else name.encode(errors="replace"), View(name, pixels)
        )
    return trusted(board, list(views.values()), sizes, config, str(path))


def _usual_size(sizes: Sequence[Size | None], path: Path, camera: int) -> Size:
    if not (counted := Counter(each for each in sizes if each)):
        raise InputError(f"{path}: none of cam{camera}'s pictures can be read. Copy them again.")
    return counted.most_common(1)[0][0]


def from_recording(
    board: Board, recording: Recording, config: Config, seconds: float | None, progress: Progress
) -> Outcome:
    """With the mounting too, if the recording has an IMU and turns enough."""
    stated = stated_if_any(config)
    cameras = recorded_cameras(recording)
    sizes = [(each.width, each.height) for each in cameras.values()]
    share = 1.0 if recording.imu_rate_hz is None else 0.5
    samples = calibrate.samples_of(recording, cameras, seconds, lambda done: progress(share * done))
    lenses = trusted(board, _views_in(board, recording, samples, sizes), sizes, config, str(recording.path))
    if recording.imu_rate_hz is None:
        return Outcome(lenses)
    before = lenses.in_place_of(replace(stated, imu_noise=stated.imu_noise or recording.imu_noise))
    try:
        mounted = calibrate.from_recording(recording, config, seconds, lambda done: progress((1 + done) / 2), before)
    except InputError as error:  # as when the board was moved, and the camera stood still
        return Outcome(lenses, fault=str(error))
    return Outcome(lenses, mounted)


def _views_in(board: Board, recording: Recording, samples: Iterable[Sensed], sizes: Sequence[Size]) -> list[View]:
    slow, every, due_ns = ViewPicker(board, sizes[0]), ViewPicker(board, sizes[0]), 0
    period_ns = min(_SEARCH_PERIOD_NS, (recording.end_ns - recording.start_ns) // _LEAST_SEARCHES)
    for sample in samples:
        if isinstance(sample, Frame) and sample.time_ns >= due_ns:
            view = view_of(board, f"{(sample.time_ns - recording.start_ns) / NS_PER_S:.2f} s", sample, len(sizes))
            due_ns = sample.time_ns + period_ns
            slow.add(sample.time_ns, view)
            every.keep_if_new(view)
    # Separate pictures that were given a video's stamps look like fast motion.
    if len(slow.views) < min(coverage.GOOD.views, len(every.views) / 2):
        log.warning("%s: the board is seldom slow, so each frame is taken as a separate picture", recording.path)
        return every.views
    return slow.views
