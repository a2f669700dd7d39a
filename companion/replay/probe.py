"""Watches a replay, and notes what the report shows. Nothing flows back from here."""

import math
from collections import Counter

from companion.estimator import InlineVision
from companion.navigation.navigator import Navigator
from companion.navigation.status import Phase
from companion.replay.album import Album
from companion.replay.stopwatch import Stopwatch
from companion.report.trace import ODOMETRY, POSES, SENDING, SILENT, Trace
from drivers.samples import (
    NS_PER_S,
    AttitudeSample,
    BaroSample,
    Frame,
    GpsSample,
    ImuSample,
    MarkerView,
    NavigationPose,
    OdometryLost,
    OdometryPose,
    VisionResult,
)

_EVERY_NS, _RATES_EVERY_NS = NS_PER_S // 5, NS_PER_S
_STALE_S = 0.6
_BY_DESIGN = "not needed", "rotor wash"
_LANES = {"gps": ("GPS", GpsSample), "baro": ("Baro", BaroSample), "attitude": ("Attitude", AttitudeSample)}
_RATES = {ImuSample: "IMU", Frame: "frames", NavigationPose: "poses", GpsSample: "GPS"}


class Probe:
    def __init__(self, trace: Trace, navigator: Navigator, vision: InlineVision, stopwatch: Stopwatch) -> None:
        self.trace = trace
        self.album = Album(self.trace)
        self._navigator, self._vision, self._stopwatch = navigator, vision, stopwatch
        self._counts: Counter[type] = Counter()
        self._pose: NavigationPose | None = None
        self._frame: Frame | None = None
        self._features: int | None = None  # since the last note
        self._is_tracking = False
        self._imu_ns = self._noted_ns = self._rated_ns = trace.start_ns
        self._imu_gap_ns = self._vision_delay_ns = self._clipped = self._events_seen = 0

    def after(self, sample: object, pose: NavigationPose | None) -> None:
        self._counts[type(sample)] += 1
        if pose:
            if self._pose and pose.reset_counter != self._pose.reset_counter:
                self.trace.resets_s.append(round(self.trace.seconds(pose.time_ns), 2))
            self._pose = pose
            self._counts[NavigationPose] += 1
        if isinstance(sample, ImuSample):
            self._on_imu(sample.time_ns)
        elif isinstance(sample, GpsSample) and sample.fix_type >= 3 and abs(sample.latitude_deg) <= 90:
            place = {"lat": sample.latitude_deg, "lon": sample.longitude_deg, "alt": sample.altitude_m}
            if all(map(math.isfinite, place.values())):
                self._add("fix", place, sample.time_ns)

    def before(self, sample: object) -> None:
        if isinstance(sample, Frame):
            self._frame = sample

    def on_result(self, result: VisionResult) -> None:
        if isinstance(result, MarkerView):
            return
        self._vision_delay_ns = max(self._vision_delay_ns, self._imu_ns - result.time_ns)
        if isinstance(result, OdometryLost):
            fault, self._features = f"Lost: {result.reason}" if self._is_tracking else None, 0
        else:
            fault, self._features = None, result.features
            self.trace.has_stereo_scale = isinstance(result, OdometryPose) and bool(result.rests_on_stereo)
        self._is_tracking = not isinstance(result, OdometryLost)
        self._offer_frame(fault)

    def _offer_frame(self, fault: str | None) -> None:
        if self._frame:
            self.album.offer(self._frame, self._stopwatch.tracks, self._vision.camera, fault)

    def _on_imu(self, now_ns: int) -> None:
        self._imu_gap_ns = max(self._imu_gap_ns, now_ns - self._imu_ns) if self._imu_ns > self.trace.start_ns else 0
        if now_ns - self._imu_ns > _STALE_S * NS_PER_S and self._pose:
            self.trace.note_state(POSES, self.trace.seconds(self._imu_ns), SILENT, "no IMU")
        self._imu_ns = max(self._imu_ns, now_ns)
        if now_ns - self._noted_ns >= _EVERY_NS:
            self._note_lanes(now_ns)
            self._note_series(now_ns)
            self._noted_ns = now_ns
            faults = [each.text for each in self.trace.events[self._events_seen :] if each.severity == "error"]
            self._events_seen = len(self.trace.events)
            self._offer_frame(faults[0] if faults else None)
        if now_ns - self._rated_ns >= _RATES_EVERY_NS:
            self._note_rates(now_ns)

    def _note_lanes(self, now_ns: int) -> None:
        navigator, trace, now_s = self._navigator, self.trace, self.trace.seconds(now_ns)
        trace.note_state(POSES, now_s, SILENT if navigator.waiting_for else SENDING, navigator.waiting_for)
        if navigator.expects_vision:
            status = navigator.sources["odometry"]
            is_stale = (
                status.phase is Phase.FUSING and status.age_s(now_ns) > _STALE_S + self._vision_delay_ns / NS_PER_S
            )
            trace.note_state(
                ODOMETRY, now_s, *(("stopped", "no frames") if is_stale else (status.phase.value, status.reason))
            )
        for name, (lane, kind) in _LANES.items():
            if kind in self._counts:
                status = navigator.sources[name]
                trace.note_state(
                    lane, now_s, "waiting" if status.reason in _BY_DESIGN else status.phase.value, status.reason
                )
        for name, status in navigator.pads.items():
            is_stale = status.phase is Phase.FUSING and status.age_s(now_ns) > _STALE_S
            trace.note_state(
                name, now_s, *(("waiting", "not in view") if is_stale else (status.phase.value, status.reason))
            )

    def _note_series(self, now_ns: int) -> None:
        navigator, pose = self._navigator, self._pose
        if pose and pose.time_ns > self._noted_ns:
            deviations = [math.sqrt(abs(each)) for each in pose.covariance.diagonal()[6:]]
            self._add("deviation", dict(zip(("north", "east", "down"), deviations, strict=True)), pose.time_ns)
            biases = navigator.biases
            self._add("gyro bias", dict(zip("xyz", map(math.degrees, biases[:3]), strict=False)), now_ns)
            self._add("accelerometer bias", dict(zip("xyz", biases[3:], strict=False)), now_ns)
        self._add("statistic", navigator.threshold_shares(now_ns), now_ns)
        clipped, self._clipped = navigator.clipped_samples - self._clipped, navigator.clipped_samples
        self._add("imu", {"vibration": navigator.vibration, "clipped samples": clipped}, now_ns)
        if navigator.scale:
            self._add("scale", {"scale": navigator.scale}, now_ns)
        if self._features is not None:
            self._add("features", {"in use": self._features}, now_ns)
            if self._is_tracking and (tier := self._vision.tier):
                self._add("offset", {"beyond the calibration's": 1000 * tier.unforeseen_offset_s}, now_ns)
        self._features = None

    def _note_rates(self, now_ns: int) -> None:
        elapsed_s, self._rated_ns, spent_s = (
            (now_ns - self._rated_ns) / NS_PER_S,
            now_ns,
            self._stopwatch.spent_s,
        )
        rates_hz = {name: self._counts[kind] / elapsed_s for kind, name in _RATES.items() if kind in self._counts}
        self._add("rate", rates_hz, now_ns)
        self._add("stage", {stage: 1000 * each / elapsed_s for stage, each in spent_s.items()}, now_ns)
        self._add("delay", {"longest IMU gap": self._imu_gap_ns / 1e6}, now_ns)
        if self._vision_delay_ns:
            self._add("delay", {"vision": self._vision_delay_ns / 1e6}, now_ns)
        self._imu_gap_ns = self._vision_delay_ns = 0
        for kind in self._counts:
            self._counts[kind] = 0
        spent_s.update(dict.fromkeys(spent_s, 0.0))

    def _add(self, group: str, values: dict[str, float], time_ns: int) -> None:
        for name, value in values.items():
            self.trace.add(group, name, self.trace.seconds(time_ns), value)
