"""The memory that message-passing kernels and their drivers share. What every part uses is here."""

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.native.structs import Ints, Reals, Struct

LANES = 32  # the rows that a vector kernel does at once
NARROW = 16  # the lanes of a packed table where the CPU's registers cannot hold `LANES`


class Buffer(Struct):
    """Words that the binder appends to, often as records."""

    count: int
    room: int
    items: Ints


def records(buffer: Buffer, struct: type[Struct]) -> NDArray[np.void]:
    """The buffer's words as an array with the struct's fields."""
    fields = [(name, np.float64 if kind is float else np.int64) for name, kind in struct.fields.items()]
    return buffer.items[: buffer.count].view(np.dtype(fields))


class RowMoments(Struct):
    """Per row: a mean and a variance of its form without the noise, and its term of the log evidence."""

    mean: Reals
    variance: Reals
    log_weight: Reals


def new_row_moments(rows: int) -> RowMoments:
    """Zeros, with room for a last whole vector."""
    memory = np.zeros((3, rows + LANES))
    return RowMoments(mean=memory[0, :rows], variance=memory[1, :rows], log_weight=memory[2, :rows])


class Total(Struct):
    """A real that a kernel gives back, since it can return only an integer."""

    value: float


class Groups(Struct):
    """The members of group `g` are `member[start[g] : start[g + 1]]`."""

    count: int
    start: Ints
    member: Ints


class MonitoredMarginals(Struct):
    """Means and variances that must converge, as one link of a list. The first link describes a sweep of them all."""

    count: int
    mean: Reals
    variance: Reals
    next: int  # the address of the next link, or 0

    # What the monitor remembers of each marginal. Steps are measured in standard deviations.
    first_sd: Reals
    last_mean: Reals
    last_sd: Reals
    last_mean_step: Reals
    last_sd_step: Reals

    is_first: int  # whether there is nothing to remember yet
    largest_step: float
    contraction: float  # the step's projection on the step before, as a multiple of that one; NaN if that was 0
    narrowing: float  # the largest ratio of a first variance to the present one
