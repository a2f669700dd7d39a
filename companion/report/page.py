"""report.html: one file that opens with no network."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from companion.report.plots import figures
from companion.report.wording import describe
from drivers.samples import NS_PER_S, Event, Trajectory

MAX_EVENTS = 500
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Flight report</title><link rel="icon" href="data:,">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 980px; margin: auto;
       padding: 0 16px 32px }
h2 { font-size: 1.1em; margin: 1.5em 0 .4em }
dl { display: flex; flex-wrap: wrap; gap: 8px; margin: 0 }
dl div { background: #f1f4f8; border-radius: 6px; padding: 8px 14px; flex: 1 0 auto; max-width: 100% }
dt, .note { color: #555; font-size: .88em }
dd { margin: 0; font-size: 1.2em; font-weight: 600; overflow-wrap: anywhere }
.events { max-height: 20em; overflow: auto }
td { padding: 2px 16px 2px 0; vertical-align: top }
td:first-child { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.warning { color: #9a5b00 } .error { color: #c62828 }
</style></head><body><h1>Flight report</h1>"""


def write_report(
    path: Path,
    estimate: Trajectory,
    truth: Trajectory | None,
    summary: Mapping[str, Any],
    events: Sequence[Event],
    start_ns: int | None = None,
) -> None:
    """Times are shown from `start_ns`, by default the earliest that there is."""
    if start_ns is None:
        firsts = [int(track.times_ns[0]) for track in (estimate, truth) if track and len(track.times_ns)]
        start_ns = min([*firsts, *(event.time_ns for event in events)], default=0)
    parts = [_HEAD, _summary(summary), _events(events, start_ns), _plots(estimate, truth, start_ns), "</body></html>\n"]
    path.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _summary(summary: Mapping[str, Any]) -> str:
    cards = (f"<div><dt>{escape(label)}</dt><dd>{escape(value)}</dd></div>" for label, value in describe(summary))
    return f"<dl>{''.join(cards)}</dl>"


def _events(events: Sequence[Event], start_ns: int) -> str:
    if not events:
        return "<h2>Events</h2><p>None.</p>"
    rows = (
        f'<tr class="{escape(event.severity)}"><td>{(event.time_ns - start_ns) / NS_PER_S:.2f} s</td>'
        f"<td>{escape(event.severity)}</td><td>{escape(event.text)}</td></tr>"
        for event in sorted(events, key=lambda event: event.time_ns)[:MAX_EVENTS]
    )
    more = f'<p class="note">And {len(events) - MAX_EVENTS} more.</p>' if len(events) > MAX_EVENTS else ""
    return f'<h2>Events</h2><div class="events"><table>{"".join(rows)}</table></div>{more}'


def _plots(estimate: Trajectory, truth: Trajectory | None, start_ns: int) -> str:
    if not len(estimate.times_ns):
        return '<h2>Track</h2><p class="error">No pose came out, so there is no track to draw.</p>'
    drawn = figures(estimate, truth, start_ns)
    parts = [f"<script>{get_plotlyjs()}</script>"]
    for index, (title, figure) in enumerate(drawn.items()):
        parts.append(f'<h2>{title}</h2><div id="plot{index}"></div>')
        parts.append(f'<script>Plotly.newPlot("plot{index}", {json.dumps(figure, separators=(",", ":"))})</script>')
    if "Position error" in drawn:
        note = "The truth is moved into the estimate's frame by one rigid fit, with no scale."
    else:
        note = "There is no ground truth for these times, so the error is unknown."
    parts.append(f'<p class="note">{note} North is true north only if the autopilot or GPS gave a heading.</p>')
    return "\n".join(parts)
