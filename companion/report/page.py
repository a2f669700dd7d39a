"""report.html: one file that opens with no network."""

import json
from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from companion.causes import CAUSES
from companion.report.calibration import calibration_rows
from companion.report.measures import compare, describe, split_at
from companion.report.plots import Figure, error_figures, series_figures, timeline, track_figures
from companion.report.trace import Trace
from companion.report.verdict import Finding, findings, headline
from drivers.samples import FindingCode, Trajectory

MAX_EVENTS, _MOST_FINDINGS, _LONGEST_TEXT = 500, 30, 400
# The browser itself then refuses any request.
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"
_HEAD = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">"""
_HOW = "Drag across a plot to zoom them all, and to mark that stretch on the track. The dot follows the pointer."
_FITTED = "The truth is moved into the estimate's frame by one rigid fit, with no scale."
_IN_MAP = "The poses from before the aircraft was found in the map are in another frame, and count in no error."
_ADOPT = "To keep it, give this folder or the flight log to `companion calibrate --adopt`."
_NO_TRUTH = "There is no ground truth for these times, so the error is unknown."


def write_report(
    path: Path,
    estimate: Trajectory,
    truth: Trajectory | None,
    summary: Mapping[str, Any],
    trace: Trace,
    name: str,
    config_text: str = "",
) -> list[Finding]:
    comparison = compare(split_at(estimate, trace.in_map_ns)[1], truth) if truth else None
    found, title = findings(trace, summary, comparison), escape(f"Flight report: {name}")
    tracks = track_figures(estimate, truth, trace, summary["origin"])
    paired = {title: each for title, each in tracks.items() if not each.get("is_timed")}
    figures = (
        paired
        | timeline(trace, summary["restarts"], summary.get("loops", ()))
        | tracks
        | error_figures(trace, comparison)
    )
    figures |= series_figures(trace)
    plots = [f'<section><h2>{each}</h2><div id="plot{index}"></div></section>' for index, each in enumerate(figures)]
    in_map = f" {_IN_MAP}" if comparison and trace.in_map_ns is not None else ""
    parts = [
        f"{_HEAD}<title>{title}</title><style>{_asset('page.css')}</style></head><body><h1>{title}</h1>",
        _verdict(found),
        _summary(summary),
        f'<div class="pair">{"".join(plots[: len(paired)])}</div>',
        f'<p class="note">{_HOW} {_FITTED if comparison else _NO_TRUTH}{in_map}</p>',
        *plots[len(paired) :],
        _calibration(trace),
        _pictures(trace),
        _events(trace),
        f"<details><summary>Config</summary><pre>{escape(config_text)}</pre></details>" if config_text else "",
        '<button id="whole" hidden>Show the whole flight</button>',
        _scripts(list(figures.values())),
        "</body></html>\n",
    ]
    path.write_text("\n".join(parts), encoding="utf-8", errors="replace")
    return found


def _verdict(found: Sequence[Finding]) -> str:
    items = "".join(
        f'<li class="{each.severity}"><b>{escape(each.text[:_LONGEST_TEXT])}</b> {_with_code(each.advice.remedy)}'
        f"{_cause(each.code)}{_zoom('Show', *each.period_s) if each.period_s else ''}"
        f"{_effects(each.effects)}</li>"
        for each in found[:_MOST_FINDINGS]
    )
    listed = f"<ul>{items}</ul>" if items else ""
    return f'<div class="verdict {found[0].severity if found else ""}"><h2>{headline(found)}</h2>{listed}</div>'


def _cause(code: FindingCode | None) -> str:
    return f" <small>{escape(CAUSES[code].title)} (<code>{code}</code>)</small>" if code else ""


def _effects(effects: Sequence[str]) -> str:
    return "".join(f'<div class="effect">{escape(each[:_LONGEST_TEXT])}</div>' for each in effects[:_MOST_FINDINGS])


def _calibration(trace: Trace) -> str:
    if trace.refinement is None:
        return ""
    rows = "".join(
        f"<tr><th>{escape(label)}</th>{''.join(f'<td>{each}</td>' for each in cells)}</tr>"
        for label, *cells in calibration_rows(trace.stated, trace.refinement)
    )
    return (
        '<h2>Calibration</h2><div class="calibration"><table><tr><th></th><th>Stated</th><th>Refined</th>'
        f"<th>Change</th></tr>{rows}</table></div>"
        f'<p class="note">It was refined over {trace.refinement.tracked_s:.0f} s of tracking. {_with_code(_ADOPT)}</p>'
    )


def _summary(summary: Mapping[str, Any]) -> str:
    cards = (f"<div><dt>{escape(label)}</dt><dd>{escape(value)}</dd></div>" for label, value in describe(summary))
    return f"<dl>{''.join(cards)}</dl>"


def _pictures(trace: Trace) -> str:
    frames = "".join(
        f'<figure class="{"fault" * each.is_fault}">'
        f'<img alt="" src="data:image/jpeg;base64,{b64encode(each.jpeg).decode()}"><figcaption>'
        f"{_zoom(f'{each.time_s:.1f} s', each.time_s, each.time_s)} {escape(each.caption)}</figcaption></figure>"
        for each in sorted(trace.pictures, key=lambda each: each.time_s)
    )
    return f'<h2>Camera</h2><div class="frames">{frames}</div>' if frames else ""


def _events(trace: Trace) -> str:
    events = sorted(trace.events, key=lambda event: event.time_ns)
    rows = "".join(
        f'<tr class="{escape(event.severity)}"><td>{max(trace.seconds(event.time_ns), 0):.2f} s</td>'
        f"<td>{escape(event.severity)}</td><td>{escape(event.text[:_LONGEST_TEXT])}</td></tr>"
        for event in events[:MAX_EVENTS]
    )
    more = f'<p class="note">And {len(events) - MAX_EVENTS} more.</p>' if len(events) > MAX_EVENTS else ""
    return f'<h2>Events</h2><div class="events"><table>{rows}</table></div>{more}' if events else ""


def _scripts(figures: list[Figure]) -> str:
    data = json.dumps(figures, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return (
        f'<script type="application/json" id="figures">{data}</script>\n'
        f"<script>{get_plotlyjs()}</script>\n<script>{_asset('page.js')}</script>"
    )


def _zoom(label: str, from_s: float, to_s: float) -> str:
    return f'<button data-from="{from_s:.2f}" data-to="{to_s:.2f}">{label}</button>'


def _with_code(text: str) -> str:
    return "".join(f"<code>{part}</code>" if index % 2 else part for index, part in enumerate(escape(text).split("`")))


def _asset(name: str) -> str:
    return files("companion.report").joinpath(name).read_text(encoding="utf-8")
