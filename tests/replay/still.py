"""A small recording of a stereo rig that stands still before a textured wall."""

import cv2
import numpy as np

from drivers.recordings.asl.writer import AslWriter
from drivers.samples import Calibration, CameraCalibration, Frame, ImuNoise, ImuSample, Trajectory

START_NS = 7_000_000_000
DURATION_S = 4
_DISPARITY_PX = 8


def write_still(folder):
    rng = np.random.default_rng(3)
    mounts = (np.array([[0, 0, 1, 0], [1, 0, 0, y], [0, 1, 0, 0], [0, 0, 0, 1.0]]) for y in (0, 0.1))
    cameras = tuple(CameraCalibration(320, 240, (200, 200, 160, 120), "radtan", (0,) * 4, mount) for mount in mounts)
    wall = cv2.resize(rng.integers(0, 256, (40, 55), dtype=np.uint8), (320 + _DISPARITY_PX, 240))
    times_ns = START_NS + 5_000_000 * np.arange(DURATION_S * 200 + 1)
    with AslWriter(folder, Calibration(cameras, ImuNoise())) as writer:
        for index, time_ns in enumerate(times_ns.tolist()):
            writer.write(ImuSample(time_ns, rng.normal(0, 0.003, 3), rng.normal([0, 0, -9.81], 0.03)))
            if index % 10 == 0:
                writer.write(Frame(time_ns, (wall[:, :320], wall[:, _DISPARITY_PX:])))
        writer.write_truth(
            Trajectory(times_ns, np.zeros((len(times_ns), 3)), np.tile([1.0, 0, 0, 0], (len(times_ns), 1)))
        )
    return folder
