"""The results of the draws that are kept: the forward program is run on each chain's draws, in order.

A run that the forward program loses has no weight, and is left out. What remains of a chain is still a Markov chain,
and its target is the posterior given that the run is not lost.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.nuts import NutsPlan
from funfer.runtime.answer import MarkovChains
from funfer.runtime.density.layout import Layout
from funfer.runtime.diagnostics.mixing import r_hat
from funfer.runtime.errors import InferenceError
from funfer.runtime.forward.runner import ForwardRunner
from funfer.runtime.nuts.chains import Chains, Stretch
from funfer.runtime.nuts.unknowns import Unknowns
from funfer.runtime.nuts.verdict import MOST_R_HAT

MOST_NUMBERS = 2**26  # kept, over all the results
_MOST_WHEN_ASKED = 4  # times as many
_NUMBERS_AT_ONCE = 2**22
_FIRST_DRAWS = 4  # of each chain, which show how large the results are
_LEAST_TO_SHOW_DRIFT = 200
_RECORDS = ""  # among the results' names
# ArviZ's names for the fields of a `Transition`, with their types.
_STATISTICS = {
    "lp": ("log_density", float),
    "energy": ("energy", float),
    "acceptance_rate": ("acceptance", float),
    "step_size": ("step_size", float),
    "tree_depth": ("depth", int),
    "n_steps": ("steps", int),
    "diverging": ("is_divergent", bool),
}


class Trace:
    """It keeps one transition in `every`. `transitions` and `blames` count all, over all the chains."""

    def __init__(
        self, plan: NutsPlan, layout: Layout, forward: ForwardRunner | None, chains: Chains, rng: np.random.Generator
    ) -> None:
        self._forward, self._chains, self._rng = forward, chains, rng
        self._unknowns = Unknowns(plan, layout)
        self._parts: list[list[Mapping[str, NDArray[Any]]]] = [[] for _ in range(chains.count)]
        self.every, self.transitions = 1, 0
        self.blames = np.zeros(chains.size, np.int64)

    @property
    def length(self) -> int:
        """Of the shortest chain."""
        return min(sum(len(part[_RECORDS]) for part in parts) for parts in self._parts)

    @property
    def is_drifting(self) -> bool:
        """Whether the chains, or their halves, disagree about the log density."""
        length = self.length
        if length < _LEAST_TO_SHOW_DRIFT:
            return False
        heights = np.array([_joined(parts, _RECORDS)["log_density"][:length] for parts in self._parts])
        return r_hat(heights) > MOST_R_HAT

    @property
    def _items(self) -> int:
        forward = self._forward
        return len(_STATISTICS) + (sum(map(forward.size, forward.offsets)) if forward else 0)

    @property
    def room(self) -> int:
        """The greatest length that the memory allows."""
        return max(2 * _FIRST_DRAWS, MOST_NUMBERS // (self._items * self._chains.count))

    def extend(self, length: int, *, is_exact: bool) -> None:
        """Runs the chains to that length, or until the budget ends. Unless it `is_exact`, it stops at the `room`."""
        while (missing := (length if is_exact else min(length, self.room)) - self.length) > 0:
            if is_exact:
                self._refuse_beyond_room(length)
            at_once = max(1, _NUMBERS_AT_ONCE // ((len(self._unknowns.slots) + self._items) * self._chains.count))
            if self._forward and self._forward.kept:
                missing = -(-missing * self._forward.runs // self._forward.kept)
            draws = min(missing, at_once if self.transitions else _FIRST_DRAWS)
            stretch = self._chains.advance(draws, self._unknowns.slots, every=self.every)
            self._add(stretch)
            if stretch.records.shape[1] < draws:
                return

    def _refuse_beyond_room(self, length: int) -> None:
        if length > _MOST_WHEN_ASKED * self.room:
            message = (
                f"so many draws of these results are over the limit of {_MOST_WHEN_ASKED * MOST_NUMBERS:,} numbers"
            )
            raise InferenceError(message, hint="lower `--samples`, or choose fewer results with `--result`")

    def thin(self) -> None:
        """Drops every other draw, to make room."""
        self.every *= 2
        for parts in self._parts:
            parts[:] = [{name: _joined(parts, name)[1::2].copy() for name in parts[0]}]

    def _add(self, stretch: Stretch) -> None:
        self.transitions += stretch.transitions
        self.blames += stretch.blames
        for parts, records, values in zip(self._parts, stretch.records, stretch.values, strict=True):
            if not len(records):
                continue
            if self._forward is None:
                parts.append({_RECORDS: records})
                continue
            is_kept, results = self._forward.run(len(records), self._unknowns.by_name(values), self._rng)
            if is_kept.any():
                parts.append({_RECORDS: records[is_kept], **{name: own.copy() for name, own in results.items()}})

    def chains(self, most: int | None = None) -> MarkovChains:
        """Each is cut to the length of the shortest, and to `most`."""
        length = min(self.length, most or self.length)
        stacked = {}
        for name, first in self._parts[0][0].items():
            stacked[name] = whole = np.empty((len(self._parts), length, *first.shape[1:]), first.dtype)
            for own, parts in zip(whole, self._parts, strict=True):
                own[:] = _joined(parts, name)[:length]
        records = stacked.pop(_RECORDS)
        return MarkovChains(stacked, {name: records[field].astype(kind) for name, (field, kind) in _STATISTICS.items()})


def _joined(parts: list[Mapping[str, NDArray[Any]]], name: str) -> NDArray[Any]:
    return np.concatenate([part[name] for part in parts])
