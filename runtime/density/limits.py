"""Turning observed inequalities into limits of draws, so that the sampler never meets them as walls.

For x < y, the side that is computed later is bounded by the other, if it is a draw that has limits. A draw takes one
limit on each side: the tightest constant, unless a computed value bounds it. Any other inequality stays a wall.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from funfer.runtime.abi.density import ROW_BITS
from funfer.runtime.native.structs import Ints, Reals

_ROW = (1 << ROW_BITS) - 1


class Limits(NamedTuple):
    """The slots of a draw's limits in each row, as views of its segment's tape."""

    lower: Ints
    upper: Ints


def impose(
    orders: Ints, limits: Mapping[int, Limits], constants: Reals, is_earlier: Callable[[int, int], bool]
) -> None:
    """`limits` are by the column of the draw. `is_earlier` says whether one slot is computed before another."""
    for lesser, greater in orders.reshape(-1, 2).tolist():
        if greater >> ROW_BITS in limits and is_earlier(lesser, greater):
            _tighten(limits[greater >> ROW_BITS].lower, greater & _ROW, lesser, constants, sign=1.0)
        elif lesser >> ROW_BITS in limits and is_earlier(greater, lesser):
            _tighten(limits[lesser >> ROW_BITS].upper, lesser & _ROW, greater, constants, sign=-1.0)


def _tighten(limit: Ints, row: int, bound: int, constants: Reals, sign: float) -> None:
    is_constant, has_constant = bound <= _ROW, limit[row] <= _ROW
    if has_constant and (not is_constant or sign * constants[bound] > sign * constants[limit[row]]):
        limit[row] = bound
