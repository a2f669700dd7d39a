"""An ASL folder's cameras: which files make each frame, and the frames themselves."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.asl_format import IMAGE_FOLDER
from drivers.recordings.images import read_image
from drivers.recordings.tables import Row, Table
from drivers.samples import CameraCalibration, Frame, Image

log = logging.getLogger(__name__)

STEREO_TOLERANCE_NS = 2_000_000
_IMAGES_NAMED = 3


def frame_files(tables: Sequence[Table]) -> Iterator[tuple[int, tuple[Path, ...]]]:
    """A frame for each row of the first camera, with the second camera's image if it has one for that moment."""
    seconds = iter(tables[1] if len(tables) > 1 else ())
    second = next(seconds, None)
    for first in tables[0]:
        while second and second.time_ns < first.time_ns - STEREO_TOLERANCE_NS:
            second = next(seconds, None)
        files = [_image_path(tables[0], first)]
        if second and second.time_ns <= first.time_ns + STEREO_TOLERANCE_NS:
            files.append(_image_path(tables[1], second))
            second = next(seconds, None)
        yield first.time_ns, tuple(files)


def check_pairs(first: Table, second: Table) -> None:
    single = sum(len(files) == 1 for _, files in frame_files([first, second]))
    if single:
        log.warning(
            "%s: no image within %g ms for %d of %d frames, which use one camera",
            *(second.path, STEREO_TOLERANCE_NS / 1e6, single, first.span.rows),
        )


def read_frames(tables: Sequence[Table], cameras: Sequence[CameraCalibration]) -> Iterator[Frame]:
    return load_frames(frame_files(tables), cameras, tables[0].path)


def load_frames(
    stamped_files: Iterable[tuple[int, tuple[Path, ...]]], cameras: Sequence[CameraCalibration], listing: Path
) -> Iterator[Frame]:
    """A bad first image costs the frame; a bad second image leaves it with one. `listing` is the file of stamps."""
    unusable = frames = 0
    for time_ns, files in stamped_files:
        images: list[Image] = []
        for file, camera in zip(files, cameras, strict=False):
            try:
                image = read_image(file)
            except InputError as error:
                unusable += 1
                if unusable <= _IMAGES_NAMED:
                    log.warning("%s It is skipped.", error)
                break
            _check_size(file, image, camera)
            images.append(image)
        if images:
            frames += 1
            yield Frame(time_ns, tuple(images))
    if not frames:
        raise InputError(f"{listing}: none of its images can be read. They belong in '{IMAGE_FOLDER}' beside it.")
    if unusable > _IMAGES_NAMED:
        log.warning("%s: %d images in all were missing or damaged", listing.parents[1], unusable)


def _image_path(table: Table, row: Row) -> Path:
    # Only the name counts: exporters also write it with the folder it had on their own machine.
    return table.path.parent / IMAGE_FOLDER / row.fields[0].replace("\\", "/").rpartition("/")[2]


def _check_size(file: Path, image: Image, camera: CameraCalibration) -> None:
    height, width = image.shape
    if (width, height) != (camera.width, camera.height):
        raise InputError(
            f"{file}: the image is {width}x{height}, but the calibration is for {camera.width}x{camera.height}. "
            "Use a calibration made at the recorded resolution."
        )
