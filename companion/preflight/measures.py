"""Measures the camera, the IMU and the link for a few seconds, and grades the results."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from companion.calibration.placing import Cameras
from companion.config.schema import Config
from companion.inertial.buffer import ImuBuffer
from companion.preflight.bench import Sensed
from companion.preflight.findings import Finding, graded, of_cause
from companion.preflight.parameters.common import POSE_BYTES
from companion.preflight.stereo import StereoFrames, check_pair
from companion.vision.frame_clock import FrameClock
from companion.vision.tracker.corners import CornerFinder
from companion.vision.tracker.klt import normalise
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.origin import WITHOUT_ORIGIN, is_good
from drivers.mavlink.protocol import Packet, mavlink
from drivers.mavlink.requests import slow_imu_advice
from drivers.mavlink.vehicle import Firmware
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, CameraImuSample, Frame, GpsSample, ImuNoise, ImuSample

_OTHER_BYTES_PER_S, _TARGET_BYTES_PER_S, _SIGNATURE_BYTES = 600, 72 * 20, 13
_SLOWEST_FRAMES_HZ = 8.0
_PX4_ROUND_TRIP_S = 0.010
_LEAST_STAMPS, _LARGE_JITTER_S = 8, 0.0015
_HIGH_VIBRATION, _FAILING_VIBRATION = 4.0, 15.0  # RMS, in m/s^2


class Measures:
    def __init__(self, config: Config, autopilot: Autopilot) -> None:
        self.frame: Frame | None = None  # the last
        self._config, self._autopilot = config, autopilot
        self._imu = ImuBuffer(ImuNoise(), config.imu)
        self._stamps_ns: dict[type, list[int]] = {ImuSample: [], CameraImuSample: [], Frame: []}
        self._pairs, self._clock = StereoFrames(), FrameClock()
        self._kinds: Counter[str] = Counter()
        self._has_good_fix = False
        self._vibration, self._first_bytes, self._timesync_requests = 0.0, autopilot.received_bytes, 0

    def add(self, sample: Sensed) -> None:
        self._kinds[type(sample).__name__] += 1
        if type(sample) in self._stamps_ns:
            self._stamps_ns[type(sample)].append(sample.time_ns)
        if isinstance(sample, Frame):
            if self.frame is None or sample.time_ns > self.frame.time_ns:
                self._clock.steadied(sample.time_ns)
            self.frame = sample
            self._pairs.add(sample)
        elif isinstance(sample, GpsSample):
            self._has_good_fix = is_good(sample)
        elif isinstance(sample, ImuSample) and self._imu.add(sample):
            self._vibration = max(self._vibration, self._imu.quality.vibration)

    def add_packet(self, packet: Packet, _: int) -> None:
        self._timesync_requests += packet.message_id == mavlink.MAVLINK_MSG_ID_TIMESYNC and not packet.decode().tc1

    def of_camera(
        self, seconds: float, exposure_s: float | None, expects_rate: bool, cameras: Cameras = ()
    ) -> Iterator[Finding]:
        """`cameras` are left out if the frames do not fit them."""
        assert self.frame
        rate_hz, wanted_hz = len(self._stamps_ns[Frame]) / seconds, self._config.camera.rate_hz * expects_rate
        verdict = graded(rate_hz < 0.85 * wanted_hz, rate_hz < min(_SLOWEST_FRAMES_HZ, 0.85 * wanted_hz or math.inf))
        yield of_cause("camera rate", verdict, f"{rate_hz:.1f} Hz", "frame_drops")
        if self._clock.frames >= _LEAST_STAMPS:
            jitter_s = self._clock.jitter_s
            text = f"they jitter by {1000 * jitter_s:.1f} ms"
            yield of_cause("stamps", graded(jitter_s > _LARGE_JITTER_S), text, "stamp_jitter")
        yield self._exposure(exposure_s)
        image = self.frame.images[0]
        corners = CornerFinder(image.shape[1], image.shape[0], 150).find(*normalise(image), np.empty((0, 2)))
        if cameras and (mask := cameras[0].mask) is not None:
            corners = corners[mask[corners[:, 1].astype(int), corners[:, 0].astype(int)] > 0]
        yield of_cause("camera view", graded(len(corners) < 50), f"{len(corners)} corners", "poor_view")
        if len(cameras) > 1:
            yield check_pair(self._pairs.images, cameras)
        if self._config.imu.source == "camera":
            rate_hz = len(self._stamps_ns[CameraImuSample]) / seconds
            yield Finding(
                "camera IMU", graded(rate_hz < 150, rate_hz < 45), f"{rate_hz:.0f} Hz", "Set imu.source to autopilot."
            )

    def of_imu(self, seconds: float) -> Iterator[Finding]:
        autopilot, stamps_ns, link = self._autopilot, self._stamps_ns[ImuSample], self._config.link
        assert autopilot.vehicle
        rate_hz, gap_s = len(stamps_ns) / seconds, float(np.diff(stamps_ns).max(initial=0)) / NS_PER_S
        advice = slow_imu_advice(rate_hz, autopilot.vehicle.firmware, autopilot.baud)
        is_slow = rate_hz < 0.7 * link.imu_rate_hz or gap_s > max(0.05, 4 / max(rate_hz, 1))
        least_hz = 8 if self._config.imu.source == "camera" else 45
        yield Finding(
            "IMU rate",
            graded(is_slow, rate_hz < least_hz),
            f"{rate_hz:.0f} Hz, with gaps of up to {1000 * gap_s:.0f} ms",
            advice,
            "imu_rate" if rate_hz < max(0.7 * link.imu_rate_hz, least_hz) else "imu_gaps",
        )
        if len(self._imu) < 2:
            return
        clipped, vibration = self._imu.quality.clipped_samples, self._vibration
        text = f"{vibration:.2f} m/s2" + (f", and {clipped} samples clipped" if clipped else "")
        if autopilot.settings:
            cutoff_hz = autopilot.settings.values.get("INS_ACCEL_FILTER")
            through = f"ArduPilot's {cutoff_hz:g} Hz filter" if cutoff_hz else "ArduPilot's filter"
            text += f", but it cannot be judged through {through}: see VIBE in its log" * (cutoff_hz != 0)
        verdict = graded(vibration > _HIGH_VIBRATION or clipped > 0, vibration > _FAILING_VIBRATION)
        yield of_cause(
            "vibration", verdict, text, "imu_clipping" if clipped and vibration <= _HIGH_VIBRATION else "vibration"
        )
        gravity = math.hypot(*self._imu.span(self._imu.oldest_ns, self._imu.newest_ns).mean()[3:])
        off = abs(gravity - STANDARD_GRAVITY)
        yield Finding(
            "gravity",
            graded(off > 0.4, off > 1.5),
            f"it reads {gravity:.2f} m/s2",
            "Hold the aircraft still; else calibrate its accelerometer.",
        )

    def of_link(self, seconds: float) -> Iterator[Finding]:
        config, autopilot = self._config, self._autopilot
        inward = (autopilot.received_bytes - self._first_bytes) / seconds
        pose_bytes = POSE_BYTES[config.output.message] + _SIGNATURE_BYTES * bool(config.link.signing_key_file)
        outward = config.output.rate_hz * pose_bytes + _OTHER_BYTES_PER_S + _TARGET_BYTES_PER_S * bool(config.markers)
        bandwidth = autopilot.baud / 10 if autopilot.baud else math.inf
        text = f"{inward / 1000:.1f} kB/s in and {outward / 1000:.1f} out" + (
            f", of {bandwidth / 1000:.1f} each way" if autopilot.baud else ""
        )
        verdict = graded(max(inward, outward) > 0.8 * bandwidth, outward > bandwidth)
        setting = "SERIALn_BAUD to 921" if self._is_ardupilot else "SER_TELn_BAUD to the same"
        yield Finding("link budget", verdict, text, f"Set link.baud to 921600, and the port's {setting}.")
        expected = {"AttitudeSample": "attitude", "BaroSample": "pressure", "LandedSample": "landed state"}
        expected |= {"ExternalPose": "external odometry"} if config.odometry.source == "external" else {}
        missing = [name for kind, name in expected.items() if not self._kinds[kind]]
        port_remedy = "Set this port's SERIALn_PROTOCOL to 2" if self._is_ardupilot else "Set MAV_n_MODE to Onboard"
        text = f"no {', '.join(missing)}" if missing else f"{', '.join(expected.values())} arrive"
        yield Finding(
            "streams",
            graded(bool(missing), "external odometry" in missing),
            text,
            f"{port_remedy}, and check any router.",
        )
        yield self._time_sync()

    def of_origin(self) -> Finding:
        autopilot = self._autopilot
        assert autopilot.vehicle and autopilot.origin_requests
        if autopilot.has_origin:
            return Finding("origin", "pass", "the autopilot has one")
        if self._has_good_fix or (self._config.origin and not autopilot.origin_requests.takes_none):
            source = "the GPS's fix" if self._has_good_fix else "the config's"
            return Finding("origin", "pass", f"the autopilot has none yet, and `run` will give it {source}")
        text = f"there is none, so {WITHOUT_ORIGIN[autopilot.vehicle.firmware]}"
        return Finding("origin", "warn", text, autopilot.origin_requests.remedy)

    @property
    def _is_ardupilot(self) -> bool:
        return self._autopilot.vehicle is not None and self._autopilot.vehicle.firmware is Firmware.ARDUPILOT

    def _exposure(self, exposure_s: float | None) -> Finding:
        assert self.frame
        image, cap_ms = self.frame.images[0], self._config.camera.max_exposure_ms
        grey, saturated = float(image.mean()), float((image >= 254).mean())
        text = f"{1000 * exposure_s:.1f} ms" if exposure_s else "the camera does not state it"
        text += f"; mean grey {grey:.0f}, {saturated:.0%} saturated"
        if exposure_s and 1000 * exposure_s > 1.1 * cap_ms:
            return Finding(
                "exposure",
                "warn",
                text,
                f"It is over the cap of {cap_ms:g} ms, and will blur. Set the camera's own limit.",
            )
        if grey < 25:
            return Finding(
                "exposure", graded(True, grey < 6), text, "Too dark: add light, or raise camera.max_exposure_ms."
            )
        return Finding(
            "exposure",
            graded(saturated > 0.3, saturated > 0.9),
            text,
            "Too bright: shorten the exposure, or shade the lens.",
        )

    def _time_sync(self) -> Finding:
        if (trip_ns := self._autopilot.clock.round_trip_ns) is None:
            return Finding(
                "time sync",
                "warn",
                "TIMESYNC is not answered",
                "Check the wiring from this computer to the autopilot, and any signing key.",
            )
        text = f"round trip {trip_ns / 1e6:.1f} ms; the autopilot asked {self._timesync_requests} times"
        why = "ArduPilot dates our poses by their arrival" if self._is_ardupilot else "PX4 wants under 10 ms"
        remedy = f"{why}. Raise the baud rate; set a USB adapter's latency_timer to 1."
        return Finding(
            "time sync", graded(trip_ns > _PX4_ROUND_TRIP_S * NS_PER_S, trip_ns > NS_PER_S // 10), text, remedy
        )
