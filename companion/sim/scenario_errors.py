"""Validates a scenario file. What is wrong with a value is said as it is for the config."""

import difflib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from companion.config.explain import explain, locate
from drivers.errors import InputError
from drivers.files.documents import Entry

_Model = TypeVar("_Model", bound=BaseModel)


def validated(model: type[_Model], document: Entry) -> _Model:
    try:
        return model.model_validate(document.plain())
    except ValidationError as error:
        faults = error.errors()
        # A mistyped key is also reported as missing, which would only confuse.
        faults = [fault for fault in faults if fault["type"] == "extra_forbidden"] or faults
        raise InputError("\n".join(_describe(model, document, fault) for fault in faults)) from None


def _describe(model: type[BaseModel], document: Entry, fault: Any) -> str:
    path = fault["loc"]
    match fault["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {_suggestion(path[-1], _keys(model, path[:-1]))}"
        case "union_tag_invalid":
            kinds = fault["ctx"]["expected_tags"].replace("'", "").split(", ")
            problem = f"unknown kind '{fault['ctx']['tag']}'. {_suggestion(fault['ctx']['tag'], kinds)}"
        case "union_tag_not_found" | "model_attributes_type":
            problem = "a fault needs a kind and a start, as in {kind: gps_outage, start_s: 10}."
        case "model_type":
            problem = f"expected 'key: value' lines, with keys from: {', '.join(_keys(model, path))}."
        case "tuple_type":
            problem = "expected a list: items in brackets, or one on each line after a dash."
        case "missing" if isinstance(path[-1], int):
            problem = f"item {path[-1] + 1} is missing. Add it."
            path = path[:-1]
        case "value_error":
            problem = f"{fault['ctx']['error']}."
        case _ if fault["input"] is None:
            problem = "it has no value. Give one, or remove the key."
        case _:
            return explain(ValidationError.from_exception_data(model.__name__, [fault]), document)
    return str(locate(document, path).error(problem))


def _suggestion(typed: str, choices: Sequence[str]) -> str:
    typed = typed.lower()
    close = [choice for choice in choices if choice.startswith(typed)] or difflib.get_close_matches(typed, choices)
    return f"Did you mean '{close[0]}'?" if close else f"Use one of: {', '.join(choices)}."


def _keys(model: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    """The keys allowed at a path. After the index of a fault, the path names its kind."""
    models = [model]
    for step in path:
        if len(models) > 1 and isinstance(step, str):
            models = [candidate for candidate in models if candidate.model_fields["kind"].default == step]
        elif isinstance(step, str):
            models = list(_models_in(models[0].model_fields[step].annotation))
    return list(models[0].model_fields)


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
