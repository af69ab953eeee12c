"""Where the items of a nested, possibly jagged array lie in its flat storage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.locks import cached_property

Labels: TypeAlias = tuple[str, ...] | None
Key: TypeAlias = str | int


@dataclass(frozen=True, eq=False)
class Nesting:
    """One entry of `labels` and of `offsets` per axis, outermost first; the offsets are those of a `schema.Column`."""

    labels: tuple[Labels, ...]
    offsets: tuple[NDArray[np.int64], ...]

    @property
    def rank(self) -> int:
        return len(self.offsets)

    @property
    def size(self) -> int:
        return int(self.offsets[-1][-1]) if self.offsets else 1

    @property
    def length(self) -> int:
        """Of the outermost axis."""
        return int(self.offsets[0][1])

    @cached_property
    def positions(self) -> dict[str, int]:
        """Of the labels of the outermost axis."""
        return {label: position for position, label in enumerate(self.labels[0] or ())}

    @cached_property
    def shape(self) -> tuple[int, ...] | None:
        """`None` when the array is jagged."""
        shape = []
        for labels, offsets in zip(self.labels, self.offsets, strict=True):
            lengths = np.diff(offsets)
            if np.any(lengths != lengths[:1]):
                return None
            shape.append(int(lengths[0]) if len(lengths) else len(labels or ()))
        return tuple(shape)

    def item(self, position: int) -> tuple[Nesting, slice]:
        """The layout of one item of the outermost axis, and its part of the flat storage."""
        start, stop = position, position + 1
        inner = []
        for offsets in self.offsets[1:]:
            inner.append(offsets[start : stop + 1] - offsets[start])
            start, stop = int(offsets[start]), int(offsets[stop])
        return Nesting(self.labels[1:], tuple(inner)), slice(start, stop)

    def shaped(self, flat: NDArray[Any]) -> Any:
        """A number, an array, or when jagged nested lists of arrays. Further axes of `flat` stay last."""
        if not self.offsets:
            return flat[0].item() if flat.ndim == 1 else flat[0]
        if self.shape is None:
            return self.nested(flat)
        return flat.reshape(self.shape + flat.shape[1:])

    def nested(self, flat: Any) -> Any:
        """Nested lists, whose innermost are slices of `flat`."""
        for offsets in reversed(self.offsets):
            flat = [flat[start:stop] for start, stop in pairwise(offsets.tolist())]
        return flat[0]

    def keys(self, places: NDArray[np.intp]) -> Iterator[tuple[Key, ...]]:
        """The label or position on each axis, for each of these places in the flat storage."""
        axes: list[list[Key]] = []
        for labels, offsets in zip(self.labels[::-1], self.offsets[::-1], strict=True):
            parents = np.searchsorted(offsets, places, side="right") - 1
            positions = (places - offsets[parents]).tolist()
            axes.insert(0, positions if labels is None else [labels[position] for position in positions])
            places = parents
        return zip(*axes, strict=True) if axes else iter([()] * len(places))
