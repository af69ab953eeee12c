"""An input in pieces, so that a file need not fit in memory."""

from collections.abc import Callable, Iterator
from functools import partial

from funfer.runtime.data.formats import SEVERAL_INPUTS, load, load_pieces
from funfer.runtime.data.locations import Given, Places
from funfer.runtime.data.reader import file_of
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Input


def pieces(input: Input, value: object, rows: int) -> Iterator[object]:
    """Values for `read` that make up the input when joined end to end. There is at least one.

    A counted array in a text table, JSON lines, Parquet or `.npy` comes at most `rows` rows at a time, and anything
    else whole. Read the pieces in order: each follows the earlier ones where a value has two readings. The last may
    be empty. A warning about the file comes with one piece, but one that `read` draws may come with each.
    """
    if rows < 1:
        raise ValueError(f"a piece needs at least one row, not {rows}")
    try:
        file = file_of(input, value)
        if file is None:
            yield value
        elif isinstance(input.type, Array) and input.type.index is None and file.format not in SEVERAL_INPUTS:
            yield from load_pieces(file, input, rows)
        else:
            yield load(file, input)
    except MemoryError:
        raise DataError("the data does not fit in memory") from None


def piece_place(piece: object) -> Callable[[str, int | None], str]:
    """`Data.place` for the rows of one piece, counted from its start, which can be pickled and holds no data.

    It keeps a line number for each row only if the piece has blank lines or rows of several lines. The rows of a
    value that came whole are named by position, as in `all.json:2: games[17]`.
    """
    locate = piece.locate if isinstance(piece, Given) else None
    return partial(_place, locate if locate is None or isinstance(locate, Places) else locate(()))


def _place(places: Places | str | None, name: str, row: int | None) -> str:
    if isinstance(places, Places):
        return places(() if row is None else (int(row),))
    if row is None:
        return places or name
    return f"{places}: {name}[{row}]" if places else f"{name}[{row}]"
