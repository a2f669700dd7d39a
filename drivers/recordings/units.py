"""Checks each sensor's units and axes against its own values.

A format states them, but drivers and exporters get them wrong, and that would give a confident and wrong track. Where
one other reading alone fits, the table is set to it, with a warning. Where several do, it is refused.
"""

import math
import re
from itertools import islice

import numpy as np
import pymap3d
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.rows import Rows
from drivers.recordings.stamps import duration_text
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array

ROWS_CHECKED = 60_000
IMU_RATES_HZ = 20.0, 20_000.0  # a factor of 1000, so that only one unit of time can fit
_SLOWEST_IMU_HZ = 0.5
_MAX_GYRO_RAD_S = 35.0  # 2000 deg/s, where most gyros clip
_WINDOW_S, _STEP_S, _AVERAGED_S = 4.0, 0.04, 10.0
_STEADY_G = 0.6, 1.8  # no flight stays outside these
_RAD_PER_DEG = math.radians(1)
_PRESSURE_UNITS = {"hPa": 100.0, "kPa": 1000.0}
_LOWEST_FLOWN_PA, _HIGHEST_PA = 50_000, 120_000
_LENGTH_UNITS = {"mm": 0.001, "cm": 0.01, "ft": 0.3048, "feet": 0.3048}
_HIGHEST_M = 10_000
_FIX_STEP_NS, _LEAST_STEPS, _LEAST_SPEED_M_S = 2 * NS_PER_S, 4, 1.0
_ROWS_SAMPLED = 6000
_VELOCITY_READINGS = {
    "east, north and up": ((1, 0, 2), (1, 1, -1)),
    "north, east and up": ((0, 1, 2), (1, 1, -1)),
    "north, west and up": ((0, 1, 2), (1, -1, -1)),
    "cm/s": ((0, 1, 2), (0.01,) * 3),
}


def check_imu(table: Rows) -> None:
    if table.span.rows < 2:
        return
    if not _SLOWEST_IMU_HZ < (rate_hz := NS_PER_S / table.span.period_ns) < IMU_RATES_HZ[1]:
        raise InputError(
            f"{table.place}: its {table.span.rows} {table.noun}s are stamped {duration_text(table.span.period_ns)} "
            f"apart, which is {rate_hz:.3g} Hz, and no IMU runs at that rate. Likely causes: the stamps are not in "
            "nanoseconds, or they count samples."
        )
    values = _values(table, ROWS_CHECKED)
    gyro_size, force = np.median(np.linalg.norm(values.reshape(-1, 2, 3), axis=2), axis=0)
    if (
        force < STANDARD_GRAVITY / 3
        and abs(gyro_size / STANDARD_GRAVITY - 1) < 0.2
        and not _is_in_g(values[:, 3:], rate_hz)
    ):
        seen = f"the gyro's values are about {gyro_size:.3g}, and the accelerometer's about {force:.3g}"
        table.reread(f"{seen}, so the two are read exchanged", order=(3, 4, 5, 0, 1, 2))
        values, force = np.roll(values, 3, axis=1), gyro_size
    if not STANDARD_GRAVITY / 3 < force < STANDARD_GRAVITY * 10:
        seen = f"the acceleration is about {force:.3g}, where gravity gives 9.81 m/s^2"
        if not _is_in_g(values[:, 3:], rate_hz):
            causes = (
                "gravity was taken out, the columns are others"
                if force < 10
                else "it is in mg or cm/s^2, or in raw counts"
            )
            raise InputError(f"{table.place}: {seen}. Likely causes: {causes}. Give it in m/s^2, with gravity left in.")
        table.reread(f"{seen}, so it is read as being in g", factors=(1, 1, 1, *[STANDARD_GRAVITY] * 3))
        values[:, 3:] *= STANDARD_GRAVITY
    _check_force_scale(table, values[:, 3:], rate_hz)
    _check_gyro(table, values)


def _check_force_scale(table: Rows, forces: Array, rate_hz: float) -> None:
    """Vibration enlarges single readings, and rotation shrinks their means, so each bounds only one side."""
    seconds = np.array_split(forces, max(round(len(forces) / max(rate_hz, 1)), 1))
    least = np.percentile([np.linalg.norm(each.mean(axis=0)) for each in seconds], 10)
    most = np.percentile(np.linalg.norm(forces, axis=1), 90)
    if least > _STEADY_G[1] * STANDARD_GRAVITY or most < _STEADY_G[0] * STANDARD_GRAVITY:
        table.note(
            f"the acceleration stays near {np.median(np.linalg.norm(forces, axis=1)):.3g}, where gravity gives "
            "9.81 m/s^2. Likely causes: the driver assumes another range than the sensor's, or it is in ft/s^2"
        )


def _is_in_g(forces: Array, rate_hz: float) -> bool:
    """Unlike motion, gravity does not average out."""
    means = [each.mean(axis=0) for each in np.array_split(forces, max(round(len(forces) / rate_hz / _AVERAGED_S), 1))]
    return all(abs(np.median(np.linalg.norm(each, axis=1)) - 1) < 0.25 for each in (means, forces))


def _check_gyro(table: Rows, values: Array) -> None:
    """Rotated by the true rates, the specific force averages to gravity. At 57 times those rates, it averages out."""
    is_titled = any(re.search(r"deg|dps|°", title.lower()) for title in table.titles[1:4])
    fastest = float(np.percentile(np.abs(values[:, :3]), 98))
    period_s = table.span.period_ns / NS_PER_S
    as_radians, as_degrees = (_mean_forces_g(values, period_s, factor) for factor in (1, _RAD_PER_DEG))
    degrees_fit = len(as_degrees) and np.mean(as_degrees > 0.9) > 0.3
    if degrees_fit and np.mean((as_radians < 0.7) & (as_degrees > 0.9)) > 0.3:
        seen = f"at up to {fastest:.3g} rad/s, the gyro would make gravity tumble"
    elif is_titled and len(as_degrees) and np.mean((as_radians > 0.9) & (as_degrees < 0.7)) > 0.3:
        return table.note("the header gives the gyro in deg/s, but gravity stays put only if it is read as rad/s")
    elif is_titled:
        seen = "the header gives the gyro in degrees"
    elif fastest <= _MAX_GYRO_RAD_S:
        return None
    else:
        seen = f"the gyro reaches {fastest:.3g}, and no gyro measures over {_MAX_GYRO_RAD_S:g} rad/s"
        if not degrees_fit or fastest * _RAD_PER_DEG > _MAX_GYRO_RAD_S:
            raise InputError(f"{table.place}: {seen}. It may be in deg/s, mrad/s or raw counts. Convert it to rad/s.")
    return table.reread(f"{seen}, so it is read as deg/s", factors=(*[_RAD_PER_DEG] * 3, 1, 1, 1))


def _mean_forces_g(values: Array, period_s: float, gyro_factor: float) -> Array:
    """For each window of a few seconds: the size of its mean force, in the frame that it starts in."""
    per_step, steps = max(1, round(_STEP_S / period_s)), round(_WINDOW_S / max(_STEP_S, period_s))
    if not (windows := len(values) // (per_step * steps)):
        return np.empty(0)
    means = values[: windows * steps * per_step].reshape(windows, steps, per_step, 6).mean(axis=2)
    attitude, total = Rotation.identity(windows), np.zeros((windows, 3))
    for step in range(steps):
        attitude = attitude * Rotation.from_rotvec(means[:, step, :3] * gyro_factor * period_s * per_step)
        total += attitude.apply(means[:, step, 3:])
    sizes: Array = np.linalg.norm(total, axis=1) / (steps * STANDARD_GRAVITY)
    return sizes


def check_pressure(table: Rows) -> None:
    usual = float(np.median(_values(table)[:, 0]))
    for unit, factor in _PRESSURE_UNITS.items():
        if _LOWEST_FLOWN_PA < usual * factor < _HIGHEST_PA:
            table.reread(f"the pressure is about {usual:.4g}, so it is read as {unit}, not Pa", factors=(factor, 1))


def check_range(table: Rows) -> None:
    """Its values fit almost any unit, so only the header can tell."""
    if unit := re.search(rf"(?<![a-z])({'|'.join(_LENGTH_UNITS)})(?![a-z])", "".join(table.titles[1:2]).lower()):
        table.reread(
            f"the header gives the distance in {unit[0]}, so it is converted", factors=[_LENGTH_UNITS[unit[0]]]
        )


def check_gps(table: Rows) -> None:
    places = _values(table)[:, :3]
    places = places[np.isfinite(places).all(axis=1) & places[:, :2].any(axis=1)]
    if not len(places):
        return
    latitude, longitude, altitude = np.median(places, axis=0)
    if 10**5 < max(abs(latitude), abs(longitude)) <= 180e7 and not (places[:, :2] % 1).any():
        is_whole = not (places[:, 2] % 1).any()
        seen = f"the position is about {latitude:.0f}, {longitude:.0f}"
        if is_whole and abs(altitude) < _HIGHEST_M:
            raise InputError(
                f"{table.place}: {seen}, which fits units of 1e-7 degrees, but its altitude of {altitude:.0f} may be "
                "in metres or millimetres. Convert them to degrees and metres."
            )
        table.reread(
            f"{seen}, so it is read in units of 1e-7 degrees{', and the altitude in mm' * is_whole}",
            factors=(1e-7, 1e-7, 0.001 if is_whole else 1, *[1] * 7),
        )
    _check_velocity(table)


def _check_velocity(table: Rows) -> None:
    """Against the steps from fix to fix."""
    located = [
        (row.time_ns - table.span.start_ns, *row.numbers[:6])
        for row in islice(table, _ROWS_SAMPLED)
        if math.isfinite(sum(row.numbers[:5])) and abs(row.numbers[0]) <= 90 and row.numbers[8] >= 3
    ]
    fixes = np.reshape(located, (-1, 7))
    ends = np.unique(fixes[:, 0] // _FIX_STEP_NS, return_index=True)[1]
    if len(ends) <= _LEAST_STEPS:
        return
    steps = np.column_stack(pymap3d.geodetic2ned(*fixes[ends[1:], 1:4].T, *fixes[ends[:-1], 1:4].T))
    moved = steps / np.diff(fixes[ends, 0])[:, None] * NS_PER_S
    stated = np.add.reduceat(fixes[:, 4:], ends)[:-1] / np.diff(ends)[:, None]
    read = {name: stated[:, order] * factors for name, (order, factors) in _VELOCITY_READINGS.items()}
    name = min(read, key=lambda each: _miss(moved, read[each]))
    differs = np.nansum(np.square(read[name] - stated), axis=1) > (2 * _LEAST_SPEED_M_S) ** 2
    if differs.sum() < _LEAST_STEPS:
        return
    before, after = (_miss(moved[differs], each[differs]) for each in (stated, read[name]))
    if 3 * after < before:
        order, factors = _VELOCITY_READINGS[name]
        table.reread(
            f"the velocity misses the steps between fixes by {before:.2g} m/s, so it is read as {name}, "
            f"which misses them by {after:.2g} m/s",
            order=(0, 1, 2, *(3 + each for each in order), 6, 7, 8, 9),
            factors=(1, 1, 1, *factors, 1, 1, 1, 1),
        )


def _miss(moved: Array, velocities: Array) -> float:
    return float(np.sqrt(np.nansum(np.square(velocities - moved), axis=1)).mean())


def _values(table: Rows, rows: int = _ROWS_SAMPLED) -> Array:
    values = np.fromiter((each for row in islice(table, rows) for each in row.numbers), float)
    return values.reshape(min(rows, table.span.rows), -1)
