"""What some rows say about the variables that they share with all other rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from funfer.runtime.errors import InferenceError
from funfer.runtime.native.structs import Ints, Reals


def _no_ints() -> Ints:
    return np.empty(0, np.int64)


def _no_reals() -> Reals:
    return np.empty(0)


@dataclass(frozen=True)
class Message:
    """A factor whose logarithm is `log_scale` + `slope` · d − ½ dᵀ Λ d + `counts` · t.

    The Gaussian variables, named by `keys`, lie at `anchor` + d. Λ has `precision` on its diagonal, and `couplings` at
    the `pairs`, which are i × n + j with i > j, in rising order. The statistics t, named by `count_keys`, are those of
    the conjugate variables' components, and the indicators of the discrete variables' values.
    """

    keys: Ints = field(default_factory=_no_ints)
    anchor: Reals = field(default_factory=_no_reals)
    slope: Reals = field(default_factory=_no_reals)
    precision: Reals = field(default_factory=_no_reals)
    pairs: Ints = field(default_factory=_no_ints)
    couplings: Reals = field(default_factory=_no_reals)
    count_keys: Ints = field(default_factory=_no_ints)
    counts: Reals = field(default_factory=_no_reals)
    log_scale: float = 0.0

    @property
    def is_flat(self) -> bool:
        return not (self.precision.any() or self.slope.any() or self.counts.any())

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """The i and the j of each pair."""
        i, j = np.divmod(self.pairs, max(len(self.keys), 1))
        return i, j

    @property
    def shift(self) -> Reals:
        """The slope where every variable is 0."""
        return self.slope + self._precision_times(self.anchor)

    @property
    def scale(self) -> Reals:
        """What to multiply each variable by, for its precision to be ±1 or 0."""
        return np.sqrt(np.where(self.precision == 0.0, 1.0, np.abs(self.precision)))

    def _precision_times(self, d: Reals) -> Reals:
        """Λ d."""
        i, j = self.ends
        coupled = np.bincount(i, self.couplings * d[j], len(d)) + np.bincount(j, self.couplings * d[i], len(d))
        return self.precision * d + coupled

    def at(self, anchor: Reals) -> Message:
        """The same factor about another anchor. A move by d takes Λ d from the slope."""
        d = anchor - self.anchor
        lost_slope = self._precision_times(d)
        rise = float((d * (self.slope - 0.5 * lost_slope)).sum())
        return replace(self, anchor=anchor, slope=self.slope - lost_slope, log_scale=self.log_scale + rise)

    def uncoupled(self) -> Message:
        """It has the same slope at the anchor, so a posterior whose mean was there keeps that mean."""
        return replace(self, pairs=_no_ints(), couplings=_no_reals())

    def over(self, keys: Ints, count_keys: Ints) -> Message:
        """The same factor on these variables. It is flat in the new ones, and must be flat in any that are left out."""
        if np.array_equal(keys, self.keys) and np.array_equal(count_keys, self.count_keys):
            return self
        places = _places(self.keys, keys, is_needed=(self.precision != 0.0) | (self.slope != 0.0))
        count_places = _places(self.count_keys, count_keys, is_needed=self.counts != 0.0)
        i, j = (places[end] for end in self.ends)
        is_kept = (i >= 0) & (j >= 0)
        pairs = (np.maximum(i, j) * len(keys) + np.minimum(i, j))[is_kept]
        rising = np.argsort(pairs, kind="stable")
        return Message(
            keys=keys,
            anchor=_scattered(self.anchor, places, len(keys)),
            slope=_scattered(self.slope, places, len(keys)),
            precision=_scattered(self.precision, places, len(keys)),
            pairs=pairs[rising],
            couplings=self.couplings[is_kept][rising],
            count_keys=count_keys,
            counts=_scattered(self.counts, count_places, len(count_keys)),
            log_scale=self.log_scale,
        )

    def times(self, other: Message, power: float = 1.0) -> Message:
        """The product with a power of the other, which names all the variables. It takes the other's anchor."""
        own = self.over(other.keys, other.count_keys).at(other.anchor)
        pairs, couplings = own._with_pairs(other.pairs)
        couplings[np.searchsorted(pairs, other.pairs)] += power * other.couplings
        return replace(
            own,
            slope=own.slope + power * other.slope,
            precision=own.precision + power * other.precision,
            pairs=pairs,
            couplings=couplings,
            counts=own.counts + power * other.counts,
            log_scale=own.log_scale + power * other.log_scale,
        )

    def _with_pairs(self, more: Ints) -> tuple[Ints, Reals]:
        """The pairs and a copy of the couplings, with a coupling of 0 for each of `more` that is new."""
        if np.array_equal(self.pairs, more):
            return self.pairs, self.couplings.copy()
        places = np.searchsorted(self.pairs, more)
        is_new = np.append(self.pairs, -1)[places] != more
        return np.insert(self.pairs, places[is_new], more[is_new]), np.insert(self.couplings, places[is_new], 0.0)


def _places(old: Ints, new: Ints, is_needed: np.ndarray) -> Ints:
    """Where each old key is among the new, or −1."""
    order = np.argsort(new)
    # The appended items serve a key that is beyond all the new ones.
    places: Ints = np.append(order, -1)[np.searchsorted(new, old, sorter=order)]
    places[np.append(new, 0)[places] != old] = -1
    if (is_needed & (places < 0)).any():
        raise InferenceError(
            "the model now lacks some of the variables that its earlier rows were learned into",
            hint="a question or a new member can change how a variable is held: use `sample`, or fit all rows again",
        )
    return places


def _scattered(values: Reals, places: Ints, size: int) -> Reals:
    """Zeros, with each value at its place. Those whose place is −1 are dropped."""
    scattered = np.zeros(size + 1)
    scattered[places] = values
    return scattered[:size]
