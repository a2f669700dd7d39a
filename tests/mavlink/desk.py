"""The driver and a simulated Pixhawk, joined in memory and run on a fake clock."""

import errno
import math
from collections import deque

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from companion.geometry.rotations import matrix_from_euler
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.origin import KnownOrigins
from drivers.mavlink.ports import Port
from drivers.samples import AttitudeSample, BaroSample, GpsSample, ImuSample, LandedSample, LandedState

MS, S = 10**6, 10**9
GYRO, ACCEL = np.array([0.1005, -0.2005, 0.3005]), np.array([1.0, -2.0, -9.5])
ATTITUDE = matrix_from_euler(0.2, -0.3, 2.5)


def steady_samples(start_ns=20 * S):
    for step in range(10**9):
        time_ns = start_ns + step * 4 * MS
        yield ImuSample(time_ns, GYRO, ACCEL)
        if step % 5 == 0:
            yield AttitudeSample(time_ns, ATTITUDE)
            yield BaroSample(time_ns, 98765.0, 21.5)
        if step % 50 == 0:
            yield GpsSample(time_ns, -33.5, 151.25, 120.5, np.array([3.0, -4.0, 1.0]), 0.8, 1.6, 3, 12)
            yield LandedSample(time_ns, LandedState.IN_AIR)


def frame(message, system=1, component=1, mavlink_1=False):
    return message.pack(mavlink.MAVLink(None, system, component), force_mavlink1=mavlink_1)


def heartbeat(system=1, component=1, kind=mavlink.MAV_TYPE_QUADROTOR, autopilot=mavlink.MAV_AUTOPILOT_PX4):
    return frame(mavlink.MAVLink_heartbeat_message(kind, autopilot, 0, 0, 3, 3), system, component)


def highres_imu(time_us, accel=(0.0, 0.0, -9.8), pressure=0.0, fields=0x3F, instance=0):
    return mavlink.MAVLink_highres_imu_message(time_us, *accel, *[0] * 6, pressure, 0, 0, 20, fields, instance)


def parse(data):
    return mavlink.MAVLink(None).parse_buffer(data) or []


class MemoryPort(Port):
    def __init__(self):
        self.incoming = b""
        self.written = b""
        self.room = math.inf
        self.backlog = 0
        self.plugged = True

    def fileno(self):
        return -1

    def read(self):
        if not self.plugged:
            raise OSError(errno.EIO, "unplugged")
        if not self.incoming:
            raise BlockingIOError
        data, self.incoming = self.incoming[:4096], self.incoming[4096:]
        return data

    def write(self, data):
        if not self.room:
            raise BlockingIOError
        taken = min(len(data), self.room)
        self.written += data[:taken]
        self.room -= taken
        return taken

    def unsent_bytes(self):
        return self.backlog

    def close(self):
        pass

    def reopen(self):
        if not self.plugged:
            raise OSError(errno.ENOENT, "missing")
        self.incoming = b""
        return self


class Desk:
    STEP_NS = 2 * MS

    def __init__(
        self, start_ns=20 * S, delay_ms=0, drift=0.0, plugged=True, gps=True, fallback_origin=None, **settings
    ):
        samples, may_stop = settings.pop("samples", None) or steady_samples(start_ns), settings.pop("may_stop", True)
        has_target = settings.pop("has_landing_target", False)
        key = settings.pop("our_key", None)
        settings = PixhawkSettings(**settings)
        samples = (sample for sample in samples if gps or not isinstance(sample, GpsSample))
        self.pixhawk = Pixhawk(samples, settings)
        self.port = MemoryPort()
        self.port.plugged = plugged
        origins = KnownOrigins(fallback_origin, fallback_origin)
        self.autopilot = Autopilot(
            "/dev/desk", settings.baud, 250, self.port.reopen, origins, has_target, key, may_stop
        )
        self.now_ns = 1000 * S
        self.samples, self.events = [], []
        self.paused = False
        self.mangle = lambda data: data
        self._pixhawk_ns, self._drift = 0, drift
        self._down, self._up = (deque([b""] * (delay_ms * MS // self.STEP_NS)) for _ in range(2))
        self.autopilot.poll(self.now_ns)

    def run(self, seconds):
        """Returns the samples of this stretch."""
        first = len(self.samples)
        for _ in range(round(seconds * S / self.STEP_NS)):
            self.now_ns += self.STEP_NS
            if not self.paused:
                self._pixhawk_ns += round(self.STEP_NS * (1 + self._drift))
                self._down.append(self.pixhawk.exchange(self._pixhawk_ns, self._up.popleft() if self._up else b""))
                self.port.incoming += self.mangle(self._down.popleft())
            self.iterate()
            if not self.paused:
                self._up.append(self.port.written)
            self.port.written = b""
        return self.samples[first:]

    def iterate(self):
        self.samples += self.autopilot.poll(self.now_ns)
        self.events += self.autopilot.take_events()

    def written(self):
        return parse(self.port.written)

    def clock_error_ms(self):
        """Of the Pixhawk's present, as the driver puts it on the host's clock."""
        clock = self.autopilot.clock
        return (clock.to_host(self.pixhawk.boot_ns + clock.timeline.boot_offset_ns) - self.now_ns) / MS

    def said(self, words):
        return [event.text for event in self.events if words in event.text]

    def requests(self):
        commands = [each.message for each in self.pixhawk.messages("COMMAND_LONG")]
        return [(round(command.param1), round(command.param2)) for command in commands if command.command == 511]


def only(kind, samples):
    return [sample for sample in samples if isinstance(sample, kind)]
