"""Recordings with the faults of cheap hardware, which `tools/alter.py` of the shared material puts into them."""

import importlib.util
import logging
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

import companion
from companion.estimator import Estimator
from companion.replay.labels import Labels
from companion.replay.opening import Recording
from companion.report.measures import compare, coverage, trajectory_of
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import load_scenario
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.samples import NS_PER_S, Frame, NavigationPose, Trajectory
from tools.bench.data import SHARED, shared_folder
from tools.bench.runner import ROOT, source_digest

ALTER = SHARED / "tools" / "alter.py"
RENDERED = "room"
_RENDERED_S = 15.0
_STARTS_APART_S = 0.5


@dataclass(frozen=True, slots=True)
class AlteredRun:
    worst_m: float  # zero without poses
    coverage: float
    beyond: list[bool]  # for each pose, whether its error is beyond three stated deviations
    codes: frozenset[str]
    readout_s: float
    restarts: int


def run_altered(name: str, faults: str, seed: int = 0, duration_s: float = np.inf) -> AlteredRun:
    """`faults` is as on the command line of `alter.py`. The seed also picks the start, as some faults have no noise."""
    source = _rendered_flight() if name == RENDERED else shared_folder(name)
    poses: list[NavigationPose] = []
    with _altered(source, faults.split(), seed) as (folder, cameras):
        recording, codes = _opened(folder)
        if recording is None:
            return AlteredRun(0.0, 0.0, [], frozenset(codes), 0.0, 0)
        estimator, start_ns = Estimator(recording.config), AslRecording(folder).start_ns
        start_ns = end_ns = start_ns + round(seed * _STARTS_APART_S * NS_PER_S)
        for sample in _with_effects(iter(recording), cameras):
            if sample.time_ns - start_ns > duration_s * NS_PER_S:
                break
            if sample.time_ns >= start_ns:
                end_ns = sample.time_ns
                poses += filter(None, [estimator.step(sample)])
        codes |= {str(event.code) for event in estimator.take_events() if event.code}
    worst_m, beyond = _errors(poses, AslRecording(source).truth())
    refined = estimator.vision.tier.refined  # type: ignore[attr-defined]
    covered = coverage([pose.time_ns for pose in poses], start_ns, end_ns)
    readout_s = refined.readout_s if refined else 0.0
    return AlteredRun(worst_m, covered, beyond, frozenset(codes), readout_s, len(estimator.restarts_ns))


def _opened(folder: Path) -> tuple[Recording | None, set[str]]:
    """None if it is refused. A swap is named before any sample: in that refusal, or in the warning that corrects it."""
    logger, logged = logging.getLogger(Labels.__module__), BufferingHandler(sys.maxsize)
    logger.addHandler(logged)
    try:
        recording, said = companion.open_recording(folder), " ".join(map(logged.format, logged.buffer))
    except InputError as error:
        recording, said = None, str(error)
    finally:
        logger.removeHandler(logged)
    return recording, {"swapped"} if "swapped" in said else set()


def _errors(poses: list[NavigationPose], truth: Trajectory | None) -> tuple[float, list[bool]]:
    """The stated covariance is that of the way from the first pose, so that pose's error is taken off for it."""
    comparison = compare(trajectory_of(poses), truth, use_attitude=True) if truth and poses else None
    fitted = compare(trajectory_of(poses), truth) if truth and poses else None
    if comparison is None or fitted is None:
        return 0.0, []
    errors = comparison.estimated - comparison.true
    variances = {pose.time_ns: pose.covariance[6:, 6:].trace() for pose in poses}
    deviations = np.sqrt([variances[time_ns] for time_ns in comparison.times_ns.tolist()])
    return float(fitted.errors_m.max()), (np.linalg.norm(errors - errors[0], axis=1) > 3 * deviations).tolist()


@cache
def _alter() -> Any:
    spec = importlib.util.spec_from_file_location("alter", ALTER)
    assert spec and spec.loader
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@contextmanager
def _altered(source: Path, faults: Sequence[str], seed: int) -> Iterator[tuple[Path, list[tuple[Any, list[Any]]]]]:
    """An altered copy, and each camera with its effects on images. Those are left out, as writing PNGs is slow."""
    alter = _alter()
    recording = alter.Recording(source, seed)
    for name, _, values in (fault.partition("=") for fault in faults):
        alter.FAULTS[name](recording, *(v if v in alter.AXES else float(v) for v in values.split(",") if v))
    cameras = [(camera, camera.effects) for camera in recording.cameras]
    for camera in recording.cameras:
        camera.effects = []
    with tempfile.TemporaryDirectory() as folder:
        recording.write(Path(folder))
        yield Path(folder), cameras


def _with_effects(samples: Iterator[Any], cameras: list[tuple[Any, list[Any]]]) -> Iterator[Any]:
    row = 0
    for sample in samples:
        if isinstance(sample, Frame) and any(effects for _, effects in cameras):
            images = []
            for image, (camera, effects) in zip(sample.images, cameras, strict=True):
                grey = image.astype(np.float32)
                for effect in effects:
                    grey = effect(camera, grey, camera.values[row][1])
                images.append(grey.clip(0, 255).round().astype(np.uint8))
            sample, row = replace(sample, images=tuple(images)), row + 1
        yield sample


def _rendered_flight() -> Path:
    """A take-off and a first lap indoors, with no GPS. It is rendered once for each state of the simulator."""
    folder = ROOT / "out" / "bench" / "flights" / source_digest(ROOT, ("companion/sim",))
    if not folder.exists():
        partial = folder.with_suffix(f".{os.getpid()}")
        write_flight(Flight(load_scenario(RENDERED).model_copy(update={"duration_s": _RENDERED_S}), seed=1), partial)
        if not folder.exists():  # another process may have been quicker
            partial.rename(folder)
    return folder
