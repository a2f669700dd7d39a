"""The report's plots, as plotly's plain dictionaries: the timeline, the time series, the track and its error."""

from collections.abc import Sequence
from html import escape
from itertools import cycle
from typing import Any

import numpy as np
import pymap3d

from companion.report.measures import COVERAGE_GAP_NS, Comparison, compare, split_at, truth_gap_ns
from companion.report.trace import FUSING, MAP, ODOMETRY, SENDING, SILENT, Trace
from drivers.samples import NS_PER_S, Array, Trajectory

Figure = dict[str, Any]
Column = list[float | None]

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#1565c0", "#e08a00", "#2e7d32", "#c62828", "#7b1fa2", "#8a939e"
TEAL, PINK = "#00838f", "#c2185b"


def thinned(times_s: Array, values: Array, gap_s: float, most: int) -> list[Column]:
    """Seconds, then each column. Every stretch keeps its extremes, so no spike is lost; None breaks a line at a gap."""
    is_finite = np.isfinite(values).all(1)
    times_s, values = times_s[is_finite], values[is_finite]
    count, columns = values.shape
    after_gap = np.flatnonzero(np.diff(times_s) >= gap_s) + 1
    kept = np.arange(count)
    if count > most:
        edges = after_gap[: most // 4]
        picks = [kept[[0, -1]], edges, edges - 1]
        for stretch in np.array_split(kept, most // (2 * columns)):
            picks += [stretch[values[stretch].argmin(axis=0)], stretch[values[stretch].argmax(axis=0)]]
        kept = np.unique(np.concatenate(picks))
    table = np.column_stack([times_s[kept].round(3), values[kept].round(4)]).astype(object)
    broken = np.insert(table, np.unique(np.searchsorted(kept, after_gap)), None, axis=0)  # type: ignore[call-overload]
    return [column.tolist() for column in broken.T]


def line(name: str, x: Column, y: Column, colour: str, width: float = 1.5, **more: Any) -> Figure:
    return {"name": as_label(name), "mode": "lines", "x": x, "y": y, "line": {"color": colour, "width": width}, **more}


def as_label(text: str) -> str:
    """Plotly would read some tags in it."""
    return escape(text, quote=False)


def figure(traces: list[Figure], height_px: int, **layout: Any) -> Figure:
    base = {
        "height": height_px,
        "margin": {"l": 84, "r": 12, "t": 26, "b": 38},
        "font": {"family": "system-ui, sans-serif", "size": 12},
        "legend": {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"},
        "showlegend": True,
    }
    return {"data": traces, "layout": base | layout}


def axis(title: str, **more: Any) -> Figure:
    return {"title": {"text": title, "standoff": 6}, "zeroline": False, **more}


MOST_IN_TIME, _MOST_STRETCHES = 4000, 3000
_SERIES_GAP_S = 2.5
_COLOURS = BLUE, ORANGE, GREEN, PURPLE, TEAL, "#6d4c41", PINK, GREY, "#827717"
_STATES = {FUSING: GREEN, SENDING: BLUE, "waiting": "#cfd4da", "rejected": RED, "stopped": ORANGE, SILENT: GREY}
_SMALLEST_SHARE = 0.01
# Title, the trace's group, and the axis.
_PLOTS = (
    ("Chi-square statistics", "statistic", axis("Share of the threshold", type="log", dtick=1)),
    ("Scale", "scale", axis("m per unit")),
    ("Gyro bias", "gyro bias", axis("deg/s")),
    ("Accelerometer bias", "accelerometer bias", axis("m/s²")),
    ("Vibration", "imu", axis("m/s², samples", rangemode="tozero")),
    ("Tracked features and stereo matches", "features", axis("Features", rangemode="tozero")),
    ("Reprojection and epipolar error", "residual", axis("Median, px", rangemode="tozero")),
    ("Map", "map", axis("Count", rangemode="tozero")),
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


def timeline(trace: Trace, restarts_s: Sequence[float], loops_s: Sequence[float]) -> dict[str, Figure]:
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
        ("loop", MAP, loops_s, "circle"),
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
            x, y = thinned(times_s, values[:, None], _SERIES_GAP_S, MOST_IN_TIME)
            lines.append(line(name, x, y, colour))
        if lines and group == "statistic":
            lines.append(line("threshold", [0, trace.seconds(trace.end_ns)], [1, 1], RED, 2, hoverinfo="skip"))
        if lines:
            figures[title] = against_time(lines, trace, y_axis, 240 if group == "statistic" else 170)
    return figures


MOST_ON_A_TRACK = 12_000  # an hour's turns stay round
_POSE_GAP_S, _GPS_GAP_S = COVERAGE_GAP_NS / NS_PER_S, 2.5
_STYLES = {"GPS": (GREEN, 1.0), "autopilot": (PURPLE, 1.5), "truth": (ORANGE, 3.0), "estimate": (BLUE, 2.0)}
_STYLES["before the map"] = GREY, 1.5


def track_figures(
    estimate: Trajectory, truth: Trajectory | None, trace: Trace, origin: dict[str, float] | None
) -> dict[str, Figure]:
    """The figures by title. The truth is drawn in the estimate's frame, since its own may point any way."""
    tracks: dict[str, list[Column]] = {}

    def add(name: str, times_s: Array, positions: Array, gap_s: float) -> None:
        if np.isfinite(positions).all(1).any():
            tracks[name] = thinned(times_s, positions * [1, 1, -1], gap_s, MOST_ON_A_TRACK)

    before, estimate = split_at(estimate, trace.in_map_ns)
    add("GPS", *_fixes(trace, origin), _GPS_GAP_S)
    if own := trace.autopilot:
        add("autopilot", _seconds(trace, own.times_ns), own.positions, _GPS_GAP_S)
    if truth and (drawn := compare(estimate, truth, use_attitude=True)):
        times_s, gap_s = _seconds(trace, truth.times_ns), truth_gap_ns(truth.times_ns) / NS_PER_S
        within = (times_s >= 0) & (truth.times_ns <= trace.end_ns)
        add("truth", times_s[within], drawn.whole_truth[within], gap_s)
    add("before the map", _seconds(trace, before.times_ns), before.positions, _POSE_GAP_S)
    add("estimate", _seconds(trace, estimate.times_ns), estimate.positions, _POSE_GAP_S)
    if not tracks:
        return {}
    above = [
        line(name, east, north, *_STYLES[name], customdata=times_s, hovertemplate="%{customdata:.1f} s")
        for name, (times_s, north, east, _) in tracks.items()
    ]
    above[-1:-1] = _map_from_above(trace, estimate)  # the page's script takes the last for the estimate
    spatial = [
        line(name, east, north, _STYLES[name][0], 2 * _STYLES[name][1], z=up, type="scatter3d")
        for name, (_, north, east, up) in tracks.items()
    ]
    heights = [line(name, times_s, up, *_STYLES[name]) for name, (times_s, _, _, up) in tracks.items()]
    scene = {
        "xaxis": axis("East (m)"),
        "yaxis": axis("North (m)"),
        "zaxis": axis("Up (m)", nticks=4),
        **_proportions(tracks),
    }
    return {
        "Track from above": figure(above, 420, xaxis=axis("East (m)"), yaxis=axis("North (m)", scaleanchor="x")),
        "Track in 3D": figure(spatial, 420, scene=scene, showlegend=False, margin=dict.fromkeys("lrtb", 0)),
        "Height": against_time(heights, trace, axis("Up (m)")),
    }


def _map_from_above(trace: Trace, estimate: Trajectory) -> list[Figure]:
    """The keyframes, and where the aircraft was at each match."""
    keyframes, given = (
        np.empty((0, 3)) if trace.map.positions is None else trace.map.positions,
        trace.map.given_positions,
    )
    times_s, matches_s = (
        _seconds(trace, estimate.times_ns),
        trace.matches_s[:: 1 + len(trace.matches_s) // MOST_IN_TIME],
    )
    after = np.searchsorted(times_s, matches_s)
    layers = {
        "given keyframes": (keyframes[:given], {"color": GREY, "symbol": "square-open", "size": 9}),
        "keyframes": (keyframes[given:], {"color": TEAL, "symbol": "square-open", "size": 9}),
        "matches": (estimate.positions[after[after < len(times_s)]], {"color": PINK, "size": 7}),
    }
    return [
        {"name": name, "mode": "markers", "x": east, "y": north, "marker": marker, "hoverinfo": "name"}
        for name, (points, marker) in layers.items()
        for north, east, _ in [points[np.isfinite(points).all(1)].round(3).T.tolist()]
        if north
    ]


def error_figures(trace: Trace, comparison: Comparison | None) -> dict[str, Figure]:
    """Without a truth, only the 3σ band is drawn."""
    if comparison is None:
        bands = [
            line(name, x, y, colour)
            for name, colour in zip(trace.names("deviation"), (BLUE, ORANGE, GREEN), strict=False)
            for x, y in [_three_deviations(trace, name)]
        ]
        return {"Uncertainty, 3σ": against_time(bands, trace, axis("m", rangemode="tozero"))} if bands else {}
    figures, times_s = {}, _seconds(trace, comparison.times_ns)
    for name, errors in zip(("north", "east", "down"), (comparison.estimated - comparison.true).T, strict=True):
        band_s, band = _three_deviations(trace, name)
        below = [each and -each for each in band]
        shade: dict[str, Any] = {"legendgroup": "band", "connectgaps": True, "hoverinfo": "y"}
        error_s, error = thinned(times_s, errors[:, None], _POSE_GAP_S, MOST_IN_TIME)
        lines = [
            line("3σ", band_s, below, BLUE, 0.5, showlegend=False, **shade),
            line("3σ", band_s, band, BLUE, 0.5, fill="tonexty", fillcolor="rgba(21,101,192,.12)", **shade),
            line("error", error_s, error, RED),
        ]
        figures[f"Error {name}"] = against_time(lines, trace, axis("m"), 160)
    return figures


def _three_deviations(trace: Trace, name: str) -> tuple[Column, Column]:
    times_s, deviations = trace.series("deviation", name)
    x, y = thinned(times_s, 3 * deviations[:, None], 1.0, MOST_IN_TIME)
    return x, y


def _fixes(trace: Trace, origin: dict[str, float] | None) -> tuple[Array, Array]:
    (times_s, latitude), (_, longitude), (_, altitude) = (trace.series("fix", each) for each in ("lat", "lon", "alt"))
    if not len(times_s):
        return times_s, np.empty((0, 3))
    about = (origin["lat"], origin["lon"], origin["alt"]) if origin else (latitude[0], longitude[0], altitude[0])
    north, east, _ = pymap3d.geodetic2ned(latitude, longitude, np.full_like(altitude, about[2]), *about)
    return times_s, np.column_stack([north, east, about[2] - altitude])


def _proportions(tracks: dict[str, list[Column]]) -> Figure:
    """The true proportions, unless the box would be too flat to read."""
    points = np.vstack([np.array(columns[1:], float).T for columns in tracks.values()])
    north, east, up = np.nanmax(points, axis=0) - np.nanmin(points, axis=0) + 1e-3
    sides = np.maximum(np.array([east, north, up]) / max(north, east, up), 0.3)
    eye = {"x": 0.9, "y": -1.5, "z": 0.8}
    return {
        "aspectmode": "manual",
        "aspectratio": dict(zip("xyz", sides.tolist(), strict=True)),
        "camera": {"eye": eye},
    }


def _seconds(trace: Trace, times_ns: np.ndarray) -> Array:
    seconds: Array = (times_ns - trace.start_ns) / NS_PER_S
    return seconds
