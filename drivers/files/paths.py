"""Files and folders, on the disk or in a zip. A path leads through a zip as through a folder: `a.zip/mav0/imu0`."""

import os
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import IO

from drivers.files.archive import Archive, archive_at


def is_folder(path: Path) -> bool:
    return zipped[0].is_folder(zipped[1]) if (zipped := _in_zip(path)) else path.is_dir()


def exists(path: Path) -> bool:
    if os.path.exists(path):  # noqa: PTH110 - a name that is too long, or holds a NUL, is merely absent
        return True
    return bool((zipped := _in_zip(path)) and (zipped[1] in zipped[0].files or zipped[0].is_folder(zipped[1])))


def children(folder: Path) -> list[Path]:
    return [folder / name for name in _names_in(folder)]


def open_binary(path: Path) -> AbstractContextManager[IO[bytes]]:
    try:
        return path.open("rb")
    except NotADirectoryError:
        if zipped := _in_zip(path):
            return zipped[0].open(zipped[1])
        raise


class Folder:
    """Finds names in any letter case, as Windows, macOS and a FAT card do. It is listed once at most."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def find(self, name: str) -> Path:
        """The name as given, if there is no such file."""
        exact = self._path / name
        return exact if exists(exact) else self._path / self._names.get(name.lower(), name)

    @cached_property
    def _names(self) -> dict[str, str]:
        return {name.lower(): name for name in _names_in(self._path)}


def child(folder: Path, *names: str) -> Path:
    for name in names:
        folder = Folder(folder).find(name)
    return folder


def _names_in(folder: Path) -> list[str]:
    if zipped := _in_zip(folder):
        return sorted(zipped[0].names_in(zipped[1]))
    try:
        return sorted(each.name for each in folder.iterdir())
    except OSError:  # absent, or another user's
        return []


def _in_zip(path: Path) -> tuple[Archive, str] | None:
    outer = path
    while not os.path.exists(outer) and outer != outer.parent:  # noqa: PTH110
        outer = outer.parent
    archive = archive_at(outer) if outer.is_file() else None
    return (archive, path.relative_to(outer).as_posix()) if archive else None
