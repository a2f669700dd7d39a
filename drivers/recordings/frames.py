"""Pairs the cameras' stamped images, and decodes them into frames."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from drivers.errors import InputError
from drivers.recordings.asl_format import IMAGE_FOLDER
from drivers.recordings.images import OversizeError, read_image
from drivers.recordings.rows import Row, Rows
from drivers.samples import CameraCalibration, Frame, Image

log = logging.getLogger(__name__)

STEREO_TOLERANCE_NS = 2_000_000
_IMAGES_NAMED = 3

Source = TypeVar("Source")  # of one image. As text, it names that image.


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
        log.warning(
            "%s: no image within %g ms for %d of %d frames, which use one camera",
            *(second.place, STEREO_TOLERANCE_NS / 1e6, single, first.span.rows),
        )


def decoded_frames(
    stamped: Iterable[tuple[int, Sequence[Source]]],
    read: Callable[[Source], Image],
    cameras: Sequence[CameraCalibration],
    place: str,
    if_none: str,
) -> Iterator[Frame]:
    """A frame is skipped if its first image is bad. If only the second is bad, the frame has one image."""
    unusable = frames = 0
    for time_ns, sources in stamped:
        images: list[Image] = []
        for source, camera in zip(sources, cameras, strict=False):
            try:
                image = read(source)
            except OversizeError:
                raise
            except InputError as error:
                unusable += 1
                if unusable <= _IMAGES_NAMED:
                    log.warning("%s It is skipped.", error)
                break
            _check_size(source, image, camera)
            images.append(image)
        if images:
            frames += 1
            yield Frame(time_ns, tuple(images))
    if not frames:
        raise InputError(if_none)
    if unusable > _IMAGES_NAMED:
        log.warning("%s: %d images in all were missing or damaged", place, unusable)


def load_frames(
    stamped_files: Iterable[tuple[int, tuple[Path, ...]]], cameras: Sequence[CameraCalibration], listing: Path
) -> Iterator[Frame]:
    """Decodes frames from image files. `listing` is the file that lists their stamps."""
    if_none = f"{listing}: none of its images can be read. They belong in '{IMAGE_FOLDER}' beside it."
    return decoded_frames(stamped_files, read_image, cameras, str(listing.parents[1]), if_none)


def _check_size(source: object, image: Image, camera: CameraCalibration) -> None:
    height, width = image.shape
    if (width, height) != (camera.width, camera.height):
        raise InputError(
            f"{source}: the image is {width}x{height}, but the calibration is for {camera.width}x{camera.height}. "
            "Use a calibration made at the recorded resolution."
        )
