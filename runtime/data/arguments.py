"""The command line's `--data` and `--set`."""

import os
from collections.abc import Mapping, Sequence

from funfer.runtime.data import documents
from funfer.runtime.data.files import File
from funfer.runtime.data.formats import SEVERAL_INPUTS, entry, load_whole
from funfer.runtime.data.locations import Given, show, show_all
from funfer.runtime.data.reader import declared
from funfer.runtime.errors import DataError, FunferError, did_you_mean
from funfer.runtime.schema import Array, Choice, Index, Input, Record, Scalar, option_of


class ArgumentError(FunferError):
    """A wrong command line, as opposed to a fault in the data that it names."""


def from_arguments(inputs: Sequence[Input], data: Sequence[str], sets: Sequence[str]) -> dict[str, object]:
    """What `read` takes as `given`. An input that is given by name overrides its entry in a file of several."""
    by_name = {input.name: input for input in inputs}
    files = [_split_data(argument, list(by_name)) for argument in data]
    values = [_split_set(argument, list(by_name)) for argument in sets]
    names = [name for name, _ in files + values if name is not None]
    for name in names:
        if names.count(name) > 1:
            raise ArgumentError(f"the input `{name}` is given twice")
    if [path for _, path in files].count("-") > 1:
        raise ArgumentError("standard input can be read only once")

    given: dict[str, object] = {name: _set_value(by_name[name], text) for name, text in values}
    tables = []
    for owner, path in files:
        file = File.standard_input() if path == "-" else File.open(path)
        if owner is not None:
            given[owner] = file
        elif (entries := _entries(file, inputs, names)) is None:
            tables.append(file)
        else:
            if twice := [name for name in entries if name in given and name not in names]:
                raise ArgumentError(f"the input `{twice[0]}` is given twice, the second time in {file.name}")
            given |= {name: value for name, value in entries.items() if name not in names}
    for file in tables:
        given[_owner(file, [input for input in inputs if input.name not in given])] = file
    return given


def _split_data(argument: str, names: list[str]) -> tuple[str | None, str]:
    name, equals, path = argument.partition("=")
    if not argument or (equals and not (name and path)):
        raise ArgumentError(f"--data needs NAME=FILE or FILE, not {show(argument)}")
    if not equals or (name not in names and os.path.exists(argument)):
        return None, argument
    return declared(name.strip(), names), path


def _split_set(argument: str, names: list[str]) -> tuple[str, str]:
    name, _, text = argument.partition("=")
    if not name or not text:
        raise ArgumentError(f"--set needs NAME=VALUE, not {show(argument)}")
    return declared(name.strip(), names), text.strip()


def _set_value(input: Input, text: str) -> Given:
    """JSON text. A single value needs no quotes, which a shell would take away: `--set team=007`, `--set open=yes`."""
    place = f"--set {input.name}"
    single = isinstance(option_of(input.type) or input.type, Scalar | Index | Choice)
    if single and text != "null" and not text.startswith(('"', "[", "{")):
        return Given(text, lambda _: place)
    try:
        return Given(documents.parse(text, place), lambda _: place, document=True)
    except DataError as error:
        hint = f"""write it as JSON inside single quotes, as in --set '{input.name}=["a", "b"]'; a file needs --data"""
        raise DataError(error.message, hint=hint, place=place) from None


def _entries(file: File, inputs: Sequence[Input], named: list[str]) -> dict[str, Given] | None:
    """The inputs in a file that has one entry for each, or `None` if it is one table."""
    whole = load_whole(file) if file.format in SEVERAL_INPUTS else None
    if whole is None or not isinstance(whole.value, Mapping):
        return None
    keys, names = list(whole.value), [input.name for input in inputs]
    tables = [input for input in inputs if isinstance(input.type, Array) and input.name not in named]
    if keys and not set(keys) & set(names) and any(_has_parts(input) for input in tables):
        return None
    entries, unused = {}, []
    for key in keys:
        # An entry that nothing reads is harmless, unless it is a slip for an input that would then take its default.
        if key in names or did_you_mean(key, set(names) - set(keys) - set(named)) or set(keys).isdisjoint(names):
            name = declared(key, names, file.name)
            entries[name] = entry(whole, key)
        else:
            unused.append(key)
    warnings = [*whole.warnings, *([f"{file.name}: the model has no input for {show_all(unused)}"] if unused else [])]
    for value in entries.values():
        value.warnings = warnings
    return entries


def _has_parts(input: Input) -> bool:
    """Whether an object can be the input itself: the columns of a table, or the items of a `t[K]`."""
    return isinstance(input.type, Array) and (isinstance(input.type.item, Record) or input.type.index is not None)


def _owner(file: File, left: Sequence[Input]) -> str:
    """The input that an unnamed table is for: the one table without a default, or failing that the one array."""
    arrays = [input for input in left if isinstance(input.type, Array)]
    required = [input for input in arrays if not input.has_default]
    tables = [input for input in required if isinstance(input.type, Array) and isinstance(input.type.item, Record)]
    names = [input.name for input in tables or required or arrays]
    if len(names) == 1:
        return names[0]
    if not names:
        raise ArgumentError(f"the model has no table left for {file.name}", hint="name the input: --data NAME=FILE")
    raise ArgumentError(
        f"{file.name} could be any of the inputs {show_all(names)}", hint=f"say which: --data {names[0]}={file.name}"
    )
