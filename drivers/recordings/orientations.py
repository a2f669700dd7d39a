"""Checks the quaternions of a track or an attitude against the IMU.

Tools disagree on whether w comes first, and on which way a pose points. A wrong reading still gives unit quaternions,
and even the right angle from one to the next, so only the gyro's axes and the accelerometer can tell.
"""

from collections.abc import Iterable
from itertools import dropwhile, islice, takewhile
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.rows import Rows
from drivers.recordings.text.tum import QUATERNION_TOLERANCE, read_poses
from drivers.recordings.units import ROWS_CHECKED
from drivers.samples import NS_PER_S, Array, ImuSample, Trajectory

_STEP_NS, _LONGEST_STEP_S = NS_PER_S // 5, 1.5
_LEAST_STEPS, _ATTITUDES_CHECKED = 8, 12_000
_LEAST_RATE_RAD_S = 0.02  # of the gyro's variation, below which it tells nothing
_JUMP_RAD_S = 1.0  # a step that misses the gyro's size by this is a restart
_FITS, _CLEARLY = 0.5, 2.0  # a share that is left unexplained, and a ratio of two such shares
OPPOSED = 0.7  # a negative correlation that is no chance
_UPRIGHT = 0.7  # the cosine of the angle from up to the mean specific force
_SMALL_UNITS = {"centimetres": 100, "millimetres": 1000}

_STATED = "as stated"
_INVERTED = "with each whole pose inverted"


class _Steps(NamedTuple):
    """What the IMU measured between some of a track's poses."""

    ends: np.ndarray  # the poses' indices
    durations_s: Array
    rates: Array
    forces: Array


def checked_track(table: Rows, imu: Iterable[ImuSample], is_metric: bool = False) -> Trajectory:
    """Reads the poses of a sensor that is mounted in any way, in any frame and, unless metric, at any scale."""
    track = read_poses(table)
    if (steps := _steps(track, imu)) is None or not _turns(steps) or not np.ptp(track.quaternions, axis=0).any():
        return track
    track = _oriented(table, track, steps)
    return _in_metres(table, track, steps) if is_metric else track


def _oriented(table: Rows, track: Trajectory, steps: _Steps) -> Trajectory:
    readings = {name: _reread(track, *reading) for name, reading in _readings(table).items()}
    inverse = Rotation.from_quat(track.quaternions, scalar_first=True).inv()
    readings[_INVERTED] = Trajectory(
        track.times_ns, -inverse.apply(track.positions), inverse.as_quat(scalar_first=True)
    )
    fits = {name: _mounting(each, steps) for name, each in readings.items()}
    stated = fits[_STATED][1]
    better = [name for name, (_, misfit) in fits.items() if misfit < min(_FITS, stated / _CLEARLY - 0.02)]
    seen = f"as stated, its rotations leave {stated:.0%} of the gyro's motion unexplained"
    if not better:
        if stated > _FITS:
            table.note(
                f"{seen}. Likely causes: its clock is offset from the IMU's, an axis is mirrored, "
                "or it is another flight's"
            )
        elif (agreement := _force_agreement(track, fits[_STATED][0], steps)) < -OPPOSED:
            table.note(
                f"its acceleration is opposite to the IMU's, with a correlation of {agreement:.2f}. Likely causes: "
                "its positions, or the accelerometer's values, have the wrong sign"
            )
        return track
    left = {name: 1 - max(_force_agreement(readings[name], fits[name][0], steps), 0) ** 2 for name in better}
    best = min(left, key=left.__getitem__)
    if left[best] > _FITS or any(left[name] < _CLEARLY * left[best] for name in better if name != best):
        raise InputError(
            f"{table.place}: {seen}. They fit it {', or '.join(better)}, and the accelerometer does not tell which is "
            "right. The gyro may also have the wrong sign. Give the sensor's poses in its world, under a header "
            "that names the columns, as in 't x y z qx qy qz qw'."
        )
    table.note(f"{seen}, so it is read {best}, which leaves {fits[best][1]:.0%} and alone fits the accelerometer")
    return readings[best]


def _in_metres(table: Rows, track: Trajectory, steps: _Steps) -> Trajectory:
    """Motion capture systems often export millimetres."""
    felt, moved = _accelerations(track, _mounting(track, steps)[0], steps)
    if _correlation(felt, moved) < OPPOSED:
        return track
    ratio = float(np.linalg.norm(moved) / np.linalg.norm(felt))
    for unit, per_m in _SMALL_UNITS.items():
        if per_m / _CLEARLY < ratio < per_m * _CLEARLY:
            table.note(f"its acceleration is {ratio:.0f} times the IMU's, so its positions are read as {unit}")
            return Trajectory(track.times_ns, track.positions / per_m, track.quaternions)
    return track


def check_attitude(table: Rows, imu: Iterable[ImuSample]) -> bool:
    """For the IMU's own attitude in NED. Sets the table to the reading that fits, or returns False."""
    rows = np.fromiter(((row.time_ns, row.numbers) for row in islice(table, _ATTITUDES_CHECKED)), "i8, 4f8")
    rows = rows[np.abs(np.linalg.norm(rows["f1"], axis=1) - 1) < QUATERNION_TOLERANCE]
    track = Trajectory(rows["f0"], np.zeros((len(rows), 3)), rows["f1"])
    if (steps := _steps(track, imu)) is None:
        return True
    readings = {name: _reread(track, *reading) for name, reading in _readings(table).items()}
    ups = {name: -_world_forces(each, Rotation.identity(), steps).mean(axis=0) for name, each in readings.items()}
    cosines = {name: up[2] / max(float(np.linalg.norm(up)), 1e-9) for name, up in ups.items()}
    misfits = {name: _misfit(_rates(each, steps), steps.rates) * _turns(steps) for name, each in readings.items()}
    most = _CLEARLY * max(min(misfits.values()), _FITS / _CLEARLY)
    fitting = [name for name in readings if cosines[name] > _UPRIGHT and misfits[name] <= most]
    if _STATED in fitting:
        return True
    seen = (
        f"as stated, it puts gravity {np.degrees(np.arccos(np.clip(cosines[_STATED], -1, 1))):.0f} degrees from down"
        + f", and leaves {misfits[_STATED]:.0%} of the gyro's motion unexplained" * _turns(steps)
    )
    if len(fitting) == 1 and _turns(steps) and misfits[fitting[0]] < _FITS:
        table.reread(f"{seen}, so it is read {fitting[0]}, which alone fits", *_readings(table)[fitting[0]])
        return True
    causes = [f"it must be read {name}" for name in fitting]
    causes += ["its world's z axis points the other way", "it is about other axes than the IMU's"]
    table.note(
        f"{seen}, so it is left out. Likely causes: {'; '.join(causes)}; or the accelerometer has the wrong sign"
    )
    return False


def force_agreement(track: Trajectory, sensor_from_imu: Array, imu: Iterable[ImuSample]) -> float:
    """The correlation of a sensor's acceleration with what the IMU felt, or 0 if they share too little time."""
    steps = _steps(track, imu)
    return 0.0 if steps is None else _force_agreement(track, Rotation.from_matrix(sensor_from_imu), steps)


def _readings(table: Rows) -> dict[str, tuple[tuple[int, ...], tuple[int, ...]]]:
    """For each, the order in which w, x, y and z are found in what was read, and their signs."""
    end, order = ("last", (3, 0, 1, 2)) if table.expects_w_first else ("first", (1, 2, 3, 0))
    return {
        _STATED: ((0, 1, 2, 3), (1, 1, 1, 1)),
        f"with w {end} in each quaternion": (order, (1, 1, 1, 1)),
        "with each rotation inverted": ((0, 1, 2, 3), (1, -1, -1, -1)),
    }


def _reread(track: Trajectory, order: tuple[int, ...], signs: tuple[int, ...]) -> Trajectory:
    return Trajectory(track.times_ns, track.positions, track.quaternions[:, order] * signs)


def _steps(track: Trajectory, imu: Iterable[ImuSample]) -> _Steps | None:
    """None if the two share too little time."""
    if len(track.times_ns) <= _LEAST_STEPS:
        return None
    start_ns, end_ns = track.times_ns[[0, -1]].tolist()
    during = takewhile(lambda each: each.time_ns <= end_ns, dropwhile(lambda each: each.time_ns < start_ns, imu))
    rows = ((each.time_ns - start_ns, *each.gyro, *each.accel) for each in islice(during, ROWS_CHECKED))
    measured = np.fromiter(rows, (float, 7))
    if len(measured) < 2:
        return None
    imu_ns, since_ns = measured[:, 0], (track.times_ns - start_ns).astype(float)
    covered = np.flatnonzero((since_ns >= imu_ns[0]) & (since_ns <= imu_ns[-1]))
    ends = covered[np.unique(since_ns[covered] // _STEP_NS, return_index=True)[1]]
    if len(ends) <= _LEAST_STEPS:
        return None
    areas = np.cumsum(np.diff(imu_ns)[:, None] * (measured[1:, 1:] + measured[:-1, 1:]) / 2, axis=0)
    at_ends = np.column_stack([np.interp(since_ns[ends], imu_ns, np.append(0, column)) for column in areas.T])
    means = np.diff(at_ends, axis=0) / (durations_ns := np.diff(since_ns[ends]))[:, None]
    return _Steps(ends, durations_ns / NS_PER_S, means[:, :3], means[:, 3:])


def _turns(steps: _Steps) -> bool:
    swings = np.linalg.norm(steps.rates - np.median(steps.rates, axis=0), axis=1)
    return bool(((swings > _LEAST_RATE_RAD_S) & (steps.durations_s < _LONGEST_STEP_S)).sum() >= _LEAST_STEPS)


def _attitudes(track: Trajectory, steps: _Steps) -> Rotation:
    return Rotation.from_quat(track.quaternions[steps.ends], scalar_first=True)


def _rates(track: Trajectory, steps: _Steps) -> Array:
    attitudes = _attitudes(track, steps)
    rates: Array = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() / steps.durations_s[:, None]
    return rates


def _mounting(track: Trajectory, steps: _Steps) -> tuple[Rotation, float]:
    """The sensor from the IMU, by the rates less their means, which hold the gyro's bias; and the misfit."""
    rates = _rates(track, steps)
    misses = np.abs(np.linalg.norm(rates, axis=1) - np.linalg.norm(steps.rates, axis=1))
    is_sound = (misses < _JUMP_RAD_S) & (steps.durations_s < _LONGEST_STEP_S)
    ours, theirs = (each[is_sound if is_sound.sum() >= _LEAST_STEPS else slice(None)] for each in (rates, steps.rates))
    left, _, right = np.linalg.svd((ours - ours.mean(axis=0)).T @ (theirs - theirs.mean(axis=0)))
    mount = Rotation.from_matrix(left * [1, 1, np.linalg.det(left @ right)] @ right)
    return mount, _misfit(ours, mount.apply(theirs))


def _misfit(ours: Array, theirs: Array) -> float:
    """The share of the variation of `theirs` that `ours` leaves. The worst tenth of the rows do not count."""
    misses, swings = (np.linalg.norm(each - np.median(each, axis=0), axis=1) for each in (ours - theirs, theirs))
    return float(
        np.minimum(misses, np.percentile(misses[swings >= np.median(swings)], 90)).sum() / max(swings.sum(), 1e-9)
    )


def _world_forces(track: Trajectory, sensor_from_imu: Rotation, steps: _Steps) -> Array:
    attitudes, forces = _attitudes(track, steps), sensor_from_imu.apply(steps.forces)
    means: Array = (attitudes[:-1].apply(forces) + attitudes[1:].apply(forces)) / 2
    return means


def _force_agreement(track: Trajectory, sensor_from_imu: Rotation, steps: _Steps) -> float:
    return _correlation(*_accelerations(track, sensor_from_imu, steps))


def _accelerations(track: Trajectory, sensor_from_imu: Rotation, steps: _Steps) -> tuple[Array, Array]:
    """The IMU's and the track's, in the track's world and without their means, which hold gravity."""
    durations_s = steps.durations_s[:, None]
    gains, spans_s = _world_forces(track, sensor_from_imu, steps) * durations_s, durations_s[1:] + durations_s[:-1]
    felt = (gains[1:] + gains[:-1]) / spans_s
    moved = np.diff(np.diff(track.positions[steps.ends], axis=0) / durations_s, axis=0) / (spans_s / 2)
    sizes = np.linalg.norm(moved, axis=1)
    felt, moved = (each[sizes <= np.percentile(sizes, 95)] for each in (felt, moved))
    return felt - felt.mean(axis=0), moved - moved.mean(axis=0)


def _correlation(felt: Array, moved: Array) -> float:
    return float((felt * moved).sum() / max(np.sqrt((felt**2).sum() * (moved**2).sum()), 1e-15))
