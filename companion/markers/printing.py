"""Pages as SVG or PDF, and the config lines that match them.

All of a page's black is one path, or a viewer would show hairlines where its rectangles meet.
"""

import io
import math
from collections.abc import Sequence
from xml.sax.saxutils import escape

import pydyf
import yaml

from companion.config.schema import MarkerConfig
from companion.markers.sheets import TEXT_MM, Page

_POINTS_PER_MM = 72 / 25.4
_SVG = "http://www.w3.org/2000/svg"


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
            f'<text x="{x:.3f}" y="{y:.3f}" font-family="Helvetica, Arial, sans-serif" font-size="{TEXT_MM}">'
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
        drawing.set_font_size("F1", TEXT_MM)
        drawing.move_text_to(x, height - y)
        drawing.show_text(pydyf.String(text))
        drawing.end_text()
    return drawing
