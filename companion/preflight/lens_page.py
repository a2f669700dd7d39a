"""The page of a calibration on a board: its residuals and its coverage, as one file with no script."""

import math
from collections.abc import Iterable
from html import escape
from importlib.resources import files

import numpy as np

from companion.calibration.boards.coverage import COLUMNS, ROWS, Cells, Counts, coverage_of
from companion.calibration.boards.detection import is_seen
from companion.preflight.lenses import MODEL_NAMES, Lenses
from drivers.samples import Array

PAGE_HEADER = "<!DOCTYPE html><!-- Written by companion calibrate. -->"
_WIDTH = 500  # of each drawing, in its own units
_MOST_DRAWN = 4000
_BLUE, _RED, _GREY = "#1565c0", "#c62828", "#b9bec5"
_STYLE = (
    "dl { display: grid; grid-template-columns: repeat(4, 1fr) } "
    "svg { width: 100%; display: block; font-size: 13px } figure { margin: 8px 0 } .rows td { white-space: normal }"
)
_TERM_NAMES = {"radtan": "fx fy cx cy k1 k2 p1 p2", "equidistant": "fx fy cx cy k1 k2 k3 k4"}


def lens_page(lenses: Lenses) -> str:
    style = files("companion.report").joinpath("page.css").read_text(encoding="utf-8")
    refusal = lenses.refusal
    verdict = f"Refused. {refusal}" if refusal else "The lenses are calibrated."
    rows = "".join(f"<tr><td><b>{title}</b></td><td>{escape(text)}</td></tr>" for title, text in lenses.summary())
    return "\n".join(
        [
            f'{PAGE_HEADER}<html lang="en"><head><meta charset="utf-8"><title>Lens calibration</title>',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"<style>{style}{_STYLE}</style></head><body><h1>Lens calibration</h1>",
            f'<div class="verdict{" error" * bool(refusal)}"><h2>{escape(verdict)}</h2></div>',
            f'<table class="rows">{rows}</table>',
            *(_camera(lenses, number, *cells) for number, cells in enumerate(coverage_of(lenses.fit))),
            "</body></html>\n",
        ]
    )


def _camera(lenses: Lenses, number: int, counts: Counts, needed: Cells) -> str:
    fit, camera = lenses.fit, lenses.fit.cameras[number]
    seen, scale = is_seen(fit.pixels[:, number]), _WIDTH / camera.width
    few = slice(None, None, math.ceil(seen.sum() / _MOST_DRAWN))
    places, residuals = scale * fit.pixels[:, number][seen], fit.residuals_px[:, number][seen]
    gain, height = max(round(5 / scale / fit.errors_px[number]), 1), scale * camera.height
    off_centre_px = np.linalg.norm(places / scale - camera.intrinsics[2:], axis=1)
    figures = [
        _figure(
            _cells(counts, needed, height) + _strokes(places[few], places[few], "#0005", 1.5),
            height,
            "Coverage: the corners, and the views in each cell. A red cell has none, and a grey one needs none.",
        ),
        _figure(
            _box(0, 0, _WIDTH, height, "#f1f4f8")
            + _strokes(places[few], (places + gain * scale * residuals)[few], _BLUE, 0.6),
            height,
            f"Residuals, drawn {gain} times as long. They should point every way, with no swirl or ring.",
        ),
        _views(lenses, number),
        _by_radius(off_centre_px, np.linalg.norm(residuals, axis=1)),
    ]
    values = zip((*camera.intrinsics, *camera.distortion), fit.deviations[number], strict=True)
    terms = "".join(
        f"<div><dt>{name}</dt><dd>{value:.{digits}f} <small>± {deviation:.{digits}f}</small></dd></div>"
        for name, (value, deviation), digits in zip(
            _TERM_NAMES[camera.distortion_model].split(), values, [2] * 4 + [4] * 4, strict=True
        )
    )
    tried = ", and ".join(f"{px:.3f} px as a {MODEL_NAMES[model]}" for model, px in fit.model_errors_px[number].items())
    return (
        f"<h2>cam{number}: {MODEL_NAMES[camera.distortion_model]} ({camera.distortion_model})</h2>"
        f'<p class="note">The mean error is {tried}. Each ± is one standard deviation.</p>'
        f'<dl>{terms}</dl><div class="pair">{"".join(figures)}</div>'
    )


def _cells(counts: Counts, needed: Cells, height: float) -> str:
    parts, across, down = [], _WIDTH / COLUMNS, height / ROWS
    for (row, column), count in np.ndenumerate(counts):
        green = f"hsl(125 40% {92 - 25 * min(count / 8, 1):.0f}%)"
        colour = green if count else "#f3b5b5" if needed[row, column] else "#e2e4e8"
        parts.append(_box(column * across, row * down, across - 1, down - 1, colour))
        parts.append(_text(column * across + 3, row * down + 14, str(count)))
    return "".join(parts)


def _views(lenses: Lenses, number: int) -> str:
    errors_px, is_used = lenses.fit.view_errors_px[:, number], lenses.fit.is_used[:, number]
    bars = (
        (error_px, _BLUE if used else _RED, view.name)
        for view, error_px, used in zip(lenses.views, errors_px.tolist(), is_used, strict=True)
    )
    drawing = _bars(list(bars), 1.5 * errors_px[is_used].max(), (lenses.views[0].name, lenses.views[-1].name))
    return _figure(drawing, 170, "RMS error of each view. A red one is left out, and a gap has no board.")


def _by_radius(off_centre_px: Array, errors_px: Array) -> str:
    edges = np.linspace(0, off_centre_px.max() + 1e-6, 13)
    counts, squares = (np.histogram(off_centre_px, edges, weights=each)[0] for each in (None, errors_px**2))
    rms_px = np.sqrt(squares / np.where(counts, counts, np.nan))
    bars = [(each, _BLUE, f"From {edge:.0f} px") for each, edge in zip(rms_px.tolist(), edges, strict=False)]
    drawing = _bars(bars, 1.5 * np.nanmax(rms_px), ("0", f"{edges[-1]:.0f} px"))
    return _figure(
        drawing, 170, "RMS error by distance from the centre. A steep rise means that the model falls short."
    )


def _bars(bars: list[tuple[float, str, str]], top_px: float, ends: Iterable[str]) -> str:
    left, base, tall = 55, 150, 140
    parts, step = [], (_WIDTH - left) / len(bars)
    for share in 0, 0.5, 1:
        y = base - share * tall
        parts += [_box(left, y, _WIDTH - left, 0.7, _GREY), _text(left - 4, y + 4, f"{share * top_px:.2f} px", "end")]
    for index, (value_px, colour, name) in enumerate(bars):
        if math.isfinite(value_px):
            height = tall * min(value_px / top_px, 1)
            bar = _box(left + index * step, base - height, 0.85 * step, height, colour)
            parts.append(f"<g><title>{escape(name)}: {value_px:.2f} px</title>{bar}</g>")
    return "".join([*parts, *map(_text, (left, _WIDTH), (base + 16,) * 2, ends, ("start", "end"))])


def _figure(drawing: str, height: float, caption: str) -> str:
    svg = f'<svg viewBox="0 0 {_WIDTH} {height:.0f}" role="img">{drawing}</svg>'
    return f"<figure>{svg}<figcaption>{caption}</figcaption></figure>"


def _box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" fill="{colour}"/>'


def _text(x: float, y: float, text: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(text)}</text>'


def _strokes(starts: Array, ends: Array, colour: str, width: float) -> str:
    path = "".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*each) for each in np.hstack([starts, ends]).tolist())
    return f'<path d="{path}" stroke="{colour}" stroke-width="{width}" stroke-linecap="round"/>'
