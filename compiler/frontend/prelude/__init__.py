"""The built-in functions that are written in Fun, in the files beside this one.

`Array.fun` and `Matrix.fun` define the functions of those modules, and `plain.fun` those without a module. Each
definition is a `let` of one function, which starts a line. It may use the built-ins and any other definition, by its
full name, but not itself. A name that starts with `_` is private to the prelude, as are `signatures.PRIVATE`.

Each use of a function gets its own copy of the definition, in which every span is that of the use. Inference and
elaboration treat the copy as a `fun` that the user wrote there, except that it sees none of the model's names. So
whatever goes wrong inside it points at the call. Only the definitions that a model uses are parsed.
"""

import functools
import re
from pathlib import Path
from typing import Any

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.parse import parse
from funfer.runtime.errors import Source, Span

_DEFINITION = re.compile(r"^let (\w+).*\n(?:(?: .*)?\n)*", re.MULTILINE)


@functools.cache
def _sources() -> dict[str, Source]:
    """The text of each definition, by its full name."""
    sources = {}
    for path in sorted(Path(__file__).parent.glob("*.fun")):
        prefix = "" if path.stem == "plain" else f"{path.stem}."
        for found in _DEFINITION.finditer(path.read_text(encoding="utf-8")):
            sources[prefix + found[1]] = Source(path.name, found[0] + "()")
    return sources


def names(with_private: bool = False) -> list[str]:
    return [name for name in _sources() if with_private or not name.rpartition(".")[2].startswith("_")]


@functools.cache
def _definition(name: str) -> s.Function:
    [let] = parse(_sources()[name]).statements
    assert isinstance(let, s.Let)
    [(_, function)] = let.bindings
    assert isinstance(function, s.Function)
    return function


def copy_at(name: str, span: Span) -> s.Function:
    """New nodes for the function's definition, all at that place."""

    def copied(part: Any) -> Any:
        if isinstance(part, Span):
            return span
        if isinstance(part, s.Node):
            return type(part)(**{field: copied(value) for field, value in vars(part).items()})
        if isinstance(part, tuple):
            items = map(copied, part)
            return tuple(items) if type(part) is tuple else type(part)(*items)
        return part

    function: s.Function = copied(_definition(name))
    return function
