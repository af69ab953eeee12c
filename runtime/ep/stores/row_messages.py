"""The message that a store with covariances sends to other batches, made from its sites' own messages."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.binding import FormTable
from funfer.runtime.abi.gates import GaussianBlocks
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.reduction import compressed, integrated
from funfer.runtime.messages.rows import Rows
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Reals


def outgoing_message(
    shared: SharedVariables,
    tables: Iterable[FormTable],
    blocks: GaussianBlocks | None,
    is_base_block: NDArray[np.bool_],
    prior: Reals,
    means: Reals,
) -> Message:
    """As `Store.outgoing`. `prior` has each variable's variance, and `means` starts at variable 1."""
    mean = np.append(0.0, means)
    local = np.setdiff1d(np.arange(1, len(mean)), shared.variables, assume_unique=True)
    parts = [Rows.single(local, 1.0 / prior[local], np.zeros(len(local)))]
    parts += [_outside_base(table, shared) for table in tables]
    if blocks is not None:
        parts += _of_blocks(blocks, ~is_base_block)
    rows = Rows.joined(parts).about(mean)

    # The local variables get the first numbers.
    numbers = np.zeros(len(mean), np.int64)
    numbers[np.concatenate((local, shared.variables))] = np.arange(len(means))
    rows = integrated(rows.renumbered(numbers), len(local))
    rows = rows._replace(variable=rows.variable - len(local))
    return shared.incoming.of_rows(mean[shared.variables], compressed(rows))


def _outside_base(table: FormTable, shared: SharedVariables) -> Rows:
    count, terms = table.count, table.start[table.count]
    precision, shift = table.message.reshape(-1)[: 2 * count].reshape(-1, 2).T
    variable = table.variable[:terms].astype(np.int64)
    rows = Rows(table.start[: count + 1], variable, table.coefficient[:terms], precision, shift)
    is_base = shared.is_base(table.origin[:count])
    return rows.taken(np.flatnonzero(~is_base)) if is_base.any() else rows


def _of_blocks(blocks: GaussianBlocks, is_wanted: NDArray[np.bool_]) -> Iterator[Rows]:
    """A row for each eigenvector of each block's precision matrix, once that is scaled to have ±1 on its diagonal."""
    groups = blocks.groups
    sizes = np.diff(groups.start) * is_wanted
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        members = groups.start[alike, None] + np.arange(size)
        matrices = blocks.precision[blocks.matrix_at[alike, None] + np.arange(size * size)].reshape(-1, size, size)
        diagonal = np.abs(matrices.diagonal(axis1=1, axis2=2))
        scale = np.sqrt(np.where(diagonal == 0.0, 1.0, diagonal))
        eigenvalues, eigenvectors = np.linalg.eigh(matrices / scale[:, None] / scale[..., None])
        shift = eigenvectors.mT @ (blocks.shift[members] / scale)[..., None]
        yield Rows.stacked(groups.member[members], eigenvectors.mT * scale[:, None], eigenvalues, shift)
