"""Puts a document in a schema's own spelling: its letter case, and decimal points."""

from dataclasses import replace
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from drivers.files.documents import Entry


def respelled(entry: Entry, kind: Any, name: str = "") -> Entry:
    """`kind` is the type that the entry should have. What does not fit it is left for validation to explain."""
    entry, origin, arguments = replace(entry, name=name), get_origin(kind), get_args(kind)
    if origin in (Union, UnionType, Annotated):
        for each in arguments[:1] if origin is Annotated else arguments:
            entry = respelled(entry, each, name)
    elif isinstance(entry.value, dict) and isinstance(kind, type) and issubclass(kind, BaseModel):
        kinds = {key: field.annotation for key, field in kind.model_fields.items()}
        lowered = {key.lower(): child for key, child in entry.value.items()}
        value = {key: respelled(child, kinds.get(key), f"{name}.{key}".lstrip(".")) for key, child in lowered.items()}
        return replace(entry, value=value)
    elif isinstance(entry.value, list) and origin is tuple:
        fits_regrouped = entry.regrouped and ... not in arguments and len(entry.regrouped) == len(arguments)
        items = entry.regrouped if entry.regrouped and fits_regrouped else entry.value
        return replace(entry, value=[respelled(item, arguments[0], name) for item in items])
    elif isinstance(entry.value, str) and origin is Literal:
        choices = {str(choice).lower(): str(choice) for choice in arguments}
        return replace(entry, value=choices.get(entry.value.lower(), entry.value))
    elif isinstance(entry.value, str) and kind in (int, float):
        text = entry.number_text()
        return replace(entry, value=_whole(text) if kind is int else text)
    return entry


def _whole(text: str) -> str:
    """Pydantic takes no exponent in a whole number."""
    try:
        return str(int(float(text))) if "e" in text.lower() and float(text).is_integer() else text
    except ValueError:
        return text
