"""The binder's tables over discrete variables, and the array arithmetic that picks them apart."""

import numpy as np

from funfer.runtime.frames import Ints
from funfer.runtime.messages.layout import Binding, Groups, Listing, Role, records


def starts(lengths: Ints) -> Ints:
    """Where each run begins, and where the last one ends."""
    total = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=total[1:])
    return total


def spans(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Every position of every run, and which run it belongs to."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return np.arange(len(owner)) + (first - starts(lengths)[:-1])[owner], owner


def grouped(count: int, group: Ints, member: Ints) -> Groups:
    """The distinct members of each group, in rising order."""
    width = int(member.max(initial=0)) + 1
    pairs = np.unique(group * width + member)
    return Groups(count=count, start=starts(np.bincount(pairs // width, minlength=count)), member=pairs % width)


class Listings:
    def __init__(self, binding: Binding) -> None:
        self.all = records(binding.listings, Listing)
        self.sizes = binding.sizes.items[: binding.sizes.count]
        self._scopes, self._entries = binding.scopes.items, binding.entries.items

    def having(self, *roles: Role) -> Ints:
        return np.flatnonzero(np.isin(self.all["role"], roles))

    def variables(self, numbers: Ints) -> tuple[Ints, Ints]:
        """The scopes of those listings end to end, and for each variable the position of its listing in `numbers`."""
        at, owner = spans(self.all["scope"][numbers], self.all["count"][numbers])
        return self._scopes[at], owner

    def first_variable(self, numbers: Ints) -> Ints:
        """Of each of those listings, or 0 if it has none."""
        has_one = self.all["count"][numbers] > 0
        return np.where(has_one, self._scopes[self.all["scope"][numbers] * has_one], 0)

    def leaves(self, numbers: Ints) -> tuple[Ints, Ints]:
        """Likewise their leaves."""
        at, owner = spans(self.all["first"][numbers], self.all["size"][numbers])
        return self._entries[at], owner
