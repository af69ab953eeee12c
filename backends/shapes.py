"""The results of a program in ANF: where each lies in its value, and how one that is no number is written.

It holds no numerics, so the reference engine may share it with those that it judges.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from funfer.compiler.ir import anf, types
from funfer.runtime import schema
from funfer.runtime.errors import InferenceError, Span


@dataclass(frozen=True)
class Shape:
    """A result: `type` is an item's, inside one array per entry of `axes`."""

    name: str
    path: tuple[int, ...]
    span: Span
    type: types.Type
    axes: tuple[types.Index | None, ...]

    @property
    def is_spelled(self) -> bool:
        """Whether an item is reported as text."""
        return isinstance(self.type, types.Variant) or self.type == types.SYMBOL

    def ragged(self) -> InferenceError:
        hint = "return a list, its length, or an array of a fixed length"
        return InferenceError(f"the length of the result `{self.name}` is random", self.span, hint)


def shapes(program: anf.Program) -> list[Shape]:
    return [Shape(r.name, r.path, r.span, *program.shape(r)) for r in program.results]


def spell(words: Iterator[Any], type: types.Type, program: anf.Program, data: schema.Data) -> str:
    """A value as Fun writes it, from its scalars in prefix order.

    An array starts with its length, and a variant with its case; `()` has no word. Symbols are numbered as they appear.
    """
    text: list[str] = []
    symbols: dict[Any, int] = {}
    # Each entry is text, or a type with what precedes a value of it: "" if nothing special, a case, or a list's item.
    pending: list[str | tuple[types.Type, str]] = [(type, "")]

    def push(start: str, parts: Sequence[tuple[str, types.Type]], between: str, end: str) -> None:
        text.append(start)
        pending.append(end)
        for at, (label, part) in reversed(list(enumerate(parts))):
            pending.extend([(part, ""), between * (at > 0) + label])

    while pending:
        match pending.pop():
            case str(piece):
                text.append(piece)
            case types.Base("unit"), _:
                text.append("()")
            case types.Base("bool"), _:
                text.append("true" if next(words) else "false")
            case types.Base("symbol"), _:
                text.append(f"symbol{symbols.setdefault(next(words), len(symbols) + 1)}")
            case types.Base(name), after:
                number = repr(float(next(words)) + 0.0 if name == "real" else int(next(words)))
                text.append(f"({number})" if after == "case" and number[0] == "-" else number)
            case types.Index(name, cases), _:
                member = (cases or data.members[name])[next(words)]
                text.append(member if cases else json.dumps(member, ensure_ascii=False))
            case types.Tuple(items), _:
                push("(", [("", item) for item in items], ", ", ")")
            case types.Record(fields), _:
                push("{ ", [(f"{name} = ", field) for name, field in fields], "; ", " }")
            case types.Array(item), _:
                length = next(words)
                push("[| " if length else "[|", [("", item)] * length, "; ", " |]" if length else "|]")
            case types.Variant("list", item) as rest, after if item is not None:
                is_empty = next(words) == 0
                text.append(("]" if is_empty else "; ") if after == "item" else ("[]" if is_empty else "["))
                pending.extend([] if is_empty else [(rest, "item"), (item, "")])
            case types.Variant() as variant, after:
                case, payload = types.cases(variant, program.variants)[next(words)]
                is_bracketed = after == "case" and payload is not None
                text.append("(" * is_bracketed + case)
                pending.extend([] if payload is None else [")" * is_bracketed, (payload, "case"), " "])
    return "".join(text)
