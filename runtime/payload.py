"""The runtime's dataclasses as plain data, which a generated module holds as a literal and the disk cache as JSON.

    plain ::= None | bool | int | finite float | str
            | [plain, ...]                    a tuple
            | {str: plain, ...}               a mapping keyed by text
            | ("module.Class", plain, ...)    a dataclass by its fields in order, or an enum by its value
            | (tag, plain, ...)               a `source`, `float`, `list`, `frozenset`, `dict` or `array`

The form has no version: a payload is read only by a runtime with the fingerprint of the one that wrote it.
"""

import dataclasses
import importlib
import json
import math
from collections.abc import Mapping
from enum import Enum
from functools import cache, partial
from typing import Any

import numpy as np

from funfer.runtime.errors import Source

_PACKAGE = "funfer.runtime."
_AS_THEY_ARE = frozenset({str, int, bool, type(None)})


def flatten(value: object, source: Source) -> object:
    """The model's `source` is stored apart. Any other, such as the text of a question, is stored in full."""
    if type(value) in _AS_THEY_ARE:
        return value
    flat = partial(flatten, source=source)
    match value:
        case Source() if value == source:
            return ("source",)
        case Enum():
            return _tag(type(value)), flat(value.value)
        case np.ndarray():
            return "array", value.dtype.name, list(value.shape), list(map(flat, value.ravel().tolist()))
        case np.generic():
            return flat(value.item())
        case float() if not math.isfinite(value):
            return "float", repr(value)
        case int() | float() | str():
            return value
        case tuple() if type(value) is tuple:
            return list(map(flat, value))
        case list():
            return "list", *map(flat, value)
        case frozenset():
            return "frozenset", *sorted(map(flat, value), key=repr)
        case Mapping() if all(type(key) is str for key in value):
            return {key: flat(item) for key, item in value.items()}
        case Mapping():
            return "dict", *map(flat, value.items())
    if not dataclasses.is_dataclass(value):
        raise TypeError(f"a {type(value).__name__} cannot be stored")
    kind: type = type(value)
    return _tag(kind), *(flat(getattr(value, name)) for name in _fields(kind))


def rebuild(plain: Any, source: Source) -> Any:
    if isinstance(plain, list):
        return tuple(rebuild(item, source) for item in plain)
    if isinstance(plain, dict):
        return {key: rebuild(item, source) for key, item in plain.items()}
    if not isinstance(plain, tuple):
        return plain
    tag, *parts = (rebuild(part, source) for part in plain)
    match tag:
        case "source":
            return source
        case "float":
            return float(parts[0])
        case "list":
            return parts
        case "frozenset":
            return frozenset(parts)
        case "dict":
            return dict(parts)
        case "array":
            return np.array(parts[2], parts[0]).reshape(parts[1])
    module, _, name = tag.rpartition(".")
    kind = getattr(importlib.import_module(_PACKAGE + module), name)
    return kind(*parts) if issubclass(kind, Enum) else kind(**dict(zip(_fields(kind), parts, strict=True)))


def to_json(value: object, source: Source) -> bytes:
    return json.dumps(_without_tuples(flatten(value, source)), separators=(",", ":")).encode()


def from_json(content: bytes, source: Source) -> Any:
    return rebuild(_with_tuples(json.loads(content)), source)


def _without_tuples(plain: object) -> object:
    """JSON has one kind of array. A plain tuple starts with its tag, so a plain list is given `None` to start with."""
    if isinstance(plain, dict):
        return {key: _without_tuples(item) for key, item in plain.items()}
    if isinstance(plain, list):
        return [None, *map(_without_tuples, plain)]
    return list(map(_without_tuples, plain)) if isinstance(plain, tuple) else plain


def _with_tuples(parsed: object) -> object:
    if isinstance(parsed, dict):
        return {key: _with_tuples(item) for key, item in parsed.items()}
    if not isinstance(parsed, list):
        return parsed
    tag, *items = map(_with_tuples, parsed)
    return items if tag is None else (tag, *items)


@cache
def _fields(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind) if field.init)


def _tag(kind: type) -> str:
    if not kind.__module__.startswith(_PACKAGE):
        raise TypeError(f"{kind.__name__} cannot be stored: the runtime's fingerprint does not cover {kind.__module__}")
    return f"{kind.__module__.removeprefix(_PACKAGE)}.{kind.__name__}"
