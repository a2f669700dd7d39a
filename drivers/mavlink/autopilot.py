"""The MAVLink driver. It reads samples from one autopilot, and sends to it. The caller owns the clock and the loop."""

from collections.abc import Callable

from drivers.mavlink.ardupilot import Settings, SourceSets
from drivers.mavlink.clock import AutopilotClock
from drivers.mavlink.connection import Connection, heartbeat
from drivers.mavlink.external import ExternalOdometry
from drivers.mavlink.notices import Notices
from drivers.mavlink.origin import KnownOrigins, OriginRequests, Place
from drivers.mavlink.ports import Port, is_serial, port_opener
from drivers.mavlink.protocol import Message, Packet, Signing, mavlink
from drivers.mavlink.requests import IntervalRequests, LinkBudget, Streams
from drivers.mavlink.sensors import OwnEstimate, Sensors
from drivers.mavlink.vehicle import Firmware, Vehicle, VehicleFinder
from drivers.mavlink.warnings_link import WarningsLink
from drivers.samples import NS_PER_S, AutopilotSample, Event, OriginSample

_SILENT_AFTER_NS = 5 * NS_PER_S // 2
_LISTEN_FIRST_NS = 3 * NS_PER_S // 2  # long enough for a heartbeat to give us our system id
_NO_HEARTBEAT_NS = 5 * NS_PER_S


class Autopilot:
    def __init__(
        self,
        url: str,
        baud: int,
        imu_rate_hz: float,
        open_port: Callable[[], Port] | None = None,
        origins: KnownOrigins | None = None,
        has_landing_target: bool = False,
        signing_key: bytes | None = None,
        may_stop_streams: bool = True,
        switches_sources: bool = False,
    ) -> None:
        self.vehicle: Vehicle | None = None
        self.is_armed = False
        self.origins = origins  # if it has these, it gives one to an autopilot that has none
        self.settings: Settings | None = None  # these two are ArduPilot's
        self.source_sets: SourceSets | None = None
        self._url = url
        self.baud = baud if is_serial(url) else None
        self._budget = LinkBudget(imu_rate_hz, self.baud, has_landing_target, switches_sources, may_stop_streams)
        self._notices = Notices(lambda: self.clock.timeline.latest_ns)
        self.on_packet: Callable[[Packet, int], None] | None = None  # called with each packet and its arrival time
        self._signing_key, signing = signing_key, Signing(signing_key) if signing_key else None
        self.warnings_link: WarningsLink | None = None
        self._connection = Connection(url, open_port or port_opener(url, baud), self._notices, signing)
        self.outbox = self._connection.outbox
        self.clock: AutopilotClock = AutopilotClock(self.outbox)
        self._sensors = Sensors(self.clock)
        self._finder: VehicleFinder | None = VehicleFinder()
        self._streams: Streams | None = None  # None while we are not in contact
        self._external: ExternalOdometry | None = None
        self.origin_requests: OriginRequests | None = None
        self._origin: Place | None = None
        self._received_ns = 0
        self._heartbeat_ns = 0
        self._warned_no_heartbeat = False

    @property
    def in_contact(self) -> bool:
        return self._streams is not None

    @property
    def has_origin(self) -> bool:
        return bool(self.origin_requests and self.origin_requests.is_known)

    @property
    def received_bytes(self) -> int:
        return self._connection.received_bytes

    @property
    def own_estimate(self) -> OwnEstimate:
        return self._sensors.own_estimate

    @property
    def rates_hz(self) -> dict[str, float]:
        """The measured rates, by message name."""
        rates = self._streams.rates_hz if self._streams else {}
        return {mavlink.mavlink_map[message_id].msgname: rate for message_id, rate in rates.items()}

    @property
    def imu_rate_hz(self) -> float:
        chosen = self._sensors.imu.chosen
        return self._streams.rates_hz.get(chosen[0], 0.0) if self._streams and chosen else 0.0

    def add_warnings_link(self, url: str, open_port: Callable[[], Port]) -> None:
        signing = Signing(self._signing_key) if self._signing_key else None
        self.warnings_link = WarningsLink(url, open_port, self._notices, signing)

    def tell_pilot(self, text: Message) -> None:
        self.outbox.send(text)
        if self.warnings_link:
            self.warnings_link.outbox.send(text)

    def descriptors(self) -> list[int]:
        """The descriptors to wait on. `poll` must also be called every few tens of milliseconds."""
        return [self._connection.port.fileno()] if self._connection.port else []

    def poll(self, now_ns: int) -> list[AutopilotSample]:
        """Reads what has arrived, and sends TIMESYNC answers before the caller spends any time on the samples."""
        samples = []
        for packet in self._connection.receive(now_ns):
            samples += self._on_packet(packet, now_ns)
        self._maintain_contact(now_ns)
        self._send_heartbeat(now_ns)
        self.flush(now_ns)
        if self.warnings_link and self.vehicle:
            self.warnings_link.outbox.set_system_id(self.vehicle.sender[0])
            self.warnings_link.poll(now_ns)
        return samples

    def flush(self, now_ns: int) -> None:
        self._connection.flush(now_ns)

    def take_events(self) -> list[Event]:
        return self._notices.take()

    def close(self) -> None:
        self._connection.close()
        if self.warnings_link:
            self.warnings_link.close()

    def _on_packet(self, packet: Packet, now_ns: int) -> list[AutopilotSample]:
        if self._finder and (vehicle := self._finder.better_than(self.vehicle, not self.in_contact, packet)):
            self._select_vehicle(vehicle)
        if self.vehicle is None or packet.sender != self.vehicle.sender:
            return self._external.read(packet, now_ns) if self._external else []
        if self._streams is None:
            self._notices.info(f"Connected to {self.vehicle.firmware.value}, system {packet.sender[0]}")
            self._streams = self._restart_requests(self.vehicle, now_ns)
        self._received_ns = now_ns
        self._streams.count(packet.message_id)
        if self.on_packet:
            self.on_packet(packet, now_ns)
        if self._connection.port:
            self._connection.port.keep_peer()
        if packet.message_id == mavlink.MAVLINK_MSG_ID_TIMESYNC:
            self.clock.on_timesync(packet.decode(), now_ns)
        elif packet.message_id == mavlink.MAVLINK_MSG_ID_COMMAND_ACK:
            self._streams.requests.on_ack(ack := packet.decode())
            if self.source_sets:
                self.source_sets.on_ack(ack)
        elif packet.message_id == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
            self.is_armed = bool(packet.decode().base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        elif packet.message_id == mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION and self.origin_requests:
            self.origin_requests.on_version(packet.decode())
        elif packet.message_id == mavlink.MAVLINK_MSG_ID_PARAM_VALUE and self.settings:
            self.settings.on_value(packet.decode())
        boots = self.clock.timeline.boots
        samples = self._sensors.read(packet, now_ns)
        if 0 < boots < self.clock.timeline.boots:
            self._notices.warning("Autopilot clock has restarted")
            self._streams = self._restart_requests(self.vehicle, now_ns)
        if self.settings:
            samples = list(filter(None, map(self.settings.corrected, samples)))
        return [sample for sample in samples if self._is_new(sample)]

    def _is_new(self, sample: AutopilotSample) -> bool:
        """An origin is passed on only when it changes."""
        if self.origin_requests:
            self.origin_requests.watch(sample)
        if isinstance(sample, OriginSample):
            if (place := (sample.latitude_deg, sample.longitude_deg, sample.altitude_m)) == self._origin:
                return False
            self._origin = place
        return True

    def _select_vehicle(self, vehicle: Vehicle) -> None:
        self.vehicle, self._streams, self._heartbeat_ns = vehicle, None, 0
        self.outbox.set_system_id(vehicle.sender[0])
        self.clock.timeline.expect_new_boot()
        self._sensors = Sensors(self.clock)
        is_ardupilot = vehicle.firmware is Firmware.ARDUPILOT
        self.settings = Settings(self.outbox, vehicle.sender, self._notices) if is_ardupilot else None
        epoch = self._external.epoch + 1 if self._external else 0
        self._external = ExternalOdometry(
            self.clock.timeline, vehicle.sender, self._notices, self.outbox.has_sent, epoch
        )

    def _restart_requests(self, vehicle: Vehicle, now_ns: int) -> Streams:
        self.origin_requests = OriginRequests(self.outbox, vehicle, self._notices, self.origins)
        self.source_sets = SourceSets(self.outbox, vehicle.sender, self._notices) if self.settings else None
        requests = IntervalRequests(self.outbox, vehicle.sender)
        return Streams(requests, vehicle.firmware, self._budget, self._notices, now_ns)

    def _maintain_contact(self, now_ns: int) -> None:
        if self._connection.port is None:
            self._streams = None
        elif self._streams is None:
            self._warn_of_no_heartbeat(now_ns)
        elif now_ns - self._received_ns > _SILENT_AFTER_NS:
            self._notices.warning("Autopilot is silent")
            self._streams = None
        else:
            imu = self._sensors.imu.chosen
            self._streams.tick(imu[0] if imu else None, now_ns)
            self.clock.tick(now_ns)
            # Only one command may be pending. Fixes and origins are decoded only once the IMU has set the clock.
            if self.origin_requests and self._streams.requests.idle and imu:
                self.origin_requests.tick(now_ns, self.is_armed)
            if self.settings and self.source_sets:
                self.settings.tick(now_ns)
                self.source_sets.tick(now_ns)
            if self._streams.imu_is_usable:
                self._finder = None  # the choice is final, so no other vehicle can replace ours in an outage

    def _warn_of_no_heartbeat(self, now_ns: int) -> None:
        if self.vehicle or self._warned_no_heartbeat or now_ns - self._connection.opened_ns < _NO_HEARTBEAT_NS:
            return
        self._warned_no_heartbeat = True
        remedy = f"the wiring, and that its port is at {self._budget.baud} baud" if self._budget.baud else "link.url"
        self._notices.warning(f"No autopilot heartbeat on {self._url}: check {remedy}")

    def _send_heartbeat(self, now_ns: int) -> None:
        port = self._connection.port
        if port is None or now_ns < self._heartbeat_ns:
            return
        # We cannot listen for ever: PX4's USB port stays quiet until it hears MAVLink.
        if self.vehicle or port.must_send_first or now_ns - self._connection.opened_ns > _LISTEN_FIRST_NS:
            self._heartbeat_ns = now_ns + NS_PER_S
            self.outbox.send(heartbeat())
