"""Numbers and truth values as people write them.

`1,234` and `1.234` have two readings each. The rest of the column decides, then the rest of the file, then the type; if
none does, the cell is refused.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from itertools import islice

from funfer.runtime.data.batches import Notation

EXACT_IN_FLOAT = 2**53
MISSING_LABELS = frozenset({"", "NA", "NaN", "nan"})
MISSING_NUMBERS = MISSING_LABELS | {"na", "NAN", "N/A", "n/a", "#N/A", "<NA>", "null", "NULL", "None", "none"}
# A spreadsheet saves truth values in its own language.
TRUTH = dict.fromkeys(("true", "yes", "t", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), 1)
TRUTH |= dict.fromkeys(("false", "no", "f", "n", "falsch", "faux", "falso", "onwaar"), 0)

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")
TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'’])(?:\d{2,3}\1)*\d{3}(?:(?!\1)[.,]\d+)?")


class Unreadable(Exception):
    """A value has no reading. `reason` continues "holds `x`, which …"."""

    def __init__(self, reason: str, hint: str | None = None):
        self.reason, self.hint = reason, hint


def ambiguity(mark: str) -> Unreadable:
    return Unreadable(
        f"is ambiguous: its `{mark}` may be a decimal mark or a thousands separator",
        "write the numbers without thousands separators, and with one kind of decimal mark",
    )


def tidy(text: str) -> str:
    """The text with full-width digits, narrow spaces and typographic minus signs made plain."""
    if text.isascii():
        return text
    # Superscripts and fractions are left to be refused: NFKC would make 10² into 102.
    plain = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return "".join(plain).replace("−", "-").replace("–", "-")


def is_numeral(text: str) -> bool:
    text = tidy(text)
    return any(form.fullmatch(text) for form in (_PLAIN, _DECIMAL_COMMA, _GROUPED))


def decimal_mark(text: str) -> str | None:
    """The decimal mark that this numeral proves to be in use, if it proves one."""
    text = tidy(text)
    if TWO_READINGS.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return {",": ".", ".": ","}.get(grouped[1]) or next((mark for mark in ".," if mark in text), None)
    if _DECIMAL_COMMA.fullmatch(text):
        return ","
    return "." if "." in text and _PLAIN.fullmatch(text) else None


def grouping_mark(text: str) -> str | None:
    """The mark that this numeral proves to separate thousands, if it proves one."""
    text = tidy(text)
    grouped = _GROUPED.fullmatch(text)
    return grouped[1] if grouped and not TWO_READINGS.fullmatch(text) else None


def doubts_points(notation: Notation, whole: bool) -> bool:
    """Whether the file gives cause to think that `1.000` may be a thousand."""
    return notation.decimal_commas or (whole and notation.separator == ";")


class Numerals:
    """Reads the numbers of one column, given its distinct texts.

    `readings` says what becomes of the mark in `1,234` and in `1.234`, where that is sure. A few `witnesses` among
    the texts would give the same. `unsure` holds, by its mark, the first such numeral that was read.
    """

    def __init__(self, texts: Sequence[str], notation: Notation, whole: bool):
        self._whole = whole
        self.readings: dict[str, str] = {}
        marked = [tidy(text) for text in texts if not text.isdigit()]
        marks = dict(zip(map(decimal_mark, marked), marked, strict=True))
        groupings = dict(zip(map(grouping_mark, marked), marked, strict=True))
        # With a decimal comma, `1,500` would not be a whole number. `1,000` would, so it tells nothing.
        unsure_commas = (text for text in marked if "," in text and TWO_READINGS.fullmatch(text))
        fractions = list(islice((text for text in unsure_commas if not text.endswith("000")), 1))
        self.witnesses = [*marks.values(), *groupings.values(), *fractions]
        self.unsure: dict[str, str] = {}

        # The file's other columns count only if they agree on the decimal mark.
        only_commas = notation.decimal_commas and not notation.decimal_points
        only_points = notation.decimal_points and not notation.decimal_commas
        file_groups_by_points = only_commas and (whole or "." in notation.grouping_marks)
        file_groups_by_commas = only_points and (whole or "," in notation.grouping_marks)
        type_groups_by_commas = whole and (notation.separator == "," or bool(fractions and not notation.decimal_commas))
        if "." not in marks and ("." in groupings or file_groups_by_points):
            self.readings["."] = ""
        elif "," not in marks and ("." in marks or not doubts_points(notation, whole)):
            self.readings["."] = "."
        if "," not in marks and ("," in groupings or file_groups_by_commas or type_groups_by_commas):
            self.readings[","] = ""
        elif "." not in marks and ("," in marks or only_commas):
            self.readings[","] = "."

    def read(self, text: str) -> float | int:
        plain = self._plain(text)
        value = float(plain)
        if not math.isfinite(value):
            raise Unreadable("is too large for a 64-bit number")
        if not self._whole:
            return value
        exact = value if abs(value) < EXACT_IN_FLOAT else Decimal(plain)
        if exact != int(exact):
            raise Unreadable("is not a whole number", "declare it as `real`, or round it")
        if not -(2**63) <= exact < 2**63:
            raise Unreadable("is too large for a 64-bit `int`")
        return int(exact)

    def _plain(self, written: str) -> str:
        text = tidy(written)
        if unsure := TWO_READINGS.fullmatch(text):
            mark = unsure[1]
            if mark not in self.readings:
                raise ambiguity(mark)
            self.unsure.setdefault(mark, written)
            return text.replace(mark, self.readings[mark])
        if _PLAIN.fullmatch(text):
            return text
        if grouped := _GROUPED.fullmatch(text):
            return text.replace(grouped[1], "").replace(",", ".")
        if _DECIMAL_COMMA.fullmatch(text) or (
            self.readings.get(",") == "." and _PLAIN.fullmatch(text.replace(",", "."))
        ):
            return text.replace(",", ".")
        if text.lstrip("+-").lower() in ("inf", "infinity", "∞"):
            raise Unreadable("is not finite")
        if (text[:1] + text[-1:] == "()" or text.endswith("-")) and is_numeral(text.strip("()-")):
            raise Unreadable("is not a number", "write a negative number with a minus sign before it")
        raise Unreadable("is not a number")


def truth(text: str) -> int:
    text = tidy(text).lower()
    if text in TRUTH:
        return TRUTH[text]
    if re.fullmatch(r"[01](?:[.,]0{1,2}|\.0+e\+0+)?", text):
        return int(text[0])
    raise Unreadable("is not a `bool`", "write true or false, yes or no, or 1 or 0")
