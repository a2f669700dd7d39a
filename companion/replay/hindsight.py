"""Adds to a replay's trace what only the flight itself knew: its link, its load, its events and its images."""

import base64
import json
import math
from bisect import bisect_left
from collections import defaultdict
from contextlib import suppress
from typing import Any

from companion.replay.album import Album
from companion.report.trace import Trace
from drivers.errors import InputError
from drivers.flightlog import topics
from drivers.flightlog.reading import LogReader
from drivers.recordings.images import decode_image
from drivers.recordings.logs.own import OwnLog
from drivers.samples import NS_PER_S, Event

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
_OFFSET = "offset", "beyond the calibration's", "camera", "unforeseen_offset_s", 1e3


def add_hindsight(trace: Trace, album: Album, log: OwnLog) -> None:
    series = (*_SERIES, *([] if trace.names("offset") else [_OFFSET]))
    wanted, replayed = {each.time_ns: each for each in album.missing}, defaultdict(list)
    for event in trace.events:
        replayed[event.text].append(event.time_ns)
    trace.events = list(trace.events)
    for record in LogReader(log.path).messages({topics.HEALTH, topics.topic_of(Event), topics.IMAGES[0]}):
        with suppress(ValueError, KeyError, TypeError, AttributeError, InputError):  # the report does without it
            if record.topic == topics.HEALTH and record.time_ns:
                _add_health(trace, series, json.loads(record.data), trace.seconds(record.time_ns))
            elif record.topic == topics.IMAGES[0] and record.time_ns in wanted:
                image = decode_image(base64.b64decode(json.loads(record.data)["data"]), "")
                album.add(wanted.pop(record.time_ns), image)
            elif record.topic == topics.topic_of(Event):
                event = topics.LAYOUTS[record.topic].built(json.loads(record.data))
                times_ns = replayed[event.text]
                if bisect_left(times_ns, event.time_ns - NS_PER_S) == bisect_left(times_ns, event.time_ns + NS_PER_S):
                    trace.events.append(event)


def _add_health(trace: Trace, series: tuple[tuple[str, str, str, str, float], ...], health: Any, time_s: float) -> None:
    for group, name, section, key, factor in series:
        if isinstance(value := health[section].get(key), int | float) and math.isfinite(value):
            trace.add(group, name, time_s, factor * value)
