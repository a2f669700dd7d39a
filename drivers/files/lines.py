"""Reads a file's lines, however an editor or a spreadsheet encoded it. Every text reader starts here."""

import codecs
import io
import logging
from collections.abc import Generator
from pathlib import Path

from drivers.errors import InputError
from drivers.files.paths import open_binary

log = logging.getLogger(__name__)

MAX_LINE_CHARACTERS = 1 << 20
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Removes the NULs of a power cut, DOS's end-of-file byte, stray byte-order marks, and web pages' spaces and signs.
_TIDY = str.maketrans({0: None, 0x1A: None, 0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"})


def read_lines(path: Path, warn: bool = False) -> Generator[str, None, None]:
    """Each line ends in a plain newline, except a last one that had none.

    Bytes that are not UTF-8 are taken as Windows-1252. That is a guess: `warn` where the words matter, as in a path.
    """
    try:
        with open_binary(path) as raw:
            encoding = _encoding(raw.read(4))
            raw.seek(0)
            with io.TextIOWrapper(raw, encoding, "surrogateescape" if encoding == "utf-8" else "replace") as stream:
                for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARACTERS), ""), 1):
                    if not line.isascii() and (legacy := _from_code_page(line)):
                        line = legacy
                        if warn and not line.partition("#")[0].isascii():
                            log.warning(
                                "%s:%d: not UTF-8, so read as Windows-1252: %r", path, number, line.strip()[:60]
                            )
                            warn = False
                    plain = line.isascii() and "\0" not in line and "\x1a" not in line
                    yield line if plain else line.translate(_TIDY)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def _from_code_page(line: str) -> str | None:
    """The line read as Windows-1252, or None if it was valid UTF-8."""
    try:
        line.encode()
    except UnicodeEncodeError:
        return line.encode(errors="surrogateescape").decode("cp1252", "replace")
    return None
