"""YAML and JSON as people and calibration tools write it, with the place of every value kept for error messages.

Scalars stay text until a reader asks for a number. YAML 1.1 would take `1e-3` for text, `010` for eight and `no`
for false, whatever the key means.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from drivers.errors import InputError
from drivers.files.lines import read_lines

MAX_CHARACTERS = 1_000_000
MAX_VALUES = 50_000  # with aliases expanded
MAX_DEPTH = 20
# OpenCV's directive, and the fence around text that was copied from a page.
_FOREIGN_LINE = re.compile(r"^([ \t]*+%YAML.*|```\w*[ \t]*)$", re.MULTILINE)
_JSON_COMMENT = re.compile(r"^ *+//.*$", re.MULTILINE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_CURLY_QUOTES = ("\u2018", "\u2019", "\u201c", "\u201d", "\u201e")


@dataclass(frozen=True, slots=True)
class Entry:
    value: "dict[str, Entry] | list[Entry] | str | None"
    place: str  # file and line
    name: str  # the keys that lead here, joined by dots
    regrouped: "list[Entry] | None" = None  # a list's items, if its commas with no space after them are decimal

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

    def number_text(self) -> str:
        """The text, with a decimal comma replaced by a point."""
        text = self.text()
        if _THOUSANDS.fullmatch(text):
            raise self.error(
                f"{text!r} may have a decimal comma or a thousands mark. "
                f"Write {text.replace(',', '.')} or {text.replace(',', '')}."
            )
        return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text

    def number(self) -> float:
        try:
            number = float(self.number_text())
        except ValueError:
            raise self.error(f"{self.value!r} is not a number. Write it as in 0.002 or 2e-3.") from None
        if not math.isfinite(number):
            raise self.error(f"{self.value!r} is not a finite number.")
        return number

    def numbers(self, count: int | None = None) -> list[float]:
        """A list, or a matrix row by row: nested lists, or OpenCV's rows, cols and data.

        In `[0,5, 1,5]` two of the commas may be decimal. The expected count decides. Without one, they are taken as
        decimal unless all the numbers are zero.
        """
        listed = self.get("data") or self
        if not isinstance(listed.value, list):
            raise self.error("expected a list of numbers, as in [1.5, 2.0].")
        items, regrouped = listed._items(regroup=False), listed._items(regroup=True)
        if len(regrouped) == count or (count is None and any(item.number() for item in items)):
            items = regrouped
        numbers = [item.number() for item in items]
        if count is not None and len(numbers) != count:
            raise self.error(f"expected {count} numbers, with decimal points, and found {len(numbers)}.")
        return numbers

    def _items(self, regroup: bool) -> "list[Entry]":
        if not isinstance(self.value, list):
            return [self]
        return (regroup and self.regrouped) or [each for item in self.value for each in item._items(regroup)]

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
    text = _FOREIGN_LINE.sub("", text)
    if text.lstrip().startswith("{"):  # JSON, in which indentation means nothing
        text = _JSON_COMMENT.sub("", text.replace("\t", " "))
    # A tab after a value or a colon is plainly a space. One that indents has no known width, and stays an error.
    text = re.sub(r"(?<=\S) *+\t[ \t]*|^[ \t]++(?=#|$)", " ", text, flags=re.MULTILINE)
    try:
        documents = [node for node in _Composer(text, source).documents() if node.value != ""]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, source) from None
    except (yaml.YAMLError, ValueError, OverflowError):  # the last two from an escape that is no character
        raise InputError(f"{source}: this is not a text file. Give a YAML or JSON file.") from None
    if len(documents) > 1:
        raise InputError(f"{source}:{documents[1].start_mark.line + 1}: a second document. Remove the '---' above.")
    if not documents:
        return Entry(None, source, name)
    return _Builder(source).build(documents[0], source, name, 0)


class _Composer(yaml.SafeLoader):
    """Stops at a limit, where PyYAML would take many seconds to parse the rest."""

    def __init__(self, text: str, source: str) -> None:
        super().__init__(text)
        self._source = source
        self._nodes = self._depth = 0

    def documents(self) -> Iterator[yaml.Node]:
        while self.check_node() and (node := self.get_node()):
            yield node

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self._nodes, self._depth = self._nodes + (index is not None), self._depth + 1  # a key has no index
        if self._nodes > MAX_VALUES or self._depth > MAX_DEPTH + 1:
            raise InputError(
                f"{self._source}:{self.line + 1}: over {MAX_VALUES} values or {MAX_DEPTH} levels. Check the path."
            )
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node


def _syntax_error(error: yaml.MarkedYAMLError, source: str) -> InputError:
    problem = error.problem or "cannot be parsed"
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    remedy = "Check the indentation, brackets and quotes, and that a space follows each colon."
    if "'\\t'" in problem:
        remedy = "Indent with spaces, not tabs."
    elif error.context_mark and error.context_mark.line + 1 != line:
        problem += f", in what starts on line {error.context_mark.line + 1}"
    return InputError(f"{source}:{line}: not valid YAML: {problem}. {remedy}")


def _split_number(whole: yaml.Node, fraction: yaml.Node) -> str | None:
    """The number that two neighbours in brackets make, if a decimal comma is all that parts them."""
    are_plain = all(isinstance(node, yaml.ScalarNode) and not node.style for node in (whole, fraction))
    if are_plain and fraction.start_mark.index == whole.end_mark.index + 1:
        return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text := f"{whole.value},{fraction.value}") else None
    return None


def _regrouped(nodes: list[yaml.Node], items: list[Entry]) -> list[Entry] | None:
    """None unless decimal commas explain every comma that has no space after it, and no number has a point."""
    groups: list[Entry] = []
    for index, item in enumerate(items):
        if not isinstance(item.value, str) or "." in item.value:
            return None
        if not index or nodes[index].start_mark.index > nodes[index - 1].end_mark.index + 1:
            groups.append(item)
        elif groups[-1] is items[index - 1] and (number := _split_number(nodes[index - 1], nodes[index])):
            groups[-1] = replace(item, value=number)
        else:
            return None
    return groups if 1 < len(groups) < len(items) else None


def _rejoined(pairs: list[tuple[yaml.Node, yaml.Node]]) -> list[tuple[yaml.Node, yaml.Node]]:
    """In `{size_m: 0,5}`, YAML sees a second key, `5`, that has no value."""
    joined: list[tuple[yaml.Node, yaml.Node]] = []
    for key, value in pairs:
        if joined and value.value == "" and _split_number(whole := joined[-1][1], key):
            number = yaml.ScalarNode(whole.tag, f"{whole.value},{key.value}", whole.start_mark, key.end_mark)
            joined[-1] = joined[-1][0], number
        else:
            joined.append((key, value))
    return joined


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
            items = [self.build(item, self._place(item), name, depth + 1) for item in node.value]
            return Entry(items, place, name, _regrouped(node.value, items))
        entry = Entry(None if node.tag.endswith(":null") else node.value.strip(), place, name)
        if node.value.startswith(_CURLY_QUOTES):
            raise entry.error("curly quotes would become part of the value. Use straight ones.")
        return entry

    def _pairs(self, node: yaml.MappingNode, name: str, depth: int) -> Iterator[tuple[str, Entry]]:
        lines: dict[str, int] = {}
        for key_node, value_node in _rejoined(node.value):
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
