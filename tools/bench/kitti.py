"""The real KITTI drive, with its GPS dropped after 3 s."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

from companion.config.loading import load_for
from companion.estimator import Estimator, Wiring
from companion.replay.drops import parse_drop
from companion.replay.inputs import choose_inputs
from drivers.recordings.opening import open_recording
from drivers.samples import NS_PER_S, Array, GpsSample
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.data import needs, shared_folder
from tools.bench.runs import run_estimator

_LOST_S = 3.0


@dataclass(frozen=True, slots=True)
class Errors:
    """Level error gained since the GPS was lost, as a share of the distance since."""

    by_position: float
    by_velocity: float  # against the track that the truth's own velocities give
    between: float  # those two


def drive_errors(folder: Path, *settings: str) -> Errors:
    recording = open_recording(folder)
    config = load_for(recording, [], settings)
    inputs, truth = choose_inputs(recording, config, [parse_drop(f"gps:{_LOST_S}..")], None), recording.truth()
    assert truth
    flown = run_estimator(Estimator(config, Wiring(inputs.calibration)), inputs.samples, recording.start_ns)
    ends = [int(flown.times_s.searchsorted(_LOST_S)), -1]
    times_s = (truth.times_ns - recording.start_ns) / NS_PER_S
    velocities = [each.velocity_ned for each in recording.samples({}) if isinstance(each, GpsSample)]

    def way(track: Array) -> Array:
        return np.diff([np.interp(flown.times_s[ends], times_s, axis) for axis in track.T[:2]])[:, 0]

    ours = (flown.poses[-1].position - flown.poses[ends[0]].position)[:2]
    by_position, by_velocity = way(truth.positions), way(cumulative_trapezoid(velocities, times_s, axis=0, initial=0))
    length_m = float(np.linalg.norm(np.diff(truth.positions[times_s >= _LOST_S, :2], axis=0), axis=1).sum())
    pairs = (ours, by_position), (ours, by_velocity), (by_position, by_velocity)
    return Errors(*(math.dist(*pair) / length_m for pair in pairs))


def _measure(priors: str) -> Values:
    errors = drive_errors(shared_folder("kitti"), f"odometry.priors={priors}")
    return {key: 100 * share for key, share in asdict(errors).items()}


_BY_POSITION = Measure("Against its positions", "by_position", "%")
_BY_VELOCITY = Measure("Against its velocities", "by_velocity", "%", floor=0.5)
_BETWEEN = Measure("Those two against each other", "between", "%", better="neither")
BENCHMARK = Benchmark(
    "kitti",
    "The KITTI drive with its GPS dropped: final level error",
    [
        Group(
            "Drive 0005",
            "real",
            [partial(_measure, "multirotor")],
            (_BY_POSITION.within(most=2), _BY_VELOCITY, _BETWEEN),
            quick=1,
        ),
        Group("Drive 0005, priors off", "real", [partial(_measure, "off")], (_BY_POSITION, _BY_VELOCITY)),
    ],
    needs("kitti"),
)
