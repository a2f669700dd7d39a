"""What the simulated Pixhawk's parameters do. One that it was not given does nothing."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import signal

from companion.geometry.rotations import exp_so3
from drivers.samples import NS_PER_S, Array, AttitudeSample, AutopilotSample, ImuSample

Parameters = Mapping[str, float]
_EXTERNAL_NAVIGATION = 6


class Outputs:
    """ArduPilot sends its IMU through low-pass filters, and its attitude less the trim."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._last_ns: int | None = None
        self._filters: dict[str, tuple[Array, Array, Array]] = {}  # each one's coefficients and state

    def as_sent(self, sample: AutopilotSample) -> AutopilotSample:
        if isinstance(sample, AttitudeSample) and "AHRS_TRIM_X" in self._parameters:
            trim = np.array([self._parameters.get(f"AHRS_TRIM_{axis}", 0.0) for axis in "XYZ"])
            return replace(sample, ned_from_imu=sample.ned_from_imu @ exp_so3(-trim))
        if not isinstance(sample, ImuSample):
            return sample
        last_ns, self._last_ns = self._last_ns, sample.time_ns
        if last_ns is None:
            return sample
        rate_hz = NS_PER_S / (sample.time_ns - last_ns)
        gyro = self._filtered("INS_GYRO_FILTER", sample.gyro, rate_hz)
        return ImuSample(sample.time_ns, gyro, self._filtered("INS_ACCEL_FILTER", sample.accel, rate_hz))

    def _filtered(self, name: str, reading: Array, rate_hz: float) -> Array:
        if not (cutoff_hz := self._parameters.get(name)):
            return reading
        if name not in self._filters:
            design = signal.butter(2, cutoff_hz, fs=rate_hz)
            self._filters[name] = *design, np.outer(signal.lfilter_zi(*design), reading)
        numerator, denominator, state = self._filters[name]
        filtered, state[:] = signal.lfilter(numerator, denominator, reading[None], axis=0, zi=state)
        return np.asarray(filtered[0])


def denies_interval(parameters: Parameters, interval_us: float) -> bool:
    """From 4.6, ArduPilot denies a stream that is faster than 0.8 of its loop."""
    shortest_ms = int(1250 / parameters["SCHED_LOOP_RATE"]) if "SCHED_LOOP_RATE" in parameters else 0
    return interval_us > 0 and interval_us // 1000 < shortest_ms


def takes_origin_from_gps(parameters: Parameters) -> bool:
    """PX4 after 1.14 takes none from a GPS that it does not fuse."""
    return parameters.get("EKF2_GPS_CTRL") != 0


def fuses_poses(parameters: Parameters, source_set: int) -> bool:
    if "VISO_TYPE" not in parameters:
        return bool(int(parameters.get("EKF2_EV_CTRL", 1)) & 1) and parameters.get("EKF2_EV_QMIN", 0) <= 0
    is_selected = parameters.get(f"EK3_SRC{source_set}_POSXY") == _EXTERNAL_NAVIGATION
    return is_selected and parameters["VISO_TYPE"] == 1 and parameters.get("VISO_QUAL_MIN", 0) <= 0


def forwards(parameters: Parameters, is_px4: bool) -> bool:
    """Whether the companion's unaddressed messages on TELEM2 go on to the other ports."""
    if is_px4:
        return bool(parameters.get("MAV_1_FORWARD", 0))
    return not (int(parameters.get("MAV3_OPTIONS", 0)) & 1 << 1 or int(parameters.get("SERIAL2_OPTIONS", 0)) & 1 << 10)
