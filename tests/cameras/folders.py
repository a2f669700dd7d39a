import numpy as np

from drivers.recordings.asl.writer import AslWriter
from drivers.samples import Calibration, CameraCalibration, Frame


def _camera(right_m):
    mount = np.eye(4)
    mount[0, 3] = right_m
    return CameraCalibration(160, 120, (100, 100, 80, 60), "radtan", (0, 0, 0, 0), mount)


CALIBRATION = Calibration((_camera(0.0), _camera(0.1)))


def write_folder(parent, stamps_ns, size=(120, 160)):
    """Blank stereo frames, each as bright as its number."""
    with AslWriter(parent / "recording", CALIBRATION) as writer:
        for number, stamp_ns in enumerate(stamps_ns):
            writer.write(Frame(stamp_ns, (np.full(size, number, np.uint8),) * 2))
    return parent / "recording"
