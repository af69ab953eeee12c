"""Dates as people and programs write them, read as days since 1970-01-01.

A text may have several *readings*, one for each order of day, month and year that makes it a date. `2024-03-01` and
`1 March 2024` have the same in every order, `13/03/2024` has one, and `01/03/2024` has two. A column is written in one
order, so it is read only if all the orders that fit every one of its texts agree. A time of day is left out.
"""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from funfer.runtime.data.locations import show

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_FIRST_SHORT_YEAR = 1950  # A year of two digits is one of the hundred from here.
_LONGEST_SHORT_SPAN = 80 * 365  # days. Such dates that spread further may wrap round the ends of that hundred.
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = _ORDERS = "day first", "month first", "year first"
_ISO_HINT = "write the dates as 2024-03-01"

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])} | {
    "sept": 9
}
_WEEKDAY = re.compile(r"^(?:(?:mon|tues|wednes|thurs|fri|satur|sun)day|mon|tues?|wed|thu(?:rs?)?|fri|sat|sun)\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)(?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-6][0-9](?:[.,][0-9]+)?)?(?: ?[ap]m)?"
    r" ?(?:z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_DAY, _NAME, _YEAR = r"(?P<day>[0-9]{1,2})", r"(?P<month>[a-z]{3,9})\.?", r"(?P<year>[0-9]{4}|[0-9]{2})"
_FULL_YEAR, _MONTH, _ORDINAL = r"(?P<year>[0-9]{4})", r"(?P<month>[0-9]{1,2})", r"(?:st|nd|rd|th|\.)?"
# A month without a day stands for its first.
_FORMS_OF_ONE_READING = [
    re.compile(form)
    for form in (
        rf"{_FULL_YEAR}(?P<mark>[-/. ]) ?{_MONTH}(?P=mark) ?{_DAY}\.?",
        r"(?P<year>[12][0-9]{3})(?P<month>[0-9]{2})(?P<day>[0-9]{2})",
        rf"{_FULL_YEAR}年 ?{_MONTH}月 ?{_DAY}日",
        rf"{_FULL_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
        rf"{_DAY}{_ORDINAL}(?: of |[-/ ])?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}{_ORDINAL}(?:, ?|[-/ ]){_YEAR}",
        rf"{_FULL_YEAR}-(?P<month>[0-9]{{2}})",
        rf"{_NAME},?[-/ ]{_FULL_YEAR}",
    )
]
_YEAR_LAST = re.compile(rf"(?P<first>[0-9]{{1,2}})(?P<mark>[-/. ]) ?(?P<second>[0-9]{{1,2}})(?P=mark) ?{_YEAR}\.?")


class Unreadable(Exception):
    """The `complaint` follows the text in a sentence."""

    def __init__(self, text: str, complaint: str, hint: str = _ISO_HINT) -> None:
        self.text, self.complaint, self.hint = text, complaint, hint


class Spelling(NamedTuple):
    """The `readings` of a text by order. It `shows_order` if it reads alike whatever its column's order is."""

    readings: Mapping[str, int]
    shows_order: bool
    has_short_year: bool


@dataclass
class Convention:
    """The orders that a column's texts have ruled out so far, each with the first text that did.

    `short_span` holds the earliest and the latest day so far whose year had two digits.
    """

    ruled_out: dict[str, str] = field(default_factory=dict)
    short_span: tuple[int, ...] = ()

    def read(self, spellings: Mapping[str, Spelling]) -> dict[str, int]:
        """The day of each text. They come in the column's order, so that the first fault is the one reported."""
        for text, spelling in spellings.items():
            self._narrow(text, spelling)
        _refuse_half_converted(spellings)
        orders = [order for order in _ORDERS if order not in self.ruled_out]
        days = {}
        for text, spelling in spellings.items():
            days[text], *others = sorted({spelling.readings[order] for order in orders})
            if others:
                either = f"{label(days[text])} or {label(others[0])}"
                raise Unreadable(
                    text, f"may be {either}: no date here shows which number is the day and which the month"
                )
            if spelling.has_short_year:
                self._widen_short_span(text, days[text])
        return days

    def _widen_short_span(self, text: str, day: int) -> None:
        earliest, latest = self.short_span = min((day, *self.short_span)), max((day, *self.short_span))
        if latest - earliest > _LONGEST_SHORT_SPAN:
            span = f"the column would run from {label(earliest)} to {label(latest)}"
            raise Unreadable(text, f"has a year of two digits whose century is in doubt: {span}")

    def _narrow(self, text: str, spelling: Spelling) -> None:
        if spelling.readings.keys() <= self.ruled_out.keys():
            order = next(iter(spelling.readings))
            raise Unreadable(text, f"has its {order}, but the {show(self.ruled_out[order])} before it has not")
        for order in _ORDERS:
            if order not in spelling.readings:
                self.ruled_out.setdefault(order, text)


def _refuse_half_converted(spellings: Mapping[str, Spelling]) -> None:
    """A spreadsheet that expects the other order makes a wrong date of 01/03/2024, and leaves 13/03/2024 as text."""
    left = [text for text, spelling in spellings.items() if not spelling.shows_order]
    if not left or any({_DAY_FIRST, _MONTH_FIRST} <= spellings[text].readings.keys() for text in left):
        return
    converted = [date_of(own.readings[_DAY_FIRST]) for own in spellings.values() if own.shows_order]
    if all(date.day <= 12 for date in converted) and any(date.day != date.month for date in converted):
        complaint = "is spelled unlike the dates up to the 12th, so a spreadsheet may have swapped their day and month"
        raise Unreadable(left[0], complaint, f"check those, and {_ISO_HINT}")


def spelling_of(text: str) -> Spelling:
    bare = _CLOCK.sub("", _WEEKDAY.sub("", " ".join(text.lower().split())))
    shown = next(filter(None, (form.fullmatch(bare) for form in _FORMS_OF_ONE_READING)), None)
    found = shown or _YEAR_LAST.fullmatch(bare)
    if found is None:
        raise Unreadable(text, "is not a date", _hint_for(text))
    year = found["year"]
    if shown:
        candidates = dict.fromkeys(_ORDERS, _day(year, found["month"], found.groupdict().get("day", "1")))
    else:
        first, second = found["first"], found["second"]
        candidates = {_DAY_FIRST: _day(year, second, first), _MONTH_FIRST: _day(year, first, second)}
        if found["mark"] == "-" and len(first) == len(year) == 2:
            candidates[_YEAR_FIRST] = _day(first, second, year)
    readings = {order: day for order, day in candidates.items() if day is not None}
    if not readings:
        raise Unreadable(text, "is no day of the calendar")
    return Spelling(readings, shows_order=shown is not None, has_short_year=len(year) == 2)


def _day(year: str, month: str, day: str) -> int | None:
    full_year = _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100 if len(year) == 2 else int(year)
    try:
        date = datetime.date(full_year, int(month) if month.isdigit() else _MONTHS.get(month, 0), int(day))
    except ValueError:
        return None
    return date.toordinal() - _EPOCH


def _hint_for(text: str) -> str:
    if re.fullmatch(r"[0-9]{4}(\.0)?", text):
        return "years make an index of whole numbers, as in `index Year : int`"
    if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", text):
        return f"a count of days or seconds does not say where it starts: format the column as dates, or {_ISO_HINT}"
    return _ISO_HINT


def date_of(day: int) -> datetime.date:
    return datetime.date.fromordinal(day + _EPOCH)


def label(day: int) -> str:
    return date_of(day).isoformat()


def same_day(texts: Sequence[str], days: Mapping[str, int]) -> tuple[str, str] | None:
    """Two texts that are different times of one day, if there are any."""
    first_of_day: dict[int, str] = {}
    for text in texts:
        earlier = first_of_day.setdefault(days[text], text)
        if earlier != text and ":" in earlier + text:
            return earlier, text
    return None
