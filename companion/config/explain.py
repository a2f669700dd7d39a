"""Puts a failed validation into words: the file, the line, and what was probably meant."""

import difflib
from collections.abc import Sequence
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from companion.config.schema import Config
from drivers.files.documents import Entry


def _keys_by_section(model: type[BaseModel], name: str, lists: bool) -> dict[str, tuple[str, ...]]:
    sections = {name: tuple(model.model_fields)}
    for key, field in model.model_fields.items():
        is_list = get_origin(field.annotation) is tuple
        for kind in (field.annotation, *(get_args(field.annotation) if lists or not is_list else ())):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                sections |= _keys_by_section(kind, f"{name}.{key}".lstrip("."), lists)
    return sections


SECTIONS = _keys_by_section(Config, "", lists=False)  # the top level is ""
_SECTIONS_AND_LISTS = _keys_by_section(Config, "", lists=True)
OPTIONAL_SECTIONS = tuple(key for key, field in Config.model_fields.items() if field.default is None)
KEYS = tuple(f"{section}.{key}".lstrip(".") for section, keys in _SECTIONS_AND_LISTS.items() for key in keys)


def explain(error: ValidationError, config: Entry) -> str:
    lines = (str(locate(config, fault["loc"]).error(_problem(fault, config))) for fault in error.errors())
    return "\n".join(dict.fromkeys(lines))


def locate(entry: Entry, path: Sequence[str | int]) -> Entry:
    """The entry at this path, or the nearest one above it."""
    for step in path:
        if isinstance(entry.value, dict):
            entry = entry.value.get(str(step), entry)
        elif isinstance(entry.value, list) and isinstance(step, int) and step < len(entry.value):
            entry = entry.value[step]
    return entry


def _problem(fault: Any, config: Entry) -> str:
    if fault["type"] == "extra_forbidden":
        return f"unknown key. {_suggestion(locate(config, fault['loc']), fault['loc'][-1])}"
    is_vector = fault["loc"][0] in _SECTIONS_AND_LISTS and len(fault["loc"]) > 1
    lacks_item = fault["type"] == "missing" and isinstance(fault["loc"][-1], int)
    if lacks_item or (is_vector and fault["type"] in ("tuple_type", "too_long")):
        if "offset_m" in fault["loc"]:
            return "expected two numbers in brackets, with decimal points, as in [0.1, -0.05]."
        return "expected three numbers in brackets, with decimal points, as in [0.1, 0.0, -0.05]."
    if fault["type"] == "missing":
        return f"'{fault['loc'][-1]}' is missing. Add it."
    if fault["type"] in ("tuple_type", "model_type"):
        keys = _SECTIONS_AND_LISTS.get(fault["loc"][0], ())[:3]
        return f"expected a list, as in [{{{', '.join(f'{key}: ...' for key in keys)}}}]."
    rule = fault["msg"].replace("Input should", "It must").removeprefix("Value error, ")
    if fault["type"] in ("float_parsing", "int_parsing"):
        kind = "a whole number" if fault["type"] == "int_parsing" else "a number with a decimal point"
        rule = f"Write {kind}, with no unit or comma"
    return f"{fault['input']!r} will not do. {rule}."


def _suggestion(entry: Entry, key: str) -> str:
    section = entry.name.removesuffix(key).rstrip(".")
    siblings = _SECTIONS_AND_LISTS[section]
    typed = key.lower().replace("-", "_")
    if typed in KEYS and "." in typed:
        above, _, below = typed.rpartition(".")
        return f"Did you mean '{typed}'? In a file, write '{below}:' indented under '{above}:'."

    def likeness(candidate: str) -> float:
        above, _, name = candidate.rpartition(".")
        score = difflib.SequenceMatcher(None, typed, name).ratio()
        if len(typed) > 2 and (name.startswith(typed) or typed.startswith(name)):
            score = max(score, 0.8)
        # A key of another section must be the closer match to win.
        return score if above == section else score - 0.15

    best = max(KEYS, key=likeness)
    if likeness(best) >= 0.6:
        return f"Did you mean '{best}'?"
    return f"The keys here are: {', '.join(siblings)}."
