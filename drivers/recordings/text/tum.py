"""TUM trajectories: `t x y z qx qy qz qw`, with t in seconds."""

from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.rows import Rows
from drivers.recordings.stamps import Span
from drivers.recordings.text.tables import Columns, Table
from drivers.samples import NS_PER_S, Array, ExternalPose, NavigationPose, Trajectory

QUATERNION_TOLERANCE = 0.05
COLUMNS = Columns(("x", "y", "z", "qx", "qy", "qz", "qw"), ns_per_unit=NS_PER_S, rates_hz=(0.1, 2000.0))
_W_FIRST = 0, 1, 2, 6, 3, 4, 5
_VINS_WIDTH = 11


def read_tum(path: Path) -> Trajectory:
    return read_poses(track_table(path))


def track_table(path: Path, within: Span | None = None, columns: Columns = COLUMNS) -> Table:
    """Its rows are a position, and then w, x, y, z. `within` is the span of the recording that it belongs to."""
    table = Table(path, columns, within)
    if _is_of_vins(table):
        table.note("it is laid out as VINS writes a track, so w is expected first in its quaternions")
    else:
        table.reread("", order=_W_FIRST)
        table.expects_w_first = False
    return table


def _is_of_vins(table: Table) -> bool:
    """It writes no header, commas, and nanoseconds or three velocities as well. A spreadsheet may change the commas."""
    if (layout := table.layout) is None or layout.titles or layout.separator == " ":
        return False
    return layout.width == _VINS_WIDTH or (table.ns_per_unit == 1 and layout.separator != "\t")


def read_poses(table: Rows) -> Trajectory:
    """Reads any table whose rows are a position, and then w, x, y, z."""
    stamps, lines, numbers = array("q"), array("q"), array("d")
    for row in table:
        stamps.append(row.time_ns)
        lines.append(row.line)
        numbers.extend(row.numbers)
    poses = np.frombuffer(numbers).reshape(-1, 7)
    positions, quaternions = poses[:, :3], poses[:, 3:]
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(quaternions, axis=1)
    is_valid = np.abs(lengths - 1) < QUATERNION_TOLERANCE
    if not is_valid.all():
        first = int(is_valid.argmin())
        problem = (
            f"{(~is_valid).sum()} of the quaternions are not of length 1, and the first is of {lengths[first]:.3g}"
        )
        if is_valid.mean() < 0.5:
            raise InputError(
                f"{table.at(lines[first])}: {problem}. Likely causes: another order of the columns, "
                "or angles or a matrix in the place of the quaternion."
            )
        table.note(f"{problem}, skipped", lines[first])
    return Trajectory(
        np.array(stamps, dtype=np.int64)[is_valid], positions[is_valid], quaternions[is_valid] / lengths[is_valid, None]
    )


def external_poses(track: Trajectory) -> Iterator[ExternalPose]:
    """A file cannot mark a restart, so all are of one epoch."""
    for time_ns, position, quaternion in zip(track.times_ns, track.positions, track.quaternions, strict=True):
        yield ExternalPose(int(time_ns), 0, position, Rotation.from_quat(quaternion, scalar_first=True).as_matrix())


def write_tum(path: Path, track: Trajectory) -> None:
    rows = zip(track.times_ns.tolist(), track.positions, np.roll(track.quaternions, -1, axis=1), strict=True)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(_line(*row) for row in rows)


def _line(time_ns: int, position: Array, scalar_last: Array) -> str:
    seconds, nanoseconds = divmod(abs(time_ns), NS_PER_S)
    numbers = [*(f"{value:.6f}" for value in position), *(f"{value:.9f}" for value in scalar_last)]
    return f"{'-' if time_ns < 0 else ''}{seconds}.{nanoseconds:09d} {' '.join(numbers)}\n"


class TumWriter:
    """A context manager. Lines are only ever appended."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w", encoding="ascii", newline="\n")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, pose: NavigationPose) -> None:
        self._file.write(_line(pose.time_ns, pose.position, Rotation.from_matrix(pose.ned_from_imu).as_quat()))

    def close(self) -> None:
        self._file.close()
