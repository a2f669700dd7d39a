"""The recordings that the benchmarks run on, and one way to score a run."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from companion.config.schema import Config, MapConfig
from companion.estimator import Estimator
from companion.report.measures import ate, coverage, trajectory_of
from companion.sim.recorded import RecordedFlight
from companion.sim.scenario import Scenario
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.samples import AutopilotSample, Frame, NavigationPose, Trajectory

SHARED = Path(os.environ.get("COMPANION_SHARED", Path(__file__).resolve().parents[3] / "shared"))
STEREO_CLIP, MONO_CLIP = "euroc_mh01_stereo", "euroc_mh05_mono"
WITHOUT_MAP = Config(map=MapConfig(enabled=False))
VICON_FLIGHTS = ("V1_01_easy", "V1_02_medium", "V2_02_medium")


@dataclass(frozen=True, slots=True)
class Score:
    ate_m: float
    coverage: float
    restarts: int
    poses: list[NavigationPose]


def shared_folder(name: str) -> Path:
    path = SHARED / "data" / name
    if not path.is_dir():
        raise InputError(f"{path}: not found. Set COMPANION_SHARED to the folder that holds data/ and tools/.")
    return path


def needs(*names: str) -> Callable[[], str | None]:
    """A benchmark's reason to skip, if one of these folders of data is missing."""

    def reason() -> str | None:
        try:
            for name in names:
                shared_folder(name)
        except InputError as error:
            return str(error)
        return None

    return reason


def real(name: str) -> AslRecording:
    return AslRecording(shared_folder(name))


def rendered(name: str, scenario: Scenario | None = None, seed: int = 1) -> RecordedFlight:
    """Images drawn along a Vicon-room flight, with its real IMU and the cameras of the stereo clip."""
    return RecordedFlight(real(f"euroc_no_images/{name}"), seed, real(STEREO_CLIP).calibration, scenario)


def score(estimator: Estimator, samples: Iterable[AutopilotSample | Frame], truth: Trajectory | None) -> Score:
    """Coverage is of the samples' whole time. An ATE that cannot be had is infinite."""
    poses, first_ns, last_ns = [], None, 0
    for sample in samples:
        first_ns, last_ns = first_ns or sample.time_ns, sample.time_ns
        if pose := estimator.step(sample):
            poses.append(pose)
    estimate = trajectory_of(poses)
    error_m = ate(estimate, truth) if truth else None
    covered = coverage(estimate.times_ns, first_ns or 0, last_ns)
    return Score(float("inf") if error_m is None else error_m, covered, len(estimator.restarts_ns), poses)
