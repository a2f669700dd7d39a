"""Reads a KITTI raw drive as a stream of samples."""

import heapq
from collections.abc import Iterator, Mapping
from functools import cached_property
from operator import attrgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.files.documents import parse_yaml
from drivers.recordings.asl.frames import load_frames
from drivers.recordings.kitti.calibration import read_cameras
from drivers.recordings.kitti.format import DATA_FOLDER, OXTS, STAMP_FILE
from drivers.recordings.kitti.frames import KittiFrames
from drivers.recordings.kitti.oxts import read_oxts
from drivers.samples import NS_PER_S, AutopilotSample, Calibration, CameraCalibration, Frame, Trajectory


class KittiRecording:
    """The oxts unit is the IMU, the attitude, the GPS and the truth, so the truth is no independent check of GPS."""

    imu_remedy = f"KITTI's IMU is in {OXTS}/{DATA_FOLDER}: at 10 Hz in a _sync drive, and at 100 Hz in an _extract one."
    imu_noise = imu_from_sensor = None
    settings = parse_yaml("gps: {latency_s: 0}", "KITTI", "")  # its fixes are stamped when they were true

    def __init__(self, drive: Path) -> None:
        self.path = drive
        self._oxts = read_oxts(drive / OXTS)
        self._frames = KittiFrames(drive)
        self.camera_names = tuple(self._frames.folders)
        self.has_gps_fix = self._oxts is not None
        self.start_ns, self.end_ns = self._span()

    @cached_property
    def calibration(self) -> Calibration:
        """Read when first needed, so that a drive without its calibration files can use the config's."""
        folders = [folder.name for folder in self._frames.folders.values()]
        return Calibration(tuple(read_cameras(self.path, folders, self._frames.image_size())) if folders else ())

    @property
    def config_file(self) -> Path | None:
        path = self.path / "companion.yaml"
        return path if path.exists() else None

    @property
    def imu_rate_hz(self) -> float | None:
        if self._oxts is None or len(self._oxts.times_ns) < 2:
            return None
        return NS_PER_S / float(np.median(np.diff(self._oxts.times_ns)))

    @property
    def odometry_times_ns(self) -> NDArray[np.int64]:
        return np.empty(0, np.int64)

    def own_cameras(self) -> dict[str, CameraCalibration]:
        return dict(zip(self.camera_names, self.calibration.cameras, strict=True))

    def samples(
        self, cameras: Mapping[str, CameraCalibration] | None = None, odometry: bool = True
    ) -> Iterator[AutopilotSample | Frame]:
        cameras = self.own_cameras() if cameras is None else cameras
        streams: list[Iterator[AutopilotSample | Frame]] = [self._oxts.samples()] if self._oxts else []
        if cameras:
            listing = self._frames.folders[next(iter(cameras))] / STAMP_FILE
            streams.append(load_frames(self._frames.files(list(cameras)), list(cameras.values()), listing))
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def truth(self) -> Trajectory | None:
        """The IMU's pose in NED about the first fix."""
        return self._oxts.track() if self._oxts else None

    def reference(self) -> None:
        return None

    def _span(self) -> tuple[int, int]:
        sensors = (self._oxts.times_ns.tolist() if self._oxts else [], self._frames.times_ns)
        if not any(sensors):
            raise InputError(
                f"{self.path}: no files in {OXTS}/{DATA_FOLDER} or image_00/{DATA_FOLDER}. Unpack the drive again."
            )
        starts, ends = zip(*((times[0], times[-1]) for times in sensors if times), strict=True)
        if max(starts) > min(ends):
            raise InputError(
                f"{self._frames.folders[self.camera_names[0]] / STAMP_FILE}: its times miss those of "
                f"{OXTS}/{STAMP_FILE}. Take the images and {OXTS} from one drive."
            )
        return min(starts), max(ends)
