"""The readers' peak memory, each in a process of its own, on a recording and on one ten times as long."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.opening import open_recording
from drivers.samples import NS_PER_S, Calibration, CameraCalibration, Frame, ImuSample
from tools.bench.table import Row

_SHORT_S, _IMU_HZ, _FRAME_EVERY = 30, 200, 10
_WIDTH, _HEIGHT = 96, 64  # small, so that what grows with the count of samples shows
_BAGS = {"ROS 1 bag": "bag", "ROS 2 bag, .db3": "db3", "ROS 2 bag, .mcap": "mcap"}
_MOST_GROWTH = 0.15
_CAMERAS = tuple(
    CameraCalibration(_WIDTH, _HEIGHT, (60, 60, 48, 32), "radtan", (0.0,) * 4, np.eye(4) + shift * np.eye(4, k=3))
    for shift in (0, 0.1)
)


def run() -> list[Row]:
    # Late, so that the processes which are measured do not load them.
    from tools.bench.data import shared_folder
    from tools.bench.logs import LOGS

    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        short, long = (dict(_peaks_mb(Path(scratch) / str(times), times * _SHORT_S)) for times in (1, 10))
        for name, peak_mb in long.items():
            measured = f"{short[name]:.0f} MB for {_SHORT_S} s, {peak_mb:.0f} MB for {10 * _SHORT_S} s"
            rows.append(Row(name, measured, f"<= {_MOST_GROWTH:.0%} more", peak_mb <= (1 + _MOST_GROWTH) * short[name]))
        for name in LOGS:
            whole, tenth = shared_folder("flight_logs") / name, Path(scratch) / name
            tenth.write_bytes(whole.read_bytes()[: (size := whole.stat().st_size) // 10])
            measured = f"{_peak_mb(tenth):.0f} MB for a tenth, {_peak_mb(whole):.0f} MB for all {size / 1e6:.1f} MB"
            rows.append(Row(name, measured))
    return rows


def _peaks_mb(folder: Path, seconds: int) -> Iterator[tuple[str, float]]:
    from tools.bench.bags import writing_bag

    with AslWriter(folder / "asl", Calibration(_CAMERAS)) as writer:
        for sample in _samples(seconds):
            writer.write(sample)
    yield "ASL folder", _peak_mb(folder / "asl")
    yield "Zipped ASL folder", _peak_mb(Path(shutil.make_archive(str(folder / "asl"), "zip", folder, "asl")))
    for name, form in _BAGS.items():
        with writing_bag(folder / form, form) as bag:
            bag.samples(_samples(seconds))
        yield name, _peak_mb(folder / form)


def _samples(seconds: int) -> Iterator[ImuSample | Frame]:
    random = np.random.default_rng(0)
    for index in range(seconds * _IMU_HZ):
        time_ns = NS_PER_S + index * NS_PER_S // _IMU_HZ
        yield ImuSample(time_ns, random.normal(0, 0.01, 3), random.normal([0, 0, -9.81], 0.1))
        if index % _FRAME_EVERY == 0:
            yield Frame(time_ns, tuple(random.integers(0, 256, (2, _HEIGHT, _WIDTH), np.uint8)))


def _peak_mb(path: Path) -> float:
    command = [sys.executable, "-m", __name__, str(path)]
    return float(subprocess.run(command, capture_output=True, check=True, cwd=Path(__file__).parents[2]).stdout)


if __name__ == "__main__":
    recording = open_recording(Path(sys.argv[1]))
    for _ in recording.samples(dict(zip(recording.camera_names, _CAMERAS, strict=False))):
        pass
    print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024)
