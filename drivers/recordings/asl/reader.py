"""Reads an ASL folder, zipped or not, as a stream of samples."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.files.paths import Folder, child, exists, is_folder
from drivers.recordings.asl_format import (
    COLUMNS,
    CONFIG_FILE,
    DATA_FILE,
    IMAGE_FOLDER,
    IMU,
    ODOMETRY,
    RANGE,
    TRUTH,
    camera_folders,
    find_sensors,
)
from drivers.recordings.calibration.reader import (
    read_folder_noise,
    read_mount,
    read_partial_calibration,
    read_stated_mount,
)
from drivers.recordings.frames import load_frames, paired
from drivers.recordings.tabled import TabledRecording
from drivers.recordings.text.tables import Table
from drivers.recordings.text.tum import read_poses
from drivers.samples import (
    Array,
    Calibration,
    CameraCalibration,
    Frame,
    ImuNoise,
    Trajectory,
)

log = logging.getLogger(__name__)


class AslRecording(TabledRecording[Table]):
    imu_remedy = f"Give a recording with rows in mav0/{IMU}/{DATA_FILE}, at 100 Hz or more."

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.sensors = find_sensors(path)

    @cached_property
    def calibration(self) -> Calibration:
        """The folder's own. It has no cameras if the folder has none."""
        return read_partial_calibration([self.path])

    @property
    def imu_noise(self) -> ImuNoise | None:
        return read_folder_noise(self.sensors)

    @property
    def config_file(self) -> Path | None:
        beside = [self.sensors.resolve().parent if self.sensors == self.path else self.sensors.parent]
        if self.path.is_file():  # what lies beside a zip is not part of it
            beside = [self.path] if self.sensors == self.path else [*beside, self.path]
        return next(filter(exists, (child(folder, CONFIG_FILE) for folder in beside)), None)

    @property
    def imu_from_sensor(self) -> Array | None:
        return self._stated_on_imu(ODOMETRY)

    def own_cameras(self) -> dict[str, CameraCalibration]:
        folders = [folder.name.lower() for folder in camera_folders(self.sensors)]
        described = dict(zip(folders, self.calibration.cameras, strict=True))
        return {name: described[name] for name in self.camera_names}

    def frame_files(self) -> Iterator[tuple[int, tuple[Path, ...]]]:
        if self.camera_names:
            yield from _frame_files(self._open(*self.camera_names))

    def truth(self) -> Trajectory | None:
        """The IMU's pose, in the truth's own world frame."""
        if (table := self._table(TRUTH)) is None:
            return None
        tracked = read_poses(table, scalar_first=True)
        tracked_from_imu = np.linalg.inv(self._mount(TRUTH)) @ self._mount(IMU)
        if np.array_equal(tracked_from_imu, np.eye(4)):
            return tracked
        world_from_tracked = Rotation.from_quat(tracked.quaternions, scalar_first=True)
        return Trajectory(
            tracked.times_ns,
            tracked.positions + world_from_tracked.apply(tracked_from_imu[:3, 3]),
            (world_from_tracked * Rotation.from_matrix(tracked_from_imu[:3, :3])).as_quat(scalar_first=True),
        )

    def _frames(self, cameras: Mapping[str, CameraCalibration]) -> Iterator[Frame]:
        tables = self._open(*cameras)
        return load_frames(_frame_files(tables), list(cameras.values()), tables[0].path)

    def _range_mount(self) -> Array | None:
        return self._stated_on_imu(RANGE)

    def _stated_on_imu(self, sensor: str) -> Array | None:
        body_from_sensor = read_stated_mount(child(self.sensors, sensor))
        return None if body_from_sensor is None else np.linalg.inv(self._mount(IMU)) @ body_from_sensor

    def _mount(self, sensor: str) -> Array:
        return read_mount(child(self.sensors, sensor))

    def _load(self, sensor: str) -> Table | None:
        if not is_folder(folder := child(self.sensors, sensor)):
            return None
        path = child(folder, DATA_FILE)
        table = Table(path, COLUMNS[sensor]) if exists(path) else None
        if table is None or not table.span.rows:
            log.warning("%s: %s, so this sensor is left out", path, "no usable rows" if table else "no such file")
            return None
        return table


def _frame_files(tables: Sequence[Table]) -> Iterator[tuple[int, tuple[Path, ...]]]:
    folders = [Folder(child(table.path.parent, IMAGE_FOLDER)) for table in tables]
    for rows in paired(tables):
        # Only the name counts: exporters also write it with the folder it had on their own machine.
        names = (row.fields[0].replace("\\", "/").rpartition("/")[2] for row in rows)
        yield rows[0].time_ns, tuple(map(Folder.find, folders, names))
