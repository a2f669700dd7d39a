"""A KITTI drive's inertial navigation unit: one file a row, turned from its forward-left-up and ENU to FRD and NED."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymap3d
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.files.lines import read_lines
from drivers.mavlink.units import LARGEST_ACCEL_M_S2, LARGEST_GYRO_RAD_S
from drivers.recordings.kitti.format import DATA_FOLDER, FRD_FROM_FLU, numbered_files
from drivers.recordings.kitti.stamps import read_stamps
from drivers.recordings.kitti.text import parse_numbers
from drivers.samples import Array, AttitudeSample, GpsSample, ImuSample, Trajectory

log = logging.getLogger(__name__)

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
    sound = {stamps[index]: row for index, row in rows.items() if row}
    if damaged := [files[index] for index, row in rows.items() if not row]:
        problem = f"{damaged[0]}: expected a row of {_COLUMNS} numbers, in the order and units of dataformat.txt"
        count = f"In all, {len(damaged)} of {len(rows)} files are damaged"
        if 4 * len(damaged) > len(rows):
            raise InputError(f"{problem}. {count}: unpack the drive again.")
        log.warning("%s. %s, skipped", problem, count)
    return Oxts(np.array(list(sound), np.int64), np.array(list(sound.values())))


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
