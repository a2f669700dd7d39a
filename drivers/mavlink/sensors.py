"""Turns one autopilot's packets into samples on the timeline, taking each quantity from one message only."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from drivers.mavlink import units
from drivers.mavlink.clock import AutopilotClock
from drivers.mavlink.dialect import Message, mavlink
from drivers.mavlink.estimate import OwnEstimate
from drivers.mavlink.framing import Packet
from drivers.samples import NS_PER_S, AutopilotSample, OriginSample

# Best first.
IMU_MESSAGES = (mavlink.MAVLINK_MSG_ID_HIGHRES_IMU, mavlink.MAVLINK_MSG_ID_SCALED_IMU, mavlink.MAVLINK_MSG_ID_RAW_IMU)
ATTITUDE_MESSAGES = (mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION, mavlink.MAVLINK_MSG_ID_ATTITUDE)

_IMU_WINDOW_NS = NS_PER_S // 2
_USABLE_IMU_HZ = 40
_FALL_BACK_AFTER_NS = 5 * NS_PER_S // 2  # PX4 sends SCALED_PRESSURE once a second unless asked for more
_PRESSURE_UPDATED = 1 << 9

_Found = Sequence[AutopilotSample | None]


class ImuChoice:
    """Which message, and which sensor in it, is the IMU. They differ in bias, so one that works is never left."""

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


class Sensors:
    def __init__(self, clock: AutopilotClock) -> None:
        self.imu = ImuChoice()
        self.own_estimate = OwnEstimate()
        self._clock, self._timeline = clock, clock.timeline
        self._heard_ns: dict[int, int] = {}
        self._last_fix: tuple[int, ...] = ()
        self._origin: OriginSample | None = None  # heard before the IMU had set the clock
        self._readers: dict[int, Callable[[Message, int], _Found]] = {
            **dict.fromkeys(IMU_MESSAGES, self._read_imu),
            mavlink.MAVLINK_MSG_ID_ATTITUDE_QUATERNION: self._read_attitude,
            mavlink.MAVLINK_MSG_ID_ATTITUDE: self._read_attitude,
            mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE: self._read_baro,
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
        self._heard_ns[packet.message_id] = arrival_ns
        samples = [sample for sample in reader(packet.decode(), arrival_ns) if sample is not None]
        if self._origin and (time_ns := self._timeline.at_arrival(arrival_ns)) is not None:
            samples.append(replace(self._origin, time_ns=time_ns))
            self._origin = None
        return samples

    def _is_arriving(self, message_id: int, now_ns: int) -> bool:
        return message_id in self._heard_ns and now_ns - self._heard_ns[message_id] < _FALL_BACK_AFTER_NS

    def _read_imu(self, message: Message, arrival_ns: int) -> _Found:
        # Not `message.id`: on a message without that field, pymavlink gives the message's number.
        instance = message.id if "id" in message.fieldnames else 0
        if not self.imu.accepts((message.get_msgId(), instance), arrival_ns):
            return []
        boot_ns = units.stamp_ns(message)
        if message.get_type() == "SCALED_IMU":
            boot_ns = self._timeline.unwrap(boot_ns)
        time_ns = self._clock.on_imu_stamp(boot_ns, arrival_ns)
        if time_ns is None:
            return []
        has_pressure = getattr(message, "fields_updated", 0) & _PRESSURE_UPDATED
        if has_pressure and not self._is_arriving(mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE, arrival_ns):
            return [units.imu_sample(message, time_ns), units.baro_sample(message, time_ns)]
        return [units.imu_sample(message, time_ns)]

    def _read_attitude(self, message: Message, arrival_ns: int) -> _Found:
        time_ns = self._timeline.place(units.stamp_ns(message), arrival_ns)
        self.own_estimate.attitude = None if time_ns is None else units.attitude_sample(message, time_ns)
        return [self.own_estimate.attitude]

    def _read_local_position(self, message: Message, arrival_ns: int) -> _Found:
        if (time_ns := self._timeline.place(units.stamp_ns(message), arrival_ns)) is not None:
            self.own_estimate.on_local_position(message, time_ns)
        return []

    def _read_baro(self, message: Message, arrival_ns: int) -> _Found:
        time_ns = self._timeline.place(units.stamp_ns(message), arrival_ns)
        return [] if time_ns is None else [units.baro_sample(message, time_ns)]

    def _read_gps(self, message: Message, arrival_ns: int) -> _Found:
        fix = message.time_usec, message.fix_type, message.lat, message.lon
        if message.time_usec and fix == self._last_fix:
            return []  # ArduPilot repeats a fix until it has the next
        self._last_fix = fix
        # The stamp may be boot time, Unix time or zero. Only the first is near the present.
        time_ns = self._timeline.place(units.stamp_ns(message), arrival_ns) if message.time_usec else None
        if time_ns is None:
            time_ns = self._timeline.at_arrival(arrival_ns)
        return [] if time_ns is None else [units.gps_sample(message, time_ns)]

    def _read_landed_state(self, message: Message, arrival_ns: int) -> _Found:
        time_ns = self._timeline.at_arrival(arrival_ns)
        return [] if time_ns is None else [units.landed_sample(message, time_ns)]

    def _read_origin(self, message: Message, _: int) -> _Found:
        self._origin = units.origin_sample(message, 0)
        return []
