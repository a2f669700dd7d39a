"""Records to JSON and back, by a stated layout. Every float comes back as it was."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

_JSON_TYPES = {int: "integer", float: "number", bool: "boolean", str: "string"}
_STRICT = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=lambda number: number.item())


@dataclass(frozen=True)
class Layout:
    """A field is a plain type; an Enum; `tuple`, for numbers; an array's shape; a Layout; or a list of one Layout."""

    kind: Callable[..., Any]
    fields: dict[str, Any]

    def plain(self, record: object) -> dict[str, Any]:
        return {name: _plain(field, getattr(record, name)) for name, field in self.fields.items()}

    def built(self, plain: dict[str, Any]) -> Any:
        return self.kind(**{name: _built(field, plain[name]) for name, field in self.fields.items()})

    def schema(self) -> dict[str, Any]:
        return {"type": "object", "properties": {name: _schema(field) for name, field in self.fields.items()}}


def as_json(plain: object) -> bytes:
    """JSON has no such numbers, so NaN is written as null, and an infinity as the text "inf" or "-inf"."""
    try:
        return _STRICT.encode(plain).encode()
    except ValueError:
        return _STRICT.encode(_finite(plain)).encode()


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _plain(field: Any, value: Any) -> Any:
    if isinstance(field, tuple):
        return value.ravel().tolist()
    if isinstance(field, list):
        return [field[0].plain(each) for each in value]
    if isinstance(field, Layout):
        return None if value is None else field.plain(value)
    return value.name if isinstance(value, Enum) else value


def _built(field: Any, plain: Any) -> Any:
    if isinstance(field, tuple):
        return np.array(plain, float).reshape(field)
    if isinstance(field, list):
        return tuple(field[0].built(each) for each in plain)
    if isinstance(field, Layout):
        return None if plain is None else field.built(plain)
    if plain is None and field is float:
        return math.nan
    return field[plain] if issubclass(field, Enum) else field(plain)


def _schema(field: Any) -> dict[str, Any]:
    if isinstance(field, tuple) or field is tuple:
        return {"type": "array", "items": {"type": "number"}}
    if isinstance(field, list):
        return {"type": "array", "items": field[0].schema()}
    return field.schema() if isinstance(field, Layout) else {"type": _JSON_TYPES.get(field, "string")}
