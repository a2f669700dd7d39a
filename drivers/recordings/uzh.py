"""The text form of a UZH-FPV flight: a numbered table for each sensor, in seconds, beside a folder of images."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path

from drivers.errors import InputError
from drivers.files.paths import Folder, child, children, exists
from drivers.recordings.asl_format import CAMERAS, COLUMNS, CONFIG_FILE, IMU, TRUTH, found_below
from drivers.recordings.frames import Picture
from drivers.recordings.rows import Found, Row
from drivers.recordings.stamps import Span
from drivers.recordings.tabled import TabledRecording
from drivers.recordings.text import tum
from drivers.recordings.text.tables import Table
from drivers.samples import NS_PER_S, Calibration, CameraCalibration

# The event camera's flights have a single camera.
_FILES = {
    IMU: ("imu.txt",),
    CAMERAS[0]: ("left_images.txt", "images.txt"),
    CAMERAS[1]: ("right_images.txt",),
    TRUTH: ("groundtruth.txt",),
}


def find_flight(path: Path) -> Path | None:
    """The folder itself or, in a zip, the only flight below any folders that wrap it."""
    found = [path] if _flight_in(path) else [] if path.is_dir() else found_below(path, _flight_in)
    return found[0] if len(found) == 1 else None


def _flight_in(folder: Path) -> Path | None:
    return folder if any(exists(child(folder, name)) for name in _FILES[IMU] + _FILES[CAMERAS[0]][:1]) else None


class UzhRecording(TabledRecording[Table]):
    imu_remedy = f"Give a flight with rows in {_FILES[IMU][0]}."
    imu_noise = imu_from_sensor = None

    @property
    def calibration(self) -> Calibration:
        if self.camera_names:
            raise InputError(
                f"{self.path}: a UZH-FPV flight holds no calibration. Download the one for its camera and place, "
                "and give its camchain-imucam file with --set calibration=FILE."
            )
        return Calibration(())

    @property
    def config_file(self) -> Path | None:
        return file if exists(file := child(self.path, CONFIG_FILE)) else None

    def own_cameras(self) -> dict[str, CameraCalibration]:
        return dict(zip(self.camera_names, self.calibration.cameras, strict=True))

    def _load(self, sensor: str, within: Span | None) -> Table | None:
        if (path := next(filter(exists, (child(self.path, name) for name in _FILES.get(sensor, ()))), None)) is None:
            return None
        columns = replace(
            tum.COLUMNS if sensor == TRUTH else COLUMNS[sensor], ns_per_unit=NS_PER_S, may_be_numbered=True
        )
        table = tum.track_table(path, within, columns) if sensor == TRUTH else Table(path, columns, within)
        return table if table.span.rows else None

    def _picture(self, table: Table, row: Row) -> Picture:
        *_, folder, name = "", *row.fields[0].replace("\\", "/").split("/")
        return Picture.in_file(self._image_folder(folder).find(name))

    @cached_property
    def _image_folder(self) -> Callable[[str], Folder]:
        """Kept, as each image that is missing would otherwise cost a listing of all the others."""
        return lru_cache(len(CAMERAS))(lambda name: Folder(child(self.path, name) if name else self.path))

    def _others(self) -> Iterator[Found]:
        read, known = {table.path for table in self._tables.values() if table}, sum(_FILES.values(), ())
        for file in children(self.path):
            if file.suffix.lower() == ".txt" and file not in read:
                yield Found(file.name, notes=("it has no usable rows" if file.name in known else "it is not read",))
