"""Labels, and the members of the indexes that they make up."""

import datetime
import enum
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.data.batches import PADDING, Batch, Cells, Coded, factorise, first_rows, objects
from funfer.runtime.data.scalars import is_nothing, mismatch
from funfer.runtime.data.sites import Ints, Site, fault, reading_order, show, show_all, trace
from funfer.runtime.errors import did_you_mean
from funfer.runtime.schema import Index

_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\xad\u200b-\u200f\u2060]")
_PANDAS_HINT = (
    "fill it in, or declare its type as an `option`; "
    "pandas reads the label NA as missing unless it is given keep_default_na=False"
)


def fold(name: str) -> str:
    """A name without case, spaces, `-` and `_`."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("-", "").replace("_", "").split())


def label_of(value: object) -> str | None:
    """The label that a value stands for, if it can stand for one."""
    match value:
        case enum.Enum():
            return label_of(value.name)
        case str():
            label = str(value).strip(PADDING)
            if not label.isascii():  # Half a surrogate pair could never be written out again.
                label = unicodedata.normalize("NFC", label.encode(errors="backslashreplace").decode())
            return label or None
        case np.timedelta64():
            return None if np.isnat(value) else str(value)
        case bool() | np.bool_():
            return "true" if value else "false"
        case int() | np.integer():
            return str(value) if int(value).bit_length() <= 1024 else None
        case bytes():
            return label_of(value.decode(errors="backslashreplace"))
        case _ if is_nothing(value):
            return None
        case float() | np.floating():
            # A column of whole numbers becomes one of floats as soon as it has a gap.
            return str(int(value)) if value.is_integer() else str(value)
        case np.datetime64():
            return label_of(value.astype("datetime64[us]").item())
        case datetime.datetime() if value.time() == datetime.time() and value.tzinfo is None:
            return str(value.date())
        case datetime.date() | datetime.time() | Decimal():
            return str(value)
    return str(value) if type(value).__name__ in ("Period", "Interval", "UUID") else None


def cases_of(index: Index, batch: Batch, site: Site) -> Ints:
    """The position of each row's label among the fixed cases of a variant."""
    cases = index.cases or ()
    coded, first = _labelled(index, batch, site)
    exact = {label_of(case): position for position, case in enumerate(cases)}
    positions = np.zeros(len(first), np.int64)
    for code in np.argsort(first)[: np.count_nonzero(first < len(coded))].tolist():
        label = coded.values[code]
        found = [exact[label]] if label in exact else [i for i, case in enumerate(cases) if fold(case) == fold(label)]
        if len(found) != 1:
            hint = did_you_mean(label, cases) or f"its cases are {show_all(cases)}"
            raise fault(site, first[code], f"holds {show(label)}, which is not a case of `{index.name}`", hint)
        positions[code] = found[0]
    return positions.take(coded.codes)


@dataclass(slots=True)
class _Sighting:
    """The labels met at one site, with the row in which each first stands."""

    site: Site
    labels: list[str]
    rows: Ints


class Membership:
    """Collects the labels of all inputs. Positions are known only after `settle`, as columns are read in any order."""

    def __init__(self, indexes: Sequence[Index]):
        self.members = {index.name: index.cases or () for index in indexes}
        self._sightings: dict[str, list[_Sighting]] = {}
        self._positions: dict[str, dict[str, int]] = {}

    def note(self, index: Index, batch: Batch, site: Site) -> Callable[[], Ints]:
        """Take note of a batch of labels, and return what will give their positions."""
        if index.cases is not None:
            self.members.setdefault(index.name, index.cases)
            positions = cases_of(index, batch, site)
            return lambda: positions
        coded, first = _labelled(index, batch, site)
        used = np.flatnonzero(first < len(coded))
        labels = [coded.values[code] for code in used.tolist()]
        self._sightings.setdefault(index.name, []).append(_Sighting(site, labels, first[used]))

        def settled() -> Ints:
            positions = np.zeros(len(first), np.int64)
            positions[used] = list(map(self._positions[index.name].__getitem__, labels))
            return positions.take(coded.codes)

        return settled

    def settle(self) -> Iterator[str]:
        """Fix the members, and yield a warning for each index in which two look like one."""
        for name, sightings in self._sightings.items():
            keys = [reading_order(sighting.site, sighting.rows) for sighting in sightings]
            depth = max(map(len, keys))
            padded = np.concatenate([[*key, *[key[0]] * (depth - len(key))] for key in keys], axis=1)
            labels = list(chain.from_iterable(sighting.labels for sighting in sightings))
            members = tuple(dict.fromkeys(map(labels.__getitem__, np.lexsort(padded[::-1]).tolist())))
            self.members[name] = members
            self._positions[name] = dict(zip(members, range(len(members)), strict=True))
            if alike := _lookalikes(members):
                yield _warn_alike(name, alike, sightings)


def _labelled(index: Index, batch: Batch, site: Site) -> tuple[Coded, Ints]:
    """The batch with labels for values, and the first row of each."""
    coded = _distinct(batch)
    first = first_rows(coded)
    labels = list(map(label_of, coded.values))
    if None in labels:
        row, code = min((first[code], code) for code, label in enumerate(labels) if label is None)
        if row < len(coded):
            value = coded.values[code]
            hint = _PANDAS_HINT if is_nothing(value) and trace(site, row)[0].given.locate is None else None
            raise mismatch(site, row, value, f"a label of `{index.name}`", hint)
    return Coded(labels, coded.codes), first


def _distinct(batch: Batch) -> Coded:
    match batch:
        case Coded():
            return batch
        case Cells():
            return batch.distinct()
        case np.ndarray(ndim=1) if batch.dtype.kind in "biufM":
            return _distinct_numbers(batch)
    values = objects(batch)
    if set(map(type, values)) <= {str, int}:
        return factorise(values)
    return Coded(values, np.arange(len(values)))  # Other values may be unhashable, or equal as 1 and True are.


def _distinct_numbers(array: NDArray[Any]) -> Coded:
    if array.dtype.kind == "i" and len(array) and int(array.max()) - int(array.min()) < 4 * len(array):
        low = int(array.min())
        shifted = np.subtract(array, low, dtype=np.int64)
        present = np.bincount(shifted) > 0
        return Coded((np.flatnonzero(present) + low).tolist(), (np.cumsum(present) - 1)[shifted])
    values, codes = np.unique(array, return_inverse=True)
    return Coded(list(values), codes)


def _lookalikes(members: Sequence[str]) -> list[tuple[str, str]]:
    seen: dict[str, str] = {}
    pairs = []
    for label in members:
        look = label
        if not (label.isascii() and label.isalnum()):
            look = " ".join(_UNSEEN.sub("", " ".join(unicodedata.normalize("NFKC", label).split())).split())
            look = look.removesuffix(".0").removesuffix(".") or look
        if (earlier := seen.setdefault(look.casefold(), label)) is not label:
            pairs.append((earlier, label))
    return pairs


def _warn_alike(name: str, pairs: list[tuple[str, str]], sightings: list[_Sighting]) -> str:
    earlier, later = pairs[0]
    sighting = next(sighting for sighting in sightings if later in sighting.labels)
    root, path = trace(sighting.site, int(sighting.rows[sighting.labels.index(later)]))
    more = f" ({len(pairs)} such pairs in all)" if len(pairs) > 1 else ""
    return (
        f"{root.place(path)}: {show(later)} and {show(earlier)} differ only in case, width, spacing or a final point, "
        f"and are read as two members of `{name}`{more}"
    )
