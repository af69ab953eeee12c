"""The runtime's dataclasses as plain data, which a generated module can hold as a literal.

    plain ::= None | bool | int | finite float | str
            | [plain, ...]                    a tuple
            | {str: plain, ...}               a mapping keyed by text
            | ("module.Class", plain, ...)    a dataclass by its fields in order, or an enum by its value
            | (tag, plain, ...)               a `source`, `float`, `list`, `frozenset`, `dict` or `array`

The form has no version: a payload is read only by a runtime with the fingerprint of the one that wrote it.
"""

import dataclasses
import importlib
import math
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

from funfer.runtime.errors import Source

_PACKAGE = "funfer.runtime."


def flatten(value: object) -> object:
    """Every `Source` in the value is taken to be the model's, which is stored apart."""
    match value:
        case Source():
            return ("source",)
        case Enum():
            return _tag(type(value)), flatten(value.value)
        case np.ndarray():
            return "array", value.dtype.name, list(value.shape), list(map(flatten, value.ravel().tolist()))
        case np.generic():
            return flatten(value.item())
        case float() if not math.isfinite(value):
            return "float", repr(value)
        case None | int() | float() | str():
            return value
        case tuple() if type(value) is tuple:
            return list(map(flatten, value))
        case list():
            return "list", *map(flatten, value)
        case frozenset():
            return "frozenset", *sorted(map(flatten, value), key=repr)
        case Mapping() if all(type(key) is str for key in value):
            return {key: flatten(item) for key, item in value.items()}
        case Mapping():
            return "dict", *map(flatten, value.items())
    if not dataclasses.is_dataclass(value):
        raise TypeError(f"a {type(value).__name__} cannot be stored")
    return _tag(type(value)), *(flatten(getattr(value, name)) for name in _fields(value))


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


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


def _tag(kind: type) -> str:
    if not kind.__module__.startswith(_PACKAGE):
        raise TypeError(f"{kind.__name__} cannot be stored: the runtime's fingerprint does not cover {kind.__module__}")
    return f"{kind.__module__.removeprefix(_PACKAGE)}.{kind.__name__}"
