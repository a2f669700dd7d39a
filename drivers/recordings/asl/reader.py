"""Reads an ASL folder, zipped or not, as a stream of samples."""

import logging
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.files.paths import Folder, child, children, exists, is_folder
from drivers.recordings.asl_format import (
    CAMERAS,
    COLUMNS,
    CONFIG_FILE,
    DATA_FILE,
    IMAGE_FOLDER,
    IMU,
    ODOMETRY,
    RANGE,
    TRUTH,
    TRUTH_FOLDERS,
    camera_folders,
    find_sensors,
)
from drivers.recordings.calibration.reader import (
    read_folder_noise,
    read_mount,
    read_partial_calibration,
    read_stated_mount,
)
from drivers.recordings.frames import Picture
from drivers.recordings.rows import Found, Row
from drivers.recordings.stamps import Span
from drivers.recordings.tabled import TabledRecording
from drivers.recordings.text.tables import Table
from drivers.samples import (
    Array,
    Calibration,
    CameraCalibration,
    ImuNoise,
    Trajectory,
)

log = logging.getLogger(__name__)


class AslRecording(TabledRecording[Table]):
    imu_remedy = f"Give a recording with rows in mav0/{IMU}/{DATA_FILE}, at 100 Hz or more."

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.sensors = find_sensors(path)
        self._image_folders: dict[Path, Folder] = {}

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
        cameras = self.calibration.cameras
        described = dict(zip(folders if len(folders) == len(cameras) else CAMERAS, cameras, strict=False))
        return {name: described[name] for name in self.camera_names if name in described}

    def truth(self) -> Trajectory | None:
        """The IMU's pose, in the truth's own world frame."""
        if (tracked := super().truth()) is None:
            return None
        tracked_from_imu = np.linalg.inv(self._mount(TRUTH)) @ self._mount(IMU)
        if np.array_equal(tracked_from_imu, np.eye(4)):
            return tracked
        world_from_tracked = Rotation.from_quat(tracked.quaternions, scalar_first=True)
        return Trajectory(
            tracked.times_ns,
            tracked.positions + world_from_tracked.apply(tracked_from_imu[:3, 3]),
            (world_from_tracked * Rotation.from_matrix(tracked_from_imu[:3, :3])).as_quat(scalar_first=True),
        )

    def _picture(self, table: Table, row: Row) -> Picture:
        if table.path not in self._image_folders:
            images = child(table.path.parent, IMAGE_FOLDER)
            self._image_folders[table.path] = Folder(images if is_folder(images) else table.path.parent)
        # Only the name counts: exporters also write it with the folder it had on their own machine.
        return Picture.in_file(
            self._image_folders[table.path].find(row.fields[0].replace("\\", "/").rpartition("/")[2])
        )

    def _others(self) -> Iterator[Found]:
        read = {table.path.parent for table in self._tables.values() if table}
        for folder in children(self.sensors):
            if is_folder(folder) and folder not in read and not folder.name.startswith("."):
                name = folder.name.lower()
                why = "another truth is used" if name in TRUTH_FOLDERS[1:] else "no sensor of this name is read"
                yield Found(folder.name, notes=("it has no usable rows" if name in COLUMNS else why,))

    def _folder(self, sensor: str) -> Path:
        folders = [child(self.sensors, name) for name in (TRUTH_FOLDERS if sensor == TRUTH else [sensor])]
        return next((folder for folder in folders if exists(child(folder, DATA_FILE))), folders[0])

    def _range_mount(self) -> Array | None:
        return self._stated_on_imu(RANGE)

    def _stated_on_imu(self, sensor: str) -> Array | None:
        body_from_sensor = read_stated_mount(child(self.sensors, sensor))
        return None if body_from_sensor is None else np.linalg.inv(self._mount(IMU)) @ body_from_sensor

    def _mount(self, sensor: str) -> Array:
        return read_mount(self._folder(sensor))

    def _load(self, sensor: str, within: Span | None) -> Table | None:
        if sensor not in COLUMNS or not is_folder(folder := self._folder(sensor)):
            return None
        path = child(folder, DATA_FILE)
        table = Table(path, COLUMNS[sensor], within) if exists(path) else None
        if table is None or not table.span.rows:
            log.warning("%s: %s, so this sensor is left out", path, "no usable rows" if table else "no such file")
            return None
        return table
