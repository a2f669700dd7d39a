"""A .tlog: MAVLink frames, each after its time of arrival. They are decoded as on the live link."""

import logging
import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.mavlink.clock import AutopilotClock
from drivers.mavlink.connection import Outbox
from drivers.mavlink.external import ExternalOdometry
from drivers.mavlink.protocol import Packet, find_packets, frame_size, mavlink
from drivers.mavlink.sensors import Sensors, stamp_ns
from drivers.mavlink.vehicle import Vehicle, VehicleFinder
from drivers.recordings.logs.autopilot_log import NOTHING, LogContent, Series
from drivers.recordings.uorb import METRES_PER_HDOP
from drivers.samples import (
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    ExternalPose,
    GpsSample,
    ImuSample,
    LandedSample,
    OriginSample,
    RangeSample,
)

log = logging.getLogger(__name__)

_IMU_REMEDY = (
    "A telemetry radio cannot carry a fast IMU. Replay the autopilot's own log (.bin or .ulg) from its SD card, "
    "or record a wired link with HIGHRES_IMU, SCALED_IMU or RAW_IMU at 100 Hz or more."
)
_STAMP_BYTES = 8
_LATEST_ARRIVAL_NS = 2**62  # the year 2116
_UNKNOWN_DILUTION = 65535


class _Rows:
    def __init__(self) -> None:
        self._times_ns, self._values = array("q"), array("d")

    def add(self, time_ns: int, values: list[float]) -> None:
        self._times_ns.append(time_ns)
        self._values.extend(values)

    def series(self) -> Series:
        if not self._times_ns:
            return NOTHING
        return Series(np.array(self._times_ns), np.array(self._values).reshape(len(self._times_ns), -1))


def read_telemetry_log(path: Path) -> LogContent:
    data = path.read_bytes()
    vehicle = _find_vehicle(path, data)
    if _is_cut_short(data):
        log.warning("%s: the log is cut short; what it holds is used", path)
    clock = AutopilotClock(Outbox())
    sensors, external = Sensors(clock), ExternalOdometry(clock.timeline, vehicle.sender)
    rows: defaultdict[type, _Rows] = defaultdict(_Rows)
    positions, gave_samples = _Rows(), {mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED: True}
    for arrival_ns, packet in _arrivals(data):
        if packet.sender != vehicle.sender:
            samples = external.read(packet, arrival_ns)
        else:
            samples = [_with_accuracy(sample, packet) for sample in sensors.read(packet, arrival_ns)]
            if packet.message_id == mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED:
                message = packet.decode()
                if time_ns := clock.timeline.place(stamp_ns(message), arrival_ns):
                    positions.add(time_ns, [message.x, message.y, message.z])
        gave_samples[packet.message_id] = bool(samples) or gave_samples.get(packet.message_id, False)
        for sample in samples:
            rows[type(sample)].add(sample.time_ns, _values(sample))
    if clock.timeline.boots > 1:
        log.warning("%s: the autopilot's clock restarts, and later times carry on from its first boot", path)
    return LogContent(
        vehicle.firmware,
        _IMU_REMEDY,
        imu=rows[ImuSample].series(),
        attitude=rows[AttitudeSample].series(),
        gps=rows[GpsSample].series(),
        baro=rows[BaroSample].series(),
        landed=rows[LandedSample].series(),
        origin=rows[OriginSample].series(),
        position=positions.series(),
        odometry=rows[ExternalPose].series(),
        ranges=rows[RangeSample].series(),
        unread=[mavlink.mavlink_map[number].msgname for number, gave in gave_samples.items() if not gave],
    )


def _arrivals(data: bytes) -> Iterator[tuple[int, Packet]]:
    """No checksum covers the arrival times, so each is clamped between its two neighbours."""
    waiting: tuple[int, Packet] | None = None
    before_ns = 0
    for start, packet in find_packets(data, _STAMP_BYTES):
        after_ns = 1000 * int.from_bytes(data[start - _STAMP_BYTES : start], "big")
        if after_ns >= _LATEST_ARRIVAL_NS:
            continue
        if waiting:
            yield sorted((before_ns, waiting[0], after_ns))[1], waiting[1]
            before_ns = waiting[0]
        waiting = after_ns, packet
    if waiting:
        yield waiting


def _find_vehicle(path: Path, data: bytes) -> Vehicle:
    finder, vehicle, packet = VehicleFinder(), None, None
    for _, packet in _arrivals(data):
        vehicle = finder.better_than(vehicle, False, packet) or vehicle
    if packet is None:
        raise InputError(f"{path}: not a telemetry log, as it holds no timed MAVLink. Give a .tlog, .bin or .ulg.")
    if vehicle is None:
        raise InputError(f"{path}: no autopilot's heartbeat is in it. Give a log made while the vehicle was connected.")
    return vehicle


def _is_cut_short(data: bytes) -> bool:
    """Messages of other dialects may follow the last one known, so the end is reached by their stated sizes."""
    tail = data[-65536:]
    position = max((start + len(packet.data) for start, packet in find_packets(tail)), default=0)
    while position < len(tail) and (size := frame_size(tail, position + _STAMP_BYTES)):
        position += _STAMP_BYTES + size
    return position != len(tail)


def _with_accuracy(sample: AutopilotSample, packet: Packet) -> AutopilotSample:
    """Derives a missing accuracy from the HDOP, because MAVLink 1 has no field for it."""
    if isinstance(sample, GpsSample) and math.isnan(sample.horizontal_accuracy_m):
        dilution = packet.decode().eph
        if 0 < dilution < _UNKNOWN_DILUTION:
            return replace(sample, horizontal_accuracy_m=dilution / 100 * METRES_PER_HDOP)
    return sample


def _values(sample: AutopilotSample) -> list[float]:
    match sample:
        case ImuSample():
            return [*sample.gyro, *sample.accel]
        case AttitudeSample():
            return _quaternion(sample.ned_from_imu)
        case GpsSample():
            quality = sample.horizontal_accuracy_m, sample.vertical_accuracy_m, sample.fix_type, sample.satellites
            return [sample.latitude_deg, sample.longitude_deg, sample.altitude_m, *sample.velocity_ned, *quality]
        case BaroSample():
            return [sample.pressure_pa, sample.temperature_c]
        case RangeSample():
            return [sample.distance_m, 0]
        case LandedSample():
            return [sample.state.value]
        case OriginSample():
            return [sample.latitude_deg, sample.longitude_deg, sample.altitude_m]
        case ExternalPose():
            return [sample.epoch, *sample.position, *_quaternion(sample.odom_from_sensor)]


def _quaternion(matrix: Array) -> list[float]:
    return list(Rotation.from_matrix(matrix).as_quat(scalar_first=True))
