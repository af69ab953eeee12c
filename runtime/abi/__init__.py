"""The memory that message-passing kernels and their drivers share. What every part uses is here."""

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.native.structs import Ints, Reals, Struct

LANES = 32
NARROW = 16  # the lanes of a packed table where the CPU's registers cannot hold `LANES`


class Buffer(Struct):
    """Words that the binder appends to, often as records."""

    count: int
    room: int
    items: Ints


def records(vector: Buffer, struct: type[Struct]) -> NDArray[np.void]:
    """The vector's words as an array with the struct's fields."""
    fields = [(name, np.float64 if kind is float else np.int64) for name, kind in struct.fields.items()]
    return vector.items[: vector.count].view(np.dtype(fields))


class RowMoments(Struct):
    """Per row: a mean and a variance of its form without the noise, and its term of the log evidence."""

    mean: Reals
    variance: Reals
    log_weight: Reals


def new_row_moments(rows: int) -> RowMoments:
    """Zeros, with room for a last whole vector."""
    memory = np.zeros((3, rows + LANES))
    return RowMoments(mean=memory[0, :rows], variance=memory[1, :rows], log_weight=memory[2, :rows])


class Groups(Struct):
    """The members of group `g` are `member[start[g] : start[g + 1]]`."""

    count: int
    start: Ints
    member: Ints


class MonitoredMarginals(Struct):
    """Marginals that must settle, with five numbers of `memory` each, and the address of the `next` track or 0.

    The first track of a list says what a sweep did to them all. `size` is the largest step, in sds. `along` is the step
    as a multiple of the one before, or NaN. `learned` is the largest ratio of a first variance to the present one.
    """

    count: int
    mean: Reals
    variance: Reals
    memory: Reals
    next: int
    is_first: int
    size: float
    along: float
    learned: float
