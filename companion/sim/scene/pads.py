"""Printed pads in the simulated world: where they lie at a given time, and how they look."""

import math
from collections.abc import Iterator

import numpy as np

from companion.config.schema import MarkerConfig
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, matrix_from_euler
from companion.markers.design import Artwork, artwork_of
from companion.sim.faults import MarkerHidden, MarkerMoved, active
from companion.sim.scenario import Scenario
from companion.sim.scene.rooms import Face
from companion.sim.scene.texture import Layer, Texture
from drivers.samples import Array

_THICKNESS_M = 0.002
_TEXELS = 2048
_PAPER, _INK = 225, 30
_SHEET_FROM_PAD = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, -1]])  # right, down the page, and out of it


def configured_markers(scenario: Scenario) -> tuple[MarkerConfig, ...]:
    """The markers as a user would configure them. A pad that repeats another's markers is not listed again."""
    markers: dict[tuple[str, int], MarkerConfig] = {}
    for marker in (marker for pad in scenario.pads for marker in pad.markers):
        markers.setdefault((marker.dictionary, marker.id), marker)
    return tuple(markers.values())


class Pads:
    def __init__(self, scenario: Scenario, ground_down_m: float) -> None:
        self._scenario, self._ground_down_m = scenario, ground_down_m
        self._prints: dict[int, tuple[Artwork, Texture]] = {}

    def poses(self, time_s: float) -> Iterator[tuple[int, Poses]]:
        """Yields the number and pose of each pad that is present."""
        scenario = self._scenario
        if active(scenario.faults, MarkerHidden, time_s):
            return
        heading, moves = about_z(math.radians(scenario.heading_deg)), active(scenario.faults, MarkerMoved, time_s)
        moved = np.sum([(0.0, 0.0, 0.0), *((each.forward_m, each.right_m, 0.0) for each in moves)], axis=0)
        for number, pad in enumerate(scenario.pads):
            rotation = heading @ matrix_from_euler(*np.radians(pad.rotation_deg))
            place = heading @ (moved + np.array([pad.forward_m, pad.right_m, self._ground_down_m - pad.up_m]))
            yield number, Poses(rotation, place - _THICKNESS_M * rotation[:, 2])

    def faces(self, time_s: float) -> tuple[Face, ...]:
        return tuple(self._face(number, pose) for number, pose in self.poses(time_s))

    def _face(self, number: int, pose: Poses) -> Face:
        if number not in self._prints:
            pad = self._scenario.pads[number]
            drawn = artwork_of(pad.markers)
            printed = Artwork(*(pad.print_scale * part for part in (drawn.size, drawn.origin, drawn.black)))
            self._prints[number] = printed, printed_texture(printed)
        artwork, texture = self._prints[number]
        axes, middle = _SHEET_FROM_PAD @ pose.rotation.T, artwork.size / 2
        return Face(pose.position + (middle - artwork.origin) @ axes[:2], axes, middle, middle, texture=texture)


def printed_texture(artwork: Artwork) -> Texture:
    """Each texel is as dark as the share of it that is inked, so the edges lie where they should."""
    period_m = 1.1 * float(artwork.size.max())
    middles = np.arange(_TEXELS) * period_m / _TEXELS

    def covered(low: Array, high: Array) -> Array:
        reached = (np.array([low, high])[..., None] - middles) * _TEXELS / period_m + 0.5
        return np.asarray(reached[1].clip(0, 1) - reached[0].clip(0, 1))

    left, top, right, bottom = artwork.black.T
    ink = covered(top, bottom).T @ covered(left, right)
    return Texture(Layer(np.rint(_PAPER + (_INK - _PAPER) * ink).astype(np.uint8), (period_m, period_m)))
