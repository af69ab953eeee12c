"""Labels, and the members of the indexes that they make up."""

import datetime
import enum
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, compress
from operator import not_
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data import spellings
from funfer.runtime.data.batches import PADDING, Batch, Cells, Coded, first_places, first_rows, objects
from funfer.runtime.data.columns import Ints
from funfer.runtime.data.locations import Locator, fault, reading_order, root_of, show, show_all, trace
from funfer.runtime.data.scalars import is_nothing, mismatch
from funfer.runtime.data.stream_state import decided
from funfer.runtime.errors import did_you_mean
from funfer.runtime.schema import Index

_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\xad\u200b-\u200f\u2060]")
_ROUNDED_ID = re.compile(r"[1-9][.,][0-9]{1,5}E\+[12][0-9]")
_PLAIN_MARKS = str.maketrans("‘’‚ʼ`´“”„‐‑‒–—−", "''''''\"\"\"------")
_OWN_CODES = frozenset({str, int, np.str_})
_FEW_ROWS = 200  # Python tells so many integers apart before NumPy has started.
_PANDAS_HINT = (
    "fill it in, or declare its type as an `option`; "
    "pandas reads the label NA as missing unless it is given keep_default_na=False"
)


def fold(name: str) -> str:
    """A name without case, spaces, `-` and `_`."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("-", "").replace("_", "").split())


def label_of(value: object) -> str | None:
    """The label that a value stands for, if it can stand for one."""
    if type(value) is str:
        label = value.strip(PADDING)
        if not label.isascii():  # Half a surrogate pair could never be written out again.
            label = unicodedata.normalize("NFC", label.encode(errors="backslashreplace").decode())
            label = label.replace("\xa0", " ").replace("\u202f", " ")  # Spaces that do not break.
        return label or None
    if type(value) is int:
        return str(value) if value.bit_length() <= 1024 else None
    match value:
        case enum.Enum():
            return label_of(value.name)
        case str():
            return label_of(str.__str__(value))
        case np.timedelta64():
            return None if np.isnat(value) else str(value)
        case bool() | np.bool_():
            return "true" if value else "false"
        case int() | np.integer():
            return label_of(int(value))
        case bytes():
            return label_of(value.decode(errors="backslashreplace"))
        case _ if is_nothing(value):
            return None
        case float() | np.floating():
            return spellings.of_float(value)
        case np.datetime64():
            is_coarse = np.datetime_data(value.dtype)[0] in ("Y", "M", "W", "D", "h", "m")
            date, _, clock = str(value.astype("datetime64[s]") if is_coarse else value).partition("T")
            time, _, fraction = clock.partition(".")
            return spellings.of_timestamp(date, time, fraction, "")
        case datetime.datetime():
            return spellings.plain(str(value))
        case datetime.timedelta() if hasattr(value, "to_timedelta64"):
            return label_of(value.to_timedelta64())
        case datetime.date() | datetime.time() | Decimal():
            return str(value)
    return str(value) if type(value).__name__ in ("Period", "Interval", "UUID") else None


def cases_of(index: Index, batch: Batch, locator: Locator) -> Ints:
    """The position of each row's label among the fixed cases of a variant."""
    cases = index.cases or ()
    seen = sight(batch, locator, f"a label of `{index.name}`")
    exact = {label_of(case): position for position, case in enumerate(cases)}
    positions = {}
    for row, label in sorted(zip(seen.rows, seen.labels, strict=True)):
        found = [exact[label]] if label in exact else [i for i, case in enumerate(cases) if fold(case) == fold(label)]
        if len(found) != 1:
            hint = did_you_mean(label, cases) or f"its cases are {show_all(cases)}"
            raise fault(locator, row, f"holds {show(label)}, which is not a case of `{index.name}`", hint)
        positions[label] = found[0]
    return seen.spread(positions)


@dataclass(slots=True)
class _Sighting:
    """The labels met at one locator, with the row in which each first stands.

    Row `i` has the label of the key `codes[i]`. Keys are the values themselves, or else their positions in a `Coded`.
    """

    locator: Locator
    labels: list[str]
    rows: list[int]
    keys: list[Any]
    codes: list[Any] | NDArray[np.integer[Any]]

    def spread(self, positions: dict[str, int]) -> Ints:
        """The position of each row's label."""
        found = map(positions.__getitem__, self.labels)
        if isinstance(self.codes, list):
            by_key = positions if self.keys == self.labels else dict(zip(self.keys, found, strict=True))
            return np.fromiter(map(by_key.__getitem__, self.codes), np.int64, len(self.codes))
        by_code = np.zeros(self.keys[-1] + 1 if self.keys else 0, np.int64)
        by_code[self.keys] = list(found)
        return by_code.take(self.codes)


class Membership:
    """Collects the labels of all inputs. Positions are known only after `settle`, as columns are read in any order."""

    def __init__(self, indexes: Sequence[Index], known: Mapping[str, Sequence[str]]):
        self.members = {index.name: index.cases or () for index in indexes}
        ordered = {index.name for index in indexes if index.order}
        for name, labels in known.items():
            if not self.members.get(name):
                is_ready = name in ordered and isinstance(labels, tuple)
                self.members[name] = cast(tuple[str, ...], labels) if is_ready else spellings.Members(labels)
        self._sightings: dict[str, list[_Sighting]] = {}
        self._positions: dict[str, dict[str, int]] = {}

    def note(self, index: Index, batch: Batch, locator: Locator) -> Callable[[], Ints]:
        """Take note of a batch of labels, and return what will give their positions."""
        if index.cases is not None:
            self.members.setdefault(index.name, index.cases)
            positions = cases_of(index, batch, locator)
            return lambda: positions
        sighting = sight(batch, locator, f"a label of `{index.name}`")
        self._sightings.setdefault(index.name, []).append(sighting)
        return lambda: sighting.spread(self._positions[index.name])

    def settle(self) -> list[str]:
        """Fix the members, and give a warning for each index in which a new one looks like another."""
        warnings = []
        for name, sightings in self._sightings.items():
            known = self.members.get(name, ())
            positions = self._positions[name] = dict(zip(known, range(len(known)), strict=True))
            warnings += _respell(name, sightings, positions)
            labels: list[str] = []
            places: list[tuple[int, ...]] = []
            for sighting in sightings:
                is_new = [label not in positions for label in sighting.labels]
                labels += compress(sighting.labels, is_new)
                places += zip(*reading_order(sighting.locator, list(compress(sighting.rows, is_new))), strict=False)
            for met in sorted(range(len(labels)), key=places.__getitem__):
                positions.setdefault(labels[met], len(positions))
            members = self.members[name] = spellings.Members(positions)
            if labels and (alike := _lookalikes(members, len(known))):
                warnings.append(_warn_alike(name, alike, sightings))
            if rounded := next(filter(None, map(_ROUNDED_ID.fullmatch, labels)), None):
                doubt = f"looks like an id that a spreadsheet has rounded, so several may be one member of `{name}`"
                warnings.append(f"{_first_place(rounded[0], sightings)}: {show(rounded[0])} {doubt}")
        return warnings


def _respell(name: str, sightings: list[_Sighting], known: Mapping[str, int]) -> list[str]:
    """Gives each label the spelling of its member, by the rules in `spellings`. Returns warnings."""
    sightings = [sighting for sighting in sightings if not root_of(sighting.locator).given.keeps_spellings]
    has_twins = spellings.may_have_twins(chain(known, *(sighting.labels for sighting in sightings)))
    if not has_twins and all(root_of(sighting.locator).given.precedents is None for sighting in sightings):
        return []
    twins = spellings.by_plain_spelling(known) if has_twins else {}
    are_values = [spellings.are_printed_values(sighting.labels) for sighting in sightings]
    texts = {label for sighting in compress(sightings, map(not_, are_values)) for label in sighting.labels}
    seen = {label for sighting in sightings for label in sighting.labels}
    first_spellings: dict[str, str] = {}
    warnings: list[str] = []
    for sighting, is_values in zip(sightings, are_values, strict=True):
        # The label that each member has had in this column, in this piece of its file or in an earlier one.
        written: dict[str, str] = decided(sighting.locator, f"spellings of {name}", dict)
        members = []
        for label, row in zip(sighting.labels, sighting.rows, strict=True):
            member = label
            if has_twins and label not in known:
                plain = spellings.plain(label)
                twin = twins.get(plain)
                if twin is None:
                    if is_values and label not in texts:
                        member = plain if plain in seen else first_spellings.setdefault(plain, label)
                elif written.get(twin, label) == label and (is_values or twin not in texts):
                    member = twin
                    if not (is_values or label == plain or warnings):
                        root, path = trace(sighting.locator, row)
                        warnings.append(
                            f"{root.place(path)}: {show(label)} is read as the member {show(twin)} of `{name}`"
                        )
            if (earlier := written.setdefault(member, label)) != label:
                complaint = f"holds {show(label)}, but the {show(earlier)} in earlier rows has been read as that member"
                hint = "spell them alike; if they are different labels, read the table whole"
                raise fault(sighting.locator, row, complaint, hint)
            members.append(member)
        sighting.labels = members
    return warnings


def sight(batch: Batch, locator: Locator, wanted: str) -> _Sighting:
    codes: list[Any] | NDArray[np.integer[Any]]
    distinct = _distinct(batch)
    if isinstance(distinct, list):
        places = first_places(distinct)
        values = keys = list(places)
        rows, codes = list(places.values()), distinct
    else:
        first, codes = first_rows(distinct), distinct.codes
        used = first < len(codes)
        values, keys = list(compress(distinct.values, used.tolist())), used.nonzero()[0].tolist()
        rows = first[used].tolist()
    labels: list[Any] = list(map(label_of, values))
    if None in labels:
        row, code = min((rows[code], code) for code, label in enumerate(labels) if label is None)
        hint = _PANDAS_HINT if is_nothing(values[code]) and trace(locator, row)[0].given.locate is None else None
        raise mismatch(locator, row, values[code], wanted, hint)
    return _Sighting(locator, labels, rows, keys, codes)


def _distinct(batch: Batch) -> Coded | list[Any]:
    """The batch with a code for each value, or as a list of values that are their own codes."""
    if isinstance(batch, Coded):
        return batch
    if isinstance(batch, Cells):
        return batch.distinct()
    if isinstance(batch, np.ndarray) and batch.ndim == 1:
        kind = batch.dtype.kind
        if kind in "bfM" or (kind in "iu" and len(batch) > _FEW_ROWS):
            return _distinct_numbers(batch)
    values = objects(batch)
    if _OWN_CODES.issuperset(map(type, values)):
        return values
    return Coded(values, np.arange(len(values)))  # Other values may be unhashable, or equal as 1 and True are.


def _distinct_numbers(array: NDArray[Any]) -> Coded:
    if array.dtype.kind == "i" and len(array) and int(array.max()) - int(array.min()) < 4 * len(array):
        low = int(array.min())
        shifted = np.subtract(array, low, dtype=np.int64)
        present = np.bincount(shifted) > 0
        return Coded((np.flatnonzero(present) + low).tolist(), (np.cumsum(present) - 1)[shifted])
    values, codes = np.unique(array, return_inverse=True)
    return Coded(list(values), codes)


def _lookalikes(members: Sequence[str], first_new: int) -> list[tuple[str, str]]:
    seen: dict[str, str] = {}
    pairs = []
    for position, label in enumerate(members):
        look = label
        if not (label.isascii() and label.isalnum()):
            if not look.isascii():
                with suppress(UnicodeError):  # UTF-8 that was once read as Windows-1252.
                    look = look.encode("cp1252").decode()
                look = unicodedata.normalize("NFKC", look.translate(_PLAIN_MARKS))
            if "  " in look or not (look.isascii() and look.isprintable()):
                look = " ".join(_UNSEEN.sub("", " ".join(look.split())).split())
            look = look.strip('"').removesuffix(".0").removesuffix(".") or look
        if (earlier := seen.setdefault(look.casefold(), label)) is not label and position >= first_new:
            pairs.append((earlier, label))
    return pairs


def _warn_alike(name: str, pairs: list[tuple[str, str]], sightings: list[_Sighting]) -> str:
    earlier, later = pairs[0]
    more = f" ({len(pairs)} such pairs in all)" if len(pairs) > 1 else ""
    return (
        f"{_first_place(later, sightings)}: {show(later)} and {show(earlier)} differ only in case, spacing, "
        f"punctuation or encoding, and are read as two members of `{name}`{more}"
    )


def _first_place(label: str, sightings: list[_Sighting]) -> str:
    sighting = next(sighting for sighting in sightings if label in sighting.labels)
    root, path = trace(sighting.locator, min(compress(sighting.rows, map(label.__eq__, sighting.labels))))
    return root.place(path)
