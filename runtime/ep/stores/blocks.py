"""Laying out `GaussianBlocks`, for any store."""

from typing import NamedTuple

import numpy as np

from funfer.runtime.abi import Groups
from funfer.runtime.abi.gates import GaussianBlocks
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.native.structs import Ints, Reals


class BlockEntries(NamedTuple):
    """The two variables that each entry of the coupled blocks' matrices belongs to."""

    row: Ints
    column: Ints


def coupled_blocks(groups: Groups) -> tuple[GaussianBlocks, BlockEntries]:
    sizes = np.diff(groups.start)
    matrix_at = starts(sizes * sizes)
    blocks = GaussianBlocks(
        groups=groups,
        is_coupled=1,
        matrix_at=matrix_at,
        shift=np.zeros(len(groups.member)),
        precision=np.zeros(matrix_at[-1]),
        mean=np.zeros(len(groups.member)),
        covariance=np.zeros(matrix_at[-1]),
    )
    place, group = spans(np.zeros(groups.count, np.int64), sizes * sizes)
    row, column = np.divmod(place, sizes[group])
    first = groups.start[group]
    return blocks, BlockEntries(groups.member[first + row], groups.member[first + column])


def uncoupled_blocks(groups: Groups, natural: Reals) -> GaussianBlocks:
    return GaussianBlocks(
        groups=groups,
        is_coupled=0,
        matrix_at=groups.start,
        shift=np.zeros(len(groups.member)),
        precision=np.zeros(len(groups.member)),
        natural=natural,
    )
