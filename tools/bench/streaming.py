"""The readers' peak memory and time, each in a process of its own, on a recording and on one ten times as long."""

import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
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
_RUNS = 3
_WIDTH, _HEIGHT = 96, 64  # small, so that what grows with the count of samples shows
_FORMS = {
    "ASL folder": "asl",
    "Zipped ASL folder": "zip",
    "UZH-FPV flight": "uzh",
    "ROS 1 bag": "bag",
    "ROS 1 bag with faulty stamps": "faulty",
    "ROS 2 bag, .db3": "db3",
    "ROS 2 bag, .mcap": "mcap",
}
# A program of its own, so that the process which is measured loads the readers and nothing else.
_READ_THROUGH = """
import logging, pathlib, pickle, sys, time
from drivers.recordings.opening import open_recording
logging.disable()
start_s = time.process_time()
recording = open_recording(pathlib.Path(sys.argv[1]))
for _ in recording.samples(dict(zip(recording.camera_names, pickle.load(sys.stdin.buffer)))):
    pass
print(int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024)
print(time.process_time() - start_s)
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
    """The two take turns, so that a change in the machine's speed falls on both."""
    runs = [(_cost(short), _cost(long)) for _ in range(_RUNS)]
    (short_mb, short_s), (long_mb, long_s) = np.mean(runs, axis=0).tolist()
    memory = {"short_mb": short_mb, "long_mb": long_mb, "growth_percent": 100 * (long_mb / short_mb - 1)}
    return memory | {"long_s": long_s, "time_ratio": long_s / short_s}


def _written(folder: Path, form: str, seconds: int) -> Path:
    folder.mkdir()
    if form == "uzh":
        return _as_uzh(folder, _samples(seconds))
    if form not in ("asl", "zip"):
        with writing_bag(folder / form, "bag" if form == "faulty" else form) as bag:
            bag.samples(_with_faulty_stamps(_samples(seconds)) if form == "faulty" else _samples(seconds))
        return folder / form
    with AslWriter(folder / "asl", Calibration(_CAMERAS)) as writer:
        for sample in _samples(seconds):
            writer.write(sample)
    return folder / "asl" if form == "asl" else Path(shutil.make_archive(str(folder / "asl"), "zip", folder, "asl"))


def _as_uzh(folder: Path, samples: Iterator[ImuSample | Frame]) -> Path:
    (folder / "img").mkdir()
    tables: dict[str, list[str]] = {"imu": [], "left_images": [], "right_images": []}
    for sample in samples:
        time_s = f"{sample.time_ns / NS_PER_S:.9f}"
        if isinstance(sample, ImuSample):
            tables["imu"].append(" ".join(map(str, [time_s, *sample.gyro, *sample.accel])))
            continue
        for name, image in zip(list(tables)[1:], sample.images, strict=True):
            cv2.imwrite(str(folder / (file := f"img/{name}_{sample.time_ns}.png")), image)
            tables[name].append(f"{time_s} {file}")
    for name, rows in tables.items():
        (folder / f"{name}.txt").write_text("".join(f"{number} {row}\n" for number, row in enumerate(rows)))
    return folder


def _with_faulty_stamps(samples: Iterator[ImuSample | Frame]) -> Iterator[ImuSample | Frame]:
    """In every two seconds, each sensor has a dropout, and stamps that leap ahead and come back."""
    for sample in samples:
        if (tenth := sample.time_ns * 10 // NS_PER_S % 20) != 5:
            yield replace(sample, time_ns=sample.time_ns + 3 * NS_PER_S * (tenth == 15))


def _samples(seconds: int) -> Iterator[ImuSample | Frame]:
    random = np.random.default_rng(0)
    for index in range(seconds * _IMU_HZ):
        time_ns = NS_PER_S + index * NS_PER_S // _IMU_HZ
        yield ImuSample(time_ns, random.normal(0, 0.01, 3), random.normal([0, 0, -9.81], 0.1))
        if index % _FRAME_EVERY == 0:
            yield Frame(time_ns, tuple(random.integers(0, 256, (2, _HEIGHT, _WIDTH), np.uint8)))


def _cost(path: Path) -> tuple[float, float]:
    """The peak memory in MB, and the CPU's seconds."""
    command, root = [sys.executable, "-c", _READ_THROUGH, str(path)], Path(__file__).parents[2]
    peak_mb, seconds = map(float, subprocess.check_output(command, input=pickle.dumps(_CAMERAS), cwd=root).split())
    return peak_mb, seconds


_PEAKS = Measure("Peak memory", "short_mb", "MB"), Measure("At ten times the length", "long_mb", "MB")
_GROWTH = Measure("Growth", "growth_percent", "%", most=15, floor=5)
_CPU = Measure("CPU at that length", "long_s", "s", floor_share=0.5)
_RATIO = Measure("Times the shorter's", "time_ratio", most=12, floor=3)
_OF_LOGS = *_PEAKS, _GROWTH.within(), _CPU, _RATIO.within()
BENCHMARK = Benchmark(
    "streaming",
    "Memory and time of the readers",
    [
        *(
            Group(title, "simulated", [partial(_generated, form)], (*_PEAKS, _GROWTH, _CPU, _RATIO))
            for title, form in _FORMS.items()
        ),
        *(
            Group(
                f"Flight log, {Path(name).suffix}",
                "real",
                [partial(_flight_log, name)],
                _OF_LOGS,
            )
            for name in LOGS
        ),
    ],
    needs("flight_logs"),
)
