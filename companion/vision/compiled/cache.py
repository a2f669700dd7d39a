"""Where the compiled kernels are kept: beside the package if that can be written, and else in the user's cache.

numba's own rules would not do. They pass over an installation's kernels unless its folder can be written, and they keep
a kernel when a helper in another file has changed. Nothing here imports numba, so the daemon's main process may ask.
"""

import hashlib
import os
import platform
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

# ARM's vector instructions need no particular processor, and a TX2 names another one when its power mode changes.
IS_FOR_ANY_PROCESSOR = platform.machine() == "aarch64"
_PACKAGE = Path(__file__).parent
_INSTALLED = _PACKAGE / "__pycache__" / "kernels"
_SEAL = "complete"  # a file that says for which source and machine a folder holds every kernel


class Locator:
    """numba's interface for the place of one function's cache."""

    def __init__(self, file: str) -> None:
        self._py_file = file  # numba reads it by this name

    @classmethod
    def from_function(cls, _: Callable[..., Any], file: str) -> "Locator":
        return cls(file)

    def get_cache_path(self) -> str:
        return str(folder())

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return _digest(Path(self._py_file), *_sources_in(_PACKAGE))

    def get_disambiguator(self) -> str:
        return Path(self._py_file).parent.name


@cache
def folder() -> Path | None:
    """One that holds every kernel, or else one that can be written, if there is any."""
    places = [_INSTALLED]
    with suppress(RuntimeError):  # the user has no home
        places.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "companion" / "kernels")
    return next(filter(_is_sealed, places), None) or next(filter(_can_be_written, places), None)


def is_complete() -> bool:
    return (place := folder()) is not None and _is_sealed(place)


def seal() -> None:
    """Notes that every kernel has been compiled."""
    if place := folder():
        (place / _SEAL).write_text(_identity())


def _is_sealed(place: Path) -> bool:
    with suppress(OSError):
        return (place / _SEAL).read_bytes() == _identity().encode()
    return False


def _can_be_written(place: Path) -> bool:
    with suppress(OSError):
        place.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=place).close()
        return True
    return False


@cache
def _identity() -> str:
    processor = [platform.machine()]
    if not IS_FOR_ANY_PROCESSOR:
        with suppress(OSError):
            processor += re.findall(r"^(?:model|flags)\b.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:3]
    return "\n".join([version("numba"), sys.version, *processor, _digest(*_sources_in(_PACKAGE.parent))])


@cache
def _sources_in(package: Path) -> list[Path]:
    marked = re.compile(rb"^(@|def )(kernel|helper)\b", re.MULTILINE)
    return [each for each in sorted(package.rglob("*.py")) if marked.search(each.read_bytes())]


def _digest(*files: Path) -> str:
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()
