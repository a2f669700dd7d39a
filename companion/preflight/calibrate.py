"""Finds the camera's mounting and time offset, and corrects its stereo pose and lenses, live or from a recording."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from companion import rig
from companion.calibration.pairing import fit_pair
from companion.calibration.placing import Cameras, angle_between, centre_of, placed
from companion.causes import Named
from companion.config.schema import Config, MapConfig
from companion.estimator import Estimator, InlineVision, Wiring
from companion.preflight.bench import STOP_THE_DAEMON, Bench, Sensed, daemon_is_running
from companion.preflight.stereo import SWAPPED, StereoFrames, are_swapped_in
from companion.refinement import Refinement
from companion.replay.inputs import logged_cameras
from companion.vision.extrinsics.survey import LARGEST_OFFSET_S, Survey, Surveyed
from drivers.errors import InputError
from drivers.files.paths import exists
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.recording import Recording
from drivers.samples import NS_PER_S, Array, Calibration, CameraCalibration, FindingCode, Frame, ImuSample

Progress = Callable[[float], None]

USE_A_BOARD = (
    "To calibrate the lenses, print a board with `companion marker --board charuco:8x6:0.03 --paper A4`, "
    "and give `companion calibrate` the same --board."
)
_START_S = 20.0
_KEPT_BYTES = 600_000_000  # of live images, for the odometry: a minute of a 640x400 pair at 20 Hz
# Unless it names one of these, the stated lenses are kept: a calibration on a board beats half a minute of waving.
_CORRECTED_BY_ODOMETRY = {"lens", "stereo_extrinsics"}
_MOST_RUNS = 3
_MAX_ROTATION_SIGMA, _MAX_OFFSET_SIGMA_S, _MAX_RESIDUAL_PX = math.radians(0.4), 0.001, 0.8
_HOW = "Hold it a metre or more from a still scene with texture, in good light, and rock it by some 20 degrees"


@dataclass(frozen=True, slots=True, eq=False)
class Calibrated:
    before: Calibration
    calibration: Calibration
    found: Surveyed
    change: float | None  # of the rotation, if there was one before
    epipolar_px: tuple[float, float] | None  # before and after, for a pair whose images match
    refinement: Refinement | None  # unless the odometry did not run for long enough
    causes: dict[FindingCode, Named]  # that the odometry named in its last run


def from_recording(
    recording: Recording, config: Config, seconds: float | None, progress: Progress, lenses: Calibration | None = None
) -> Calibrated:
    """`lenses` are from a board. They replace the stated ones, and are kept as they are."""
    if not recording.camera_names or recording.imu_rate_hz is None:
        raise InputError(f"{recording.path}: it needs images and an IMU. For a flight log, set log.images to jpeg.")
    before = lenses or _stated_for(recording, config)
    cameras = dict(zip(recording.camera_names, before.cameras, strict=False))
    viewing = _Viewing(before)
    for sample in samples_of(recording, cameras, seconds, lambda done: progress(done / 2)):
        viewing.add(sample)
    again = partial(samples_of, recording, cameras, seconds, lambda done: progress((1 + done) / 2))
    return _solved(viewing, config, again, keeps_lenses=lenses is not None)


def samples_of(
    recording: Recording, cameras: Mapping[str, CameraCalibration], seconds: float | None, progress: Progress
) -> Iterator[Sensed]:
    start_ns = recording.start_ns
    length_ns = min(recording.end_ns - start_ns, (seconds or math.inf) * NS_PER_S)
    samples = recording.samples(cameras, odometry=False)
    for sample in takewhile(lambda each: each.time_ns - start_ns <= length_ns, samples):
        if isinstance(sample, Frame):
            progress((sample.time_ns - start_ns) / max(length_ns, 1))
        yield sample


def _stated_for(recording: Recording, config: Config) -> Calibration:
    _require_files(config)
    configured = read_partial_calibration(config.calibration)
    try:
        cameras = configured.cameras or tuple(recording.own_cameras().values())
    except InputError as error:
        raise InputError(f"{error} {USE_A_BOARD}") from None
    stated = Calibration(cameras, configured.imu_noise or recording.imu_noise)
    return rig.masked(stated, config, logged_cameras(recording))


def _require_files(config: Config) -> None:
    for path in config.calibration:
        if not exists(path):
            raise InputError(f"{path}: no such file, so the lenses are unknown. {USE_A_BOARD}")


def live(
    config: Config, seconds: float, progress: Progress, on_ready: Callable[[], None], on_done: Callable[[], None]
) -> Calibrated:
    source = rig.checked_source(config)
    _require_files(config)
    before = rig.calibration_of_files(config, source, needs_imu_pose=False)
    with started_bench(config, source, before) as bench:
        assert bench.camera
        if not before.cameras:
            before = rig.masked(replace(before, cameras=bench.camera.own_cameras), config)
        on_ready()
        solve = rocked(bench, before, config, seconds, progress)
    on_done()
    return solve()


@contextmanager
def started_bench(config: Config, source: str, of_files: Calibration) -> Iterator[Bench]:
    """Once its frames and its IMU arrive."""
    if daemon_is_running(config):
        raise InputError(f"The daemon is running, and has the link and the camera. {STOP_THE_DAEMON}")
    with closing(Bench(config, source, of_files)) as bench:
        camera = bench.camera
        assert camera
        bench.wait_until(
            lambda: bool(bench.camera_fault or (bench.autopilot.imu_rate_hz and not camera.unavailable_reason)),
            _START_S,
        )
        if fault := bench.camera_fault or camera.unavailable_reason:
            raise InputError(f"The camera gives no frames: {fault}")
        if not bench.autopilot.imu_rate_hz:
            raise InputError(f"No IMU arrives on {config.link.url}. {bench.last_warning() or 'Run `companion check`.'}")
        yield bench


def rocked(
    bench: Bench,
    before: Calibration,
    config: Config,
    seconds: float,
    progress: Progress,
    keeps_lenses: bool = False,
    on_frame: Callable[[Frame], None] = lambda _: None,
) -> Callable[[], Calibrated]:
    """Gathers samples while the aircraft is rocked. What it returns solves them, and needs the bench no more."""
    viewing = _Viewing(before)
    kept: list[Sensed] = []
    start_s, room_bytes = time.monotonic(), _KEPT_BYTES

    def add(sample: Sensed) -> None:
        nonlocal room_bytes
        viewing.add(sample)
        if isinstance(sample, Frame):
            on_frame(sample)
        if room_bytes > 0:
            kept.append(sample)
            room_bytes -= sum(each.nbytes for each in sample.images) if isinstance(sample, Frame) else 0

    bench.on_sample = add
    while (elapsed_s := time.monotonic() - start_s) < seconds:
        progress(elapsed_s / seconds)
        bench.wait_until(lambda: False, 0.2)
    return partial(_solved, viewing, config, lambda: kept, keeps_lenses)


class _Viewing:
    """What one pass over the samples gathers."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration, self.survey, self.pairs = calibration, Survey(calibration.cameras[0]), StereoFrames()

    def add(self, sample: Sensed) -> None:
        if isinstance(sample, Frame):
            rig.check_size(sample, self.calibration)
            self.pairs.add(sample)
        if isinstance(sample, Frame | ImuSample):
            self.survey.add(sample)

    def mounting(self) -> Surveyed:
        with np.errstate(all="ignore"):
            found = self.survey.solve()
        if found is None:
            raise InputError(
                f"Of {self.survey.frames} frames, too few show corners and have the IMU around them. {_HOW}."
            )
        return found


def _solved(viewing: _Viewing, config: Config, again: Callable[[], Iterable[Sensed]], keeps_lenses: bool) -> Calibrated:
    """The gyro gives the mounting, and the matches the stereo rotation. From those the odometry can judge the rest."""
    before, found = viewing.calibration, viewing.mounting()
    pair = None
    if len(before.cameras) > 1 and not keeps_lenses and (frames := viewing.pairs.images):
        if are_swapped_in(frames, before.cameras):
            raise InputError(f"The cameras are swapped: {SWAPPED}. Exchange cam0 and cam1 in the calibration.")
        pair = fit_pair(frames, before.cameras)
    was_posed = not np.array_equal(before.cameras[0].imu_from_camera, np.eye(4))
    keeps_place = was_posed and not any(config.camera.position_m)
    centre = centre_of(before.cameras) if keeps_place else np.array(config.camera.position_m)
    after = replace(before, cameras=_mounted(pair.aligned if pair else before.cameras, found, centre))

    aligned = after
    if keeps_lenses:  # the odometry cannot then mend the mounting, so it need not run on a bad one
        _refuse_if_unsure(found)
    # A short run corrects only a part of a large error, so the odometry runs again until it finds none.
    for _ in range(_MOST_RUNS):
        refinement, causes = _flown(after, config, again())
        if keeps_lenses or not (refinement and causes.keys() & _CORRECTED_BY_ODOMETRY):
            break
        refined = zip(refinement.calibration.cameras, after.cameras, strict=False)
        after = replace(after, cameras=tuple(replace(new, mask=old.mask) for new, old in refined))
    if after is not aligned:  # a wrong lens has also bent the rotation that the gyro gave
        second_look = _Viewing(after)
        for sample in again():
            second_look.add(sample)
        found = second_look.mounting()
        after = replace(after, cameras=_mounted(after.cameras, found, centre))
    _refuse_if_unsure(found)
    left = fit_pair(viewing.pairs.images, after.cameras) if pair else None
    epipolar_px = (pair.stated_px, left.stated_px) if pair and left else None
    change = angle_between(after.cameras[0].imu_from_camera, before.cameras[0].imu_from_camera) if was_posed else None
    return Calibrated(before, after, found, change, epipolar_px, refinement, causes)


def _mounted(cameras: Cameras, found: Surveyed, centre: Array) -> Cameras:
    on_imu = placed(cameras, found.imu_from_camera, centre)
    return tuple(replace(each, time_offset_s=found.time_offset_s) for each in on_imu)


def _flown(
    calibration: Calibration, config: Config, samples: Iterable[Sensed]
) -> tuple[Refinement | None, dict[FindingCode, Named]]:
    """What `vio` makes of the samples, with no other aid."""
    odometry = config.odometry.model_copy(update={"source": "vio", "estimate_extrinsics": True, "estimate_lens": True})
    alone = config.model_copy(update={"odometry": odometry, "markers": (), "map": MapConfig(enabled=False)})
    estimator = Estimator(alone, Wiring(calibration))
    for sample in samples:
        if isinstance(sample, Frame):
            estimator.step(replace(sample, images=sample.images[: len(calibration.cameras)]))
        elif isinstance(sample, ImuSample):
            estimator.step(sample)
    assert isinstance(estimator.vision, InlineVision)
    return estimator.vision.refinement, estimator.causes


def _refuse_if_unsure(found: Surveyed) -> None:
    if not (found.misfit_px < _MAX_RESIDUAL_PX and abs(found.time_offset_s) < LARGEST_OFFSET_S):
        raise InputError(
            f"No rotation makes the images agree with the gyro: they stay {found.misfit_px:.1f} px apart. Check the "
            f"lens's calibration, that the camera is fixed to the aircraft, and that it is under "
            f"{LARGEST_OFFSET_S} s late."
        )
    if not found.turn_deviation < _MAX_ROTATION_SIGMA:
        others = [name for axis, name in enumerate("xyz") if axis != np.abs(found.weakest_axis).argmax()]
        raise InputError(
            f"There was too little rotation to find the mounting. {_HOW}, "
            f"above all about the IMU's {' and '.join(others)} axes."
        )
    if not found.offset_deviation_s < _MAX_OFFSET_SIGMA_S:
        raise InputError(
            f"The rotation was too steady to find the time offset. {_HOW}, to and fro about once a second."
        )
