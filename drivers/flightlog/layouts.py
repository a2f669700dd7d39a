"""Records to JSON and back, by a stated layout. Every float comes back as it was."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

_JSON_TYPES = {int: "integer", float: "number", bool: "boolean", str: "string"}
_MOST_PIXELS = 16_384**2
_STRICT = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=lambda number: number.item())


@dataclass(frozen=True)
class Added:
    """A field that may be None, and that the logs of an earlier version lack."""

    field: Any


@dataclass(frozen=True)
class Layout:
    """A field is a plain type; an Enum; `tuple`, for numbers; an array's shape; a Layout; or a list of one Layout."""

    kind: Callable[..., Any]
    fields: dict[str, Any]

    def plain(self, record: object) -> dict[str, Any]:
        return {name: _plain(field, getattr(record, name)) for name, field in self.fields.items()}

    def built(self, plain: dict[str, Any]) -> Any:
        lacking = {name: None for name, field in self.fields.items() if isinstance(field, Added)}
        plain = lacking | plain if lacking else plain
        return self.kind(**{name: _built(field, plain[name]) for name, field in self.fields.items()})

    def schema(self) -> dict[str, Any]:
        return {"type": "object", "properties": {name: _schema(field) for name, field in self.fields.items()}}


class MaskLayout(Layout):
    """A mask as the lengths of its runs, row by row. They are hidden and seen in turn, and the first is hidden."""

    def __init__(self) -> None:
        super().__init__(_mask_of, {"height": int, "width": int, "runs": tuple})

    def plain(self, record: Any) -> dict[str, Any]:
        edges = np.flatnonzero(np.diff(record.ravel() > 0, prepend=False))
        runs = np.diff(edges, prepend=0, append=record.size).tolist()
        return {"height": record.shape[0], "width": record.shape[1], "runs": runs}


def _mask_of(height: int, width: int, runs: tuple[int, ...]) -> np.ndarray:
    if not sum(runs) == height * width <= _MOST_PIXELS:
        raise ValueError("a mask's runs do not fill it")
    return np.repeat(np.resize(np.array([0, 255], np.uint8), len(runs)), runs).reshape(height, width)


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
    if isinstance(field, Added):
        return None if value is None else _plain(field.field, value)
    if isinstance(field, tuple):
        return value.ravel().tolist()
    if isinstance(field, list):
        return [field[0].plain(each) for each in value]
    if isinstance(field, Layout):
        return None if value is None else field.plain(value)
    return value.name if isinstance(value, Enum) else value


def _built(field: Any, plain: Any) -> Any:
    if isinstance(field, Added):
        return None if plain is None else _built(field.field, plain)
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
    if isinstance(field, Added):
        return _schema(field.field)
    if isinstance(field, tuple) or field is tuple:
        return {"type": "array", "items": {"type": "number"}}
    if isinstance(field, list):
        return {"type": "array", "items": field[0].schema()}
    return field.schema() if isinstance(field, Layout) else {"type": _JSON_TYPES.get(field, "string")}
