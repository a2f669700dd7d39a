"""Reads a camera's mask, as an image editor or a script saves it."""

from pathlib import Path

import cv2
import numpy as np

from drivers.errors import InputError
from drivers.recordings.images import decode_stored, read_encoded
from drivers.samples import Array, Image

_MOST_HIDDEN = 0.9
# Soft brushes and JPEG leave some greys along the edges. A photograph that was painted over is mostly greys.
_GREYS, _MOST_GREY = (0.15, 0.85), 0.1


def read_mask(path: Path) -> Image:
    """0 where the image is black, and 255 where it is white or transparent."""
    shade = _shades(path)
    if ((shade > _GREYS[0]) & (shade < _GREYS[1])).mean() > _MOST_GREY:
        raise InputError(f"{path}: the mask is not black and white. Paint what is to be hidden black, on plain white.")
    is_seen = shade >= 0.5
    if (hidden := 1 - is_seen.mean()) > _MOST_HIDDEN:
        raise InputError(
            f"{path}: the mask hides {hidden:.0%} of the image. Black hides and white shows, so it may be inverted."
        )
    return np.where(is_seen, 255, 0).astype(np.uint8)


def _shades(path: Path) -> Array:
    """From 0 for black to 1 for white."""
    stored = np.atleast_3d(decode_stored(read_encoded(path), str(path), cv2.IMREAD_UNCHANGED)).astype(np.float32)
    grey: Array = np.nan_to_num(stored[..., :3].mean(2))
    if stored.shape[2] == 4 and stored[..., 3].min() < (full := max(float(stored.max()), 1.0)) / 2:
        opacity = stored[..., 3] / full
        grey = 1 - opacity * (1 - grey / full)
        if opacity.any() and grey.min() >= 0.5:
            raise InputError(
                f"{path}: the mask is partly transparent and has no black, so it is unclear which part is to be "
                "hidden. Paint that part black."
            )
    # The brightest pixel counts as white, since a script may save white as 1 or 255 at any depth.
    shades: Array = grey / max(float(grey.max()), 1e-6)
    return shades
