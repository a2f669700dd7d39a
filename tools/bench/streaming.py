"""The readers' peak memory, each in a process of its own, on a recording and on one ten times as long."""

import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from drivers.recordings.asl.writer import AslWriter
from drivers.samples import NS_PER_S, Calibration, CameraCalibration, Frame, ImuSample
from tools.bench.bags import writing_bag
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.data import needs, shared_folder
from tools.bench.logs import LOGS

_SHORT_S, _IMU_HZ, _FRAME_EVERY = 30, 200, 10
_WIDTH, _HEIGHT = 96, 64  # small, so that what grows with the count of samples shows
_FORMS = {
    "ASL folder": "asl",
    "Zipped ASL folder": "zip",
    "ROS 1 bag": "bag",
    "ROS 2 bag, .db3": "db3",
    "ROS 2 bag, .mcap": "mcap",
}
# A program of its own, so that the process which is measured loads the readers and nothing else.
_READ_THROUGH = """
import pathlib, pickle, sys
from drivers.recordings.opening import open_recording
recording = open_recording(pathlib.Path(sys.argv[1]))
for _ in recording.samples(dict(zip(recording.camera_names, pickle.load(sys.stdin.buffer)))):
    pass
print(int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024)
"""
_CAMERAS = tuple(
    CameraCalibration(_WIDTH, _HEIGHT, (60, 60, 48, 32), "radtan", (0.0,) * 4, np.eye(4) + shift * np.eye(4, k=3))
    for shift in (0, 0.1)
)


def _generated(form: str) -> Values:
    with tempfile.TemporaryDirectory() as scratch:
        return _compared(*(_written(Path(scratch) / str(times), form, times * _SHORT_S) for times in (1, 10)))


def _flight_log(name: str) -> Values:
    with tempfile.TemporaryDirectory() as scratch:
        whole, tenth = shared_folder("flight_logs") / name, Path(scratch) / name
        tenth.write_bytes(whole.read_bytes()[: whole.stat().st_size // 10])
        return _compared(tenth, whole)


def _compared(short: Path, long: Path) -> Values:
    short_mb, long_mb = _peak_mb(short), _peak_mb(long)
    return {"short_mb": short_mb, "long_mb": long_mb, "growth_percent": 100 * (long_mb / short_mb - 1)}


def _written(folder: Path, form: str, seconds: int) -> Path:
    folder.mkdir()
    if form not in ("asl", "zip"):
        with writing_bag(folder / form, form) as bag:
            bag.samples(_samples(seconds))
        return folder / form
    with AslWriter(folder / "asl", Calibration(_CAMERAS)) as writer:
        for sample in _samples(seconds):
            writer.write(sample)
    return folder / "asl" if form == "asl" else Path(shutil.make_archive(str(folder / "asl"), "zip", folder, "asl"))


def _samples(seconds: int) -> Iterator[ImuSample | Frame]:
    random = np.random.default_rng(0)
    for index in range(seconds * _IMU_HZ):
        time_ns = NS_PER_S + index * NS_PER_S // _IMU_HZ
        yield ImuSample(time_ns, random.normal(0, 0.01, 3), random.normal([0, 0, -9.81], 0.1))
        if index % _FRAME_EVERY == 0:
            yield Frame(time_ns, tuple(random.integers(0, 256, (2, _HEIGHT, _WIDTH), np.uint8)))


def _peak_mb(path: Path) -> float:
    command, root = [sys.executable, "-c", _READ_THROUGH, str(path)], Path(__file__).parents[2]
    return float(subprocess.check_output(command, input=pickle.dumps(_CAMERAS), cwd=root))


_PEAKS = Measure("Peak memory", "short_mb", "MB"), Measure("At ten times the length", "long_mb", "MB")
_GROWTH = Measure("Growth", "growth_percent", "%", most=15, floor=5)
BENCHMARK = Benchmark(
    "streaming",
    "Peak memory of the readers",
    [
        *(Group(title, "simulated", [partial(_generated, form)], (*_PEAKS, _GROWTH)) for title, form in _FORMS.items()),
        *(
            Group(f"Flight log, {Path(name).suffix}", "real", [partial(_flight_log, name)], (*_PEAKS, _GROWTH.within()))
            for name in LOGS
        ),
    ],
    needs("flight_logs"),
)
