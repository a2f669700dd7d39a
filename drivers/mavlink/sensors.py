"""Converts the autopilot's messages to samples, in SI units and on the timeline.

Each quantity is taken from one kind of message only. A conversion returns None if the message's values are unusable.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.mavlink.clock import AutopilotClock
from drivers.mavlink.protocol import Message, Packet, mavlink
from drivers.samples import (
    NS_PER_S,
    STANDARD_GRAVITY,
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    GpsSample,
    ImuSample,
    LandedSample,
    LandedState,
    OriginSample,
    RangeSample,
)

_UNKNOWN_UINT16 = 65535
_UNKNOWN_SATELLITES = 255
FIX_2D = 2
# Far beyond any sensor's range; a NaN fails the comparison too.
LARGEST_GYRO_RAD_S, LARGEST_ACCEL_M_S2 = 200.0, 2500.0
PRESSURE_RANGE_PA = 2_000.0, 120_000.0
FACING_DOWN = 25  # MAV_SENSOR_ROTATION_PITCH_270, which both autopilots' logs use too
_INVALID_SIGNAL = 1  # and 0 is unknown, which is all that PX4 1.14 sends


def stamp_ns(message: Message) -> int:
    if hasattr(message, "time_usec"):
        return int(message.time_usec) * 1000
    if hasattr(message, "usec"):
        return int(message.usec) * 1000
    return int(message.time_boot_ms) * 1_000_000


def imu_sample(message: Message, time_ns: int) -> ImuSample | None:
    gyro = message.xgyro, message.ygyro, message.zgyro
    accel = message.xacc, message.yacc, message.zacc
    if message.get_type() != "HIGHRES_IMU":  # mrad/s and milli-g
        return ImuSample(time_ns, np.array(gyro) * 1e-3, np.array(accel) * (STANDARD_GRAVITY * 1e-3))
    if math.hypot(*gyro) < LARGEST_GYRO_RAD_S and math.hypot(*accel) < LARGEST_ACCEL_M_S2:
        return ImuSample(time_ns, np.array(gyro), np.array(accel))
    return None


def baro_sample(message: Message, time_ns: int) -> BaroSample | None:
    lowest_pa, highest_pa = PRESSURE_RANGE_PA
    if message.get_type() == "HIGHRES_IMU":
        # PX4 1.14 sends pascals here, and later versions hectopascals.
        pressure_pa = message.abs_pressure * (100 if message.abs_pressure < lowest_pa else 1)
        temperature_c = message.temperature
    else:
        pressure_pa, temperature_c = message.press_abs * 100, message.temperature / 100
    return BaroSample(time_ns, pressure_pa, temperature_c) if lowest_pa <= pressure_pa <= highest_pa else None


def range_sample(message: Message, time_ns: int) -> RangeSample:
    """Both autopilots also send what is out of range, and many sensors give a limit itself for no return."""
    is_valid = message.min_distance < message.current_distance < (message.max_distance or _UNKNOWN_UINT16)
    is_valid &= message.signal_quality != _INVALID_SIGNAL
    return RangeSample(time_ns, message.current_distance / 100 if is_valid else math.nan)


def attitude_sample(message: Message, time_ns: int) -> AttitudeSample | None:
    if message.get_type() == "ATTITUDE":
        ned_from_imu = _from_angles(message)
    else:
        ned_from_imu = _from_quaternion([message.q1, message.q2, message.q3, message.q4])
    return None if ned_from_imu is None else AttitudeSample(time_ns, ned_from_imu)


def external_pose(message: Message) -> tuple[Array, Array] | None:
    """Position and attitude as they are sent: the navigation tier finds their frame for itself."""
    attitude = _from_quaternion(message.q) if message.get_type() == "ODOMETRY" else _from_angles(message)
    position = np.array([message.x, message.y, message.z])
    if attitude is None or not np.isfinite(position).all() or getattr(message, "quality", 0) < 0:
        return None
    return position, attitude


def _from_angles(message: Message) -> Array | None:
    angles = [message.yaw, message.pitch, message.roll]
    return Rotation.from_euler("ZYX", angles).as_matrix() if math.isfinite(sum(angles)) else None


def _from_quaternion(scalar_first: list[float]) -> Array | None:
    is_unit = abs(math.hypot(*scalar_first) - 1) < 0.01
    return Rotation.from_quat(scalar_first, scalar_first=True).as_matrix() if is_unit else None


def origin_sample(message: Message, time_ns: int) -> OriginSample | None:
    latitude, longitude = message.latitude * 1e-7, message.longitude * 1e-7
    if abs(latitude) > 90 or abs(longitude) > 180 or not (latitude or longitude):
        return None
    return OriginSample(time_ns, latitude, longitude, message.altitude * 1e-3)


def gps_sample(message: Message, time_ns: int) -> GpsSample | None:
    position = message.lat * 1e-7, message.lon * 1e-7, message.alt * 1e-3
    if message.fix_type < FIX_2D:
        position = math.nan, math.nan, math.nan
    elif abs(position[0]) > 90 or abs(position[1]) > 180:
        return None
    return GpsSample(
        time_ns,
        *position,
        velocity_ned=_gps_velocity(message),
        # eph and epv are dilutions, not lengths, so they cannot stand in for an unknown accuracy.
        horizontal_accuracy_m=message.h_acc * 1e-3 or math.nan,
        vertical_accuracy_m=message.v_acc * 1e-3 or math.nan,
        fix_type=message.fix_type,
        satellites=0 if message.satellites_visible == _UNKNOWN_SATELLITES else message.satellites_visible,
    )


def _gps_velocity(message: Message) -> Array:
    """The message has no vertical speed."""
    if message.fix_type < FIX_2D or _UNKNOWN_UINT16 in (message.vel, message.cog):
        return np.full(3, math.nan)
    speed, course = message.vel / 100, math.radians(message.cog / 100)
    return np.array([speed * math.cos(course), speed * math.sin(course), math.nan])


def landed_sample(message: Message, time_ns: int) -> LandedSample:
    try:
        return LandedSample(time_ns, LandedState(message.landed_state))
    except ValueError:
        return LandedSample(time_ns, LandedState.UNKNOWN)


_FRESH_NS = 3 * NS_PER_S // 10


class OwnEstimate:
    """The autopilot's own pose. It never reaches our estimator, and only puts what we send in its frame."""

    def __init__(self) -> None:
        self.attitude: AttitudeSample | None = None
        self._motion: tuple[int, Array, Array] | None = None

    def on_local_position(self, message: Message, time_ns: int) -> None:
        values = np.array([message.x, message.y, message.z, message.vx, message.vy, message.vz])
        self._motion = (time_ns, values[:3], values[3:]) if np.isfinite(values).all() else None

    def at(self, time_ns: int) -> tuple[Array, AttitudeSample] | None:
        """Its position predicted to that time, and its last attitude. None unless both are recent."""
        if self._motion is None or self.attitude is None:
            return None
        since_ns, position, velocity = self._motion
        if max(abs(time_ns - since_ns), abs(time_ns - self.attitude.time_ns)) > _FRESH_NS:
            return None
        return position + velocity * (time_ns - since_ns) / NS_PER_S, self.attitude


# Best first.
IMU_MESSAGES = (mavlink.MAVLINK_MSG_ID_HIGHRES_IMU, mavlink.MAVLINK_MSG_ID_SCALED_IMU, mavlink.MAVLINK_MSG_ID_RAW_IMU)
ATTITUDE_MESSAGES = (mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION, mavlink.MAVLINK_MSG_ID_ATTITUDE)

_IMU_WINDOW_NS = NS_PER_S // 2
_USABLE_IMU_HZ = 40
_FALL_BACK_AFTER_NS = 5 * NS_PER_S // 2  # PX4 sends SCALED_PRESSURE once a second unless asked for more
_PRESSURE_UPDATED = 1 << 9

_Found = Sequence[AutopilotSample | None]


class ImuChoice:
    """Chooses the message and instance that serve as the IMU. They differ in bias, so a working one is kept."""

    def __init__(self) -> None:
        self.chosen: tuple[int, int] | None = None
        self._counts: Counter[tuple[int, int]] = Counter()
        self._window_starts_ns = 0

    def accepts(self, source: tuple[int, int], now_ns: int) -> bool:
        elapsed_ns = now_ns - self._window_starts_ns
        if elapsed_ns >= _IMU_WINDOW_NS:
            # A window that ends in a long silence says nothing about rates.
            if self._counts and (self.chosen is None or elapsed_ns < 2 * _IMU_WINDOW_NS):
                self._choose(_USABLE_IMU_HZ * elapsed_ns / NS_PER_S)
            self._counts.clear()
            self._window_starts_ns = now_ns
        self._counts[source] += 1
        if self.chosen is None and source[0] == IMU_MESSAGES[0]:
            self.chosen = source
        return source == self.chosen

    def _choose(self, enough: float) -> None:
        usable = [source for source, count in self._counts.items() if count >= enough]
        if self.chosen in usable or (self.chosen in self._counts and not usable):
            return
        self.chosen = min(usable or self._counts, key=lambda source: (IMU_MESSAGES.index(source[0]), source[1]))


class RangeChoice:
    """Chooses among the downward rangefinders. One is kept while it has returns, and then any that has takes over."""

    def __init__(self) -> None:
        self._chosen: int | None = None
        self._return_ns: int | None = None

    def accepts(self, sensor: int, has_return: bool, time_ns: int) -> bool:
        is_failing = self._return_ns is None or abs(time_ns - self._return_ns) > _FRESH_NS
        if self._chosen is None or (has_return and is_failing):
            self._chosen = sensor
        if sensor == self._chosen and has_return:
            self._return_ns = time_ns
        return sensor == self._chosen


class Sensors:
    def __init__(self, clock: AutopilotClock) -> None:
        self.imu = ImuChoice()
        self.own_estimate, self._rangefinder = OwnEstimate(), RangeChoice()
        self._clock, self._timeline = clock, clock.timeline
        self._received_ns: dict[int, int] = {}
        self._last_fix: tuple[int, ...] = ()
        self._origin: OriginSample | None = None  # received before the IMU had set the clock
        self._readers: dict[int, Callable[[Message, int], _Found]] = {
            **dict.fromkeys(IMU_MESSAGES, self._read_imu),
            mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION: self._read_attitude,
            mavlink.MAVLINK_MSG_ID_ATTITUDE: self._read_attitude,
            mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE: self._read_baro,
            mavlink.MAVLINK_MSG_ID_DISTANCE_SENSOR: self._read_range,
            mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: self._read_gps,
            mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: self._read_landed_state,
            mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN: self._read_origin,
            mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED: self._read_local_position,
        }

    def read(self, packet: Packet, arrival_ns: int) -> list[AutopilotSample]:
        reader = self._readers.get(packet.message_id)
        if reader is None:
            return []
        if packet.message_id == ATTITUDE_MESSAGES[1] and self._is_arriving(ATTITUDE_MESSAGES[0], arrival_ns):
            return []
        self._received_ns[packet.message_id] = arrival_ns
        samples = [sample for sample in reader(packet.decode(), arrival_ns) if sample is not None]
        if self._origin and (time_ns := self._timeline.at_arrival(arrival_ns)) is not None:
            samples.append(replace(self._origin, time_ns=time_ns))
            self._origin = None
        return samples

    def _is_arriving(self, message_id: int, now_ns: int) -> bool:
        return message_id in self._received_ns and now_ns - self._received_ns[message_id] < _FALL_BACK_AFTER_NS

    def _read_imu(self, message: Message, arrival_ns: int) -> _Found:
        # Not `message.id`: on a message without that field, pymavlink gives the message's number.
        instance = message.id if "id" in message.fieldnames else 0
        if not self.imu.accepts((message.get_msgId(), instance), arrival_ns):
            return []
        boot_ns = stamp_ns(message)
        if message.get_type() == "SCALED_IMU":
            boot_ns = self._timeline.unwrap(boot_ns)
        time_ns = self._clock.on_imu_stamp(boot_ns, arrival_ns)
        if time_ns is None:
            return []
        has_pressure = getattr(message, "fields_updated", 0) & _PRESSURE_UPDATED
        if has_pressure and not self._is_arriving(mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE, arrival_ns):
            return [imu_sample(message, time_ns), baro_sample(message, time_ns)]
        return [imu_sample(message, time_ns)]

    def _read_attitude(self, message: Message, arrival_ns: int) -> _Found:
        time_ns = self._timeline.place(stamp_ns(message), arrival_ns)
        self.own_estimate.attitude = None if time_ns is None else attitude_sample(message, time_ns)
        return [self.own_estimate.attitude]

    def _read_local_position(self, message: Message, arrival_ns: int) -> _Found:
        if (time_ns := self._timeline.place(stamp_ns(message), arrival_ns)) is not None:
            self.own_estimate.on_local_position(message, time_ns)
        return []

    def _read_baro(self, message: Message, arrival_ns: int) -> _Found:
        time_ns = self._timeline.place(stamp_ns(message), arrival_ns)
        return [] if time_ns is None else [baro_sample(message, time_ns)]

    def _read_range(self, message: Message, arrival_ns: int) -> _Found:
        if (
            message.orientation != FACING_DOWN
            or (time_ns := self._timeline.place(stamp_ns(message), arrival_ns)) is None
        ):
            return []
        sample = range_sample(message, time_ns)
        return [sample] if self._rangefinder.accepts(message.id, math.isfinite(sample.distance_m), time_ns) else []

    def _read_gps(self, message: Message, arrival_ns: int) -> _Found:
        fix = message.time_usec, message.fix_type, message.lat, message.lon
        if message.time_usec and fix == self._last_fix:
            return []  # ArduPilot repeats a fix until it has the next
        self._last_fix = fix
        # The stamp may be boot time, Unix time or zero. Only the first is near the present.
        time_ns = self._timeline.place(stamp_ns(message), arrival_ns) if message.time_usec else None
        if time_ns is None:
            time_ns = self._timeline.at_arrival(arrival_ns)
        return [] if time_ns is None else [gps_sample(message, time_ns)]

    def _read_landed_state(self, message: Message, arrival_ns: int) -> _Found:
        time_ns = self._timeline.at_arrival(arrival_ns)
        return [] if time_ns is None else [landed_sample(message, time_ns)]

    def _read_origin(self, message: Message, _: int) -> _Found:
        self._origin = origin_sample(message, 0)
        return []
