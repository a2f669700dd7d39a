"""A summary in words, for the terminal and the page alike."""

from collections.abc import Callable, Mapping
from typing import Any

_RESTARTS_LISTED = 8


def _restarts(times_s: list[float]) -> str:
    listed = ", ".join(f"{time_s:.1f}" for time_s in times_s[:_RESTARTS_LISTED])
    return f"{len(times_s)}, at {listed}{', ...' if len(times_s) > _RESTARTS_LISTED else ''} s" if times_s else "none"


_KNOWN: dict[str, tuple[str, Callable[[Any], str]]] = {
    "ate_m": ("ATE", "{:.3f} m".format),
    "smoothed_ate_m": ("Smoothed", "{:.3f} m ATE".format),
    "rpe_m": ("Per metre", "{:.3f} m".format),
    "rpe_deg": ("Turn error", "{:.2f}° per metre".format),
    "coverage": ("Coverage", lambda share: f"{100 * share:.1f} %"),
    "duration_s": ("Duration", "{:.1f} s".format),
    "frames": ("Frames", str),
    "poses": ("Poses", str),
    "restarts": ("Restarts", _restarts),
    "scale": ("Scale", "{:.4g}".format),
    "axis_scales": ("By axis", lambda scales: ", ".join(f"{each:.4g}" for each in scales)),
    "origin": ("Origin", "{0[lat]:.7f}, {0[lon]:.7f}, {0[alt]:.1f} m".format),
}


def describe(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels and values, the main figures first. A key that has no wording here is shown as it is."""
    rows = [
        (label, "unknown" if summary[key] is None else word(summary[key]))
        for key, (label, word) in _KNOWN.items()
        if key in summary
    ]
    others = {key: value for key, value in summary.items() if key not in _KNOWN}
    return rows + [(key, f"{value:.4g}" if isinstance(value, float) else str(value)) for key, value in others.items()]
