"""Arranging a site table for the factorised store: into blocks of rows for the vector unit, and shards for threads."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from funfer.runtime import jit
from funfer.runtime.abi import LANES, NARROW
from funfer.runtime.abi.binding import PARAMETERS, FormTable
from funfer.runtime.abi.stores import WIDTH_CLASSES, FactorisedShard
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, aligned_zeros
from funfer.runtime.native.threads import together

# Links must stay in their order, so that a sweep runs along each chain.
_NEVER_PACKED = ("link", "exact", "nonlinear")
_FEWEST_PACKED = 256  # rows
_TERMS_PER_THREAD = 50_000
# A round ends by merging each thread's copy of every marginal. With this many terms for each, that costs little.
_TERMS_PER_VARIABLE = 10
_MOST_ROUNDS = 2


@dataclass(frozen=True)
class ArrangedTable:
    """A site table whose blocks have `lanes` rows each. It is packed if that is more than 1.

    A sweep over it has one or more `rounds`. Each has the range of blocks that each thread takes.
    """

    name: str
    rows: int
    lanes: int
    table: FormTable
    rounds: list[list[range]]

    @property
    def is_packed(self) -> bool:
        return self.lanes > 1

    @property
    def threads(self) -> int:
        return len(self.rounds[0])

    @property
    def terms(self) -> int:
        """Padding included."""
        return self.lanes * int(self.table.start[self.table.count])

    @property
    def most_terms_in_a_block(self) -> int:
        return self.lanes * int(np.diff(self.table.start[: self.table.count + 1]).max())


def arrange(kernels: Library, name: str, table: FormTable, variables: int, threads: int) -> ArrangedTable:
    if name in _NEVER_PACKED or table.count < _FEWEST_PACKED:
        return ArrangedTable(name, rows=table.count, lanes=1, table=table, rounds=[[range(table.count)]])
    lanes = LANES if jit.host().has_wide_registers else NARROW
    most_blocks = table.count // lanes + WIDTH_CLASSES
    packed = FormTable(start=np.empty(most_blocks + 1, np.int64), order=np.empty(most_blocks * lanes, np.int32))
    kernels[f"factorised arrange {lanes}"](table, packed)

    start = packed.start[: packed.count + 1]
    term_vectors, parameter_vectors = int(start[-1]), packed.count * len(PARAMETERS[name])
    packed.variable = np.empty(term_vectors * lanes, np.int32)
    packed.coefficient = aligned_zeros(term_vectors * lanes)
    packed.coefficient_at = np.empty(term_vectors, np.int32)
    packed.parameter = aligned_zeros(parameter_vectors * lanes)
    packed.parameter_at = np.empty(parameter_vectors, np.int32)

    rounds = _rounds(start, term_vectors * lanes, variables, threads)
    pack = functools.partial(kernels[f"factorised pack {name} {lanes}"], table, packed)
    for shards in rounds:
        together([functools.partial(pack, FactorisedShard(first=blocks.start, stop=blocks.stop)) for blocks in shards])
    return ArrangedTable(name, rows=table.count, lanes=lanes, table=packed, rounds=rounds)


def _rounds(start: Ints, terms: int, variables: int, most_threads: int) -> list[list[range]]:
    """Cuts the blocks into ranges of equal work, and gives each thread consecutive ones."""
    threads = max(min(most_threads, terms // _TERMS_PER_THREAD), 1)
    affordable = terms // (threads * _TERMS_PER_VARIABLE * variables)
    rounds = min(max(affordable, 1), _MOST_ROUNDS) if threads > 1 else 1
    work_before = start + np.arange(len(start))  # a block's rule counts as one more term
    cuts = np.searchsorted(work_before, np.linspace(0, work_before[-1], rounds * threads + 1)).tolist()
    ranges = [range(first, stop) for first, stop in itertools.pairwise(cuts)]
    return [ranges[k::rounds] for k in range(rounds)]
