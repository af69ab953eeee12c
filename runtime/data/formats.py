"""A file's content as an input's value, whole or in pieces. The whole is the case of one piece."""

from collections.abc import Iterator, Mapping, Sized
from dataclasses import replace
from itertools import chain

import numpy as np

from funfer.runtime.data import documents, npy
from funfer.runtime.data.files import File
from funfer.runtime.data.locations import Given, Precedents
from funfer.runtime.data.tables import matches
from funfer.runtime.schema import Array, Input, Record

SEVERAL_INPUTS = ("json", "npz")
"""The formats that may have an entry for each input. They are not made of rows, and are always read whole."""


def load(file: File, input: Input) -> Given:
    """One input. A file of several inputs gives the entry that bears its name."""
    if file.format in SEVERAL_INPUTS:
        whole = load_whole(file)
        if isinstance(whole.value, Mapping) and input.name in whole.value and not _may_own(input, whole.value):
            return entry(whole, input.name)
        if isinstance(input.type, Array) and (frame := documents.as_frame(whole.value)) is not None:
            return replace(entry(whole, "data"), value=frame)
        return whole
    (whole,) = load_pieces(file, input, None)
    if file.format == "jsonl" and not isinstance(input.type, Array) and isinstance(whole.value, list):
        whole.value = whole.value[0] if len(whole.value) == 1 else whole.value
    return whole


def load_whole(file: File) -> Given:
    """A file in one of the formats for several inputs."""
    if file.format == "npz":
        return npy.load_archive(file)
    warnings: list[str] = []
    return documents.load_json(b"".join(file.blocks(warnings, is_held=True)).decode(), file.name, warnings)


def load_pieces(file: File, input: Input, size: int | None) -> Iterator[Given]:
    """A file of rows, at most `size` at a time. A piece is empty only if it is the first, or brings a warning."""
    precedents = Precedents()
    told: list[str] = []
    start = None
    for piece in _pieces(file, input, size, precedents):
        piece.warnings = [warning for warning in dict.fromkeys(precedents.warnings) if warning not in told]
        told += piece.warnings
        length = len(piece.value) if isinstance(piece.value, Sized) else 0
        if length or piece.warnings or start is None:
            piece.precedents, piece.first_row = precedents if size else None, start or 0
            start = piece.first_row + length
            yield piece
        del piece


def entry(whole: Given, key: str) -> Given:
    locate = whole.locate
    assert locate is not None and isinstance(whole.value, Mapping)
    value = whole.value[key]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    return Given(value, lambda path: locate((key, *path)), whole.warnings, whole.document)


def _pieces(file: File, input: Input, size: int | None, precedents: Precedents) -> Iterator[Given]:
    if file.format == "xlsx":
        from funfer.runtime.data import xlsx

        file = xlsx.as_text(file, input)
    if file.format == "csv":
        from funfer.runtime.data.csv import reader

        return reader.pieces(file, input, size, precedents)
    if file.format == "parquet":
        from funfer.runtime.data import parquet

        return parquet.pieces(file, input, size)
    return npy.pieces(file, size) if file.format == "npy" else _json_lines(file, size, precedents.warnings)


def _json_lines(file: File, size: int | None, warnings: list[str]) -> Iterator[Given]:
    # As lines, the text takes many times the room, so a file that is read whole must first be seen to fit.
    blocks = file.blocks(warnings) if size else list(file.blocks(warnings, is_held=True))
    lines = chain.from_iterable(block.decode().removesuffix("\n").split("\n") for block in blocks)
    held: list[tuple[int, str]] = []
    length = 0
    for number, line in enumerate(lines, 1):
        if line.strip():
            if len(held) == size:
                yield replace(documents.load_lines(held, file.name), is_last=False)
                held, length = [], 0
            held.append((number, line))
            file.check_size(length := length + len(line))
    if not held:
        warnings.append(f"{file.name}: the file is empty, and is read as no rows")
    yield documents.load_lines(held, file.name)


def _may_own(input: Input, entries: Mapping[str, object]) -> bool:
    """Whether an entry with the input's name may be one of its own fields or items."""
    record = input.type.item if isinstance(input.type, Array) and input.type.index is None else input.type
    if isinstance(record, Record):
        return any(matches(field, [input.name]) for field, _ in record.fields)
    keyed = isinstance(input.type, Array) and input.type.index is not None
    return keyed and not isinstance(entries[input.name], Mapping)
