"""What ArduPilot alone needs: its samples freed of its filters' delay and of its trim, and its source set selected."""

import math
from collections import deque
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.mavlink.connection import COMPONENT_ID, Outbox
from drivers.mavlink.notices import Notices
from drivers.mavlink.protocol import Message, Sender, mavlink
from drivers.samples import NS_PER_S, Array, AttitudeSample, AutopilotSample, ImuSample

EXTERNAL_NAVIGATION = 6  # the value of an EK3_SRC parameter that stands for our poses
FILTERS = "INS_GYRO_FILTER", "INS_ACCEL_FILTER"
_TRIMS = "AHRS_TRIM_X", "AHRS_TRIM_Y", "AHRS_TRIM_Z"
_NAMES = (*FILTERS, *_TRIMS, "EK3_SRC2_POSXY")
_READ_EVERY_NS, _READ_AGAIN_EVERY_NS = NS_PER_S // 20, NS_PER_S
_FIRST_ROUNDS = 3
_LOWEST_CUTOFF_HZ = 4.0  # a longer delay would leave the poses too old to be sent
_LONGEST_STEP_NS = NS_PER_S // 10


def filter_delay_s(cutoff_hz: float) -> float:
    """Of ArduPilot's two-pole Butterworth filter, well below its cutoff. Zero turns the filter off."""
    return math.sqrt(2) / (math.tau * max(cutoff_hz, _LOWEST_CUTOFF_HZ)) if cutoff_hz > 0 else 0.0


class Settings:
    """Reads the parameters that change what the samples mean, and goes on reading them, as a pilot may change one."""

    def __init__(self, outbox: Outbox, autopilot: Sender, notices: Notices) -> None:
        self.values: dict[str, float] = {}
        self.frame_from_imu: Array = np.eye(3)
        self._outbox, self._autopilot, self._notices = outbox, autopilot, notices
        self._imu = _Realigner()
        self._requests = self._due_ns = 0

    def tick(self, now_ns: int) -> None:
        if now_ns < self._due_ns:
            return
        name, self._requests = _NAMES[self._requests % len(_NAMES)], self._requests + 1
        is_urgent = len(self.values) < len(_NAMES) and self._requests < _FIRST_ROUNDS * len(_NAMES)
        self._due_ns = now_ns + (_READ_EVERY_NS if is_urgent else _READ_AGAIN_EVERY_NS)
        self._outbox.send(mavlink.MAVLink_param_request_read_message(*self._autopilot, name.encode(), -1))

    def on_value(self, message: Message) -> None:
        name, value = message.param_id, message.param_value
        if name not in _NAMES or not math.isfinite(value) or self.values.get(name) == value:
            return
        self.values[name] = value
        if name in _TRIMS:
            angles = [self.values.get(each, 0.0) for each in reversed(_TRIMS)]
            self.frame_from_imu = Rotation.from_euler("ZYX", angles).as_matrix()
        elif name in FILTERS and self.values.keys() >= set(FILTERS):
            gyro_hz, accel_hz = (self.values[each] for each in FILTERS)
            self._imu.delays_ns = round(filter_delay_s(gyro_hz) * NS_PER_S), round(filter_delay_s(accel_hz) * NS_PER_S)
            if accel_hz > 0:
                self._notices.info(f"IMU filters of {gyro_hz:g} and {accel_hz:g} Hz hide vibration")

    def corrected(self, sample: AutopilotSample) -> AutopilotSample | None:
        """The attitude that it sends is the airframe's, which differs from the IMU's by the trim."""
        if isinstance(sample, AttitudeSample):
            return replace(sample, ned_from_imu=sample.ned_from_imu @ self.frame_from_imu)
        return self._imu.realigned(sample) if isinstance(sample, ImuSample) else sample


class _Realigner:
    """Dates each sample back by the slower filter's delay, and gives it the other sensor's reading of that time."""

    def __init__(self) -> None:
        self.delays_ns = 0, 0  # of the gyro and of the accelerometer
        self._recent: deque[ImuSample] = deque(maxlen=64)
        self._given_ns = 0

    def realigned(self, sample: ImuSample) -> ImuSample | None:
        """None while time would step back, or the readings of that time were lost in a gap."""
        if self._recent and sample.time_ns - self._recent[-1].time_ns > _LONGEST_STEP_NS:
            self._recent.clear()
        self._recent.append(sample)
        time_ns = sample.time_ns - max(self.delays_ns)
        gyro, accel = (self._at(time_ns + delay_ns) for delay_ns in self.delays_ns)
        if time_ns <= self._given_ns or gyro is None or accel is None:
            return None
        self._given_ns = time_ns
        return ImuSample(time_ns, gyro.gyro, accel.accel)

    def _at(self, stamp_ns: int) -> ImuSample | None:
        later = self._recent[-1]
        for earlier in reversed(self._recent):
            if earlier.time_ns == stamp_ns:
                return earlier
            if earlier.time_ns < stamp_ns:
                share = (stamp_ns - earlier.time_ns) / (later.time_ns - earlier.time_ns)
                gyro, accel = later.gyro - earlier.gyro, later.accel - earlier.accel
                return ImuSample(stamp_ns, earlier.gyro + share * gyro, earlier.accel + share * accel)
            later = earlier
        return None


SET_EKF_SOURCE_SET = 42007  # a command of ArduPilot's own dialect
_ANSWER_WAIT_NS, _TRIES = NS_PER_S // 4, 8


class SourceSets:
    """Selects a source set of EKF3. It is replaced after each reboot or silence, as the set is then unknown."""

    def __init__(self, outbox: Outbox, autopilot: Sender, notices: Notices) -> None:
        self.wanted: int | None = None
        self._outbox, self._autopilot, self._notices = outbox, autopilot, notices
        self._confirmation: tuple[str, bool] | None = None  # until it has answered: the text, and whether it warns
        self._tries = self._due_ns = 0

    def select(self, number: int, text: str, warns: bool) -> None:
        """The text is announced once the autopilot has agreed. The command then stops, so a pilot can undo it."""
        self._outbox.also_allow(SET_EKF_SOURCE_SET)
        self.wanted, self._confirmation, self._tries, self._due_ns = number, (text, warns), 0, 0

    def tick(self, now_ns: int) -> None:
        if self._confirmation is None or now_ns < self._due_ns:
            return
        if self._tries == _TRIES:
            self._complain("does not confirm")
        fields = SET_EKF_SOURCE_SET, min(self._tries, 255), self.wanted, *[0] * 6
        self._outbox.send(mavlink.MAVLink_command_long_message(*self._autopilot, *fields))
        self._tries, self._due_ns = self._tries + 1, now_ns + (_ANSWER_WAIT_NS if self._tries < _TRIES else NS_PER_S)

    def on_ack(self, ack: Message) -> None:
        is_ours = ack.command == SET_EKF_SOURCE_SET and ack.target_component in (0, COMPONENT_ID)
        if not (is_ours and self._confirmation):
            return
        if ack.result != mavlink.MAV_RESULT_ACCEPTED:
            self._confirmation = None
            self._complain("refuses")
            return
        (text, warns), self._confirmation = self._confirmation, None
        (self._notices.warning if warns else self._notices.info)(text)

    def _complain(self, verb: str) -> None:
        self._notices.error(f"ArduPilot {verb} source set {self.wanted}: use the RC switch")
