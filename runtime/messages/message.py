"""What some rows say about the variables that they share with all other rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.reduction import as_one_matrix, compressed
from funfer.runtime.messages.rows import Rows
from funfer.runtime.native.structs import Ints, Reals


class LostVariables(InferenceError):
    """A message is about variables that the model does not have."""


def _no_ints() -> Ints:
    return np.empty(0, np.int64)


def _no_reals() -> Reals:
    return np.empty(0)


class Names(NamedTuple):
    """The variables that a message is about. The fields are as in `Message`."""

    keys: Ints
    meaning: Ints
    origin: Reals
    count_keys: Ints


@dataclass(frozen=True)
class Message:
    """A factor whose logarithm is `log_scale` + `slope` · d − ½ dᵀ Λ d + `counts` · t, times the `rows` at d.

    The Gaussian variables, named by `keys`, lie at `anchor` + d. Λ has `precision` on its diagonal, and `couplings` at
    the `pairs`, which are i × n + j with i > j, in rising order. The statistics t, named by `count_keys`, are those of
    the conjugate variables' components, and the indicators of the discrete variables' values.

    Each Gaussian variable has the word for its `meaning`, and is what that says less its `origin`.

    A fit that keeps covariances sends only `rows`, which keep the digits that Λ would lose. A factorised fit sends only
    a diagonal Λ, and VMP a Λ with the blocks of its posterior.
    """

    keys: Ints = field(default_factory=_no_ints)
    meaning: Ints = field(default_factory=_no_ints)
    origin: Reals = field(default_factory=_no_reals)
    anchor: Reals = field(default_factory=_no_reals)
    slope: Reals = field(default_factory=_no_reals)
    precision: Reals = field(default_factory=_no_reals)
    pairs: Ints = field(default_factory=_no_ints)
    couplings: Reals = field(default_factory=_no_reals)
    rows: Rows = field(default_factory=Rows.none)
    count_keys: Ints = field(default_factory=_no_ints)
    counts: Reals = field(default_factory=_no_reals)
    log_scale: float = 0.0

    @property
    def is_flat(self) -> bool:
        return not (self.precision.any() or self.slope.any() or self.rows.height or self.counts.any())

    @property
    def is_factorised(self) -> bool:
        """Whether some of it comes from a fit that kept no covariance."""
        return bool(self.precision.any()) and not len(self.pairs)

    @property
    def names(self) -> Names:
        return Names(self.keys, self.meaning, self.origin, self.count_keys)

    @property
    def is_informed(self) -> NDArray[np.bool_]:
        """Which of the Gaussian variables the factor depends on."""
        is_informed: NDArray[np.bool_] = (self.precision != 0.0) | (self.slope != 0.0)
        is_informed[self.rows.variable[self.rows.coefficient != 0.0]] = True
        return is_informed

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """The i and the j of each pair."""
        i, j = np.divmod(self.pairs, max(len(self.keys), 1))
        return i, j

    @property
    def shift(self) -> Reals:
        """The whole factor's slope where every variable is 0."""
        return self.slope + self._precision_times(self.anchor) + self.rows.about(-self.anchor).gradient(len(self.keys))

    @property
    def diagonal(self) -> Reals:
        """Of the whole factor's precision matrix."""
        return self.precision + self.rows.diagonal(len(self.keys))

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
        if not d.any():
            return self
        lost_slope = self._precision_times(d)
        rise = float((d * (self.slope - 0.5 * lost_slope)).sum()) + self.rows.log_at(d)
        slope, rows = self.slope - lost_slope, self.rows.about(d)
        return replace(self, anchor=anchor, slope=slope, rows=rows, log_scale=self.log_scale + rise)

    def uncoupled(self) -> Message:
        """It has the same slope at the anchor, so a posterior whose mean was there keeps that mean."""
        slope = self.slope + self.rows.gradient(len(self.keys))
        return replace(
            self, slope=slope, precision=self.diagonal, pairs=_no_ints(), couplings=_no_reals(), rows=Rows.none()
        )

    def of_rows(self, anchor: Reals, rows: Rows) -> Message:
        """Another factor on the same variables, which has only these rows and the same counts."""
        flat = np.zeros(len(self.keys))
        return replace(
            self, anchor=anchor, slope=flat, precision=flat, pairs=_no_ints(), couplings=_no_reals(), rows=rows
        )

    def as_rows(self) -> Rows:
        """All of the Gaussian factor. With d scaled as `scale` says, −c dᵢ dⱼ is −½ |c| ((dᵢ ± dⱼ)² − dᵢ² − dⱼ²)."""
        size, scale, (i, j) = len(self.keys), self.scale, self.ends
        weight = np.abs(self.couplings) / (scale[i] * scale[j])
        forms = np.column_stack((scale[i], np.copysign(scale[j], self.couplings)))
        of_pairs = Rows.stacked(np.column_stack((i, j)), forms[:, None], weight, np.zeros(len(weight)))
        rest = self.precision - scale**2 * (np.bincount(i, weight, size) + np.bincount(j, weight, size))
        informed = np.flatnonzero((rest != 0.0) | (self.slope != 0.0))
        of_matrix = Rows.joined([of_pairs, Rows.single(informed, rest[informed], self.slope[informed])])
        is_dense = 4 * len(weight) > size**2
        return Rows.joined([self.rows, as_one_matrix(of_matrix) if is_dense else of_matrix])

    def over(self, names: Names) -> Message:
        """The same factor on these variables. It is flat in the new ones, and must be flat in any that are left out."""
        if all(map(np.array_equal, names, self.names)):
            return self
        keys, count_keys = names.keys, names.count_keys
        places = _places(self.keys, keys, is_needed=self.is_informed)
        anchor = self.anchor + (self.origin - np.append(names.origin, 0.0)[places])
        count_places = _places(self.count_keys, count_keys, is_needed=self.counts != 0.0)
        i, j = (places[end] for end in self.ends)
        is_kept = (i >= 0) & (j >= 0)
        pairs = (np.maximum(i, j) * len(keys) + np.minimum(i, j))[is_kept]
        rising = np.argsort(pairs, kind="stable")
        return Message(
            keys=keys,
            meaning=names.meaning,
            origin=names.origin,
            anchor=_scattered(anchor, places, len(keys)),
            slope=_scattered(self.slope, places, len(keys)),
            precision=_scattered(self.precision, places, len(keys)),
            pairs=pairs[rising],
            couplings=self.couplings[is_kept][rising],
            rows=self.rows.with_terms(places[self.rows.variable] >= 0).renumbered(places),
            count_keys=count_keys,
            counts=_scattered(self.counts, count_places, len(count_keys)),
            log_scale=self.log_scale,
        )

    def times(self, other: Message, power: float = 1.0) -> Message:
        """The product with a power of the other, which names all the variables. It takes the other's anchor."""
        own = self.over(other.names).at(other.anchor)
        pairs, couplings = own._with_pairs(other.pairs)
        couplings[np.searchsorted(pairs, other.pairs)] += power * other.couplings
        rows = compressed(Rows.joined([own.rows, other.rows.to_the(power)])) if other.rows.height else own.rows
        return replace(
            own,
            slope=own.slope + power * other.slope,
            precision=own.precision + power * other.precision,
            pairs=pairs,
            couplings=couplings,
            rows=rows,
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
        raise LostVariables(
            "the model lacks some of the variables that its earlier rows were learned into",
            hint="a result, a question or a new member can change how a variable is held: "
            "keep the earlier results among the new ones, use `sample`, or fit all rows again",
        )
    return places


def _scattered(values: Reals, places: Ints, size: int) -> Reals:
    """Zeros, with each value at its place. Those whose place is −1 are dropped."""
    scattered = np.zeros(size + 1)
    scattered[places] = values
    return scattered[:size]
