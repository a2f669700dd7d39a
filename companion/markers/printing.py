"""Prints a pad or a board at true size as SVG or PDF, with a ruler on each page, and gives a pad's config lines.

Lengths are millimetres from a page's top left corner. All of a page's black is one path, or a viewer would show
hairlines where its rectangles meet.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from xml.sax.saxutils import escape

import numpy as np
import pydyf
import yaml

from companion.calibration.boards.board import Board
from companion.config.schema import MarkerConfig
from companion.markers.design import artwork_of
from drivers.samples import Array

_POINTS_PER_MM = 72 / 25.4
_SVG = "http://www.w3.org/2000/svg"

PAPERS_MM = {"A4": (210.0, 297.0), "A3": (297.0, 420.0), "Letter": (215.9, 279.4), "Tabloid": (279.4, 431.8)}
_TEXT_MM = 3.0
_MARGIN_MM, _FOOT_MM = 10.0, 16.0  # few printers reach nearer to the edge
_RULER_MM, _RULER_STEP_MM, _LINE_MM = 100, 10, 0.2
_MIN_WIDTH_MM = 190.0  # for the ruler and the text


@dataclass(frozen=True, slots=True, eq=False)
class Page:
    size: Array
    black: list[Array] = field(default_factory=list)  # left, top, right, bottom
    texts: list[tuple[float, float, str]] = field(default_factory=list)  # by the left end of the baseline


def pages_of(markers: Sequence[MarkerConfig], paper: str | None = None) -> list[Page]:
    """One page as large as the pad, or tiles of it to be cut out and joined."""
    artwork, largest = artwork_of(markers), max(markers, key=lambda each: each.size_m)
    title = f"{largest.dictionary} id {largest.id}: the black square is {1000 * largest.size_m:g} mm."
    return _pages(1000 * artwork.size, 1000 * artwork.black, title, paper)


def pages_of_board(board: Board, paper: str | None = None) -> list[Page]:
    """A board that is joined from tiles is seldom true, so it is turned if that takes fewer pages."""
    whole, black = (1000 * each for each in board.sheet())
    inked = black[:, 2:].max(0) - black[:, :2].min(0)
    if paper:  # the paper's own margin is white too
        whole, black = inked, black - np.tile(black[:, :2].min(0), 2)
    left, top, right, bottom = black.T
    turned = np.column_stack([whole[1] - bottom, left, whole[1] - top, right])
    ways = (_pages(size, boxes, board.spec, paper) for size, boxes in ((whole, black), (whole[::-1], turned)))
    return min(ways, key=len)


def _pages(whole: Array, black: Array, title: str, paper: str | None) -> list[Page]:
    frame = 2 * _MARGIN_MM + np.array([0, _FOOT_MM])
    size = np.array(PAPERS_MM[paper]) if paper else np.maximum(whole + frame, [_MIN_WIDTH_MM, 0])
    columns, rows = (math.ceil(count - 1e-9) for count in whole / (size - frame))
    tile = whole / [columns, rows]
    pages = []
    for row in range(rows):
        for column in range(columns):
            page, corner = Page(size), tile * [column, row]
            boxes = (black - np.tile(corner, 2)).clip(0, np.tile(tile, 2))
            page.black.extend(boxes[(boxes[:, 2:] > boxes[:, :2]).all(1)] + _MARGIN_MM)
            caption = title
            if rows * columns > 1:
                page.black.extend(_cutting_marks(tile))
                caption += f" Row {row + 1} of {rows}, column {column + 1} of {columns}: cut between the marks."
            _add_foot(page, caption)
            pages.append(page)
    return pages


def _cutting_marks(tile: Array) -> list[Array]:
    """In line with each edge, and outside it."""
    marks = []
    for x, away_x in (_MARGIN_MM, -1), (_MARGIN_MM + tile[0], 1):
        for y, away_y in (_MARGIN_MM, -1), (_MARGIN_MM + tile[1], 1):
            marks += [_line(x + away_x, y, x + 4 * away_x, y), _line(x, y + away_y, x, y + 4 * away_y)]
    return marks


def _add_foot(page: Page, caption: str) -> None:
    base = float(page.size[1]) - _MARGIN_MM
    page.black.append(_line(_MARGIN_MM, base, _MARGIN_MM + _RULER_MM, base))
    for mm in range(0, _RULER_MM + 1, _RULER_STEP_MM):
        page.black.append(_line(_MARGIN_MM + mm, base - (4 if mm % 50 == 0 else 2), _MARGIN_MM + mm, base))
    page.texts.append((_MARGIN_MM, base - 7, caption))
    page.texts.append((_MARGIN_MM + _RULER_MM + 3, base, f"Print at 100 %. This line must be {_RULER_MM} mm."))


def _line(x0: float, y0: float, x1: float, y1: float) -> Array:
    half = _LINE_MM / 2
    return np.array([min(x0, x1) - half, min(y0, y1) - half, max(x0, x1) + half, max(y0, y1) + half])


def as_svg(page: Page) -> bytes:
    width, height = (f"{each:.3f}" for each in page.size)
    path = "".join(
        f"M{left:.3f} {top:.3f}H{right:.3f}V{bottom:.3f}H{left:.3f}Z" for left, top, right, bottom in page.black
    )
    lines = [
        f'<svg xmlns="{_SVG}" width="{width}mm" height="{height}mm" viewBox="0 0 {width} {height}">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        f'<path d="{path}"/>',
        *(
            f'<text x="{x:.3f}" y="{y:.3f}" font-family="Helvetica, Arial, sans-serif" font-size="{_TEXT_MM}">'
            f"{escape(text)}</text>"
            for x, y, text in page.texts
        ),
        "</svg>\n",
    ]
    return "\n".join(lines).encode()


def as_pdf(pages: Sequence[Page]) -> bytes:
    document, font = pydyf.PDF(), pydyf.Dictionary({"Type": "/Font", "Subtype": "/Type1", "BaseFont": "/Helvetica"})
    document.add_object(font)
    document.catalog["ViewerPreferences"] = pydyf.Dictionary({"PrintScaling": "/None"})
    for page in pages:
        drawing = _drawing(page)
        document.add_object(drawing)
        entries = {
            "Type": "/Page",
            "Parent": document.pages.reference,
            "MediaBox": pydyf.Array([0, 0, *(_POINTS_PER_MM * page.size).tolist()]),
            "Contents": drawing.reference,
            "Resources": pydyf.Dictionary({"Font": pydyf.Dictionary({"F1": font.reference})}),
        }
        document.add_page(pydyf.Dictionary(entries))
    written = io.BytesIO()
    document.write(written)
    return written.getvalue()


def config_lines(markers: Sequence[MarkerConfig]) -> str:
    entries = [marker.model_dump(mode="json", exclude_defaults=True) for marker in markers]
    lines = [yaml.safe_dump(each, default_flow_style=True, sort_keys=False, width=math.inf) for each in entries]
    return "markers:\n" + "".join(f"  - {line}" for line in lines)


def _drawing(page: Page) -> pydyf.Stream:
    drawing, height = pydyf.Stream(), float(page.size[1])
    drawing.set_matrix(_POINTS_PER_MM, 0, 0, _POINTS_PER_MM, 0, 0)
    for left, top, right, bottom in (box.tolist() for box in page.black):
        drawing.rectangle(left, height - bottom, right - left, bottom - top)
    drawing.fill()
    for x, y, text in page.texts:
        drawing.begin_text()
        drawing.set_font_size("F1", _TEXT_MM)
        drawing.move_text_to(x, height - y)
        drawing.show_text(pydyf.String(text))
        drawing.end_text()
    return drawing
