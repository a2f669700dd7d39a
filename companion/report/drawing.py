"""Lines and layouts, as plotly's plain dictionaries."""

from html import escape
from typing import Any

import numpy as np

from drivers.samples import Array

Figure = dict[str, Any]
Column = list[float | None]

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#1565c0", "#e08a00", "#2e7d32", "#c62828", "#7b1fa2", "#8a939e"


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
