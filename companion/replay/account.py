"""The account of a recording: what it holds, what a replay uses of that, and what it passes over and why."""

import json
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from companion.calibration.placing import angles_deg_of
from companion.config.schema import Config
from companion.replay.as_flown import LoggedVision
from companion.replay.drops import Drop, is_dropped_throughout, parse_drop
from companion.replay.inputs import Inputs
from companion.replay.opening import inputs_of
from drivers.errors import InputError
from drivers.flightlog import topics
from drivers.flightlog.reading import LogReader
from drivers.recordings.asl_format import ATTITUDE, BARO, CAMERAS, GPS, IMU, LANDED, ODOMETRY, RANGE, TRUTH
from drivers.recordings.bags.bag import BagRecording
from drivers.recordings.calibration.entries import off_centre
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.recording import Listed, Recording
from drivers.recordings.rows import CALIBRATION, STAMPS, Found
from drivers.recordings.stamps import BLOCK, Timeline, duration_text
from drivers.samples import (
    NS_PER_S,
    AttitudeSample,
    BaroSample,
    Calibration,
    ExternalPose,
    GpsSample,
    ImuSample,
    LandedSample,
    RangeSample,
    Trajectory,
)

log = logging.getLogger(__name__)

ACCOUNT_FILE = "account.json"
_LOGGED_SENSORS = dict(zip(topics.IMAGES, CAMERAS, strict=True)) | {
    topics.topic_of(kind): sensor
    for kind, sensor in zip(
        (ImuSample, GpsSample, BaroSample, AttitudeSample, RangeSample, LandedSample, ExternalPose),
        (IMU, GPS, BARO, ATTITUDE, RANGE, LANDED, ODOMETRY),
        strict=True,
    )
}
_SWITCHES = {GPS: "gps", BARO: "baro", RANGE: "range"}  # the config's sections that have a `fuse`
_DATES_S = 9e8, 4e9  # from 1998 to 2096; a clock that reads less counts from some start
_SAME_M = 1e-4
_UNUSED_LISTED = 12
_ELLIPSOID = "its heights are above the WGS84 ellipsoid, as NavSatFix defines them, and not above sea level"


@dataclass(frozen=True, slots=True)
class Item:
    source: str
    sensor: str | None
    is_used: bool
    samples: int | None
    rate_hz: float | None
    start_s: float | None
    end_s: float | None
    gaps: int | None
    longest_gap_s: float | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, found: Found, why_unused: str) -> "Item":
        sensor, notes = (
            "truth" if found.sensor == TRUTH else found.sensor or None,
            (*filter(None, [why_unused]), *found.notes),
        )
        is_used = bool(sensor) and not why_unused
        if not (span := found.span) or not span.rows:
            return cls(found.source, sensor, is_used, None, None, None, None, None, None, notes)
        rate_hz = round(NS_PER_S / span.period_ns, 3) if span.period_ns > 0 else None
        times_s = span.start_ns / NS_PER_S, span.end_ns / NS_PER_S
        return cls(
            found.source,
            sensor,
            is_used,
            span.rows,
            rate_hz,
            *times_s,
            span.gaps,
            span.longest_gap_ns / NS_PER_S,
            notes,
        )

    def text(self, origin_s: float) -> str:
        parts = [f"{self.sensor} from {self.source}" if self.sensor else self.source]
        if self.start_s is not None and self.end_s is not None:
            rate = f" at {round(self.rate_hz, 1):g} Hz" if self.rate_hz else ""
            longest = duration_text((self.longest_gap_s or 0) * NS_PER_S)
            gaps = f", 1 gap of {longest}" if self.gaps == 1 else f", {self.gaps} gaps of up to {longest}"
            times = f"{self.start_s - origin_s:z.2f} to {self.end_s - origin_s:z.2f} s"
            parts.append(f"{self.samples}{rate}, {times}{gaps * bool(self.gaps)}")
        return ": ".join([parts[0], "; ".join([*parts[1:], *self.notes])]).removesuffix(": ")


@dataclass(frozen=True, slots=True)
class Account:
    start_s: float | None
    clock: str
    sources: list[Item]
    calibration: list[str]
    truth_caveat: str | None

    def json(self) -> str:
        return json.dumps(asdict(self), indent=2)

    def text(self, most_unused: int | None = None) -> str:
        used, unused = (
            [each.text(self.start_s or 0) for each in self.sources if each.is_used is wanted]
            for wanted in (True, False)
        )
        if most_unused and len(unused) > most_unused + 1:
            unused[most_unused:] = [f"and {len(unused) - most_unused} more, which {ACCOUNT_FILE} lists"]
        rows = {"Clock": [self.clock], "Used": used, "Not used": unused, "Cameras": self.calibration}
        rows["Truth"] = [self.truth_caveat] if self.truth_caveat else []
        return "\n".join(
            f"{label * (not index):<11}{line}" for label, lines in rows.items() for index, line in enumerate(lines)
        )


def settle_account(
    recording: Recording,
    inputs: Inputs,
    drops: Sequence[Drop],
    truth: Trajectory | None,
    summary: dict[str, Any],
    out: Path,
) -> str:
    """Stores a replay's account, marks what in its summary could be misread, and returns the account as text."""
    account = _account(recording, inputs.config, inputs, drops, truth)
    (out / ACCOUNT_FILE).write_text(account.json() + "\n", encoding="utf-8")
    if account.truth_caveat and summary.get("ate_m") is not None:
        summary["caveat"] = account.truth_caveat
        log.warning("%s: %s", recording.path, account.truth_caveat)
        account = replace(account, truth_caveat=None)  # it is printed with the summary
    if summary["origin"] and any(each.is_used and _ELLIPSOID in each.notes for each in account.sources):
        if inputs.config.origin:
            log.warning(
                "%s: gps0: %s, as origin.altitude_m is. Give that above the ellipsoid too.", recording.path, _ELLIPSOID
            )
        else:
            summary["origin"]["alt_reference"] = "ellipsoid"
    return account.text(_UNUSED_LISTED)


def inspected(recording: Recording, config: Config, odometry_file: Path | None) -> tuple[Account, InputError | None]:
    """The account without a replay, and the reason for which a replay would be refused."""
    inputs = truth = refusal = None
    try:
        inputs = inputs_of(recording, config, (), odometry_file, None)
        truth = recording.truth()
    except InputError as error:
        refusal = error
    return _account(recording, config, inputs, (), truth), refusal


def _account(
    recording: Recording, config: Config, inputs: Inputs | None, drops: Sequence[Drop], truth: Trajectory | None
) -> Account:
    items = []
    for found in recording.contents() if isinstance(recording, Listed) else _of_log(recording.path):
        if found.sensor == GPS and isinstance(recording, BagRecording) and recording.has_ellipsoid_heights:
            found = found._replace(notes=(*found.notes, _ELLIPSOID))
        items.append(Item.of(found, _why_unused(found.sensor, recording, config, inputs, drops)))
    if inputs and inputs.track:
        items.append(Item.of(inputs.track[0], "--drop withholds it" * is_dropped_throughout("odometry", drops)))
    start_s = min(
        (each.start_s for each in items if each.start_s is not None and each.sensor in (IMU, *CAMERAS)), default=None
    )
    caveat = _truth_caveat(recording, items, inputs, truth)
    return Account(start_s, _clock(start_s), items, list(_calibration(recording, config, inputs)), caveat)


def _of_log(path: Path) -> Iterator[Found]:
    timelines: defaultdict[str, Timeline] = defaultdict(Timeline)
    blocks: defaultdict[str, list[int]] = defaultdict(list)
    for record in LogReader(path).messages(_LOGGED_SENSORS):
        if len(blocks[record.topic]) == BLOCK:
            timelines[record.topic].extend(blocks.pop(record.topic))
        blocks[record.topic].append(record.time_ns)
    for topic, sensor in sorted(_LOGGED_SENSORS.items(), key=lambda each: each[1] != IMU):
        if topic in blocks:
            timelines[topic].extend(blocks[topic])
            yield Found(topic, sensor, timelines[topic].span())


def _why_unused(sensor: str, recording: Recording, config: Config, inputs: Inputs | None, drops: Sequence[Drop]) -> str:
    if sensor == CALIBRATION:
        with suppress(InputError):
            return "the config's calibration is used" * bool(_configured(config, inputs).cameras)
    if sensor in ("", TRUTH, CALIBRATION, STAMPS):
        return ""
    if is_dropped_throughout(parse_drop(sensor).sensor, drops):
        return "--drop withholds it"
    if sensor in _SWITCHES and not getattr(config, _SWITCHES[sensor]).fuse:
        return f"{_SWITCHES[sensor]}.fuse is off"
    if inputs is None:
        return ""
    if isinstance(recording, OwnLog) and not inputs.track:
        is_logged = getattr(inputs.wiring.vision, "func", None) is LoggedVision
        return "the logged odometry is replayed" * (sensor in CAMERAS and is_logged)
    is_external = bool(inputs.track) or not inputs.cameras or inputs.config.odometry.source == "external"
    if sensor == ODOMETRY:
        return "--odometry is used" if inputs.track else "" if is_external else "the cameras are the odometry"
    if sensor in CAMERAS and sensor not in inputs.cameras:
        return "the odometry is external" if is_external else "it has no calibration"
    return ""


def _configured(config: Config, inputs: Inputs | None) -> Calibration:
    """Not read again if that can be helped, as its warnings would be repeated."""
    return inputs.configured if inputs and inputs.configured else read_partial_calibration(config.calibration)


def _clock(start_s: float | None) -> str:
    if start_s is None:
        return "unknown"
    is_date = _DATES_S[0] < start_s < _DATES_S[1]
    meaning = (
        f"{datetime.fromtimestamp(start_s, UTC):%Y-%m-%d %H:%M:%S} UTC" if is_date else "not a date, as if from a boot"
    )
    return f"it starts at {start_s:.3f} s, which is {meaning}; the times below are from then"


def _calibration(recording: Recording, config: Config, inputs: Inputs | None) -> Iterator[str]:
    try:
        calibration = _configured(config, inputs)
        source = ", ".join(map(str, config.calibration)) if calibration.cameras else "the recording"
        if inputs and not isinstance(recording, OwnLog):
            calibration = inputs.calibration
        elif not calibration.cameras:
            calibration = recording.calibration
    except InputError as error:
        yield f"no calibration: {error}"
        return
    cameras = calibration.cameras
    for name, camera in zip(inputs.cameras if inputs and inputs.cameras else CAMERAS, cameras, strict=False):
        angles = ", ".join(f"{each:z.0f}" for each in angles_deg_of(camera.imu_from_camera[:3, :3]))
        baseline_m = math.dist(camera.imu_from_camera[:3, 3], cameras[0].imu_from_camera[:3, 3])
        parts = [
            f"{name} from {source}: {camera.width}x{camera.height}, {camera.distortion_model}",
            f"focal length {camera.intrinsics[0]:.1f} px",
            "not posed on the IMU" if calibration.unposed else f"rotated by [{angles}] degrees",
            f"{100 * baseline_m:.1f} cm from the first" * bool(baseline_m),
            f"time offset {1000 * camera.time_offset_s:.1f} ms" * bool(camera.time_offset_s),
            off_centre(camera),
        ]
        yield ", ".join(filter(None, parts))
    yield from inputs.remarks if inputs else ()


def _truth_caveat(
    recording: Recording, items: Sequence[Item], inputs: Inputs | None, truth: Trajectory | None
) -> str | None:
    if truth is None or inputs is None:
        return None
    sources = [each.source for each in items if each.sensor == "truth"]
    aids = [each for each in items if each.is_used and each.sensor in (GPS, ATTITUDE, ODOMETRY)]
    shared = [str(each.sensor) for each in aids if each.source in sources]
    if not shared and any(each.sensor == ODOMETRY for each in aids):
        shared = [ODOMETRY] * _is_copy(*_odometry(recording, inputs), truth)
    if not shared:
        return None
    return f"the truth is the same data as {' and '.join(shared)}, so the ATE is no independent test"


def _odometry(recording: Recording, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Stamps and positions, from the start of it."""
    if inputs.track:
        return inputs.track[1].times_ns, inputs.track[1].positions
    poses = list(islice((each for each in recording.samples({}) if isinstance(each, ExternalPose)), BLOCK))
    return np.array([each.time_ns for each in poses], np.int64), np.reshape([each.position for each in poses], (-1, 3))


def _is_copy(times_ns: np.ndarray, positions: np.ndarray, truth: Trajectory) -> bool:
    """Whether a track is the truth, in any frame and at any scale: its distances are then in one proportion."""
    within = (times_ns >= truth.times_ns[0]) & (times_ns <= truth.times_ns[-1]) if len(truth.times_ns) else []
    if np.sum(within) < 3:
        return False
    since_ns, truth_ns = times_ns[within] - truth.times_ns[0], truth.times_ns - truth.times_ns[0]
    true = np.column_stack([np.interp(since_ns, truth_ns, column) for column in truth.positions.T])
    ours, theirs = (np.linalg.norm(each - each[0], axis=1) for each in (positions[within], true))
    return bool(
        theirs.max() > 100 * _SAME_M
        and np.abs(ours * (ours @ theirs) / max(ours @ ours, 1e-30) - theirs).max() < _SAME_M
    )
