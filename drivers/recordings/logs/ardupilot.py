"""ArduPilot's .bin logs, from Copter 3.3 on.

pymavlink's reader prints its warnings, and stops indexing at the first record that it does not know. The records are
therefore parsed here, where the search goes on to the next valid one.
"""

import logging
import struct
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymavlink.DFReader import FORMAT_TO_STRUCT
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.mavlink.sensors import FACING_DOWN
from drivers.mavlink.vehicle import Firmware
from drivers.recordings.logs.autopilot_log import NOTHING, Fields, LogContent, Series
from drivers.recordings.uorb import METRES_PER_HDOP, stated
from drivers.samples import NS_PER_S, Array, LandedState

log = logging.getLogger(__name__)

_IMU_REMEDY = "On ArduPilot, include 'IMU' and 'Fast IMU' in LOG_BITMASK, and set LOG_FILE_RATEMAX to 0."
_ESTIMATES = ("XKF1", "NKF1", "EKF1")
_RECORDS = {"IMU", "ATT", "GPS", "GPA", "UBX3", "BARO", "RFND", "EV", "STAT", "ORGN", "PARM", *_ESTIMATES}
_INSTANCE_COLUMNS = ("I", "Instance", "C")
_ARMED, _DISARMED, _LAND_COMPLETE, _SET_HOME, _NOT_LANDED = 10, 11, 18, 25, 28
_EKF_ORIGIN = 0  # the other type is home
_FIX_3D = 3
_RANGE_NO_DATA, _RANGE_GOOD = 1, 4  # between them are too near and too far
_LANDED_EVERY_NS = NS_PER_S // 2  # as on the link

_Records = dict[str, Fields]


def read_ardupilot_log(path: Path) -> LogContent:
    records, unread = read_records(path, _RECORDS)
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
                ranges=_ranges(records),
                unread=unread,
            )
    except KeyError as error:
        raise InputError(
            f"{path}: a record lacks the field {error}, so the log is damaged or from an unknown version of "
            "ArduPilot. Convert it to an ASL folder."
        ) from None


def _instance(record: Fields, number: int | None = None) -> Fields:
    """Selects one instance, by default the lowest. Older logs give each a record of its own, such as IMU2."""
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


def _ranges(records: _Records) -> Series:
    """Before version 4, RFND has a column for each sensor, and no status by which a reading could be trusted."""
    ranges = records.get("RFND", {})
    if not {"Instance", "Dist", "Stat", "Orient"} <= ranges.keys():
        return NOTHING
    is_read = (ranges["Orient"] == FACING_DOWN) & (ranges["Stat"] > _RANGE_NO_DATA)
    is_valid = (ranges["Stat"] == _RANGE_GOOD) & (ranges.get("Quality", -1) != 0)
    distance_m = np.where(is_valid, ranges["Dist"], np.nan)
    return Series.of(np.where(is_read, _times_ns(ranges), 0), distance_m, ranges["Instance"])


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


PLACE = "place in file"  # an added column
_MARK = b"\xa3\x95"
_HEADER_BYTES = 3
_FORMAT_ID, _FORMAT = 0x80, struct.Struct("<3xBB4s16s64s")
_PADDING = b"\x00\xff"  # of a flash chip's last page


@dataclass(slots=True)
class _Kind:
    name: str
    size: int
    codes: str = ""
    columns: list[str] = field(default_factory=list)
    places: list[int] = field(default_factory=list)


def read_records(path: Path, names: Collection[str]) -> tuple[dict[str, Fields], set[str]]:
    """Also the names of the other records. Fixed-point fields come scaled, as their format codes say."""
    data = path.read_bytes()
    kinds = {_FORMAT_ID: _Kind("FMT", _FORMAT.size)}
    position = end = skipped = 0
    others: set[str] = set()
    while 0 <= (position := data.find(_MARK, position)) <= len(data) - _HEADER_BYTES:
        kind = kinds.get(data[position + 2])
        if kind is None or not _is_whole(data, position + kind.size):
            position += 1
            continue
        if kind.name == "FMT":
            _define(kinds, *_FORMAT.unpack_from(data, position))
        elif kind.name in names:
            kind.places.append(position)
        elif kind.name:
            others.add(kind.name)
        skipped += position - end
        position = end = position + kind.size
    if len(kinds) == 1:
        raise InputError(f"{path}: not an ArduPilot log, as it describes no records. Download the .bin again.")
    if skipped:
        log.warning("%s: %d bytes fit no record, and are skipped. Likely cause: the log is damaged", path, skipped)
    if data[end:].strip(_PADDING):
        log.warning("%s: the log is cut short; what it holds is used", path)
    return {kind.name: _columns(data, kind) for kind in kinds.values() if kind.places}, others


def _is_whole(data: bytes, end: int) -> bool:
    """Records have no checksum, so one that lost bytes is detected by the absence of a header after it."""
    following = data[end : end + len(_MARK)]
    return end <= len(data) and (_MARK.startswith(following) or not following.strip(_PADDING))


def _define(kinds: dict[int, _Kind], number: int, size: int, *texts: bytes) -> None:
    name, codes, titles = (text.partition(b"\0")[0].decode("ascii", "replace") for text in texts)
    if number in kinds or size < _HEADER_BYTES or name == "FMT":
        return
    columns = titles.split(",")
    readable = len(set(columns)) == len(columns) == len(codes) and all(code in FORMAT_TO_STRUCT for code in codes)
    if readable and _HEADER_BYTES + sum(_type_of(code).itemsize for code in codes) == size:
        kinds[number] = _Kind(name, size, codes, columns)
    else:
        kinds[number] = _Kind("", size)  # its records can still be stepped over


def _type_of(code: str) -> np.dtype[np.generic]:
    packed = FORMAT_TO_STRUCT[code][0]
    return np.dtype(f"S{packed[:-1]}" if packed.endswith("s") else f"<{packed}")


def _columns(data: bytes, kind: _Kind) -> Fields:
    bodies = b"".join(data[place + _HEADER_BYTES : place + kind.size] for place in kind.places)
    rows = np.frombuffer(bodies, np.dtype([(f"f{index}", _type_of(code)) for index, code in enumerate(kind.codes)]))
    fields: Fields = {PLACE: np.array(kind.places)}
    for index, (column, code) in enumerate(zip(kind.columns, kind.codes, strict=True)):
        factor = FORMAT_TO_STRUCT[code][1]
        fields[column] = rows[f"f{index}"] * factor if factor else rows[f"f{index}"]
    return fields
