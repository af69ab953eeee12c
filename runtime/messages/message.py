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
        first, second = np.divmod(self.pairs, max(len(self.keys), 1))
        return first, second

    @property
    def shift(self) -> Reals:
        """The slope where every variable is 0."""
        return self.slope + self._pull(self.anchor)

    def _pull(self, d: Reals) -> Reals:
        (i, j), size = self.ends, len(d)
        coupled = np.bincount(i, self.couplings * d[j], size) + np.bincount(j, self.couplings * d[i], size)
        return self.precision * d + coupled

    def at(self, anchor: Reals) -> Message:
        """The same factor."""
        d = anchor - self.anchor
        pull = self._pull(d)
        rise = float((d * (self.slope - 0.5 * pull)).sum())
        return replace(self, anchor=anchor, slope=self.slope - pull, log_scale=self.log_scale + rise)

    def uncoupled(self) -> Message:
        """It has the same slope at the anchor, so a posterior whose mean was there keeps that mean."""
        return replace(self, pairs=_no_ints(), couplings=_no_reals())

    def over(self, keys: Ints, count_keys: Ints) -> Message:
        """The same factor on these variables, of which the new ones are free."""
        if np.array_equal(keys, self.keys) and np.array_equal(count_keys, self.count_keys):
            return self
        places = _places(self.keys, keys, (self.precision != 0.0) | (self.slope != 0.0))
        anchor, slope, precision = (_spread(x, places, len(keys)) for x in (self.anchor, self.slope, self.precision))
        i, j = (places[end] for end in self.ends)
        pairs = (np.maximum(i, j) * len(keys) + np.minimum(i, j))[is_kept := (i >= 0) & (j >= 0)]
        order = np.argsort(pairs, kind="stable")
        counts = _spread(self.counts, _places(self.count_keys, count_keys, self.counts != 0.0), len(count_keys))
        couplings = self.couplings[is_kept][order]
        return Message(keys, anchor, slope, precision, pairs[order], couplings, count_keys, counts, self.log_scale)

    def times(self, other: Message, power: float = 1.0) -> Message:
        """The product with a power of the other, which names all the variables. It takes the other's anchor."""
        own = self.over(other.keys, other.count_keys).at(other.anchor)
        pairs, couplings = own.pairs, own.couplings.copy()
        places = np.searchsorted(pairs, other.pairs)
        if (is_new := np.append(pairs, -1)[places] != other.pairs).any():
            pairs, couplings = (
                np.insert(pairs, places[is_new], other.pairs[is_new]),
                np.insert(couplings, places[is_new], 0.0),
            )
            places = np.searchsorted(pairs, other.pairs)
        couplings[places] += power * other.couplings
        return replace(
            own,
            slope=own.slope + power * other.slope,
            precision=own.precision + power * other.precision,
            pairs=pairs,
            couplings=couplings,
            counts=own.counts + power * other.counts,
            log_scale=own.log_scale + power * other.log_scale,
        )


def _places(old: Ints, new: Ints, is_needed: np.ndarray) -> Ints:
    """Where each old key is among the new, or −1."""
    order = np.append(np.argsort(new), -1)
    found: Ints = order[np.searchsorted(new, old, sorter=order[:-1])]
    found[np.append(new, 0)[found] != old] = -1
    if (is_needed & (found < 0)).any():
        raise InferenceError(
            "the model now lacks some of the variables that its earlier rows were learned into",
            hint="a question or a new member can change how a variable is held: use `sample`, or fit all rows again",
        )
    return found


def _spread(values: Reals, places: Ints, size: int) -> Reals:
    spread = np.zeros(size + 1)
    spread[places] = values
    return spread[:size]
