"""Surface patterns that tile the plane, sampled through mip levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.sim.randomness import stream
from drivers.errors import InputError
from drivers.recordings.images import read_image
from drivers.samples import Array, Image

Plane = NDArray[np.float32]

_TILE = 2048
_COARSE_PERIOD_M = 64.0
_FINE_TILES = 32  # along one coarse tile
_CONTRASTS = (22, 36)  # coarse and fine, in grey levels; the fine tile has the sharp edges at the ranges of a room
_FLOAT_EXPONENT = 0x7F800000
_SMALLEST_PHOTOGRAPH = 8


class Layer:
    """A square tile, a power of two texels wide. Texel i is centred at i / size of the period.

    All levels share one atlas. The level that is n texels wide starts at column 2n, and its texel i lies on texel 2i
    of the level before. So halving a place in the atlas gives the very same point of the surface, one level up.
    """

    def __init__(self, tile: Image, period_m: tuple[float, float]) -> None:
        self.period_m = period_m
        self.size = size = len(tile)
        self._atlas = np.zeros((size + 1, 3 * size + 1), np.uint8)
        level: Array = tile.astype(np.float32)
        while size:
            self._atlas[: size + 1, 2 * size : 3 * size + 1] = np.pad(level, (0, 1), "wrap").round()
            level = np.asarray(cv2.pyrDown(np.pad(level, 2, "wrap")), np.float32)[1:-1, 1:-1]
            size //= 2

    def sample(self, u_m: Plane, v_m: Plane, footprint_m: Plane) -> Plane:
        """Blends the two levels on either side of each footprint, so that no seam shows between them."""
        texels = np.clip(footprint_m * np.float32(self.size / min(self.period_m)), 1, 0.999 * self.size)
        # Clearing the mantissa rounds down to a power of two, twenty times as fast as a logarithm.
        shrink = 1 / (texels.view(np.int32) & _FLOAT_EXPONENT).view(np.float32)
        blend = texels * shrink - 1
        shrink *= self.size
        x, y = _fraction(u_m, self.period_m[0]), _fraction(v_m, self.period_m[1])
        x += 2
        x *= shrink
        y *= shrink
        grey = self._read(x, y)
        if blend.any():
            x *= 0.5
            y *= 0.5
            grey += blend * (self._read(x, y) - grey)
        return grey

    def _read(self, x: Plane, y: Plane) -> Plane:
        return cv2.remap(self._atlas, x, y, cv2.INTER_LINEAR).astype(np.float32)


def _fraction(place_m: Plane, period_m: float) -> Plane:
    tiles = place_m * np.float32(1 / period_m)
    tiles -= np.floor(tiles)
    return tiles


@dataclass(frozen=True, slots=True)
class Texture:
    """A base, and details that are added to it about mid-grey. Their periods divide the base's."""

    base: Layer
    details: tuple[Layer, ...] = ()

    def sample(self, u_m: Plane, v_m: Plane, footprint_m: Plane) -> Plane:
        grey = self.base.sample(u_m, v_m, footprint_m)
        for layer in self.details:
            grey += layer.sample(u_m, v_m, footprint_m)
            grey -= 128
        return grey


@lru_cache(maxsize=1)  # it takes longer to build than a short flight takes to draw
def built_in_texture(seed: int) -> Texture:
    """Patches from 2 mm to 8 m across. One tile cannot hold that range, so it is laid at two scales."""
    pattern = _patches(stream(seed, "texture"))
    coarse, fine = (_tile(pattern, contrast) for contrast in _CONTRASTS)
    fine_m = _COARSE_PERIOD_M / _FINE_TILES
    return Texture(Layer(coarse, (_COARSE_PERIOD_M, _COARSE_PERIOD_M)), (Layer(fine.T, (fine_m, fine_m)),))


def patch_layers(seed: int, periods_m: Sequence[float], contrasts: Sequence[float]) -> list[Layer]:
    pattern = _patches(stream(seed, "texture"))
    return [Layer(_tile(pattern, contrast), (size, size)) for size, contrast in zip(periods_m, contrasts, strict=True)]


def _tile(pattern: Array, contrast: float) -> Image:
    return np.clip(128 + contrast * pattern, 0, 255).round().astype(np.uint8)


def photograph_texture(path: Path, width_m: float) -> Texture:
    """Mirrored at its edges, so that it tiles without a seam."""
    photograph = read_image(path)
    height, width = photograph.shape
    if min(height, width) < _SMALLEST_PHOTOGRAPH:
        raise InputError(f"{path}: {width}x{height} pixels is too small for a texture. Give a larger photograph.")
    side = min(_TILE, 2 ** math.ceil(math.log2(max(height, width))))
    square = photograph
    for size in ((side, height), (side, side)):  # one axis may shrink while the other grows
        shrinks = size[0] * size[1] < square.size
        square = np.asarray(cv2.resize(square, size, interpolation=cv2.INTER_AREA if shrinks else cv2.INTER_CUBIC))
    return Texture(Layer(np.pad(square, (0, side), "symmetric"), (2 * width_m, 2 * width_m * height / width)))


def _patches(random: np.random.Generator) -> Array:
    """Rotated rectangles, with the same contrast in every octave of size, scaled to unit variance."""
    total = np.zeros((_TILE, _TILE), np.float32)
    for size in (2, 4, 8, 16, 32, 64, 128):
        # The smallest patches are too many to draw, and few enough are seen at once for a part to be repeated.
        side = min(_TILE, 256 * size)
        total += np.tile(_octave(random, side, size), (_TILE // side, _TILE // side))
    smooth = cv2.GaussianBlur(np.pad(total, 3, "wrap"), (0, 0), 0.4)[3:-3, 3:-3]
    pattern: Array = (smooth - smooth.mean()) / smooth.std()
    return pattern


def _octave(random: np.random.Generator, side: int, size: int) -> Plane:
    count = round(0.06 * (side / size) ** 2)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * random.uniform(0.4, 1.0, (count, 1, 2)) * size
    rotated = (corners @ [1, 1j]) * np.exp(1j * random.uniform(0, math.tau, (count, 1)))
    margin = 2 * size
    outlines = np.stack([rotated.real, rotated.imag], -1) + margin + random.uniform(0, side, (count, 1, 2))
    greys = 128 + random.choice([-1, 1], count) * random.integers(50, 127, count)
    canvas = np.full((side + 2 * margin,) * 2, 128, np.uint8)
    for outline, grey in zip(np.round(16 * outlines).astype(np.int32), greys.tolist(), strict=True):
        cv2.fillConvexPoly(canvas, outline, grey, cv2.LINE_AA, shift=4)
    patches = canvas.astype(np.float32) - 128
    for _ in range(2):  # what hangs over one edge comes in at the other
        patches[margin : 2 * margin] += patches[-margin:]
        patches[-2 * margin : -margin] += patches[:margin]
        patches = patches[margin:-margin].T
    return patches
