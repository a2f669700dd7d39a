"""The timeline of the sources, and the series that share its axis."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from companion.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Figure,
    as_label,
    axis,
    figure,
    line,
    thinned,
)
from companion.report.trace import FUSING, ODOMETRY, SENDING, SILENT, Trace

MOST_IN_TIME, _MOST_STRETCHES = 4000, 3000
_GAP_S = 2.5
_COLOURS = BLUE, ORANGE, GREEN, PURPLE, "#00838f", "#6d4c41", "#c2185b", GREY, "#827717"
_STATES = {FUSING: GREEN, SENDING: BLUE, "waiting": "#cfd4da", "rejected": RED, "stopped": ORANGE, SILENT: GREY}
_SMALLEST_SHARE = 0.01
# Title, the trace's group, and the axis.
_PLOTS = (
    ("Chi-square statistics", "statistic", axis("Share of the threshold", type="log", dtick=1)),
    ("Scale", "scale", axis("m per unit")),
    ("Gyro bias", "gyro bias", axis("deg/s")),
    ("Accelerometer bias", "accelerometer bias", axis("m/s²")),
    ("Vibration", "imu", axis("m/s², samples", rangemode="tozero")),
    ("Tracked features", "features", axis("Features", rangemode="tozero")),
    ("Camera time offset", "offset", axis("ms")),
    ("Rates", "rate", axis("Hz", rangemode="tozero")),
    ("Link", "link", axis("kB/s", rangemode="tozero")),
    ("Latency", "delay", axis("ms", rangemode="tozero")),
    ("Time per stage, in flight", "flown stage", axis("ms a second", rangemode="tozero")),
    ("Time per stage, in this replay", "stage", axis("ms a second", rangemode="tozero")),
)


def against_time(traces: list[Figure], trace: Trace, y_axis: Figure, height_px: int = 190, **layout: object) -> Figure:
    x_axis = {"range": [0, max(trace.seconds(trace.end_ns), 0.1)], "ticksuffix": " s", "zeroline": False}
    drawn = figure(traces, height_px, **{"xaxis": x_axis, "yaxis": y_axis, "hovermode": "x unified", **layout})
    drawn["layout"]["margin"]["b"] = 24
    return drawn | {"is_timed": True}


def timeline(trace: Trace, restarts_s: Sequence[float]) -> dict[str, Figure]:
    if not trace.lanes:
        return {}
    stretches = [(as_label(lane), each) for lane, all_of_it in trace.lanes.items() for each in all_of_it]
    stretches = sorted(stretches, key=lambda each: -each[1].duration_s)[:_MOST_STRETCHES]
    bars: list[Figure] = []
    for state, colour in _STATES.items():
        if own := [(lane, each) for lane, each in stretches if each.state == state]:
            places = {"base": [round(each.from_s, 2) for _, each in own], "y": [lane for lane, _ in own]}
            places["x"] = [round(each.duration_s, 2) for _, each in own]
            texts = [as_label(f"{each.from_s:.1f} to {each.to_s:.1f} s: {each.reason or state}") for _, each in own]
            style = {"marker": {"color": colour, "line": {"width": 0}}, "hovertext": texts, "hoverinfo": "text"}
            bars.append({"type": "bar", "orientation": "h", "name": state, **places, **style})
    for name, lane, times_s, symbol in (
        ("restart", ODOMETRY, restarts_s, "x"),
        ("jump", "Poses", trace.resets_s, "diamond"),
    ):
        if shown := list(times_s[:_MOST_STRETCHES]):
            marker = {"symbol": symbol, "size": 9, "color": "black"}
            bars.append({"name": name, "mode": "markers", "x": shown, "y": [lane] * len(shown), "marker": marker})
    lanes = {
        "type": "category",
        "categoryarray": [as_label(each) for each in reversed(trace.lanes)],
        "fixedrange": True,
    }
    height_px = 60 + 26 * len(trace.lanes)
    return {"Sources": against_time(bars, trace, lanes, height_px, barmode="overlay", hovermode="closest")}


def series_figures(trace: Trace) -> dict[str, Figure]:
    figures = {}
    for title, group, y_axis in _PLOTS:
        lines = []
        for name, colour in zip(trace.names(group), cycle(_COLOURS)):
            times_s, values = trace.series(group, name)
            values = np.maximum(values, _SMALLEST_SHARE) if group == "statistic" else values
            x, y = thinned(times_s, values[:, None], _GAP_S, MOST_IN_TIME)
            lines.append(line(name, x, y, colour))
        if lines and group == "statistic":
            lines.append(line("threshold", [0, trace.seconds(trace.end_ns)], [1, 1], RED, 2, hoverinfo="skip"))
        if lines:
            figures[title] = against_time(lines, trace, y_axis, 240 if group == "statistic" else 170)
    return figures
