"""Array arithmetic on runs of different lengths that lie end to end."""

import numpy as np

from funfer.runtime.abi import Groups
from funfer.runtime.native.structs import Ints


def starts(lengths: Ints) -> Ints:
    """Where each run begins, and where the last one ends."""
    total = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=total[1:])
    return total


def spans(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Every position of every run, and which run it belongs to."""
    owner = np.arange(len(lengths)).repeat(lengths)
    return np.arange(len(owner)) + (first - starts(lengths)[:-1])[owner], owner


def grouped(count: int, group: Ints, member: Ints) -> Groups:
    """The distinct members of each group, in rising order."""
    width = int(member.max(initial=0)) + 1
    pairs = np.unique(group * width + member)
    return Groups(count=count, start=starts(np.bincount(pairs // width, minlength=count)), member=pairs % width)
