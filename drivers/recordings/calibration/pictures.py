"""Reads a folder of pictures of a board, from one camera or a pair."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from drivers.errors import InputError
from drivers.files.paths import child, children, exists, is_folder
from drivers.files.pixels import halves, is_side_by_side
from drivers.recordings.asl_format import DATA_FILE, IMAGE_FOLDER
from drivers.recordings.images import OversizeError, read_image
from drivers.samples import Image

log = logging.getLogger(__name__)

Pair = tuple[Image | None, ...]

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm", ".pnm"}
_UNREADABLE = {".heic", ".heif", ".dng", ".cr2", ".nef", ".arw"}
_SIDES = ("cam0", "cam1"), ("left", "right")
_SIDE_IN_NAME = re.compile(r"left|right|cam[01](?!\d)|(?<![a-z])[lr](?![a-z])")
_SIGNS_OF_RECORDINGS = "mav0", DATA_FILE, "metadata.yaml", "image_00"


def is_picture_folder(path: Path) -> bool:
    """A recording may have a cam0 too, or a picture beside it."""
    if not exists(path) or not is_folder(path):
        return False
    folders = path, *filter(is_folder, children(path))
    if any(exists(child(folder, sign)) for folder in folders for sign in _SIGNS_OF_RECORDINGS):
        return False
    has_sides = any(is_folder(child(path, first)) for first, _ in _SIDES)
    return has_sides or any(each.suffix.lower() in _SUFFIXES | _UNREADABLE for each in children(path))


def split_pair(images: Sequence[Image]) -> tuple[Image, ...]:
    """The images as they are, unless they are one that holds a pair."""
    return halves(images[0]) if len(images) == 1 and is_side_by_side(*images[0].shape[::-1]) else tuple(images)


class PictureFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        folders = next((each for names in _SIDES if is_folder((each := [child(path, x) for x in names])[0])), None)
        self._may_be_split = folders is None
        sides = [_pictures_in(each) for each in folders if is_folder(each)] if folders else _by_side(_pictures_in(path))
        self.files = _paired(*sides) if len(sides) > 1 else [(each,) for each in sides[0]]

    def __iter__(self) -> Iterator[tuple[str, Pair]]:
        """Each moment's name and images. A picture that is missing or damaged is None."""
        for files in self.files:
            images = tuple(_read(each) if each else None for each in files)
            name = next(each.name for each in files if each)
            is_whole = self._may_be_split and len(images) == 1
            yield name, split_pair([images[0]]) if is_whole and images[0] is not None else images


def _pictures_in(folder: Path) -> list[Path]:
    if is_folder(inner := child(folder, IMAGE_FOLDER)):
        folder = inner if not any(each.suffix.lower() in _SUFFIXES for each in children(folder)) else folder
    files = [each for each in children(folder) if not each.name.startswith(".")]
    pictures = sorted((each for each in files if each.suffix.lower() in _SUFFIXES), key=_natural_order)
    if not pictures:
        others = sorted({each.suffix for each in files if each.suffix.lower() in _UNREADABLE})
        remedy = f"Convert its {others[0]} files to PNG or JPEG." if others else "Put PNG or JPEG files there."
        raise InputError(f"{folder}: it holds no picture that can be read. {remedy}")
    return pictures


def _by_side(pictures: list[Path]) -> list[list[Path]]:
    """One folder may hold a pair's pictures, as left01.png and right01.png."""
    marks = [found[0] if (found := _SIDE_IN_NAME.search(each.stem.lower())) else "" for each in pictures]
    for names in (*_SIDES, ("l", "r")):
        if set(names) <= set(marks):
            if others := [each.name for each, mark in zip(pictures, marks, strict=True) if mark not in names]:
                log.warning("%s is named for neither camera, so it is skipped", ", ".join(others[:5]))
            return [[each for each, mark in zip(pictures, marks, strict=True) if mark == name] for name in names]
    return [pictures]


def _paired(first: list[Path], second: list[Path]) -> list[tuple[Path | None, ...]]:
    """By name, less what names the camera. Failing that, by order: the fit refuses pairs that do not belong."""
    ours, theirs = ({_moment(each): each for each in side} for side in (first, second))
    is_clear = (len(ours), len(theirs)) == (len(first), len(second))
    if is_clear and 2 * len(ours.keys() & theirs.keys()) >= min(len(first), len(second)):
        return [(ours.get(moment), theirs.get(moment)) for moment in ours | theirs]
    if len(first) == len(second):
        return list(zip(first, second, strict=True))
    twice = [moment for side in (first, second) for moment, count in Counter(map(_moment, side)).items() if count > 1]
    reason = f"several are named like '{twice[0]}'" if twice else f"{first[0].name} is unlike {second[0].name}"
    raise InputError(
        f"{first[0].parent}: its {len(first)} pictures cannot be paired with the second camera's {len(second)}, as "
        f"{reason}. Give the two pictures of each pair one name."
    )


def _moment(path: Path) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", _SIDE_IN_NAME.sub("", path.stem.lower()))


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", path.name.lower())]


def _read(path: Path) -> Image | None:
    try:
        return read_image(path)
    except OversizeError:
        raise
    except InputError as error:
        log.warning("%s It is skipped.", error)
        return None
