"""Watches a replay, and notes what the report shows. Nothing flows back from here to the estimator."""

import base64
import json
import math
import time
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, ParamSpec, TypeVar

from companion.estimator import Estimator, InlineVision, Input, Mapper, Vision
from companion.navigation.aids.range import NO_RETURN, NOT_DOWN, STEP
from companion.navigation.status import Phase
from companion.replay.thumbnails import Thumbnails
from companion.report.trace import MAP, ODOMETRY, POSES, SENDING, SILENT, Trace
from companion.vision.tracks import Tracks, TrackSource
from drivers.errors import InputError
from drivers.flightlog import topics
from drivers.flightlog.reading import LogReader
from drivers.map_records import MapFix, MapState, Placement, Snapshot
from drivers.recordings.images import decode_image
from drivers.recordings.logs.own import OwnLog
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    BaroSample,
    Event,
    Frame,
    GpsSample,
    ImuSample,
    MarkerView,
    NavigationPose,
    OdometryLost,
    OdometryPose,
    RangeSample,
    VisionResult,
)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_EVERY_NS, _RATES_EVERY_NS = NS_PER_S // 5, NS_PER_S
_STALE_S, _MATCH_LASTS_S = 0.6, 1.5
_BY_DESIGN = "not needed", "rotor wash", NO_RETURN, NOT_DOWN, STEP  # reasons for not fusing that are no fault
_LANES = {
    "gps": ("GPS", GpsSample),
    "baro": ("Baro", BaroSample),
    "range": ("Range", RangeSample),
    "attitude": ("Attitude", AttitudeSample),
}
_RATES = {ImuSample: "IMU", Frame: "frames", NavigationPose: "poses", GpsSample: "GPS"}

# Group and name in the trace; then the health record's section and key, and the factor.
_SERIES = (
    ("rate", "poses sent", "output", "rate_hz", 1.0),
    ("rate", "frames skipped", "camera", "skipped_hz", 1.0),
    ("link", "received", "link", "bytes_per_s", 1e-3),
    ("delay", "TIMESYNC round trip", "link", "round_trip_s", 1e3),
    ("delay", "oldest pose sent", "output", "oldest_s", 1e3),
    ("flown stage", "flight loop", "output", "busy_share", 1e3),
    ("flown stage", "vision", "camera", "busy_share", 1e3),
)
# Names in the trace, by the field of MapState, which is also its key in the health record.
_OF_MAP = {"keyframes": "keyframes", "given_keyframes": "given keyframes", "inliers": "features matched"}
# Group and name in the trace, by the field of TrackingQuality, which is also its key in the health record.
_QUALITY = {
    "reprojection_px": ("residual", "reprojection"),
    "epipolar_px": ("residual", "epipolar"),
    "stereo_matches": ("features", "stereo matches"),
}
# Taken from the log only if vision does not run again.
_OF_VISION = (
    ("offset", "beyond the calibration's", "camera", "unforeseen_offset_s", 1e3),
    *((group, name, "camera", key, 1.0) for key, (group, name) in _QUALITY.items()),
)


class Stopwatch:
    """CPU time by stage. The tiers have no clock, so it is measured from outside them."""

    def __init__(self, is_running: bool) -> None:
        self._is_running = is_running
        self.spent_s: dict[str, float] = defaultdict(float)
        self.tracks: Tracks | None = None  # the last that a watched tracker gave
        self._inner_s = 0.0

    def timed(
        self, stage: str, job: Callable[_Arguments, _Result], *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> _Result:
        """Charges the job's time to `stage`, less that of any stages that are timed within it."""
        if not self._is_running:
            return job(*args, **kwargs)
        outer_s, self._inner_s, start_s = self._inner_s, 0.0, time.thread_time()
        result = job(*args, **kwargs)
        elapsed_s = time.thread_time() - start_s
        self.spent_s[stage] += elapsed_s - self._inner_s
        self._inner_s = outer_s + elapsed_s
        return result

    def watch_tracker(self, tracker: TrackSource) -> TrackSource:
        return _WatchedTracker(tracker, self)

    def watch_vision(self, vision: InlineVision) -> Vision:
        return _WatchedVision(vision, self) if self._is_running else vision

    def watch_mapper(self, mapper: Mapper | None, on_fix: Callable[[MapFix], None]) -> Mapper | None:
        return _WatchedMapper(mapper, self, on_fix) if mapper else None


class _WatchedMapper:
    def __init__(self, mapper: Mapper, stopwatch: Stopwatch, on_fix: Callable[[MapFix], None]) -> None:
        self._mapper, self._stopwatch, self._on_fix = mapper, stopwatch, on_fix
        self.take_events, self.withdraw = mapper.take_events, mapper.withdraw

    @property
    def state(self) -> MapState:
        return self._mapper.state

    def add(self, snapshot: Snapshot, placement: Placement) -> MapFix | None:
        if fix := self._stopwatch.timed("map", self._mapper.add, snapshot, placement):
            self._on_fix(fix)
        return fix


class _WatchedVision:
    def __init__(self, vision: InlineVision, stopwatch: Stopwatch) -> None:
        self._vision, self._stopwatch = vision, stopwatch
        self.has_camera, self.hint, self.take_events = vision.has_camera, vision.hint, vision.take_events
        self.take_snapshot = vision.take_snapshot

    def feed(self, sample: Input) -> list[VisionResult]:
        if self._vision.tier is None:  # logged results cost nothing, and are not a stage
            return self._vision.feed(sample)
        return self._stopwatch.timed("odometry", self._vision.feed, sample)


class _WatchedTracker:
    def __init__(self, tracker: TrackSource, stopwatch: Stopwatch) -> None:
        self._tracker, self._stopwatch = tracker, stopwatch

    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        self._stopwatch.tracks = self._stopwatch.timed("tracker", self._tracker.track, frame, previous_from_current)
        return self._stopwatch.tracks


class Probe:
    def __init__(self, trace: Trace, estimator: Estimator, vision: InlineVision, stopwatch: Stopwatch) -> None:
        self.trace = trace
        self.thumbnails = Thumbnails(self.trace)
        self._navigator, self._vision, self._stopwatch = estimator.navigator, vision, stopwatch
        self._mapper = estimator.mapper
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
        elif isinstance(sample, MapFix):
            self.on_fix(sample)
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
            is_pair = len(self._vision.calibration.cameras) != 1  # one camera's may rest on a rangefinder
            self.trace.has_stereo_scale = is_pair and isinstance(result, OdometryPose) and bool(result.rests_on_stereo)
        self._is_tracking = not isinstance(result, OdometryLost)
        self._offer_frame(fault)

    def on_fix(self, fix: MapFix) -> None:
        self.trace.matches_s.append(self.trace.seconds(fix.time_ns))

    def _offer_frame(self, fault: str | None) -> None:
        if self._frame and self._vision.calibration.cameras:
            self.thumbnails.offer(self._frame, self._stopwatch.tracks, self._vision.calibration.cameras[0], fault)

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
            if kind in self._counts and (aid := navigator.sources.get(name)):
                trace.note_state(lane, now_s, "waiting" if aid.reason in _BY_DESIGN else aid.phase.value, aid.reason)
        if aid := navigator.sources.get("map"):
            is_idle = aid.reason in _BY_DESIGN or not self._is_matching(now_ns)
            trace.note_state(MAP, now_s, "waiting" if is_idle else aid.phase.value, aid.reason)
        for name, status in navigator.pads.items():
            is_stale = status.reason == "not in view" or (
                status.phase is Phase.FUSING and status.age_s(now_ns) > _STALE_S
            )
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
            if tier := self._vision.tier:  # also while it is lost, when the epipolar error may say why
                for key, value in asdict(tier.quality).items():
                    if math.isfinite(value):
                        self.trace.add(*_QUALITY[key], self.trace.seconds(now_ns), value)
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
        if self._mapper and (state := self._mapper.state).keyframes:
            state = state if self._is_matching(now_ns) else replace(state, inliers=0)
            _add_map(self.trace, asdict(state), self.trace.seconds(now_ns))
        self._imu_gap_ns = self._vision_delay_ns = 0
        for kind in self._counts:
            self._counts[kind] = 0
        spent_s.update(dict.fromkeys(spent_s, 0.0))

    def _is_matching(self, now_ns: int) -> bool:
        return any(self.trace.seconds(now_ns) - each < _MATCH_LASTS_S for each in self.trace.matches_s[-1:])

    def _add(self, group: str, values: dict[str, float], time_ns: int) -> None:
        for name, value in values.items():
            self.trace.add(group, name, self.trace.seconds(time_ns), value)


def add_logged_telemetry(trace: Trace, thumbnails: Thumbnails, log: OwnLog, has_rerun_vision: bool) -> None:
    """Adds what only the flight itself knew: its link, its load, its events and its images."""
    series = _SERIES if has_rerun_vision else _SERIES + _OF_VISION
    wanted, replayed = {each.time_ns: each for each in thumbnails.missing}, defaultdict(list)
    for event in trace.events:
        replayed[event.text].append(event.time_ns)
    trace.events, has_rerun_map = list(trace.events), bool(trace.names("map"))
    for record in LogReader(log.path).messages({topics.HEALTH, topics.topic_of(Event), topics.IMAGES[0]}):
        with suppress(ValueError, KeyError, TypeError, AttributeError, InputError):  # the report does without it
            if record.topic == topics.HEALTH and record.time_ns:
                _add_health(trace, series, health := json.loads(record.data), trace.seconds(record.time_ns))
                if not has_rerun_map and health.get("map", {}).get("keyframes"):
                    _add_map(trace, health["map"], trace.seconds(record.time_ns))
            elif record.topic == topics.IMAGES[0] and record.time_ns in wanted:
                image = decode_image(base64.b64decode(json.loads(record.data)["data"]), "")
                thumbnails.add(wanted.pop(record.time_ns), image, None, next(iter(log.calibration.cameras), None))
            elif record.topic == topics.topic_of(Event):
                event = topics.LAYOUTS[record.topic].built(json.loads(record.data))
                times_ns = replayed[event.text]
                if bisect_left(times_ns, event.time_ns - NS_PER_S) == bisect_left(times_ns, event.time_ns + NS_PER_S):
                    trace.events.append(event)


def _add_map(trace: Trace, counts: Mapping[str, int], time_s: float) -> None:
    for key, name in _OF_MAP.items():
        if counts[key] or key != "given_keyframes":
            trace.add("map", name, time_s, counts[key])


def _add_health(trace: Trace, series: tuple[tuple[str, str, str, str, float], ...], health: Any, time_s: float) -> None:
    for group, name, section, key, factor in series:
        if isinstance(value := health[section].get(key), int | float) and math.isfinite(value):
            trace.add(group, name, time_s, factor * value)
