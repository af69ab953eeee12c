"""Batches of numbers and truth values, and what counts as missing."""

import sys
from collections.abc import Callable
from decimal import Decimal
from math import isfinite
from numbers import Rational
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data import numerals
from funfer.runtime.data.batches import (
    PADDING,
    Batch,
    Cells,
    Coded,
    ListCells,
    Mask,
    Masked,
    first_rows,
    objects,
)
from funfer.runtime.data.locations import Locator, Subset, fault, show
from funfer.runtime.data.stream_state import usage_at
from funfer.runtime.errors import DataError

_WANTED = {"real": "a number", "int": "a whole number", "bool": "a `bool`"}
_DTYPES: dict[str, np.dtype[Any]] = {
    "real": np.dtype(np.float64),
    "int": np.dtype(np.int64),
    "bool": np.dtype(np.int64),
}
_EXACT = {"real": {float, int, np.float64}, "int": {int, np.int64}, "bool": {bool, np.bool_}}
_OPTION_HINT = "fill it in, or declare its type as an `option`"


def scalars(name: str, batch: Batch, locator: Locator) -> NDArray[Any]:
    """The values of a `unit`, `bool`, `int` or `real`. An array that is already right is not copied.

    Whatever the quick routes do not accept is spelled as text, so that one place decides what is an error.
    """
    if name == "unit":
        return _units(batch, locator)
    if isinstance(batch, Cells):
        return _from_cells(name, batch, locator)
    if isinstance(batch, np.ndarray) and batch.dtype.kind not in "OUT":
        values = _from_array(name, batch)
    else:
        values = _from_objects(name, batch := objects(batch))
    if values is not None:
        return values
    texts = objects(batch)
    if set(map(type, texts)) != {str}:
        is_text = [isinstance(value, str) for value in texts]
        texts = [_spell(name, value, locator, row) for row, value in enumerate(texts)]
        if any(is_text):
            # The number 2.125 must not be read as thousands because a text beside it is `1.234,5`.
            is_unsure = numerals.TWO_READINGS.fullmatch
            texts = [
                text if was or not is_unsure(text) else f"{text}0" for text, was in zip(texts, is_text, strict=True)
            ]
    return _from_cells(name, ListCells(texts), locator)


def missing(batch: Batch, words: frozenset[str]) -> Mask:
    """The rows that hold nothing, NaN, or one of these words."""
    match batch:
        case Cells():
            return batch.among(words)
        case Masked(values, mask):
            return mask | missing(values, words) if not mask.all() else mask
        case Coded(values, codes):
            return missing(values, words).take(codes)
        case np.ndarray(ndim=1) if batch.dtype.kind in "biufMm":
            return np.asarray(np.isnan(batch))
        case list() | np.ndarray(ndim=1):
            found = (v.strip(PADDING) in words if isinstance(v, str) else is_nothing(v) for v in objects(batch))
            return np.fromiter(found, bool, len(batch))
    return np.zeros(len(batch), bool)


def is_nothing(value: object) -> bool:
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(value != value)
    if isinstance(value, Decimal):
        return value.is_nan()
    if isinstance(value, np.ndarray):  # A masked item is an array without dimensions, and holds a zero.
        return value.ndim == 0 and bool(getattr(value, "mask", False))
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and (value is pandas.NA or value is pandas.NaT))


def mismatch(locator: Locator, row: int, value: object, wanted: str, hint: str | None = None) -> DataError:
    if isinstance(value, str) and not value.strip(PADDING):
        return fault(locator, row, f"is empty, where {wanted} is needed", hint or _OPTION_HINT)
    if is_nothing(value) or (isinstance(value, str) and value in numerals.MISSING_NUMBERS):
        return fault(locator, row, f"is missing ({show(value)}), where {wanted} is needed", hint or _OPTION_HINT)
    return fault(locator, row, f"holds {show(value)}, where {wanted} is needed", hint)


def _units(batch: Batch, locator: Locator) -> NDArray[np.int64]:
    for row, value in enumerate(objects(batch)):
        if not (value is None or (isinstance(value, str | list | tuple) and value in ("", "()", [], ()))):
            raise mismatch(locator, row, value, "`null` for a `unit`")
    return np.ones(len(batch), np.int64)


def _from_objects(name: str, values: list[Any]) -> NDArray[Any] | None:
    """Python numbers as an array, where that loses nothing."""
    kinds = set(map(type, values))
    try:
        if kinds <= _EXACT[name]:
            # A sum that is finite has no infinity or NaN among its terms.
            is_finite = name != "real" or isfinite(sum(map(float, values)))
            return np.array(values, _DTYPES[name]) if is_finite else None
        if kinds <= _EXACT["int"] or (len(kinds) == 1 and issubclass(kinds.pop(), (float, np.number))):
            return _from_array(name, np.array(values))
    except OverflowError:
        pass
    return None


def _from_array(name: str, array: NDArray[Any]) -> NDArray[Any] | None:
    kind = array.dtype.kind
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or kind not in "biuf":
        return None
    if kind == "f" and array.itemsize != 8:
        with np.errstate(over="ignore"):
            array = array.astype(np.float64)
    if name == "real":
        fits = kind != "f" or np.count_nonzero(np.isfinite(array)) == len(array)
    elif name == "bool":
        fits = kind == "b" or bool(((array == 0) | (array == 1)).all())
    elif kind == "f":
        fits = bool(((np.abs(array) < numerals.EXACT_IN_FLOAT) & (array == np.trunc(array))).all())
    else:
        fits = kind != "u" or array.max(initial=0) < 2**63
    if not fits:
        return None
    values = np.ascontiguousarray(array, _DTYPES[name])
    return values if values.flags.aligned else values.copy()


def _spell(name: str, value: object, locator: Locator, row: int) -> str:
    match value:
        case str():
            return value
        case bool() | np.bool_():
            return "true" if value else "false"
        case np.ndarray(ndim=0) if not is_nothing(value):
            return _spell(name, value.item(), locator, row)
        case int() if value.bit_length() > 1024:
            raise fault(locator, row, f"holds {show(value)}, which is too large for a 64-bit number")
        case int() | np.integer() | Decimal():
            return str(value)
        case Rational():
            return str(Decimal(int(value.numerator)) / int(value.denominator))
        case float() | np.floating() if not is_nothing(value):
            return repr(float(value))
    raise mismatch(locator, row, value, _WANTED[name])


def _from_cells(name: str, cells: Cells, locator: Locator) -> NDArray[Any]:
    if name != "bool":
        doubtful = numerals.doubts_points(cells.notation, name == "int") and cells.contain(".")
        floats = None if doubtful else cells.floats(cells.notation.mark)
        values = None if floats is None else _from_array(name, floats)
        if values is not None and _follows_precedent(name, cells, values, locator):
            return values
    return _from_texts(name, cells, locator)


def _follows_precedent(name: str, cells: Cells, values: NDArray[Any], locator: Locator) -> bool:
    """Whether plain numerals were read as the other pieces of their file demand. One of each kind is enough to tell."""
    usage, mark = usage_at(locator), cells.notation.mark
    if usage is None or not cells.contain(mark):
        return True
    is_proven = mark in map(numerals.decimal_mark, usage.witnesses)
    if is_proven and mark in usage.readings and usage.readings[mark][0] == ".":
        return True
    unsure = cells.matching(f"^{numerals.TWO_READINGS.pattern}$")
    telling = [unsure] if is_proven else [unsure, cells.matching(f"[{mark}]") & ~unsure]
    rows = np.unique([kind.argmax() for kind in telling])
    return np.array_equal(_from_texts(name, cells.take(rows), Subset(locator, rows)), values[rows])


def _from_texts(name: str, cells: Cells, locator: Locator) -> NDArray[Any]:
    coded = cells.distinct()

    def refusal(text: str, problem: numerals.Unreadable) -> DataError:
        row = int(first_rows(coded)[coded.values.index(text)])
        if text in numerals.MISSING_NUMBERS:
            return mismatch(locator, row, text, _WANTED[name])
        return fault(locator, row, f"holds {show(text)}, which {problem.reason}", problem.hint)

    def parse(read: Callable[[str], float]) -> NDArray[Any]:
        parsed = np.zeros(len(coded.values), _DTYPES[name])
        for code, text in enumerate(coded.values):
            try:
                parsed[code] = read(text)
            except numerals.Unreadable as problem:
                raise refusal(text, problem) from None
        return parsed.take(coded.codes)

    if name == "bool":
        return parse(numerals.truth)
    usage = usage_at(locator)
    if usage is None:
        return parse(numerals.Numerals(coded.values, cells.notation, name == "int").read)
    numbers = numerals.Numerals([*usage.witnesses, *coded.values], cells.notation, name == "int")
    for mark, (reading, error) in usage.readings.items():
        if numbers.readings.get(mark) != reading:
            raise error
    values = parse(numbers.read)
    usage.witnesses = numbers.witnesses
    for mark, text in numbers.unsure.items():
        if mark not in usage.readings:
            usage.readings[mark] = numbers.readings[mark], refusal(text, numerals.ambiguity(mark))
    return values
