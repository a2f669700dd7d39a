"""ATE and coverage on the real clips, and on images rendered along real flights."""

from collections.abc import Iterator
from heapq import merge

from companion.config.schema import Config
from companion.replay import Pipeline
from companion.sim.flight import BaseFlight
from drivers.samples import AutopilotSample, Frame
from tools.bench.data import MONO_CLIP, STEREO_CLIP, VICON_FLIGHTS, Score, real, rendered, score
from tools.bench.table import Row


def samples_of(flight: BaseFlight) -> Iterator[AutopilotSample | Frame]:
    streams: list[Iterator[AutopilotSample | Frame]] = [flight.autopilot_samples(), flight.frames()]
    return merge(*streams, key=lambda sample: sample.time_ns)


def run_real() -> list[Row]:
    rows = []
    for name, limit_m, least_coverage in ((STEREO_CLIP, 0.007, 0.97), (MONO_CLIP, 0.108, 0.93)):
        clip = real(name)
        result = score(Pipeline(clip.calibration, Config(), keep_odometry=True), clip.samples(), clip.truth())
        rows += _rows(name, result, limit_m, least_coverage)
    return rows


def run_rendered() -> list[Row]:
    rows = []
    for name in VICON_FLIGHTS:
        flight = rendered(name)
        result = score(Pipeline(flight.calibration, Config(), keep_odometry=True), samples_of(flight), flight.truth())
        rows += _rows(name, result, 0.033, 0.95)
    return rows


def _rows(name: str, result: Score, limit_m: float, least_coverage: float) -> list[Row]:
    ratio = result.ate_m / result.odometry_ate_m
    return [
        Row(
            f"{name}: ATE, coverage",
            f"{result.ate_m:.4f} m, {result.coverage:.1%}, {result.restarts} restarts",
            f"<= {limit_m} m, >= {least_coverage:.0%}",
            result.ate_m <= limit_m and result.coverage >= least_coverage,
        ),
        Row(f"{name}: ATE over the odometry's own", f"{ratio:.2f}", "<= 1.1", ratio <= 1.1),
    ]
