"""Reads a KITTI raw drive as a stream of samples.

Each sensor has a folder of numbered files and a timestamps.txt with one line for each. The inertial navigation unit
(oxts) has one row in each file, in forward-left-up and ENU, which are converted to FRD and NED. Three calibration
files chain the IMU to the laser scanner, and the scanner to each camera.
"""

import heapq
import logging
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import compress
from operator import attrgetter
from pathlib import Path

import numpy as np
import pymap3d
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.files.documents import parse_yaml
from drivers.files.lines import read_lines
from drivers.mavlink.sensors import LARGEST_ACCEL_M_S2, LARGEST_GYRO_RAD_S
from drivers.recordings.asl_format import ATTITUDE, CAMERAS, GPS, IMU, TRUTH
from drivers.recordings.calibration.entries import MAX_LEVER_ARM_M, MIN_BASELINE_M, ROTATION_TOLERANCE
from drivers.recordings.frames import Picture, Pictured, Shot
from drivers.recordings.rows import MAX_STAMP_NS, Found
from drivers.recordings.stamps import Timeline, period_ns, rising
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    AutopilotSample,
    Calibration,
    CameraCalibration,
    Frame,
    GpsSample,
    ImuSample,
    Trajectory,
)

log = logging.getLogger(__name__)

OXTS, STAMP_FILE, DATA_FOLDER = "oxts", "timestamps.txt", "data"
CAMERA_PAIRS = (("image_00", "image_01"), ("image_02", "image_03"))  # grey, then colour; left, then right
FRD_FROM_FLU = np.diag([1.0, -1.0, -1.0])
_SENSORS = (OXTS, *CAMERA_PAIRS[0], *CAMERA_PAIRS[1])
_DEPTH = 3  # an archive unpacked into a folder of its own, inside a downloads folder, is this far down
_DRIVES_NAMED = 10


def find_drive(path: Path) -> Path | None:
    """The folder itself, or the only drive below it."""
    if _is_drive(path):
        return path
    # macOS archives hold a copy of the folder tree that has no data.
    below = (folder for depth in range(1, _DEPTH + 1) for folder in path.glob("*/" * depth))
    drives = sorted(folder for folder in below if "__MACOSX" not in folder.parts and _is_drive(folder))
    if len(drives) > 1:
        names = ", ".join(str(drive.relative_to(path)) for drive in drives[:_DRIVES_NAMED])
        more = f" and {len(drives) - _DRIVES_NAMED} more" if len(drives) > _DRIVES_NAMED else ""
        raise InputError(f"{path}: it holds {len(drives)} KITTI drives. Give one of them: {names}{more}.")
    return drives[0] if drives else None


def numbered_files(sensor: Path) -> dict[int, Path]:
    """The files by their number, with any suffix: copies of the data set often hold JPEG in place of PNG."""
    for folder in sensor / DATA_FOLDER, sensor:
        files = sorted(folder.glob("*.*"))
        if numbered := {int(file.stem): file for file in files if file.stem.isdecimal() and _is_data(sensor, file)}:
            return numbered
    return {}


def _is_data(sensor: Path, file: Path) -> bool:
    suffix = file.suffix.lower()
    return suffix == ".txt" if sensor.name == OXTS else suffix not in (".txt", ".xml", ".json", ".npy", ".bak")


def _is_drive(folder: Path) -> bool:
    try:
        return any((folder / sensor / part).exists() for sensor in _SENSORS for part in (STAMP_FILE, DATA_FOLDER))
    except OSError:  # such as another user's folder, met on the way down
        return False


def parse_numbers(text: str) -> list[float] | None:
    """The numbers on a line, with any separator that a spreadsheet may use. None unless all are finite."""
    text = text.replace('"', " ").strip().strip(",")
    cells = text.replace(";", " ").split()
    has_decimal_commas = "." not in text and len(cells) > 1 and not re.search(r",\s", text)
    cells = [cell.replace(",", ".") for cell in cells] if has_decimal_commas else re.findall(r"[^\s,;]+", text)
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


_STAMP = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)[T\s,;]+(\d\d?):(\d\d):(\d\d)(?:[.,](\d{1,9}))?Z?")
_EXAMPLE = "2011-09-26 13:04:32.351950336"
_GAP_STEPS = 1.5


def parse_stamp(text: str) -> int | None:
    """Nanoseconds since 1970. KITTI names no time zone, so it is taken as UTC, and is the same on every machine."""
    if not (match := _STAMP.fullmatch(text.replace('"', "").strip().strip(",;"))):
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None
    time_ns = int(moment.timestamp()) * NS_PER_S + int((match[7] or "").ljust(9, "0"))
    return time_ns if abs(time_ns) <= MAX_STAMP_NS else None


def read_stamps(sensor: Path, files: Collection[int]) -> dict[int, int]:
    """Increasing stamps by file number. A bad line loses its own file, and does not shift the others."""
    path = sensor / STAMP_FILE
    if not path.exists():
        raise InputError(
            f"{path}: no such file, so the files in '{DATA_FOLDER}' have no times. Unpack the drive again."
        )
    lines = _lines(path, max(files) + 1)
    stamps = {index: stamp for index, (_, text) in enumerate(lines) if (stamp := parse_stamp(text)) is not None}
    if not stamps:
        raise InputError(f"{path}: it holds no stamp. Each line needs one like {_EXAMPLE}.")
    stamps = dict(compress(stamps.items(), rising(list(stamps.values()))[0]))
    if bad := [line for index, (line, _) in enumerate(lines) if index not in stamps]:
        problem = f"{path}:{bad[0]}: {len(bad)} of {len(lines)} stamps are unreadable, repeated or on another clock"
        problem += f", such as {dict(lines)[bad[0]][:40]!r}"
        if 4 * len(bad) > len(lines):
            raise InputError(f"{problem}. Each line needs a later one like {_EXAMPLE}: unpack the drive again.")
        log.warning("%s, so their files are skipped", problem)
    if unstamped := sum(index >= len(lines) for index in files):
        problem = f"it has {len(lines)} stamps, but the files in '{DATA_FOLDER}' are numbered up to {max(files)}"
        if (index := _after_gap(stamps)) is not None:
            raise InputError(
                f"{path}:{lines[index][0]}: {problem}. A line seems lost before this one, "
                "which would give later files the wrong times. Unpack the drive again."
            )
        log.warning("%s: %s, so the last %d are left out", path, problem, unstamped)
    if not any(index in stamps for index in files):
        raise InputError(f"{path}: it stamps none of the files in '{DATA_FOLDER}'. Number them from 0, a line each.")
    return stamps


def _lines(path: Path, files: int) -> list[tuple[int, str]]:
    """Skips blank lines and titles, unless there is exactly one line per file: KITTI leaves a lost stamp blank."""
    lines = list(enumerate((line.strip().strip(",;") for line in read_lines(path)), 1))
    while lines and not lines[-1][1]:
        lines.pop()
    first = next((line for line, text in lines if re.search(r"\d\d:\d\d", text)), 1)
    filled = [(line, text) for line, text in lines if line >= first and text and not text.startswith("#")]
    return lines if len(lines) == files else filled


def _after_gap(stamps: dict[int, int]) -> int | None:
    if len(indices := list(stamps)) < 2:
        return None
    steps = np.diff(list(stamps.values())) / np.diff(indices)
    gaps = np.flatnonzero(steps > _GAP_STEPS * np.median(steps))
    return indices[gaps[0] + 1] if len(gaps) else None


_COLUMNS = 30
_PLACE, _ANGLES, _ACCEL, _GYRO = slice(0, 3), slice(3, 6), slice(11, 14), slice(17, 20)
_NORTH, _EAST, _UP, _ACCURACY, _SATELLITES = 6, 7, 10, 23, 26
_NED_FROM_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_VERTICAL_PER_HORIZONTAL = 2.0  # only the horizontal accuracy is stated, and satellites fix height less well
_FIX_3D = 3


@dataclass(frozen=True, slots=True, eq=False)
class Oxts:
    times_ns: NDArray[np.int64]
    rows: Array  # (N, 30), as in the files

    def samples(self) -> Iterator[ImuSample | AttitudeSample | GpsSample]:
        for time_ns, row, ned_from_imu in zip(self.times_ns.tolist(), self.rows, self._attitudes(), strict=True):
            yield ImuSample(time_ns, FRD_FROM_FLU @ row[_GYRO], FRD_FROM_FLU @ row[_ACCEL])
            yield AttitudeSample(time_ns, ned_from_imu)
            latitude, longitude, altitude = row[_PLACE].tolist()
            accuracy = float(row[_ACCURACY]) if row[_ACCURACY] > 0 else np.nan
            yield GpsSample(
                *(time_ns, latitude, longitude, altitude, np.array([row[_NORTH], row[_EAST], -row[_UP]])),
                *(accuracy, _VERTICAL_PER_HORIZONTAL * accuracy, _FIX_3D, max(int(row[_SATELLITES]), 0)),
            )

    def track(self) -> Trajectory:
        """In true metres about the first fix, which KITTI's own Mercator projection does not give."""
        places = self.rows[:, _PLACE]
        positions = np.column_stack(pymap3d.geodetic2ned(*places.T, *places[0]))
        return Trajectory(self.times_ns, positions, Rotation.from_matrix(self._attitudes()).as_quat(scalar_first=True))

    def _attitudes(self) -> Array:
        enu_from_flu = Rotation.from_euler("xyz", self.rows[:, _ANGLES]).as_matrix()
        ned_from_frd: Array = _NED_FROM_ENU @ enu_from_flu @ FRD_FROM_FLU.T
        return ned_from_frd


def read_oxts(folder: Path) -> Oxts | None:
    """None if the drive has no such rows."""
    if not (files := numbered_files(folder)):
        return None
    stamps = read_stamps(folder, files)
    if missing := [index for index in stamps if index not in files]:
        first = folder / DATA_FOLDER / f"{missing[0]:010d}.txt"
        log.warning("%s: no such file. In all, %d of %d are missing, skipped", first, len(missing), len(stamps))
    rows = {index: _read_row(files[index]) for index in stamps if index in files}
    valid = {stamps[index]: row for index, row in rows.items() if row}
    if bad := [files[index] for index, row in rows.items() if not row]:
        problem = (
            f"{bad[0]}: it is not one row of {_COLUMNS} plausible numbers, in the order "
            f"and units of dataformat.txt. In all, {len(bad)} of {len(rows)} files are not"
        )
        if 4 * len(bad) > len(rows):
            raise InputError(f"{problem}. Likely causes: they were converted, or the copy failed. Unpack it again.")
        log.warning("%s, and are skipped", problem)
    return Oxts(np.array(list(valid), np.int64), np.array(list(valid.values())))


def _read_row(path: Path) -> list[float] | None:
    try:
        rows = [row for line in read_lines(path) if (row := parse_numbers(line))]
    except InputError:
        return None
    return rows[0] if len(rows) == 1 and _is_plausible(rows[0]) else None


def _is_plausible(row: list[float]) -> bool:
    return (
        len(row) == _COLUMNS
        and abs(row[0]) <= 90
        and abs(row[1]) <= 180
        and bool(row[0] or row[1])
        and max(map(abs, row[_ANGLES])) <= 2 * np.pi
        and max(map(abs, row[_ACCEL])) < LARGEST_ACCEL_M_S2
        and max(map(abs, row[_GYRO])) < LARGEST_GYRO_RAD_S
    )


class KittiFrames:
    """The cameras fire together, so files pair by number and take the left stamp. The right's jitters by 3 ms."""

    def __init__(self, drive: Path) -> None:
        self.folders: dict[str, Path] = {}
        self._files: dict[str, dict[int, Path]] = {}
        for pair in CAMERA_PAIRS:
            for name, folder in zip(CAMERAS, pair, strict=True):
                if files := numbered_files(drive / folder):
                    self.folders[name], self._files[name] = drive / folder, files
                elif (drive / folder).is_dir():
                    log.warning("%s: it holds no numbered image, so this camera is left out", drive / folder)
            if self.folders:
                break

    @property
    def times_ns(self) -> list[int]:
        """The stamps of the frames that have a file, so that a drive can be trimmed by deleting files."""
        return [stamp for index, stamp in self._stamps.items() if any(index in each for each in self._files.values())]

    def times_of(self, name: str) -> list[int]:
        return [stamp for index, stamp in self._stamps.items() if index in self._files[name]]

    def files(self, names: Sequence[str]) -> Iterator[tuple[int, tuple[Path, ...]]]:
        """Missing files are given too, for the reader to warn of."""
        return ((stamp, tuple(self._file(name, index) for name in names)) for index, stamp in self._stamps.items())

    @cached_property
    def _stamps(self) -> dict[int, int]:
        return next((read_stamps(folder, self._files[name]) for name, folder in self.folders.items()), {})

    def _file(self, name: str, index: int) -> Path:
        files = self._files[name]
        return files.get(index) or next(iter(files.values())).with_stem(f"{index:010d}")


_REMEDY = "Unpack that day's calibration archive again."
_ENTRY = re.compile(r'[\s"]*(\w+)\s*:(.*)')


class _CalibrationFile:
    """Lines of `key: numbers`, each checked when asked for."""

    def __init__(self, drive: Path, name: str) -> None:
        # A drive that is linked into another tree may have its calibration beside the link, or beside itself.
        folders = (drive, drive.absolute().parent, drive.resolve().parent)
        if not (path := next((folder / name for folder in folders if (folder / name).is_file()), None)):
            raise InputError(
                f"{drive}: there is no {name} in it or in the date folder above it. "
                "Unpack that day's calibration archive (such as 2011_09_26_calib.zip) there, or set 'calibration'."
            )
        self.path: Path = path
        matches = enumerate(map(_ENTRY.match, read_lines(path)), 1)
        self._entries = {match[1]: (line, match[2]) for line, match in matches if match}

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path}:{self._entries[key][0]}: {key}: {problem}. {_REMEDY}")

    def numbers(self, key: str, count: int) -> Array:
        if key not in self:
            raise InputError(f"{self.path}: it has no line for {key}. {_REMEDY}")
        numbers = parse_numbers(self._entries[key][1])
        if numbers is None or len(numbers) != count:
            raise self.error(key, f"expected {count} numbers")
        return np.array(numbers)

    def size(self, key: str) -> tuple[int, int]:
        width, height = self.numbers(key, 2).tolist()
        if not all(side > 0 and side.is_integer() for side in (width, height)):
            raise self.error(key, "expected a width and a height in whole pixels")
        return int(width), int(height)

    def rotation(self, key: str) -> Array:
        left, singular_values, right = np.linalg.svd(self.numbers(key, 9).reshape(3, 3))
        nearest: Array = left @ right
        if np.abs(singular_values - 1).max() > ROTATION_TOLERANCE or np.linalg.det(nearest) < 0:
            raise self.error(key, "this is not a rotation")
        return nearest

    def lever_arm(self, key: str, translation: Array) -> Array:
        if (distance := np.linalg.norm(translation)) > MAX_LEVER_ARM_M:
            raise self.error(key, f"it puts the sensor {distance:.3g} m away")
        return translation

    def transform(self, suffix: str = "") -> Array:
        key = f"T{suffix}"
        return _rigid(self.rotation(f"R{suffix}"), self.lever_arm(key, self.numbers(key, 3)))


def read_cameras(drive: Path, folders: Sequence[str], image_size: tuple[int, int]) -> list[CameraCalibration]:
    """Reads the cameras of folders such as image_00. The image size tells whether they are rectified."""
    rig = _CalibrationFile(drive, "calib_cam_to_cam.txt")
    scanner_from_flu = _CalibrationFile(drive, "calib_imu_to_velo.txt").transform()
    first_from_imu = (
        _CalibrationFile(drive, "calib_velo_to_cam.txt").transform() @ scanner_from_flu @ _rigid(FRD_FROM_FLU.T)
    )
    numbers = [folder[-2:] for folder in folders]
    is_raw = f"S_{numbers[0]}" in rig and rig.size(f"S_{numbers[0]}") == image_size
    cameras = [(_unrectified if is_raw else _rectified)(rig, number, first_from_imu) for number in numbers]
    places = [camera.imu_from_camera[:3, 3] for camera in cameras]
    if len(places) > 1 and np.linalg.norm(places[0] - places[1]) < MIN_BASELINE_M:
        raise rig.error(f"{'T' if is_raw else 'P_rect'}_{numbers[1]}", "it puts both cameras at one place")
    return cameras


def _rectified(rig: _CalibrationFile, number: str, first_from_imu: Array) -> CameraCalibration:
    """Every rectified camera has the rectified first camera's axes, and its offset is inside its projection."""
    key, size = f"P_rect_{number}", rig.size(f"S_rect_{number}")
    projection = rig.numbers(key, 12).reshape(3, 4)
    intrinsics = _intrinsics(rig, key, projection[:, :3], size)
    offset = rig.lever_arm(key, np.linalg.solve(projection[:, :3], projection[:, 3]))
    camera_from_imu = _rigid(rig.rotation("R_rect_00"), offset) @ first_from_imu
    return CameraCalibration(*size, intrinsics, "radtan", (0.0,) * 4, np.linalg.inv(camera_from_imu))


def _unrectified(rig: _CalibrationFile, number: str, first_from_imu: Array) -> CameraCalibration:
    key, size = f"K_{number}", rig.size(f"S_{number}")
    intrinsics = _intrinsics(rig, key, rig.numbers(key, 9).reshape(3, 3), size)
    distortion = tuple(rig.numbers(f"D_{number}", 5).tolist())
    camera_from_imu = rig.transform(f"_{number}") @ first_from_imu
    return CameraCalibration(*size, intrinsics, "radtan", distortion, np.linalg.inv(camera_from_imu))


def _intrinsics(
    rig: _CalibrationFile, key: str, matrix: Array, size: tuple[int, int]
) -> tuple[float, float, float, float]:
    (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    width, height = size
    is_pinhole = np.allclose(matrix, [[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    if not (is_pinhole and min(fx, fy) > width / 20 and 0 < cx < width and 0 < cy < height):
        raise rig.error(key, f"this is not a camera matrix for a {width}x{height} image")
    return fx, fy, cx, cy


def _rigid(rotation: Array, translation: Array | float = 0.0) -> Array:
    transform = np.eye(4)
    transform[:3, :3], transform[:3, 3] = rotation, translation
    return transform


class KittiRecording(Pictured):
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
        if not (folders := [folder.name for folder in self._frames.folders.values()]):
            return Calibration(())
        if (size := self.image_size(self.camera_names[0])) is None:
            raise InputError(f"{self.path / folders[0]}: none of its images can be read. Unpack the drive again.")
        return Calibration(tuple(read_cameras(self.path, folders, size)))

    @property
    def config_file(self) -> Path | None:
        path = self.path / "companion.yaml"
        return path if path.exists() else None

    @property
    def imu_rate_hz(self) -> float | None:
        if self._oxts is None or len(self._oxts.times_ns) < 2:
            return None
        return NS_PER_S / period_ns(self._oxts.times_ns)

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
            streams.append(self.frames(cameras))
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def shots(self, names: Sequence[str]) -> Iterator[Shot]:
        return ((stamp, list(map(Picture.in_file, files))) for stamp, files in self._frames.files(names))

    def contents(self) -> Iterator[Found]:
        if self._oxts:
            span = Timeline.of(self._oxts.times_ns.tolist()).span()
            yield from (Found(OXTS, sensor, span) for sensor in (IMU, GPS, ATTITUDE, TRUTH))
        for name, folder in self._frames.folders.items():
            yield Found(folder.name, name, Timeline.of(self._frames.times_of(name)).span())
        for folder in sorted(self.path.glob("*/")):
            if folder not in self._frames.folders.values() and not (self._oxts and folder.name == OXTS):
                why = "another pair is used" if numbered_files(folder) else "it holds no numbered files"
                yield Found(folder.name, notes=(why if folder.name in _SENSORS else "it is not read",))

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
