"""Writes KML, for Google Earth and the like."""

import re
from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import escape

from companion.geometry.earth import Place

NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def degrees(place: Place) -> list[str]:
    """Latitude, longitude and altitude, to a millimetre."""
    return [f"{place.latitude_deg:.8f}", f"{place.longitude_deg:.8f}", f"{place.altitude_m:.3f}"]


def placemark(name: str, places: list[Place]) -> str:
    """A line, or a point if there is only one place."""
    shape = "LineString" if len(places) > 1 else "Point"
    points = " ".join(f"{longitude},{latitude},{altitude}" for latitude, longitude, altitude in map(degrees, places))
    geometry = f"<altitudeMode>absolute</altitudeMode><coordinates>{points}</coordinates>"
    return f"<Placemark><name>{_as_xml(name)}</name><{shape}>{geometry}</{shape}></Placemark>"


def write_kml(path: Path, name: str, placemarks: Iterable[str]) -> None:
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"><Document>'
    lines = [f"{head}<name>{_as_xml(name)}</name>", *placemarks, "</Document></kml>\n"]
    path.write_text("\n".join(lines), encoding="utf-8")


def _as_xml(text: str) -> str:
    return escape(NOT_XML.sub("?", text))
