"""Files and folders, on the disk or in a zip. A path leads through a zip as through a folder: `a.zip/mav0/imu0`.

A zip's members are read in place, and never unpacked to the disk.
"""

import os
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, lru_cache
from pathlib import Path
from typing import IO

from drivers.errors import InputError

MAX_MEMBERS = 2_000_000
_MAX_EXPANSION, _FREE_BYTES = 200, 100_000_000
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError
_ENCRYPTED = 1


def check_expansion(path: Path, size: int) -> None:
    """Refuses a compressed file that unpacks to an implausible size."""
    if size > max(_FREE_BYTES, _MAX_EXPANSION * path.stat().st_size):
        raise InputError(
            f"{path}: it unpacks to {size / 1e6:.0f} MB, over {_MAX_EXPANSION} times its size, as no recording does. "
            "If you trust it, unpack it and give the result."
        )


class Archive:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._zip = zipfile.ZipFile(path)
        except _DAMAGE as error:
            raise InputError(
                f"{path}: not a zip that opens ({error}). Likely causes: it is cut short or damaged, or is one "
                "part of a split zip. Copy or download it again."
            ) from None
        members = self._zip.infolist()
        if len(members) > MAX_MEMBERS:
            raise InputError(f"{path}: it holds over {MAX_MEMBERS} files. Unpack it, and give the folder.")
        check_expansion(path, sum(member.file_size for member in members))
        self.files: dict[str, zipfile.ZipInfo] = {}
        self._folders: defaultdict[str, set[str]] = defaultdict(set, {".": set()})
        for member in members:
            self._add(member)

    def is_folder(self, name: str) -> bool:
        return name in self._folders

    def names_in(self, folder: str) -> list[str]:
        return [name.rpartition("/")[2] for name in self._folders.get(folder, ())]

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        if name not in self.files:
            raise IsADirectoryError(name) if self.is_folder(name) else FileNotFoundError(name)
        try:
            with self._zip.open(self.files[name]) as file:
                yield file
        except _DAMAGE as error:
            raise InputError(f"{self.path / name}: damaged in the zip ({error}). Copy or download it again.") from None

    def _add(self, member: zipfile.ZipInfo) -> None:
        # Some Windows tools write backslashes. macOS adds a shadow of each file, which holds no data.
        parts = [part for part in member.filename.replace("\\", "/").split("/") if part not in ("", ".")]
        if not parts or member.filename.endswith(("/", "\\")) or "__MACOSX" in parts or parts[-1].startswith("._"):
            return
        # Python unpacks the other methods with no bound on memory, or not at all.
        if member.flag_bits & _ENCRYPTED or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(
                f"{self.path}: {member.filename} has a password, or is packed by another method than Deflate. "
                "Unpack it, and give the folder."
            )
        name = "/".join(parts)
        name = member.filename if name == member.filename else name  # shares the string, to save memory
        self.files[name] = member
        while name != "." and name not in self._folders[folder := name.rpartition("/")[0] or "."]:
            self._folders[folder].add(name)
            name = folder


def archive_at(path: Path) -> Archive | None:
    """None for a file that is no zip. Its list of members is read once, however many paths lead into it."""
    status = path.stat()
    return _opened(path, status.st_ino, status.st_size, status.st_mtime_ns) if is_zip(path) else None


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"PK\x05\x06") or path.suffix.lower() == ".zip"


@lru_cache(maxsize=4)
def _opened(path: Path, *_version: int) -> Archive:
    return Archive(path)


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
        """Returns the path with the name as given, if there is no such file."""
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
