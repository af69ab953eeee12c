"""How large an input may be. Each limit lies far above real use, and is checked before the memory is taken."""

from funfer.runtime.errors import DataError

HELD_BYTES = 4 * 2**30
"""Of one input that is read whole, or of one piece of a streamed file, once it is unzipped or decoded."""
LINE_BYTES = 64 * 2**20
"""Of a line in a text table, or in JSON lines."""
COLUMNS = 1_000_000
ABSENT_CELLS = 20_000_000
"""That the short rows of a text table lack, and that are filled in as empty."""
WORKBOOK_BYTES = 256 * 2**20
"""Of a spreadsheet file once it is unzipped, and of the text in one of its sheets."""
SHEET_CELLS = 20_000_000
"""In the rectangle from a sheet's corner to its last row and column."""


def check_size(size: float, place: str | None, what: str = "the file") -> None:
    """Refuse to hold so many bytes at once."""
    if size > HELD_BYTES:
        message = f"more than {HELD_BYTES / 2**30:g} GiB of {what} would be held at once, which is the limit"
        hint = "rows can be read a piece at a time with `--batch-rows`, or a smaller value of it" if place else None
        raise DataError(message, hint=hint, place=place)
