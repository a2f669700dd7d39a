"""The track from above, in three dimensions and in height, and its error."""

from typing import Any

import numpy as np
import pymap3d

from companion.report.drawing import BLUE, GREEN, ORANGE, PURPLE, RED, Column, Figure, axis, figure, line, thinned
from companion.report.measures import COVERAGE_GAP_NS, Comparison, compare, truth_gap_ns
from companion.report.time_plots import MOST_IN_TIME, against_time
from companion.report.trace import Trace
from drivers.samples import NS_PER_S, Array, Trajectory

MOST_ON_A_TRACK = 12_000  # an hour's turns stay round
_GAP_S, _GPS_GAP_S = COVERAGE_GAP_NS / NS_PER_S, 2.5
_STYLES = {"GPS": (GREEN, 1.0), "autopilot": (PURPLE, 1.5), "truth": (ORANGE, 3.0), "estimate": (BLUE, 2.0)}


def track_figures(
    estimate: Trajectory, truth: Trajectory | None, trace: Trace, origin: dict[str, float] | None
) -> dict[str, Figure]:
    """By title. The truth is drawn in the estimate's frame, since its own may point any way."""
    tracks: dict[str, list[Column]] = {}

    def add(name: str, times_s: Array, positions: Array, gap_s: float) -> None:
        if np.isfinite(positions).all(1).any():
            tracks[name] = thinned(times_s, positions * [1, 1, -1], gap_s, MOST_ON_A_TRACK)

    add("GPS", *_fixes(trace, origin), _GPS_GAP_S)
    if own := trace.autopilot:
        add("autopilot", _seconds(trace, own.times_ns), own.positions, _GPS_GAP_S)
    if truth and (drawn := compare(estimate, truth, use_attitude=True)):
        times_s, gap_s = _seconds(trace, truth.times_ns), truth_gap_ns(truth.times_ns) / NS_PER_S
        within = (times_s >= 0) & (truth.times_ns <= trace.end_ns)
        add("truth", times_s[within], drawn.whole_truth[within], gap_s)
    add("estimate", _seconds(trace, estimate.times_ns), estimate.positions, _GAP_S)
    if not tracks:
        return {}
    above = [
        line(name, east, north, *_STYLES[name], customdata=times_s, hovertemplate="%{customdata:.1f} s")
        for name, (times_s, north, east, _) in tracks.items()
    ]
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


def error_figures(trace: Trace, comparison: Comparison | None) -> dict[str, Figure]:
    """Without a truth, the band alone."""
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
        error_s, error = thinned(times_s, errors[:, None], _GAP_S, MOST_IN_TIME)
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
    """True ones, unless the box would be too flat to read."""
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
