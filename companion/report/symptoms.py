"""What can be seen to have gone wrong in a flight, whatever its cause."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from companion.report.measures import Comparison
from companion.report.remedies import Advice, advice_for, advice_of
from companion.report.trace import BARO, FUSING, GPS, ODOMETRY, POSES, SENDING, Stretch, Trace
from drivers.samples import NS_PER_S, Array, Event

Severity = Literal["error", "warning"]

_LEAST_COVERAGE, _LATE_START_S = 0.8, 10.0
_HIGH_VIBRATION = 8.0
_LARGE_SCALE_ERROR = 0.03
_LARGE_BIASES = {"gyro bias": (7.0, "deg/s"), "accelerometer bias": (0.7, "m/s²")}
_SLOW_IMU_HZ, _LONG_IMU_GAP_MS = 45.0, 100.0
_LATE_VISION_MS, _LATE_TIMESYNC_MS = 400.0, 10.0
_FIT_TOLERANCE_M = 0.5  # the rigid fit spreads an error over poses that did not have it
# Events that match are left out, because a rule below reports the same fault in more detail.
_COVERED_BY_RULES = re.compile(
    "Vision tracking lost|No vision|Poses stop|GPS (lost|rejected)|High vibration|IMU is clipping|Origin not conf"
)
_OF_VISION = Advice("Run `companion check`.", "vision")


@dataclass(frozen=True, slots=True)
class Symptom:
    severity: Severity
    opening: str
    advice: Advice
    stretches: Sequence[Stretch] = ()  # none if it is of the whole flight
    reason: str = ""
    follows_any: bool = False  # whatever went wrong at the time may have led to it

    def text(self, stretches: Sequence[Stretch]) -> str:
        """Of some of its stretches."""
        return f"{self.opening}{f' {_when(stretches)}' if stretches else ''}{self.reason and f': {self.reason}'}."


def symptoms(trace: Trace, summary: Mapping[str, Any], comparison: Comparison | None) -> Iterator[Symptom]:
    """Those that may explain others come first."""
    yield from _of_imu(trace)
    yield from _of_link(trace)
    yield from _of_output(trace, summary)
    yield from _of_sources(trace)
    yield from _of_events(trace)
    yield from _of_estimates(trace, summary)
    yield from _of_truth(trace, comparison)
    yield from _of_map(trace)
    # The jump into a given map's frame is what the map was given for.
    expected_s = None if trace.in_map_ns is None else round(trace.seconds(trace.in_map_ns), 2)
    if jumps_s := [each for each in trace.resets_s if each != expected_s]:
        advice = Advice("The autopilot was told. See what was lost or rejected just before.", "vision")
        yield Symptom("warning", "The pose jumped", advice, _moments(jumps_s), follows_any=True)


def _outage(severity: Severity, opening: str, gaps: Sequence[Stretch], reason: str) -> Symptom:
    return Symptom(severity, opening, advice_for(reason, _OF_VISION), gaps, reason)


def _of_output(trace: Trace, summary: Mapping[str, Any]) -> Iterator[Symptom]:
    if not summary["poses"]:
        yield _outage("error", "No pose came out", (), _main_reason(trace.lanes.get(POSES, [])) or "no IMU")
        return
    is_poor, start = summary["coverage"] < _LEAST_COVERAGE, _before(trace, POSES, SENDING)
    found = [
        _outage("error", "There was no pose", gaps, why) for why, gaps in _outages(trace, POSES, SENDING, 0.3).items()
    ]
    # A start that takes half of what poor coverage lacks is a part of it.
    if start.duration_s > (
        min(_LATE_START_S, (1 - _LEAST_COVERAGE) / 2 * summary["duration_s"]) if is_poor else _LATE_START_S
    ):
        found.insert(0, _outage("warning", "The start was late, with no pose", [start], start.reason))
    yield from found
    if is_poor and not found:
        yield Symptom("warning", f"Poses cover only {summary['coverage']:.0%} of the flight", _OF_VISION)


def _of_sources(trace: Trace) -> Iterator[Symptom]:
    odometry, start = trace.lanes.get(ODOMETRY, []), _before(trace, ODOMETRY, FUSING)
    if any(each.state == SENDING for each in trace.lanes.get(POSES, [])):
        if odometry and not any(each.state == FUSING for each in odometry):
            yield _outage("error", "The odometry never started", (), start.reason)
        elif start.to_s > _before(trace, POSES, SENDING).to_s + _LATE_START_S:
            yield _outage("warning", "The odometry was waited for", [start], start.reason)
    for reason, gaps in _outages(trace, ODOMETRY, FUSING, 0.9).items():
        yield _outage("warning", "The odometry was lost", gaps, reason)
    advice = {
        GPS: Advice(
            "Keep away from walls and trees; check gps.antenna_m, and that the antenna is clear of the camera.", "gps"
        ),
        BARO: Advice("Shield the barometer from the rotors' wash and from light."),
    }
    for lane, least_s in (GPS, 2.0), (BARO, 5.0):
        rejected = [each for each in trace.lanes.get(lane, []) if each.state == "rejected"]
        if sum(each.duration_s for each in rejected) >= least_s:
            by_reason = advice_for(_main_reason(rejected))
            is_disputed = lane == GPS and bool({"moving_scene", "gps_drift"} & set(by_reason.codes))
            yield Symptom("warning", f"{lane} was rejected", by_reason if is_disputed else advice[lane], rejected)
    if lost := [each for each in trace.lanes.get(GPS, []) if each.state == "stopped" and each.duration_s >= 2]:
        yield Symptom("warning", "GPS was lost", advice_for("GPS"), lost, _main_reason(lost))


def _of_map(trace: Trace) -> Iterator[Symptom]:
    if trace.series("map", "given keyframes")[1].any() and trace.in_map_ns is None:
        yield Symptom("warning", "The aircraft was never found in the given map", advice_for("found in the map"))


def _of_imu(trace: Trace) -> Iterator[Symptom]:
    """The vision tier names these itself, but a recording may have no camera."""
    times_s, vibration = trace.series("imu", "vibration")
    if shaken := _lasting(times_s, vibration > _HIGH_VIBRATION, 1.0):
        level = np.median(vibration[vibration > _HIGH_VIBRATION])
        yield Symptom("warning", f"Vibration was {level:.0f} m/s²", advice_of("vibration"), shaken)
    times_s, clipped = trace.series("imu", "clipped samples")
    if clipping := _lasting(times_s, clipped > 0, 0.0):
        yield Symptom("warning", f"The IMU clipped {clipped.sum():.0f} samples", advice_of("imu_clipping"), clipping)
    times_s, gaps_ms = trace.series("delay", "longest IMU gap")
    if 0 < (rate_hz := _median(trace, "rate", "IMU")) < _SLOW_IMU_HZ:
        yield Symptom("warning", f"The IMU runs at only {rate_hz:.0f} Hz", advice_of("imu_rate"))
    elif gaps := _lasting(times_s, gaps_ms > _LONG_IMU_GAP_MS, 0.0):
        yield Symptom("warning", f"The IMU had gaps of up to {gaps_ms.max():.0f} ms", advice_of("imu_gaps"), gaps)


def _of_estimates(trace: Trace, summary: Mapping[str, Any]) -> Iterator[Symptom]:
    for group, (limit, unit) in _LARGE_BIASES.items():
        if (size := max(abs(_settled(trace, group, axis)) for axis in "xyz")) > limit:
            yield Symptom("warning", f"The {group} is {size:.1f} {unit}", Advice("Calibrate the autopilot's IMU."))
    if trace.has_stereo_scale and abs((scale := summary["scale"] or 1.0) - 1) > _LARGE_SCALE_ERROR:
        text = f"The stereo camera measures {abs(1 / scale - 1):.0%} too {'short' if scale > 1 else 'long'}"
        remedy = f"Multiply camera.baseline_scale by {scale:.3f}, or calibrate the camera."
        yield Symptom("warning", text, Advice(remedy, None, ("lens", "stereo_extrinsics", "stereo_sync")))


def _of_link(trace: Trace) -> Iterator[Symptom]:
    times_s, delays_ms = trace.series("delay", "vision")
    if late := _lasting(times_s, delays_ms > _LATE_VISION_MS, 2.0):
        yield Symptom("warning", f"Vision was up to {delays_ms.max():.0f} ms behind", advice_for("Overload"), late)
    if (trip_ms := _median(trace, "delay", "TIMESYNC round trip")) > _LATE_TIMESYNC_MS:
        advice = Advice("Raise the baud rate; set a USB adapter's latency_timer to 1.")
        yield Symptom("warning", f"TIMESYNC takes {trip_ms:.0f} ms, so PX4 ignores our stamps", advice)


def _of_truth(trace: Trace, comparison: Comparison | None) -> Iterator[Symptom]:
    if comparison is None or not trace.names("deviation"):
        return
    times_s = (comparison.times_ns - trace.start_ns) / NS_PER_S
    variances = sum(np.interp(times_s, *trace.series("deviation", axis)) ** 2 for axis in trace.names("deviation"))
    is_wrong = comparison.errors_m > 3 * np.sqrt(variances) + _FIT_TOLERANCE_M
    if wrong := _lasting(times_s, is_wrong, 1.0):
        text = f"The pose was up to {comparison.errors_m[is_wrong].max():.1f} m from the truth, beyond 3σ,"
        advice = Advice("Check the calibration, and that the truth is on the same clock.", "vision")
        yield Symptom("error", text, advice, wrong, follows_any=True)


def _of_events(trace: Trace) -> Iterator[Symptom]:
    kinds: dict[str, list[Event]] = defaultdict(list)
    for event in sorted(trace.events, key=lambda each: each.time_ns):
        if event.severity != "info" and not event.code and not _COVERED_BY_RULES.match(event.text):
            kinds[re.sub(r"[-+]?\d[\d.e+-]*", "", event.text)].append(event)
    for events in kinds.values():
        severity: Severity = "error" if events[0].severity == "error" else "warning"
        moments = _moments(max(trace.seconds(each.time_ns), 0.0) for each in events)
        yield Symptom(severity, f"{events[0].text.rstrip('.')},", advice_for(events[0].text), moments)


def _before(trace: Trace, lane: str, good: str) -> Stretch:
    """Until the lane was first good, with the main reason."""
    waits = list(takewhile(lambda each: each.state != good, trace.lanes.get(lane, [])))
    return Stretch(0.0, waits[-1].to_s if waits else 0.0, "", _main_reason(waits))


def _outages(trace: Trace, lane: str, good: str, least_s: float) -> dict[str, list[Stretch]]:
    """The outages after the lane was first good, grouped by the reason that lasted longest in each."""
    runs: list[list[Stretch]] = []
    for stretch in trace.lanes.get(lane, []):
        if stretch.state == good:
            runs.append([])
        elif runs:
            runs[-1].append(stretch)
    outages = defaultdict(list)
    for run in runs:
        if run and run[-1].to_s - run[0].from_s >= least_s:
            outages[_main_reason(run)].append(Stretch(run[0].from_s, run[-1].to_s, run[0].state))
    return outages


def _main_reason(stretches: Sequence[Stretch]) -> str:
    lengths_s: dict[str, float] = defaultdict(float)
    for each in stretches:
        lengths_s[each.reason] += each.duration_s
    return max(filter(None, lengths_s), key=lengths_s.__getitem__, default="")


def _lasting(times_s: Array, holds: NDArray[np.bool_], least_s: float) -> list[Stretch]:
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    stretches = (Stretch(float(times_s[first]), float(times_s[last - 1]), "") for first, last in edges)
    return [each for each in stretches if each.duration_s >= least_s]


def _when(stretches: Sequence[Stretch]) -> str:
    if not any(each.duration_s for each in stretches):
        first_s = stretches[0].from_s
        return f"at {first_s:.0f} s" if len(stretches) == 1 else f"{len(stretches)} times from {first_s:.0f} s"
    total_s = sum(each.duration_s for each in stretches)
    spread = f" in {len(stretches)} stretches," if len(stretches) > 1 else ""
    return f"for {total_s:.{int(total_s < 10)}f} s{spread} from {stretches[0].from_s:.0f} s"


def _moments(times_s: Iterable[float]) -> list[Stretch]:
    return [Stretch(each, each, "") for each in times_s]


def _median(trace: Trace, group: str, name: str) -> float:
    values = trace.series(group, name)[1]
    return float(np.median(values)) if len(values) else 0.0


def _settled(trace: Trace, group: str, name: str) -> float:
    """The median of the second half."""
    values = trace.series(group, name)[1]
    return float(np.median(values[len(values) // 2 :])) if len(values) else 0.0
