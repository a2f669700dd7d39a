"""A simulated Pixhawk, which plays samples as PX4 or ArduPilot would, and records what it is sent.

It has no clock or port of its own: `exchange` takes the host's time and the bytes that have arrived, and returns
the bytes to send. `rig.play` runs it in real time.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pymap3d
from pymavlink.dialects.v20 import common as mavlink

from companion.geometry.rotations import matrix_from_euler, matrix_from_quaternion
from companion.sim.autopilot import parameters as effects
from companion.sim.autopilot.messages import (
    CARRIERS,
    DEFAULT_RATES,
    Firmware,
    Message,
    autopilot_version,
    encode,
    filler,
    gps_global_origin,
    message_class,
    odometry,
    parameter_answer,
)
from drivers.samples import NS_PER_S, AutopilotSample, Event, ExternalPose, GpsSample, NavigationPose, OriginSample

_FRAME_OVERHEAD_BYTES = 12
_SLOWEST_SHARE = 0.05


class StreamSchedule:
    def __init__(self, default_rates_hz: Mapping[str, float], budget_bytes_per_s: float) -> None:
        self.rates_hz = dict(default_rates_hz)
        self._default_rates_hz, self._budget = default_rates_hz, budget_bytes_per_s
        self._due_ns: dict[str, int] = {}
        self._share = self._affordable_share()

    def set_interval(self, message_id: int, interval_us: float) -> bool:
        """Returns whether there is such a stream."""
        name = next((name for name in self.rates_hz if message_class(name).id == message_id), None)
        if name is None:
            return False
        self.rates_hz[name] = max(1e6 / interval_us, 0.0) if interval_us else self._default_rates_hz[name]
        self._due_ns.pop(name, None)
        self._share = self._affordable_share()
        return True

    def take(self, name: str, time_ns: int) -> bool:
        """Whether the stream is due. If so, its next time is scheduled."""
        rate_hz = self.rates_hz.get(name, 0.0) * self._share
        if not rate_hz:
            return False
        interval_ns = round(NS_PER_S / rate_hz)
        due_ns = self._due_ns.get(name, time_ns)
        if time_ns < due_ns - interval_ns // 4:
            return False
        self._due_ns[name] = max(due_ns + interval_ns, time_ns + interval_ns // 2)
        return True

    def _affordable_share(self) -> float:
        """Over budget, PX4 slows all of its streams by one factor."""
        demand = sum(
            rate_hz * (message_class(name).unpacker.size + _FRAME_OVERHEAD_BYTES)
            for name, rate_hz in self.rates_hz.items()
            if math.isfinite(rate_hz)
        )
        return max(_SLOWEST_SHARE, self._budget / max(demand, self._budget))


_FROM_SAMPLES = {name for names in CARRIERS.values() for name in names}
_SET_EKF_SOURCE_SET = 42007
_SIGNING_TICKS = 30_000_000_000_000  # of 10 us since 2015


@dataclass(frozen=True)
class PixhawkSettings:
    firmware: Firmware = "px4"
    baud: int = 921600
    system_id: int = 1
    default_rates_hz: Mapping[str, float] | None = None  # every stream it has, by name; unset, the firmware's
    obeys_requests: bool = True
    acknowledges: bool = True
    answers_timesync: bool = True
    mavlink_1: bool = False
    origin: tuple[float, float, float] | None = None  # the one it takes at its first GPS fix
    reports_given_origin: bool = True  # PX4 1.14 does not
    version: tuple[int, int] = 1, 16
    odometry_component: int = mavlink.MAV_COMP_ID_ONBOARD_COMPUTER  # whose external poses it forwards
    odometry_clock_ns: int = 0  # how far that component's clock is ahead of the flight's
    parameters: Mapping[str, float] | None = None  # an int is an integer parameter
    signing_key: bytes | None = None


@dataclass(frozen=True, slots=True)
class Received:
    host_ns: int
    message: Message


@dataclass(frozen=True, slots=True)
class RoundTrip:
    duration_ns: int
    companion_minus_flight_ns: int


class Pixhawk:
    def __init__(self, samples: Iterable[AutopilotSample], settings: PixhawkSettings | None = None) -> None:
        self.received: list[Received] = []
        self.round_trips: list[RoundTrip] = []  # of its own TIMESYNC requests
        self._settings = settings or PixhawkSettings()
        self.firmware = self._settings.firmware
        self.origin: tuple[float, float, float] | None = None
        self._samples = iter(samples)
        self._next = next(self._samples, None)
        self.flight_ns = self._next.time_ns if self._next else 0  # the present, on the samples' clock
        self._host_minus_flight_ns: int | None = None
        self._flight_minus_boot_ns = 0
        self._awake_ns = 0
        self._heartbeat_ns = 0
        self._link = mavlink.MAVLink(None, self._settings.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1)
        self._odometry_link = mavlink.MAVLink(None, self._settings.system_id, self._settings.odometry_component)
        self._link.robust_parsing = True
        if key := self._settings.signing_key:
            self._link.signing.secret_key, self._link.signing.sign_outgoing = key, True
            self._link.signing.timestamp = _SIGNING_TICKS
        self.parameters, self.is_armed = dict(self._settings.parameters or {}), False
        self.streams, self._outputs = self._default_streams(), effects.Outputs(self.parameters)
        self.source_set = 1  # ArduPilot's, which only a command changes
        self.fused_poses = 0
        self.forwarded: list[Message] = []  # to the telemetry radio
        self._second_link = mavlink.MAVLink(None)

    @property
    def finished(self) -> bool:
        return self._next is None

    @property
    def boot_ns(self) -> int:
        return self.flight_ns - self._flight_minus_boot_ns

    @property
    def next_sample_in_ns(self) -> int:
        return self._next.time_ns - self.flight_ns if self._next else 0

    def flight_time(self, host_ns: int) -> int:
        """Converts a host time exactly. The daemon can only estimate this."""
        assert self._host_minus_flight_ns is not None, "the flight starts at the first exchange"
        return host_ns - self._host_minus_flight_ns

    def messages(self, *names: str) -> list[Received]:
        return [each for each in self.received if each.message.get_type() in names]

    def reboot(self, downtime_s: float = 2.0) -> None:
        """The flight goes on, but the boot clock starts again from zero, and every request is forgotten."""
        self._flight_minus_boot_ns = self.flight_ns
        self._awake_ns = self.flight_ns + round(downtime_s * NS_PER_S)
        self.streams, self.origin, self.source_set = self._default_streams(), None, 1

    def exchange(self, host_ns: int, incoming: bytes = b"") -> bytes:
        if self._host_minus_flight_ns is None:
            self._host_minus_flight_ns = host_ns - self.flight_ns
        self.flight_ns = self.flight_time(host_ns)
        if self.flight_ns < self._awake_ns:
            self._sample_messages()  # lost
            return b""
        outgoing = self._heartbeat()
        for message in self._link.parse_buffer(incoming) or []:
            self.received.append(Received(host_ns, message))
            self._pass_on(message)
            outgoing += self._answer(message)
        outgoing += self._sample_messages() + self._periodic_messages()
        return b"".join(map(self._pack, outgoing))

    def receive_on_second_port(self, incoming: bytes) -> None:
        """That port forwards, as all of ArduPilot's do by default, and PX4's USB."""
        self.forwarded += self._second_link.parse_buffer(incoming) or []

    def _pass_on(self, message: Message) -> None:
        self.fused_poses += message.get_type() in POSE_MESSAGES and effects.fuses_poses(
            self.parameters, self.source_set
        )
        if not hasattr(message, "target_system") and effects.forwards(self.parameters, self.firmware == "px4"):
            self.forwarded.append(message)

    def _default_streams(self) -> StreamSchedule:
        settings = self._settings
        budget = settings.baud / (20 if settings.firmware == "px4" else 10)  # PX4 allows itself half the bandwidth
        return StreamSchedule(settings.default_rates_hz or DEFAULT_RATES[settings.firmware], budget)

    def _pack(self, message: Message) -> bytes:
        if self._settings.mavlink_1 and message.get_msgId() > 255:
            return b""
        forwarded = getattr(message, "estimator_type", None) == mavlink.MAV_ESTIMATOR_TYPE_VISION
        link = self._odometry_link if forwarded else self._link
        frame: bytes = message.pack(link, force_mavlink1=self._settings.mavlink_1)
        link.seq = (link.seq + 1) % 256
        return frame

    def _heartbeat(self) -> list[Message]:
        if self.flight_ns < self._heartbeat_ns:
            return []
        self._heartbeat_ns = self.flight_ns + NS_PER_S
        px4 = self._settings.firmware == "px4"
        autopilot = mavlink.MAV_AUTOPILOT_PX4 if px4 else mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
        mode = mavlink.MAV_MODE_FLAG_SAFETY_ARMED * self.is_armed
        return [self._link.heartbeat_encode(mavlink.MAV_TYPE_QUADROTOR, autopilot, mode, 0, mavlink.MAV_STATE_STANDBY)]

    def _sample_messages(self) -> list[Message]:
        messages = []
        while (sample := self._next) and sample.time_ns <= self.flight_ns:
            if isinstance(sample, ExternalPose):
                messages.append(odometry(sample, sample.time_ns + self._settings.odometry_clock_ns))
            elif isinstance(sample, OriginSample):
                self.origin = sample.latitude_deg, sample.longitude_deg, sample.altitude_m
                messages += self._origin_messages()
            elif isinstance(sample, GpsSample) and sample.fix_type >= 3 and self.origin is None:
                # Unannounced, as if it had been set before the link was up.
                self.origin = self._settings.origin if effects.takes_origin_from_gps(self.parameters) else None
            sample = self._outputs.as_sent(sample)
            for name in CARRIERS.get(type(sample), ()):
                if self.streams.take(name, sample.time_ns):
                    messages.append(encode(name, sample, sample.time_ns - self._flight_minus_boot_ns))
            self._next = next(self._samples, None)
        return messages

    def _origin_messages(self) -> list[Message]:
        return [gps_global_origin(self.origin, self.boot_ns)] if self.origin else []

    def _periodic_messages(self) -> list[Message]:
        names = [name for name in self.streams.rates_hz if name not in _FROM_SAMPLES]
        return [
            self._link.timesync_encode(0, self.boot_ns) if name == "TIMESYNC" else filler(name)
            for name in names
            if self.streams.take(name, self.flight_ns)
        ]

    def _answer(self, message: Message) -> list[Message]:
        if message.get_type() == "TIMESYNC":
            return self._on_timesync(message)
        if message.get_type() == "COMMAND_LONG" and message.target_system in (0, self._settings.system_id):
            return self._on_command(message)
        if message.get_type() in ("PARAM_REQUEST_READ", "PARAM_SET") and message.param_id in self.parameters:
            return parameter_answer(self.parameters, message, self.firmware)
        is_origin = message.get_type() == "SET_GPS_GLOBAL_ORIGIN" and message.target_system == self._settings.system_id
        if is_origin and self.origin is None and self._settings.reports_given_origin:
            self.origin = message.latitude / 1e7, message.longitude / 1e7, message.altitude / 1000
        return []

    def _on_timesync(self, message: Message) -> list[Message]:
        if message.tc1:
            halfway_ns = (message.ts1 + self.boot_ns) // 2 + self._flight_minus_boot_ns
            self.round_trips.append(RoundTrip(self.boot_ns - message.ts1, message.tc1 - halfway_ns))
            return []
        return [self._link.timesync_encode(self.boot_ns, message.ts1)] if self._settings.answers_timesync else []

    def _on_command(self, command: Message) -> list[Message]:
        result, answers = mavlink.MAV_RESULT_UNSUPPORTED, []
        is_interval = command.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL and self._settings.obeys_requests
        if is_interval and effects.denies_interval(self.parameters, command.param2):
            result = mavlink.MAV_RESULT_DENIED
        elif command.command == _SET_EKF_SOURCE_SET and self.firmware == "ardupilot":
            result, self.source_set = mavlink.MAV_RESULT_ACCEPTED, round(command.param1)
        elif is_interval:
            known = self.streams.set_interval(round(command.param1), command.param2)
            result = mavlink.MAV_RESULT_ACCEPTED if known else mavlink.MAV_RESULT_FAILED
        elif command.command == mavlink.MAV_CMD_REQUEST_MESSAGE:
            answers = self._origin_messages() if command.param1 == mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN else []
            if command.param1 == mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION:
                answers = [autopilot_version(self._settings.version)]
            result = mavlink.MAV_RESULT_ACCEPTED if answers else mavlink.MAV_RESULT_DENIED
        sender = command.get_srcSystem(), command.get_srcComponent()
        ack = self._link.command_ack_encode(command.command, result, 0, 0, *sender)
        return [ack, *answers] if self._settings.acknowledges else answers


POSE_MESSAGES = "VISION_POSITION_ESTIMATE", "ODOMETRY"
_SPHERE_RADIUS_M = {"px4": 6_371_000, "ardupilot": 6_378_100}
_SEVERITIES: dict[int, Literal["warning", "error"]] = {
    mavlink.MAV_SEVERITY_WARNING: "warning",
    mavlink.MAV_SEVERITY_ERROR: "error",
}


def pose_stamp_ns(message: Message) -> int:
    return 1000 * int(message.time_usec if message.get_type() == "ODOMETRY" else message.usec)


def decode_pose(message: Message, time_ns: int) -> NavigationPose:
    """Position, attitude and reset counter; the rest is left unknown."""
    if message.get_type() == "ODOMETRY":
        attitude = matrix_from_quaternion(np.array(message.q))
    else:
        attitude = matrix_from_euler(message.roll, message.pitch, message.yaw)
    position, unknown = np.array([message.x, message.y, message.z]), np.full(3, np.nan)
    return NavigationPose(
        time_ns, position, attitude, unknown, unknown, np.full((9, 9), np.nan), message.reset_counter, True
    )


def received_poses(pixhawk: Pixhawk) -> list[NavigationPose]:
    """In true metres about the Pixhawk's origin, if it has one."""
    return [_in_true_metres(pose, pixhawk) for pose in _timed_poses(pixhawk)]


def _in_true_metres(pose: NavigationPose, pixhawk: Pixhawk) -> NavigationPose:
    if pixhawk.origin is None:
        return pose
    latitude, longitude, altitude = pixhawk.origin
    north_deg, east_deg = np.degrees(pose.position[:2] / _SPHERE_RADIUS_M[pixhawk.firmware])
    place = latitude + north_deg, longitude + east_deg / math.cos(math.radians(latitude)), altitude
    north, east, _ = pymap3d.geodetic2ned(*place, *pixhawk.origin)
    return replace(pose, position=np.array([north, east, pose.position[2]]))


def _timed_poses(pixhawk: Pixhawk) -> list[NavigationPose]:
    """Times the poses as PX4 does: by their stamps once TIMESYNC has been answered, and otherwise by arrival."""
    poses = pixhawk.messages(*POSE_MESSAGES)
    if not pixhawk.round_trips:
        return [decode_pose(each.message, pixhawk.flight_time(each.host_ns)) for each in poses]
    offset_ns = min(pixhawk.round_trips, key=lambda trip: trip.duration_ns).companion_minus_flight_ns
    return [decode_pose(each.message, pose_stamp_ns(each.message) - offset_ns) for each in poses]


def received_events(pixhawk: Pixhawk) -> list[Event]:
    """The STATUSTEXT messages, with the chunks of a long text joined."""
    events: list[Event] = []
    for each in pixhawk.messages("STATUSTEXT"):
        status = each.message
        text = events.pop().text + status.text if status.chunk_seq and events else status.text
        events.append(Event(pixhawk.flight_time(each.host_ns), _SEVERITIES.get(status.severity, "info"), text))
    return events
