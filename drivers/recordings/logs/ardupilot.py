"""ArduPilot's .bin logs, from Copter 3.3 on."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.mavlink.vehicle import Firmware
from drivers.recordings.logs.content import METRES_PER_HDOP, NOTHING, Fields, LogContent, Series, stated
from drivers.recordings.logs.dataflash import PLACE, read_records
from drivers.samples import NS_PER_S, Array, LandedState

_IMU_REMEDY = "On ArduPilot, include 'IMU' and 'Fast IMU' in LOG_BITMASK, and set LOG_FILE_RATEMAX to 0."
_ESTIMATES = ("XKF1", "NKF1", "EKF1")
_RECORDS = {"IMU", "ATT", "GPS", "GPA", "UBX3", "BARO", "EV", "STAT", "ORGN", "PARM", *_ESTIMATES}
_INSTANCE_COLUMNS = ("I", "Instance", "C")
_ARMED, _DISARMED, _LAND_COMPLETE, _SET_HOME, _NOT_LANDED = 10, 11, 18, 25, 28
_EKF_ORIGIN = 0  # the other type is home
_FIX_3D = 3
_LANDED_EVERY_NS = NS_PER_S // 2  # as on the link

_Records = dict[str, Fields]


def read_ardupilot_log(path: Path) -> LogContent:
    records = read_records(path, _RECORDS)
    if "IMU" not in records:
        raise InputError(f"{path}: the log has no IMU samples. {_IMU_REMEDY}")
    try:
        with np.errstate(invalid="ignore", over="ignore"):  # damaged values are dropped later
            imu, gps = _imu(records), _gps(records)
            return LogContent(
                Firmware.ARDUPILOT,
                _IMU_REMEDY,
                imu=imu,
                attitude=_attitude(records),
                gps=gps,
                baro=_baro(records),
                landed=_landed(records, imu),
                origin=_origin(records, gps),
                position=_position(records),
            )
    except KeyError as error:
        raise InputError(
            f"{path}: a record lacks the field {error}, so the log is damaged or from an unknown version of "
            "ArduPilot. Convert it to an ASL folder."
        ) from None


def _instance(record: Fields, number: int | None = None) -> Fields:
    """By default the lowest. Older logs give each instance a record of its own, such as IMU2."""
    column = next((record[name] for name in _INSTANCE_COLUMNS if name in record), None)
    if column is None:
        return record
    chosen = column == (column.min() if number is None else number)
    return {name: values[chosen] for name, values in record.items()}


def _times_ns(record: Fields) -> NDArray[Any]:
    if "TimeUS" in record:
        return record["TimeUS"] * 1e3
    # In an old GPS record, TimeMS is the time of the week.
    return record["T" if "T" in record else "TimeMS"] * 1e6


def _imu(records: _Records) -> Series:
    imu = _instance(records["IMU"])
    return Series.of(_times_ns(imu), *(imu[sensor + axis] for sensor in ("Gyr", "Acc") for axis in "XYZ"))


def _attitude(records: _Records) -> Series:
    if not (attitude := records.get("ATT")):
        return NOTHING
    angles = Series.of(_times_ns(attitude), attitude["Yaw"], attitude["Pitch"], attitude["Roll"])
    angles = angles.where(np.isfinite(angles.values).all(axis=1))
    if not len(angles):
        return NOTHING
    # ATT is the airframe's attitude, which differs from the IMU's by the trim.
    frame_from_imu = Rotation.from_euler("ZYX", [_parameter(records, f"AHRS_TRIM_{axis}") for axis in "ZYX"])
    ned_from_imu = Rotation.from_euler("ZYX", angles.values, degrees=True) * frame_from_imu
    return Series(angles.times_ns, ned_from_imu.as_quat(scalar_first=True))


def _parameter(records: _Records, name: str) -> float:
    parameters = records.get("PARM")
    values = parameters["Value"][parameters["Name"] == name.encode()] if parameters else []
    return next((float(value) for value in values if np.isfinite(value)), 0.0)


def _gps(records: _Records) -> Series:
    if not (receivers := records.get("GPS")):
        return NOTHING
    in_use = (receivers["Status"] >= _FIX_3D) & (receivers.get("U", 1) != 0)
    number = int(np.bincount(receivers["I"].astype(int), in_use).argmax()) if "I" in receivers else 0
    gps = _instance(receivers, number)
    times_ns, course = _times_ns(gps), np.radians(gps["GCrs"])
    horizontal, vertical, has_climb = _accuracies(records, number, times_ns).T
    horizontal = np.where(horizontal > 0, horizontal, stated(gps["HDop"]) * METRES_PER_HDOP)
    velocity = gps["Spd"] * np.cos(course), gps["Spd"] * np.sin(course), np.where(has_climb == 0, np.nan, gps["VZ"])
    quality = horizontal, stated(vertical), gps["Status"], gps["NSats"]
    return Series.of(times_ns, gps["Lat"], gps["Lng"], gps["Alt"], *velocity, *quality)


def _accuracies(records: _Records, receiver: int, times_ns: NDArray[Any]) -> Array:
    """For each fix: horizontal and vertical accuracy, and whether it has a vertical speed. NaN where none is logged."""
    rows = NOTHING
    if "HAcc" in records.get("GPA", ()):
        record = _instance(records["GPA"], receiver)
        rows = Series.of(_times_ns(record), record["HAcc"], record["VAcc"], record.get("VV", 1)).rising()
    elif "UBX3" in records:
        record = _instance(records["UBX3"], receiver)
        rows = Series.of(_times_ns(record), record["hAcc"], record["vAcc"], 1).rising()
    if not len(rows):
        return np.full((len(times_ns), 3), np.nan)
    # They are logged with the fix, sometimes just after it.
    latest = np.maximum(np.searchsorted(rows.times_ns, times_ns + NS_PER_S // 100) - 1, 0)
    fresh = np.abs(times_ns - rows.times_ns[latest]) < NS_PER_S
    return np.where(fresh[:, None], rows.values[latest], np.nan)


def _baro(records: _Records) -> Series:
    if "BARO" not in records:
        return NOTHING
    baro = _instance(records["BARO"])
    return Series.of(_times_ns(baro), baro["Press"], baro["Temp"])


def _events(records: _Records, *kinds: int) -> Series:
    if not (events := records.get("EV")):
        return NOTHING
    if "TimeUS" in events:
        times_ns = _times_ns(events)
    else:
        times_ns = np.interp(events[PLACE], records["IMU"][PLACE], _times_ns(records["IMU"]))
    return Series.of(np.where(np.isin(events["Id"], kinds), times_ns, 0), events["Id"])


def _landed(records: _Records, imu: Series) -> Series:
    air, ground = LandedState.IN_AIR.value, LandedState.ON_GROUND.value
    if "isFlying" in records.get("STAT", ()):
        return Series.of(_times_ns(records["STAT"]), np.where(records["STAT"]["isFlying"], air, ground))
    # Only a copter logs its take-off. Arming alone would leave any other vehicle on the ground for ever.
    if not len(_events(records, _NOT_LANDED, _LAND_COMPLETE)):
        return NOTHING
    events = _events(records, _ARMED, _DISARMED, _NOT_LANDED, _LAND_COMPLETE)
    at_first = ground if events.values[0, 0] in (_ARMED, _NOT_LANDED) else LandedState.UNKNOWN.value
    states = np.append(at_first, np.where(events.values[:, 0] == _NOT_LANDED, air, ground))
    imu_ns = imu.rising().times_ns
    times_ns = np.union1d(imu_ns[np.diff(imu_ns // _LANDED_EVERY_NS, prepend=-1) > 0], events.times_ns)
    return Series.of(times_ns, states[np.searchsorted(events.times_ns, times_ns, side="right")])


def _origin(records: _Records, gps: Series) -> Series:
    if origins := records.get("ORGN"):
        times_ns = np.where(origins["Type"] == _EKF_ORIGIN, _times_ns(origins), 0)
        return Series.of(times_ns, origins["Lat"], origins["Lng"], origins["Alt"])
    homes = _events(records, _SET_HOME)
    if "EKF1" not in records or not len(homes):
        return NOTHING
    # Versions that log no origin start their EKF where they first set home.
    fixes = gps.where((gps.values[:, 8] >= _FIX_3D) & (gps.times_ns <= homes.times_ns[0]))
    return Series(homes.times_ns[:1], fixes.values[-1:, :3]) if len(fixes) else NOTHING


def _position(records: _Records) -> Series:
    estimate = next((_instance(records[name]) for name in _ESTIMATES if name in records), None)
    if estimate is None:
        return NOTHING
    started = (estimate["PN"] != 0) | (estimate["PE"] != 0)
    return Series.of(np.where(started, _times_ns(estimate), 0), estimate["PN"], estimate["PE"], estimate["PD"])
