"""OpenCV's marker dictionaries, by the names that people write."""

from functools import cache

import cv2

_PREFIX = "DICT_"
_CODES = {
    name.removeprefix(_PREFIX).upper(): getattr(cv2.aruco, name) for name in dir(cv2.aruco) if name.startswith(_PREFIX)
}


def plain_name(name: str) -> str:
    return name.upper().removeprefix(_PREFIX)


@cache
def dictionary_named(name: str) -> cv2.aruco.Dictionary:
    return cv2.aruco.getPredefinedDictionary(_CODES[plain_name(name)])


def fault_in_marker(name: str, number: int) -> str | None:
    """Why there is no such marker, if so."""
    if plain_name(name) not in _CODES:
        return f"unknown dictionary '{name}'. Use one of: {', '.join(_CODES)}."
    count = len(dictionary_named(name).bytesList)
    return f"{name} has no id {number}. Its ids run from 0 to {count - 1}." if number >= count else None


def pattern_of(name: str, number: int) -> bytes:
    """The same for markers that look the same: 4X4_50 is the first part of 4X4_100."""
    return bytes(dictionary_named(name).bytesList[number].tobytes())
