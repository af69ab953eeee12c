"""From the values and files that a user gives to the columns that an engine takes."""

import io
import os
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from funfer.runtime.data.batches import Batch, RecordBatch
from funfer.runtime.data.containers import as_batch, is_data_array
from funfer.runtime.data.encode import Encoder
from funfer.runtime.data.locations import Given, Root, fault, show, show_all
from funfer.runtime.errors import DataError, did_you_mean, printable
from funfer.runtime.schema import Array, Data, Index, Input, Record, Tuple, option_of

if TYPE_CHECKING:
    from funfer.runtime.data.files import File


class MissingInputError(DataError):
    """An input without a default was not given. `input` is its name."""

    input: str


def read(
    inputs: Sequence[Input],
    indexes: Sequence[Index],
    given: Mapping[str, object],
    known: Mapping[str, Sequence[str]] = MappingProxyType({}),
) -> Data:
    """Check each input against its type and flatten it. A column may share memory with an array that was given.

    `known` holds the members that each index already has. They keep their positions, and new labels follow them.
    """
    inputs = [input for input in inputs if not input.is_implied]
    names = [input.name for input in inputs]
    if not all(map(names.__contains__, given)):
        given = {name if name in names else declared(name, names): value for name, value in given.items()}
    for input in inputs:
        if not input.has_default and input.name not in given:
            raise _missing(input)
    try:
        return _read(inputs, Encoder(indexes, known), given)
    except MemoryError:
        raise DataError("the data does not fit in memory") from None


def opened(input: Input, value: object) -> object:
    """The value, loaded if it is a file or can be gone through only once, so that `read` takes it again and again."""
    given = _given(input, value)
    if isinstance(given.value, Iterator) or hasattr(given.value, "read_next_batch"):
        return Given(as_batch(given.value))
    return given


def located(value: object, place: Callable[[int | None], str]) -> Given:
    """A value in memory as `read` takes it, with errors that name `place(row)`, or `place(None)` for the whole."""
    return Given(value, lambda path: place(path[0] if path and isinstance(path[0], int) else None))


def _read(inputs: Sequence[Input], encoder: Encoder, given: Mapping[str, object]) -> Data:
    roots, pending = {}, {}
    for position, input in enumerate(inputs):
        root = roots[input.name] = Root(input.name, position, _source(input, given))
        encoder.warnings += root.given.warnings
        pending[input.name] = encoder.encode(input.type, _batch(input, root), root)
    columns = encoder.settle()
    for name, finish in pending.items():
        columns[name] = tuple(finish(()))

    def place(name: str, row: int | None) -> str:
        if name not in roots:  # It is implied.
            return name
        root = roots[name]
        return root.place(() if row is None else root.item_path(row) if root.item_path else (int(row),))

    warnings = tuple(map(printable, dict.fromkeys(encoder.warnings))) if encoder.warnings else ()
    return Data(columns, encoder.membership.members, place, warnings)


def declared(name: str, names: Sequence[str], place: str | None = None) -> str:
    """The input's name as the model spells it; accents may be composed differently."""
    for known in names:
        if unicodedata.normalize("NFC", known) == unicodedata.normalize("NFC", name):
            return known
    hint = did_you_mean(name, names) or (f"its inputs are {show_all(names)}" if names else "it declares no `data`")
    raise DataError(f"the model has no input {show(name)}", hint=hint, place=place)


def _missing(input: Input) -> MissingInputError:
    option = f"--data {input.name}=FILE" if isinstance(input.type, Array) else f"--set {input.name}=VALUE"
    error = MissingInputError(
        f"the input `{input.name}` is not given, and has no default",
        hint=f"give it with `{option}`, or from Python as `{input.name}=…`",
    )
    error.input = input.name
    return error


def _source(input: Input, given: Mapping[str, object]) -> Given:
    if input.name not in given:
        return Given(input.default, lambda _: f"the default of `{input.name}`", is_literal=True)
    return _given(input, given[input.name])


def _given(input: Input, value: object) -> Given:
    file = file_of(input, value)
    if file is None:
        return value if isinstance(value, Given) else Given(value)
    from funfer.runtime.data.formats import load

    return load(file, input)


def file_of(input: Input, value: object) -> "File | None":
    """The file that a value stands for, if it is a path or an open file."""
    if isinstance(value, (Given, dict, list, np.ndarray, float, int)):
        return None

    from funfer.runtime.data.files import File

    if isinstance(value, File):
        return value
    if isinstance(value, io.IOBase):
        return File.of_stream(value)
    if hasattr(value, "__fspath__") or _is_path_string(input, value):
        assert isinstance(value, str | os.PathLike)
        return File.open(os.fsdecode(value))
    return None


def refuse_paths(inputs: Sequence[Input], given: Mapping[str, object]) -> None:
    """Refuses each string that would be taken for a path, without a look at the file that it may name."""
    by_name = {input.name: input for input in inputs}
    for name, value in given.items():
        input = by_name[name if name in by_name else declared(name, list(by_name))]
        if _is_path_string(input, value):
            hint = "give the values themselves; with `files=False` a string is never a path"
            raise DataError(f"`{input.name}` is a string, where its values are needed", hint=hint, place=input.name)


def _is_path_string(input: Input, value: object) -> bool:
    return isinstance(value, str) and isinstance(option_of(input.type) or input.type, Array | Record | Tuple)


def _batch(input: Input, root: Root) -> Batch:
    """The input as a batch of one value. A table gives what is not an array by having a single row."""
    value = root.given.value
    if is_data_array(value) and np.asarray(value).ndim == 0:
        value = np.asarray(value)[()]
    if isinstance(input.type, Array) or isinstance(value, (float, int, str, dict, list, tuple)):
        return [value]
    if isinstance(option_of(input.type), Array) or not hasattr(value, "__len__"):
        return [value]
    table = as_batch(value)
    if not isinstance(table, RecordBatch):
        return [value]
    if len(table) != 1:
        raise fault(root, 0, f"is not an array, so its table needs one row, not {len(table)}")
    return table
