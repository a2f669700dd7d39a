"""Pairs the cameras' stamped images, and decodes them into frames."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from drivers.errors import InputError
from drivers.files.pixels import GreyConverter, halves
from drivers.recordings.images import OversizeError, decode_image, read_encoded
from drivers.recordings.rows import Row, Rows
from drivers.samples import CameraCalibration, Frame, Image

log = logging.getLogger(__name__)

STEREO_TOLERANCE_NS = 2_000_000
_IMAGES_NAMED = 3


class Picture(NamedTuple):
    """One stored image."""

    place: str
    read: Callable[[GreyConverter], Image]

    @classmethod
    def in_file(cls, path: Path) -> "Picture":
        return cls(str(path), partial(_read_file, path))


def _read_file(path: Path, converter: GreyConverter) -> Image:
    return decode_image(read_encoded(path), str(path), converter)


Shot = tuple[int, Sequence[Picture]]  # one moment's stamp and images


class Pictured(ABC):
    """A recording whose images can be read in any order."""

    path: Path
    camera_names: tuple[str, ...]

    @abstractmethod
    def shots(self, names: Sequence[str]) -> Iterator[Shot]:
        """In time order, of those of these cameras that the recording has."""

    def image_size(self, name: str) -> tuple[int, int] | None:
        """The width and height of the camera's first image that can be read."""
        for _, pictures in self.shots([name]):
            with suppress(InputError):
                height, width = pictures[0].read(GreyConverter()).shape
                return width, height
        return None

    def frames(self, cameras: Mapping[str, CameraCalibration], chosen: Iterable[Shot] | None = None) -> Iterator[Frame]:
        """A frame is skipped if its first image is bad. If only the second is bad, the frame has one image.

        With `chosen`, only those are decoded, and nothing is said of bad images.
        """
        converters, unusable, frames, first_error = [GreyConverter() for _ in cameras], 0, 0, ""
        for time_ns, pictures in self.shots(list(cameras)) if chosen is None else chosen:
            images: list[Image] = []
            for picture, camera, converter in zip(pictures, cameras.values(), converters, strict=False):
                try:
                    image = picture.read(converter)
                except OversizeError:
                    raise
                except InputError as error:
                    unusable, first_error = unusable + 1, first_error or str(error)
                    if unusable <= _IMAGES_NAMED and chosen is None:
                        log.warning("%s It is skipped.", error)
                    break
                is_pair = len(cameras) > len(self.camera_names) and image.shape[1] == 2 * camera.width
                images += [_sized(picture, each, camera) for each in (halves(image) if is_pair else [image])]
            if images:
                frames += 1
                yield Frame(time_ns, tuple(images))
        if not frames and chosen is None:
            raise InputError(f"{self.path}: none of its images can be read. The first: {first_error}")
        if unusable > _IMAGES_NAMED and chosen is None:
            log.warning("%s: %d images in all were missing or damaged", self.path, unusable)


def paired(tables: Sequence[Rows]) -> Iterator[tuple[Row, ...]]:
    """Each row of the first camera, with the second camera's if it has one for that moment."""
    seconds = iter(tables[1] if len(tables) > 1 else ())
    second = next(seconds, None)
    for first in tables[0]:
        while second and second.time_ns < first.time_ns - STEREO_TOLERANCE_NS:
            second = next(seconds, None)
        if second and second.time_ns <= first.time_ns + STEREO_TOLERANCE_NS:
            yield first, second
            second = next(seconds, None)
        else:
            yield (first,)


def check_pairs(first: Rows, second: Rows) -> None:
    if single := sum(len(rows) == 1 for rows in paired([first, second])):
        second.note(
            f"no image within {STEREO_TOLERANCE_NS / 1e6:g} ms for {single} of {first.span.rows} frames, "
            "which use one camera"
        )


def _sized(picture: Picture, image: Image, camera: CameraCalibration) -> Image:
    height, width = image.shape
    if (width, height) != (camera.width, camera.height):
        raise InputError(
            f"{picture.place}: the image is {width}x{height}, but the calibration is for "
            f"{camera.width}x{camera.height}. Use a calibration made at the recorded resolution."
        )
    return image
