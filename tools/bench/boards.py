"""`companion calibrate --board` on real photographs, and a real flight on the lenses that it finds."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from companion.calibration.boards.detection import is_seen
from companion.calibration.placing import first_from_second
from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.preflight.lenses import Lenses, board_of, from_pictures
from tools.bench.benchmark import ATE, COVERAGE, Benchmark, Group, Measure, Values
from tools.bench.data import STEREO_CLIP, needs, real, score, shared_folder


def _calibrated(name: str, spec: str) -> tuple[Lenses, dict[str, float]]:
    start_s = time.process_time()
    lenses = from_pictures(board_of(spec), shared_folder("boards") / name, Config(), lambda _: None)
    cpu_s, found = time.process_time() - start_s, sum(is_seen(each.pixels).sum() for each in lenses.views)
    kept_percent = float(100 * is_seen(lenses.fit.pixels).sum() / found)
    return lenses, {"cpu_s": cpu_s, "residual_px": max(lenses.fit.errors_px), "kept_percent": kept_percent}


def _aprilgrid() -> Values:
    (lenses, values), clip = _calibrated("euroc_aprilgrid", "aprilgrid:6x6:0.088:0.3"), real(STEREO_CLIP)
    found, reference = lenses.fit.cameras, clip.calibration.cameras
    focals, true_focals = (np.array([each.intrinsics[:2] for each in cameras]) for cameras in (found, reference))
    baseline_m = float(np.linalg.norm(first_from_second(reference)[:3, 3]))
    mounted = (replace(each, imu_from_camera=reference[0].imu_from_camera @ each.imu_from_camera) for each in found)
    estimator = Estimator(Config(), Wiring(replace(clip.calibration, cameras=tuple(mounted))))
    flown = score(estimator, clip.samples(), clip.truth())
    return values | {
        "focal_percent": 100 * float(np.abs(focals / true_focals - 1).max()),
        "baseline_percent": 100 * abs(lenses.fit.baseline_m[0] / baseline_m - 1),
        "ate_m": flown.ate_m,
        "coverage_percent": 100 * flown.coverage,
    }


def _fisheye() -> Values:
    return _calibrated("fisheye_chessboard", "chessboard:8x6:0.0325")[1]


_RESIDUAL = Measure("Residual", "residual_px", "px")
_OF_BOTH = (
    Measure("Corners kept", "kept_percent", "%", better="higher", floor=1, floor_share=0),
    Measure("CPU time", "cpu_s", "s", most=30, floor=3),
)
_AGAINST_REFERENCE = (
    Measure("Worst focal length error", "focal_percent", "%", most=1),
    Measure("Baseline error", "baseline_percent", "%", most=1, floor=0.1),
    ATE.within(most=0.01),
    COVERAGE,
)
BENCHMARK = Benchmark(
    "boards",
    "Lenses from photographs of a board",
    [
        Group("AprilGrid, stereo", "real", [partial(_aprilgrid)], (*_AGAINST_REFERENCE, _RESIDUAL, *_OF_BOTH)),
        Group("Chessboard, fisheye", "real", [partial(_fisheye)], (_RESIDUAL.within(most=0.35), *_OF_BOTH)),
    ],
    needs("boards", STEREO_CLIP),
)
