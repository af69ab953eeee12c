"""The gates' messages as rows, which is how the sparse factor takes everything.

With sᵢ = √|Pᵢᵢ|, a block's precision matrix P is one row for each pair, and one for each variable:

    xᵀ P x = Σᵢ<ⱼ |Pᵢⱼ| / (sᵢ sⱼ) (sᵢ xᵢ ± sⱼ xⱼ)² + Σᵢ (Pᵢᵢ − Σⱼ≠ᵢ |Pᵢⱼ| sᵢ / sⱼ) xᵢ²,

where the sign is that of Pᵢⱼ.
"""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi import Groups, new_row_moments
from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.gates import GaussianBlocks
from funfer.runtime.abi.ragged import spans
from funfer.runtime.ep.stores.blocks import coupled_blocks
from funfer.runtime.ep.stores.sparse.factor import Rows


def as_table(groups: Groups) -> FormTable:
    """A row for each group, which says only which variables it joins."""
    return FormTable(count=groups.count, start=groups.start, variable=groups.member.astype(np.int32))


class BlockRows:
    def __init__(self, groups: Groups) -> None:
        self.blocks, self.entries = coupled_blocks(groups)
        sizes = np.diff(groups.start)
        place, group = spans(np.zeros(groups.count, np.int64), sizes * sizes)
        row, column = np.divmod(place, sizes[group])
        self._diagonal, self._below = np.flatnonzero(row == column), np.flatnonzero(row > column)
        # The two members of each pair, as places among all the groups' members.
        self._pairs = (groups.start[group] + np.array([row, column]))[:, self._below].T
        pairs, members = len(self._pairs), len(groups.member)
        table = FormTable(
            count=pairs + members,
            start=np.append(2 * np.arange(pairs), 2 * pairs + np.arange(members + 1)),
            variable=np.append(groups.member[self._pairs], groups.member).astype(np.int32),
            coefficient=np.ones(2 * pairs + members),
            message=np.zeros(2 * (pairs + members)),
        )
        self.rows = Rows(table, new_row_moments(table.count))

    def take_precisions(self, blocks: GaussianBlocks) -> None:
        table, pairs = self.rows.table, len(self._pairs)
        diagonal, between = blocks.precision[self._diagonal], blocks.precision[self._below]
        scales = np.where(diagonal != 0.0, np.sqrt(np.abs(diagonal)), 1.0)[self._pairs]
        weights = np.abs(between) / scales[:, 0] / scales[:, 1]
        added = np.bincount(self._pairs.ravel(), (weights[:, None] * scales**2).ravel(), len(diagonal))
        scales[:, 1] = np.copysign(scales[:, 1], between)
        table.coefficient[: 2 * pairs] = scales.ravel()
        table.message[0::2] = np.append(weights, diagonal - added)
