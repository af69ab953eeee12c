"""JSON and JSON Lines. Lines are not tracked while parsing; one is looked for when an error needs it."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from funfer.runtime.data.batches import RecordBatch, with_index
from funfer.runtime.data.locations import Given, Path, Places, show
from funfer.runtime.errors import DataError

_GAP = re.compile(r"[\s,:]*")


class _RepeatedKey(Exception):
    pass


def parse(text: str, name: str, first_line: int = 1) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        place = f"{name}:{first_line + error.lineno - 1}"
        raise DataError(f"this is not JSON: {_explain(error)}", place=place) from None
    except _RepeatedKey as repeat:
        message = f"an object has the key {show(repeat.args[0])} twice"
    except RecursionError:
        message = "the JSON is nested too deeply"
    except ValueError:
        message = "the JSON holds a number with too many digits"
    raise DataError(message, place=name)


def load_json(text: str, name: str, warnings: list[str]) -> Given:
    def locate(path: Path) -> str:
        line = text.count("\n", 0, _find(text, path)) + 1
        return f"{name}:{line}"

    return Given(parse(text, name), locate, warnings, document=True)


def load_lines(numbered: list[tuple[int, str]], name: str) -> Given:
    """One value from each of these lines."""
    try:
        values = parse("[" + ",".join(line for _, line in numbered) + "]", name)
    except DataError:
        values = None
    if values is None or len(values) != len(numbered):
        values = [parse(line, name, number) for number, line in numbered]
    return Given(values, Places.of_lines(name, name, np.array([number for number, _ in numbered], np.int64)))


def as_frame(value: Any) -> RecordBatch | None:
    """The table in an object that pandas has written with `orient="split"` or `orient="table"`, if it is one."""
    levels: list[tuple[str | None, list[Any]]]
    match value:
        case {"columns": list(names), "data": list(rows), **rest} if rest.keys() <= {"index"}:
            labels = rest.get("index", list(range(len(rows))))
            are_even = all(isinstance(row, list) and len(row) == len(names) for row in rows)
            if are_even and isinstance(labels, list) and len(labels) == len(rows) > 0:
                levels = [] if labels == list(range(len(rows))) else [(None, labels)]
                columns = [(str(name), [row[at] for row in rows]) for at, name in enumerate(names)]
                return with_index(levels, columns, list, len(rows))[0]
        case {"schema": {"pandas_version": _, "fields": list()} as schema, "data": list(rows)} if rows:
            keys = schema.get("primaryKey", [])
            if isinstance(keys, list) and all(isinstance(row, dict) and row.keys() == rows[0].keys() for row in rows):
                cells = {name: [row[name] for row in rows] for name in rows[0]}
                levels = [(None if name == "index" else name, cells[name]) for name in cells if name in keys]
                columns = [(name, cells[name]) for name in cells if name not in keys]
                return with_index(levels, columns, list, len(rows))[0]
    return None


def is_lines(text: str) -> bool:
    """Whether the first line is a whole JSON value, and more follows."""
    first, _, rest = text.strip().partition("\n")
    if not rest:
        return False
    try:
        json.loads(first)
    except (ValueError, RecursionError):
        return False
    return True


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise _RepeatedKey(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return entries


def _explain(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 20]
    if after.startswith(("//", "/*", "#")):
        return "it has a comment, which JSON does not allow"
    if (before.endswith(",") and after.startswith(("]", "}"))) or "trailing comma" in error.msg:
        return "it has a trailing comma after the last item"
    if after.startswith(("'", "“")):
        return "text needs plain double quotes"
    if not after:
        return "it ends too early"
    return f"{error.msg.removesuffix(' at').lower()} at column {error.colno}, before {show(after.splitlines()[0])}"


def _find(text: str, path: Path) -> int:
    """Where the value at this path starts, or the nearest enclosing one that can be found."""
    position, steps = _skip(text, 0), list(path)
    while steps and text[position] in "[{":
        if text[position] == "{" and isinstance(steps[0], int) and len(steps) > 1:
            steps[:2] = steps[1], steps[0]  # An object of columns has the row inside the column.
        step = steps.pop(0)
        found = next((start for key, start in _children(text, position) if key == step), None)
        if found is None:
            break
        position = found
    return position


def _children(text: str, start: int) -> Iterator[tuple[int | str, int]]:
    decoder = json.JSONDecoder()
    position, count = _skip(text, start + 1), 0
    while text[position] not in "]}":
        key: int | str = count
        if text[start] == "{":
            key, end = decoder.raw_decode(text, position)
            position = _skip(text, end)
        yield key, position
        position, count = _skip(text, decoder.raw_decode(text, position)[1]), count + 1


def _skip(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position
