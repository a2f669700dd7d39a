"""A saved map in words, and in the formats of other tools."""

import math
from itertools import groupby
from pathlib import Path

import numpy as np

from companion.mapping.atlas import SavedMap
from companion.mapping.file import VERSION
from companion.mapping.graph import level_pose
from companion.replay import kml
from drivers.errors import InputError

_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3)])
_KEYFRAME_COLOUR = 230, 40, 40


def describe(saved: SavedMap) -> list[tuple[str, str]]:
    keyframes, origin = saved.keyframes, saved.origin
    lines = [
        ("Version", str(VERSION)),
        ("Flights", str(saved.flights)),
        ("Keyframes", str(len(keyframes))),
        ("Landmarks", str(sum(len(each.landmarks) for each in keyframes))),
        (
            "Origin",
            "{} deg, {} deg, {} m".format(*kml.degrees(origin)) if origin else "none, as it was made without GPS",
        ),
        ("Heading", "x is north" if saved.north_aligned else "x is where the first flight began to point"),
    ]
    if keyframes:
        spans = zip("xyz", saved.poses[:, 1:].min(0), saved.poses[:, 1:].max(0), strict=True)
        depths_m = [each.depth_m for each in keyframes]
        repeating = sum(math.isfinite(each.repeats_m) for each in keyframes)
        lines += [
            ("Extent", ", ".join(f"{axis} {least:.1f} to {most:.1f} m" for axis, least, most in spans)),
            ("Scene", f"{min(depths_m):.1f} to {max(depths_m):.1f} m from the camera"),
            ("Repeats", f"{repeating} keyframes show a place that has a twin"),
        ]
    return lines


def write_ply(path: Path, saved: SavedMap) -> None:
    """The keyframes in red, and then the landmarks in their grey."""
    parts = [np.zeros(len(saved.keyframes), _VERTEX)]
    parts[0]["position"], parts[0]["colour"] = saved.poses[:, 1:], _KEYFRAME_COLOUR
    for values, keyframe in zip(saved.poses, saved.keyframes, strict=True):
        pose, (points, greys) = level_pose(values), keyframe.points()
        parts.append(part := np.zeros(len(points), _VERTEX))
        part["position"], part["colour"] = points @ pose.rotation.T + pose.position, greys[:, None]
    header = [
        "ply",
        "format binary_little_endian 1.0",
        "comment x north, y east, z down, in metres",
        f"element vertex {sum(map(len, parts))}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {colour}" for colour in ("red", "green", "blue")),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + np.concatenate(parts).tobytes())


def write_kml(path: Path, saved: SavedMap, source: Path) -> None:
    """A line through the keyframes of each flight."""
    if (origin := saved.origin) is None:
        raise InputError(f"{source}: no KML, as it has no origin. That takes a GPS fix, or `origin` in the config.")
    flights = groupby(zip(saved.keyframes, saved.poses, strict=True), key=lambda pair: pair[0].flight)
    lines = [
        kml.placemark(f"Flight {number + 1}", [origin.moved(pose[1:]) for _, pose in each]) for number, each in flights
    ]
    kml.write_kml(path, source.name, [kml.placemark("Origin", [origin]), *lines])
