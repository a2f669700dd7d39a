"""The report's figures, as plotly's plain dictionaries."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from companion.report.measures import COVERAGE_GAP_NS, compare, truth_gap_ns
from drivers.samples import NS_PER_S, Array, Trajectory

Figure = dict[str, Any]

MAX_POINTS = 24_000  # to a line: an hour's turns stay round, in about 2 MB
_ESTIMATE = {"name": "estimate", "line": {"color": "#1565c0", "width": 2}}
_TRUTH = {"name": "truth", "line": {"color": "#e08a00", "width": 3}}
_ERROR = {"name": "error", "line": {"color": "#c62828", "width": 1.5}, "showlegend": False}
_TIME_AXIS = "Time (s)"


def figures(estimate: Trajectory, truth: Trajectory | None, start_ns: int) -> dict[str, Figure]:
    """By title. The truth is drawn in the estimate's frame, since its own may point any way."""
    tracks = [(_ESTIMATE, estimate.times_ns, estimate.positions, float(COVERAGE_GAP_NS))]
    drawn = compare(estimate, truth, use_attitude=True) if truth else None
    if truth and drawn:
        tracks.insert(0, (_TRUTH, truth.times_ns, drawn.whole_truth, truth_gap_ns(truth.times_ns)))
    above, height = [], []
    for style, times_ns, positions, gap_ns in tracks:
        time_s, north, east, up = _thinned(times_ns - start_ns, positions * [1, 1, -1], gap_ns)
        above.append(_line(style, east, north))
        height.append(_line(style, time_s, up))
    north, east, _ = estimate.positions[0].tolist()
    above.append({"name": "first pose", "x": [east], "y": [north], "mode": "markers", "marker": {"color": "black"}})
    result = {
        "Track from above": _figure(above, "East (m)", "North (m)", 520, scaleanchor="x"),
        "Height": _figure(height, _TIME_AXIS, "Up (m)", 280),
    }
    if truth and (scored := compare(estimate, truth)):
        errors = _thinned(scored.times_ns - start_ns, scored.errors_m[:, None], COVERAGE_GAP_NS)
        result["Position error"] = _figure([_line(_ERROR, *errors)], _TIME_AXIS, "Error (m)", 280, rangemode="tozero")
    return result


def _thinned(times_ns: NDArray[np.int64], values: Array, gap_ns: float) -> list[list[float | None]]:
    """Seconds, then each column. Every stretch keeps its extremes, so no spike is lost; None breaks a line at a gap."""
    count, columns = values.shape
    after_gap = np.flatnonzero(np.diff(times_ns) >= gap_ns) + 1
    kept = np.arange(count)
    if count > MAX_POINTS:
        edges = after_gap[:MAX_POINTS]
        picks = [kept[[0, -1]], edges, edges - 1]
        for stretch in np.array_split(kept, MAX_POINTS // (2 * columns)):
            picks += [stretch[values[stretch].argmin(axis=0)], stretch[values[stretch].argmax(axis=0)]]
        kept = np.unique(np.concatenate(picks))
    table = np.column_stack([times_ns[kept] / NS_PER_S, values[kept]]).round(4).astype(object)
    broken = np.insert(table, np.unique(np.searchsorted(kept, after_gap)), None, axis=0)  # type: ignore[call-overload]
    return [column.tolist() for column in broken.T]


def _line(style: Figure, x: list[float | None], y: list[float | None]) -> Figure:
    return {"mode": "lines", "x": x, "y": y, **style}


def _figure(traces: list[Figure], x_title: str, y_title: str, height_px: int, **y_axis: str) -> Figure:
    layout = {
        "height": height_px,
        "margin": {"l": 64, "r": 16, "t": 32, "b": 48},
        "font": {"family": "system-ui, sans-serif"},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "xaxis": {"title": {"text": x_title}, "zeroline": False},
        "yaxis": {"title": {"text": y_title}, "zeroline": False, **y_axis},
    }
    # Plotly's own toolbar may offer links and uploads; the page must work with no network and send nothing.
    buttons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]]
    return {
        "data": traces,
        "layout": layout,
        "config": {"responsive": True, "displaylogo": False, "modeBarButtons": buttons},
    }
