"""The files that make one bag."""

import logging
import re
import tempfile
import weakref
from pathlib import Path

import zstandard

from drivers.errors import InputError
from drivers.files.archive import check_expansion
from drivers.files.paths import children
from drivers.recordings.bags.mcap_file import McapFile, is_foreign
from drivers.recordings.bags.ros1_file import Ros1File
from drivers.recordings.bags.sqlite_file import SqliteFile
from drivers.recordings.bags.storage import ZSTD_MARK, Storage

log = logging.getLogger(__name__)

_PART_NAME = re.compile(
    r"(?P<stem>.*?)(_(?P<number>\d{1,6}))?\.(?P<kind>bag|db3|mcap)(\.zstd|\.active)?", re.IGNORECASE
)
_KINDS = Ros1File, McapFile, SqliteFile
_PIECE_BYTES = 1 << 20


def is_bag(path: Path) -> bool:
    """By a file's first bytes or, if those are damaged, its name."""
    if path.is_dir():
        return bool(_parts_in(path))
    head, named = _head(path), _PART_NAME.fullmatch(path.name)
    if head.startswith(McapFile.MARK):
        return is_foreign(path)
    has_name = named is not None and (named["kind"].lower() != "mcap" or head.startswith(ZSTD_MARK))
    return head.startswith((b"#ROSBAG", SqliteFile.MARK)) or has_name


def open_parts(path: Path) -> list[Storage]:
    """A folder holds one bag, which its recorder may have split. Its metadata.yaml is not needed."""
    if not path.is_dir():
        return [_open(path)]
    parts = _parts_in(path)
    if len({(name["stem"], name["kind"]) for name in parts.values()}) > 1:
        listed = ", ".join(file.name for file in list(parts)[:10])
        raise InputError(f"{path}: it holds several bags. Give one of them: {listed}.")
    # A part may be there both packed and unpacked.
    numbered = {int(name["number"] or 0): file for file, name in reversed(parts.items())}
    if missing := max(numbered) - min(numbered) + 1 - len(numbered):
        log.warning("%s: %d of its numbered files are missing, which leaves a gap", path, missing)
    return [_open(file) for _, file in sorted(numbered.items())]


def _parts_in(folder: Path) -> dict[Path, re.Match[str]]:
    files = (file for file in children(folder) if not file.name.startswith("."))
    return {
        file: name for file in files if (name := _PART_NAME.fullmatch(file.name)) and file.is_file() and is_bag(file)
    }


def _open(path: Path) -> Storage:
    if not _head(path).startswith(ZSTD_MARK):
        return _by_mark(path, path)
    # A whole-file compression leaves no way to seek.
    folder = tempfile.TemporaryDirectory(prefix="companion-")
    try:
        storage = _by_mark(_unpack(path, Path(folder.name) / path.stem), path)
    except BaseException:
        folder.cleanup()
        raise
    weakref.finalize(storage, folder.cleanup)
    return storage


def _unpack(path: Path, copy: Path) -> Path:
    with zstandard.open(path, "rb") as packed, copy.open("wb") as file:
        try:
            while piece := packed.read(_PIECE_BYTES):
                check_expansion(path, file.tell() + len(piece))
                file.write(piece)
        except zstandard.ZstdError:
            log.warning("%s: its compression is damaged; what comes before that is used", path)
    return copy


def _by_mark(file: Path, path: Path) -> Storage:
    for kind in _KINDS:
        if _head(file).startswith(kind.MARK):
            return kind(file)
    raise InputError(f"{path}: it does not start as a ROS 1 bag of format 2.0 or a ROS 2 bag does. Copy it again.")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)
