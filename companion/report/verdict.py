"""The report's findings: what went wrong in a flight, and what to do about it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from companion.report.measures import Comparison
from companion.report.trace import BARO, FUSING, GPS, ODOMETRY, POSES, SENDING, Stretch, Trace
from drivers.samples import NS_PER_S, Array, Event

_LIGHT = "Fly over more texture, in more light, or slower; see the frames below."
_CALIBRATE = "Run `companion calibrate`, and check that the camera is fixed rigidly."
_CAMERA = "Check the camera's cable and its power."
_LINK = "Check the wiring and the baud rate, and run `companion check`."
# The remedy for an event is that of the first key which occurs in its text.
_REMEDIES = {
    "camera rotation is wrong": _CALIBRATE,
    "camera and IMU disagree": _CALIBRATE,
    "impossible time offset": _CALIBRATE,
    "too few features": _LIGHT,
    "features disagree": "Keep legs, propellers, shadows and moving things out of the view.",
    "no usable depth": "Keep the ground within stereo range, or move sideways; one camera cannot hover.",
    "scale unknown": "Start near the ground, or with GPS.",
    "speed is uncertain": _LIGHT,
    "camera frozen": _CAMERA,
    "no frames": _CAMERA,
    "wrong image size": "Use the calibration of this camera and resolution.",
    "impossible IMU bias": "Calibrate the autopilot's IMU, and soften its mount.",
    "vision is late": "The computer is too slow: lower camera.rate_hz or odometry.features.",
    "Overload": "Lower camera.rate_hz, odometry.features or log.images; on a Jetson, check nvpmodel.",
    "too old": "The flight loop was held up: look for other load on the computer.",
    "failed the": "The odometry went wrong and was restarted. Look at vibration, and at the frames below.",
    "Odometry fault": "Look at vibration, and at the frames below.",
    "contradicts the IMU": "Look at vibration, and check the calibration.",
    "IMU contradicts": "The IMU missed a shock, or the GPS jumped. Unless that was an impact, look at vibration.",
    "numerical fault": "Please report it, with this recording.",
    "Vision process": "Read `journalctl -u companion`, and check the camera's power.",
    "Compass is": "Calibrate the compass, and move it away from the power wires.",
    "heading": "Check that the autopilot sends its attitude, and calibrate its compass.",
    "GPS": "Give the antenna a clear sky, and keep it away from the camera and USB 3.",
    "Log:": "Free some space, use a faster card, or set log.images to none.",
    "Camera": _CAMERA,
    "IMU": _LINK,
    "Link": _LINK,
    "Autopilot": _LINK,
    "pose not corrected": "Fix the pad flat to the ground, and keep copies of it out of view.",
    "scale is refused": "Measure the printed marker, and correct size_m.",
}


def remedy_for(text: str) -> str:
    return next((remedy for words, remedy in _REMEDIES.items() if words in text), "")


_HIGH_VIBRATION = 8.0
_FEW_FEATURES = 25
_LARGE_OFFSET_MS, _LARGE_SCALE_ERROR = 10.0, 0.03
_LARGE_BIASES = {"gyro bias": (7.0, "deg/s"), "accelerometer bias": (0.7, "m/s²")}
_SLOW_IMU_HZ, _LONG_IMU_GAP_MS = 45.0, 100.0
_LATE_VISION_MS, _LATE_TIMESYNC_MS = 400.0, 10.0
_FIT_TOLERANCE_M = 0.5  # the rigid fit spreads an error over poses that did not have it
# Events that match are left out, because a rule below reports the same fault in more detail.
_COVERED_BY_RULES = re.compile(
    "Vision tracking lost|No vision|Poses stop|GPS (lost|rejected)|High vibration|Camera time offset|Origin not conf"
)


@dataclass(frozen=True, slots=True)
class Finding:
    severity: Literal["error", "warning"]
    text: str
    remedy: str
    period_s: tuple[float, float] | None = None


def findings(trace: Trace, summary: Mapping[str, Any], comparison: Comparison | None) -> list[Finding]:
    """Errors first, and then by time."""
    found = [
        *_of_output(trace, summary),
        *_of_sources(trace),
        *_of_imu(trace),
        *_of_camera(trace, summary),
        *_of_link(trace),
        *_of_truth(trace, comparison),
        *_of_events(trace),
    ]
    return sorted(found, key=lambda each: (each.severity != "error", each.period_s or (0.0, 0.0)))


def headline(found: Sequence[Finding]) -> str:
    if not found:
        return "Nothing went wrong."
    count = "One thing needs" if len(found) == 1 else f"{len(found)} things need"
    return f"{count} attention{' before the next flight' * any(each.severity == 'error' for each in found)}."


def _of_output(trace: Trace, summary: Mapping[str, Any]) -> Iterator[Finding]:
    if not summary["poses"]:
        reason = _main_reason(trace.lanes.get(POSES, [])) or "no IMU"
        yield Finding("error", f"No pose came out: {reason}.", remedy_for(reason) or "Run `companion check`.")
    for reason, gaps in _outages(trace, POSES, SENDING, 0.3).items():
        yield Finding("error", f"There was no pose {_when(gaps)}: {reason}.", remedy_for(reason), _span(gaps))
    if resets_s := trace.resets_s:
        text = f"The pose jumped {_times(resets_s)}. The autopilot was told."
        yield Finding("warning", text, "See what was lost or rejected just before.", (resets_s[0], resets_s[-1]))


def _of_sources(trace: Trace) -> Iterator[Finding]:
    odometry = trace.lanes.get(ODOMETRY, [])
    has_poses = any(each.state == SENDING for each in trace.lanes.get(POSES, []))
    if has_poses and odometry and not any(each.state == FUSING for each in odometry):
        reason = _main_reason(odometry)
        yield Finding("error", f"The odometry never started: {reason}.", remedy_for(reason))
    for reason, gaps in _outages(trace, ODOMETRY, FUSING, 0.9).items():
        yield Finding("warning", f"The odometry was lost {_when(gaps)}: {reason}.", remedy_for(reason), _span(gaps))
    advice = {
        GPS: "Keep away from walls and trees; check gps.antenna_m, and that the antenna is clear of the camera.",
        BARO: "Shield the barometer from the rotors' wash and from light.",
    }
    for lane, least_s in (GPS, 2.0), (BARO, 5.0):
        rejected = [each for each in trace.lanes.get(lane, []) if each.state == "rejected"]
        if sum(each.duration_s for each in rejected) >= least_s:
            yield Finding("warning", f"{lane} was rejected {_when(rejected)}.", advice[lane], _span(rejected))
    lost = [each for each in trace.lanes.get(GPS, []) if each.state == "stopped" and each.duration_s >= 2]
    if lost:
        yield Finding("warning", f"GPS was lost {_when(lost)}: {_main_reason(lost)}.", remedy_for("GPS"), _span(lost))


def _of_imu(trace: Trace) -> Iterator[Finding]:
    times_s, vibration = trace.series("imu", "vibration")
    if shaken := _lasting(times_s, vibration > _HIGH_VIBRATION, 1.0):
        level = np.median(vibration[vibration > _HIGH_VIBRATION])
        text = f"Vibration is high from {shaken[0].from_s:.0f} s: {level:.0f} m/s²."
        yield Finding("warning", text, "Soften the autopilot's mount, and balance the propellers.", _span(shaken))
    times_s, clipped = trace.series("imu", "clipped samples")
    if clipping := _lasting(times_s, clipped > 0, 0.0):
        text = f"The IMU clipped {clipped.sum():.0f} times, from {clipping[0].from_s:.0f} s."
        yield Finding("warning", text, "Unless that was an impact, soften its mount.", _span(clipping))
    for group, (limit, unit) in _LARGE_BIASES.items():
        if (size := max(abs(_settled(trace, group, axis)) for axis in "xyz")) > limit:
            yield Finding("warning", f"The {group} is {size:.1f} {unit}.", "Calibrate the autopilot's IMU.")
    times_s, gaps_ms = trace.series("delay", "longest IMU gap")
    if 0 < (rate_hz := _median(trace, "rate", "IMU")) < _SLOW_IMU_HZ:
        yield Finding(
            "warning", f"The IMU runs at only {rate_hz:.0f} Hz.", "Raise the baud rate, or the log's IMU rate."
        )
    elif gaps := _lasting(times_s, gaps_ms > _LONG_IMU_GAP_MS, 0.0):
        text = f"The IMU had gaps of up to {gaps_ms.max():.0f} ms, from {gaps[0].from_s:.0f} s."
        yield Finding("warning", text, remedy_for("IMU"), _span(gaps))


def _of_camera(trace: Trace, summary: Mapping[str, Any]) -> Iterator[Finding]:
    if abs(offset_ms := _settled(trace, "offset", "beyond the calibration's")) > _LARGE_OFFSET_MS:
        text = f"The camera is {abs(offset_ms):.0f} ms {'late' if offset_ms < 0 else 'early'}."
        yield Finding("warning", text, "Run `companion calibrate`, so that each flight need not learn it.")
    if trace.has_stereo_scale and abs((scale := summary["scale"] or 1.0) - 1) > _LARGE_SCALE_ERROR:
        text = f"The stereo camera measures {abs(1 / scale - 1):.0%} too {'short' if scale > 1 else 'long'}."
        yield Finding("warning", text, f"Multiply camera.baseline_scale by {scale:.3f}, or calibrate the camera.")
    times_s, features = trace.series("features", "in use")
    if scarce := _lasting(times_s, (features > 0) & (features < _FEW_FEATURES), 3.0):
        text = f"Under {_FEW_FEATURES} features were tracked {_when(scarce)}."
        yield Finding("warning", text, remedy_for("too few features"), _span(scarce))


def _of_link(trace: Trace) -> Iterator[Finding]:
    times_s, delays_ms = trace.series("delay", "vision")
    if late := _lasting(times_s, delays_ms > _LATE_VISION_MS, 2.0):
        text = f"Vision was up to {delays_ms.max():.0f} ms behind, {_when(late)}."
        yield Finding("warning", text, remedy_for("Overload"), _span(late))
    if (trip_ms := _median(trace, "delay", "TIMESYNC round trip")) > _LATE_TIMESYNC_MS:
        text = f"TIMESYNC takes {trip_ms:.0f} ms, so PX4 ignores our stamps."
        yield Finding("warning", text, "Raise the baud rate; set a USB adapter's latency_timer to 1.")


def _of_truth(trace: Trace, comparison: Comparison | None) -> Iterator[Finding]:
    if comparison is None or not trace.names("deviation"):
        return
    times_s = (comparison.times_ns - trace.start_ns) / NS_PER_S
    variances = sum(np.interp(times_s, *trace.series("deviation", axis)) ** 2 for axis in trace.names("deviation"))
    is_wrong = comparison.errors_m > 3 * np.sqrt(variances) + _FIT_TOLERANCE_M
    if wrong := _lasting(times_s, is_wrong, 1.0):
        worst_m = comparison.errors_m[is_wrong].max()
        text = f"The pose was up to {worst_m:.1f} m from the truth, beyond 3σ, {_when(wrong)}."
        yield Finding("error", text, "Check the calibration, and that the truth is on the same clock.", _span(wrong))


def _of_events(trace: Trace) -> Iterator[Finding]:
    kinds: dict[str, list[Event]] = defaultdict(list)
    for event in trace.events:
        if event.severity != "info" and not _COVERED_BY_RULES.match(event.text) and "clipping" not in event.text:
            kinds[re.sub(r"[-+]?\d[\d.e+-]*", "", event.text)].append(event)
    for events in kinds.values():
        times_s, text = [max(trace.seconds(each.time_ns), 0.0) for each in events], events[0].text
        severity: Literal["error", "warning"] = "error" if events[0].severity == "error" else "warning"
        yield Finding(severity, f"{text.rstrip('.')}, {_times(times_s)}.", remedy_for(text), (times_s[0], times_s[-1]))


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
    total_s = sum(each.duration_s for each in stretches)
    spread = f" in {len(stretches)} stretches," if len(stretches) > 1 else ""
    return f"for {total_s:.{int(total_s < 10)}f} s{spread} from {stretches[0].from_s:.0f} s"


def _times(times_s: Sequence[float]) -> str:
    return f"at {times_s[0]:.0f} s" if len(times_s) == 1 else f"{len(times_s)} times from {times_s[0]:.0f} s"


def _span(stretches: Sequence[Stretch]) -> tuple[float, float]:
    return stretches[0].from_s, stretches[-1].to_s


def _median(trace: Trace, group: str, name: str) -> float:
    values = trace.series(group, name)[1]
    return float(np.median(values)) if len(values) else 0.0


def _settled(trace: Trace, group: str, name: str) -> float:
    """The median of the second half."""
    values = trace.series(group, name)[1]
    return float(np.median(values[len(values) // 2 :])) if len(values) else 0.0
