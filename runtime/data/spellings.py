"""Labels that are one value in two spellings, such as `1` and `1.0`.

The number 1.0 in a frame is the label `1`, but the frame's CSV file says `1.0`. Truth values and timestamps differ in
the same way. The label of the value itself is its *plain* spelling. Labels with one plain spelling are *twins*.

- A column that holds nothing but such printed values shares its members with their twins in other columns. A label
  that meets no twin keeps its spelling.
- A label whose twin is a member already is that member, under the name that the member has.
- Twins that both stand in the data as text are different labels, as the versions `1` and `1.0` may be.
"""

import re
from collections.abc import Collection, Iterable
from typing import Any

_FLOAT = re.compile(r"-?(?:(?:0|[1-9][0-9]*)\.(?:0|[0-9]*[1-9])|[1-9](?:\.[0-9]*[1-9])?e[+-][0-9]{1,2})")
_TRUTHS = {"True": "true", "False": "false"}
# As pandas and Arrow print one, with a space, and as Polars does, with a T and a fraction.
_TIMESTAMP = re.compile(
    r"(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2})(?: |T(?=.{8}\.[0-9]+(?:[+-][0-9]{4})?$))(?P<time>[0-9]{2}:[0-9]{2}:[0-9]{2})"
    r"(?:\.(?P<fraction>[0-9]{3}|[0-9]{6}|[0-9]{9}))?(?P<zone>Z|[+-][0-9]{2}:?[0-9]{2})?"
)


class Members(tuple[str, ...]):
    """The members of an index. A model that names one finds it under either spelling."""

    def __contains__(self, label: object) -> bool:
        return super().__contains__(self._spelled(label))

    def index(self, label: Any, *bounds: Any) -> int:
        return super().index(self._spelled(label), *bounds)

    def _spelled(self, label: object) -> object:
        if super().__contains__(label) or not isinstance(label, str):
            return label
        return by_plain_spelling(self).get(plain(label), label)


def plain(label: str) -> str:
    """The label of the value that is printed like this. Any other text is its own plain spelling."""
    if _FLOAT.fullmatch(label):
        return of_float(float(label)) if "e" in label else label.removesuffix(".0")
    if found := _TIMESTAMP.fullmatch(label):
        return of_timestamp(found["date"], found["time"], found["fraction"] or "", found["zone"] or "")
    return _TRUTHS.get(label, label)


def by_plain_spelling(labels: Iterable[str]) -> dict[str, str]:
    """Of several twins, the last."""
    return {plain(label): label for label in labels}


def may_have_twins(labels: Iterable[str]) -> bool:
    """A quick test that most labels fail: whether any may be in a spelling that is not plain."""
    text = "\n".join(labels) + "\n"
    return any(sign in text for sign in (".0\n", "e+", "e-", ":", "True", "False"))


def are_printed_values(labels: Collection[str]) -> bool:
    """Whether a program would print a column of floats, of truth values or of timestamps like this."""
    forms = (_FLOAT.fullmatch, _TRUTHS.get, _TIMESTAMP.fullmatch)
    return any(all(map(form, labels)) for form in forms) and len(by_plain_spelling(labels)) == len(set(labels))


def of_float(value: Any) -> str:
    """A whole number has no point, since a column of integers becomes one of floats as soon as it has a gap."""
    return str(int(value)) if value.is_integer() else str(value)


def of_timestamp(date: str, time: str, fraction: str, zone: str) -> str:
    """As Python and pandas print it, with 0, 6 or 9 decimals. Midnight without a time zone is just its date."""
    fraction = fraction.rstrip("0")
    if fraction:
        time += "." + fraction.ljust(6 if len(fraction) <= 6 else 9, "0")
    if zone:
        zone = "+00:00" if zone == "Z" else f"{zone[:3]}:{zone[-2:]}"
    return date if time == "00:00:00" and not zone else f"{date} {time}{zone}"
