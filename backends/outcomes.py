"""From the weighted outcomes of a program's runs to the summaries of its results.

An engine that evaluates ANF hands over each result as a `Table`, with a row per outcome and a column per item.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.compiler import anf, types
from funfer.runtime import schema
from funfer.runtime.answer import Floats, Summary
from funfer.runtime.errors import InferenceError, Span

_MOST_CELLS = 10_000_000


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


@dataclass(frozen=True)
class Table:
    """`items` are reals or integers. Where the shape `is_spelled`, they are positions in `texts`."""

    shape: Shape
    offsets: tuple[NDArray[np.int64], ...]
    items: NDArray[Any]
    texts: tuple[str, ...] = ()


def shapes(program: anf.Program) -> list[Shape]:
    def shape(result: anf.Result) -> Shape:
        type, axes, path = program.body.value.type, [], iter(result.path)
        while isinstance(type, types.Array | types.Tuple | types.Record):
            axes += [type.index] if isinstance(type, types.Array) else []
            type = type.item if isinstance(type, types.Array) else types.components(type)[next(path)]
        return Shape(result.name, result.path, result.span, type, tuple(axes))

    return list(map(shape, program.results))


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


def summarise(table: Table, weights: Floats, data: schema.Data) -> Summary:
    """The `weights` are positive, and sum to 1."""
    shape, items = table.shape, table.items
    summary = Summary(None, "Categorical", shape.axes, table.offsets, None, None)
    if shape.is_spelled or isinstance(shape.type, types.Index):
        summary.values = table.texts
        if isinstance(shape.type, types.Index):
            summary.type, summary.values = shape.type, shape.type.cases or data.members[shape.type.name]
        summary.probs = _probabilities(shape, items, weights, len(summary.values))
        return summary
    # About the likeliest outcome, so that a constant has no variance and a rare event keeps its digits.
    with np.errstate(all="ignore"):
        centre = items[np.argmax(weights)].astype(np.float64)
        apart = items - centre
        shift = weights @ apart
        apart -= shift
        summary.mean, summary.variance = centre + shift, weights @ np.square(apart, out=apart)
    if not (np.isfinite(summary.mean) & np.isfinite(summary.variance)).all():
        hint = "look for a division by zero, an overflow, or the `log` or `sqrt` of a negative number"
        raise InferenceError(f"the result `{shape.name}` is not a finite number", shape.span, hint)
    if shape.type == types.INT:
        values, positions = np.unique(items, return_inverse=True)
        summary.type, summary.values = schema.Scalar("int"), tuple(values.tolist())
        summary.probs = _probabilities(shape, positions.reshape(items.shape), weights, len(values))
    elif shape.type == types.BOOL:
        summary.type, summary.family, summary.mean = schema.Scalar("bool"), "Bernoulli", summary.mean.clip(0.0, 1.0)
    else:
        summary.type, summary.family = schema.Scalar("real"), "Empirical"
        summary.quantile = partial(_quantiles, items, weights)
    return summary


def resampler(
    tables: Sequence[Table], weights: Floats
) -> Callable[[int, np.random.Generator], Mapping[str, NDArray[Any]]]:
    """An `Answer.sampler`, which picks whole outcomes by weight."""

    def sampler(count: int, generator: np.random.Generator) -> dict[str, NDArray[Any]]:
        rows = generator.choice(len(weights), count, p=weights)
        drawn = ((table.shape, table.items[rows]) for table in tables)
        return {shape.name: items.astype(bool) if shape.type == types.BOOL else items for shape, items in drawn}

    return sampler


def _probabilities(shape: Shape, positions: NDArray[Any], weights: Floats, count: int) -> Floats:
    size = positions.shape[1]
    if size * count > _MOST_CELLS:
        message = f"the result `{shape.name}` needs a table of {size:,} items by {count:,} values"
        raise InferenceError(message, shape.span, "leave it out, or return it as a `real`")
    rows = [np.bincount(column, weights, count) for column in positions.T]
    return np.array(rows, np.float64).reshape(size, count)


def _quantiles(items: Floats, weights: Floats, levels: Floats, places: NDArray[np.intp]) -> Floats:
    columns = [np.quantile(items[:, place], levels, weights=weights, method="inverted_cdf") for place in places]
    return np.array(columns, np.float64).reshape(len(places), len(levels)).T
