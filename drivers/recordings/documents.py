"""YAML as people and calibration tools write it, with the place of every value kept for error messages.

Scalars stay text until a reader asks for a number. YAML 1.1 would take `1e-3` for text, `010` for eight and `no`
for false, whatever the key means.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from drivers.errors import InputError
from drivers.recordings.text import read_lines

MAX_CHARACTERS = 1_000_000
MAX_VALUES = 50_000  # with aliases expanded
MAX_DEPTH = 20
_OPENCV_DIRECTIVE = re.compile(r"^[ \t]*%YAML.*$", re.MULTILINE)
_CURLY_QUOTES = ("\u2018", "\u2019", "\u201c", "\u201d", "\u201e")


@dataclass(frozen=True, slots=True)
class Entry:
    value: "dict[str, Entry] | list[Entry] | str | None"
    place: str  # file and line
    name: str  # the keys that lead here, joined by dots

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {self.name}: {problem}" if self.name else f"{self.place}: {problem}")

    def get(self, *keys: str) -> "Entry | None":
        """The first of these keys that has a value, in any letter case."""
        if not isinstance(self.value, dict):
            return None
        known = {key.lower(): entry for key, entry in self.value.items() if entry.value is not None}
        return next((known[key.lower()] for key in keys if key.lower() in known), None)

    def require(self, *keys: str) -> "Entry":
        if entry := self.get(*keys):
            return entry
        raise self.error(f"'{keys[0]}' is missing. Add it.")

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("expected one value.")
        return self.value

    def number(self) -> float:
        try:
            number = float(self.text())
        except ValueError:
            raise self.error(f"{self.value!r} is not a number. Write it as in 0.002 or 2e-3.") from None
        if not math.isfinite(number):
            raise self.error(f"{self.value!r} is not a finite number.")
        return number

    def numbers(self, count: int | None = None) -> list[float]:
        """A list, or a matrix row by row: nested lists, or OpenCV's rows, cols and data."""
        listed = self.get("data") or self
        if not isinstance(listed.value, list):
            raise self.error("expected a list of numbers, as in [1.5, 2.0].")
        numbers = [
            number
            for item in listed.value
            for number in (item.numbers() if isinstance(item.value, list) else [item.number()])
        ]
        if count is not None and len(numbers) != count:
            raise self.error(f"expected {count} numbers, with decimal points, and found {len(numbers)}.")
        return numbers

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        return [entry.plain() for entry in self.value] if isinstance(self.value, list) else self.value


def read_yaml(path: Path) -> Entry:
    lines, size = [], 0
    for line in read_lines(path, warn=True):
        size += len(line)
        if size > MAX_CHARACTERS:
            raise InputError(f"{path}: over {MAX_CHARACTERS} characters, too large to be settings. Check the path.")
        lines.append(line)
    return parse_yaml("".join(lines), str(path))


def parse_yaml(text: str, source: str, name: str = "") -> Entry:
    text = _OPENCV_DIRECTIVE.sub("", text)
    # A tab after a value or a colon is plainly a space. One that indents has no known width, and stays an error.
    text = re.sub(r"(?<=\S)[ \t]*\t|^[ \t]+(?=#|$)", " ", text, flags=re.MULTILINE)
    try:
        documents = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.value != ""]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, source) from None
    except yaml.YAMLError:
        raise InputError(f"{source}: this is not a text file. Give a YAML file.") from None
    except RecursionError:
        raise InputError(f"{source}: nested more than {MAX_DEPTH} deep. Flatten it.") from None
    if len(documents) > 1:
        raise InputError(f"{source}:{documents[1].start_mark.line + 1}: a second document. Remove the '---' above.")
    if not documents:
        return Entry(None, source, name)
    return _Builder(source).build(documents[0], source, name, 0)


def _syntax_error(error: yaml.MarkedYAMLError, source: str) -> InputError:
    problem = error.problem or "cannot be parsed"
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    remedy = "Check the indentation, brackets and quotes, and that a space follows each colon."
    if "'\\t'" in problem:
        remedy = "Indent with spaces, not tabs."
    elif error.context_mark and error.context_mark.line + 1 != line:
        problem += f", in what starts on line {error.context_mark.line + 1}"
    return InputError(f"{source}:{line}: not valid YAML: {problem}. {remedy}")


class _Builder:
    def __init__(self, source: str) -> None:
        self._source = source
        self._values = 0

    def build(self, node: yaml.Node, place: str, name: str, depth: int) -> Entry:
        self._values += 1
        if self._values > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(f"{place}: over {MAX_VALUES} values or {MAX_DEPTH} levels. Check its aliases.")
        if isinstance(node, yaml.MappingNode):
            return Entry(dict(self._pairs(node, name, depth)), place, name)
        if isinstance(node, yaml.SequenceNode):
            return Entry([self.build(item, self._place(item), name, depth + 1) for item in node.value], place, name)
        entry = Entry(None if node.tag.endswith(":null") else node.value.strip(), place, name)
        if node.value.startswith(_CURLY_QUOTES):
            raise entry.error("curly quotes would become part of the value. Use straight ones.")
        return entry

    def _pairs(self, node: yaml.MappingNode, name: str, depth: int) -> Iterator[tuple[str, Entry]]:
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            place = self._place(key_node)
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{place}: a key must be a plain name.")
            key = key_node.value
            if key.lower() in lines:
                raise InputError(f"{place}: '{key}' is already set on line {lines[key.lower()]}. Keep one of the two.")
            lines[key.lower()] = key_node.start_mark.line + 1
            yield key, self.build(value_node, place, f"{name}.{key}" if name else key, depth + 1)

    def _place(self, node: yaml.Node) -> str:
        return f"{self._source}:{node.start_mark.line + 1}"
