"""The variables that a binding's rows share with other batches, and the incoming message about them.

The *base* is the part of a model outside its loops over rows. Its variables are the shared ones. Each has a key, by
which a message knows it again in another binding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import Binding, KeyRange
from funfer.runtime.abi.conjugates import Component
from funfer.runtime.abi.plan import Obstacle, Plan
from funfer.runtime.abi.ragged import spans
from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.message import Message, Names
from funfer.runtime.native.structs import Ints, Reals

_KEY_MULTIPLIER = 2654435761  # saved posteriors hold keys that were made with it
_ROUNDING = 1e-13
_MOST_INFLATION = 1e11  # of a variance, over what it would be given all the other variables


@dataclass(frozen=True)
class Exchange:
    """A fit of the base, some rows and a message. `outgoing` stands for the rows, but for a constant.

    `incoming` is the message as it was used. `mean` and `variance` are what must converge, the Gaussians first.
    """

    incoming: Message
    outgoing: Message
    log_evidence: float
    distance: float
    is_exact: bool
    is_factorised: bool
    mean: Reals
    variance: Reals
    warnings: tuple[str, ...]


class SharedVariables:
    """The numbers of the shared Gaussian `variables`, conjugate `components` and discrete `choices`.

    `incoming` is the message over exactly those, in that order. Making one adds its counts to the binding's components.
    """

    def __init__(self, plan: Plan, binding: Binding, incoming: Message) -> None:
        self._plan, self._binding = plan, binding
        self._is_base: NDArray[np.bool_] = np.array([origin.is_base for origin in plan.origins])
        key_ranges, components = records(binding.key_ranges, KeyRange), records(binding.components, Component)
        self.variables, keys = _keyed(key_ranges, "variables", binding.variables)
        self.components, component_keys = _keyed(key_ranges, "components", len(components))
        self.choices, choice_keys = _keyed(key_ranges, "choices", binding.sizes.count)
        self.sizes = binding.sizes.items[self.choices]
        count_keys = np.concatenate((component_keys, _value_keys(choice_keys, self.sizes)))
        own_range = key_ranges[np.searchsorted(key_ranges["variables"], self.variables, side="right") - 1]
        origin = np.where(own_range["variables"] == self.variables, own_range["origin"], 0.0)
        self.incoming = incoming.over(Names(keys, own_range["meaning"].copy(), origin, count_keys))
        components["posterior"][self.components] += self.incoming.counts[: len(self.components)]

    @property
    def incoming_logs(self) -> Reals:
        """A log weight for each value of each shared discrete variable."""
        return self.incoming.counts[len(self.components) :]

    def is_rounded(self, variance: Reals) -> bool:
        """Whether, at these variances of all the variables, the rounding of a precision matrix of format 1 shows."""
        if not len(self.incoming.pairs):
            return False
        inflation = self.incoming.precision * variance[self.variables - 1]
        return bool(inflation.max() > _MOST_INFLATION)

    def is_base(self, origins: NDArray[np.integer]) -> NDArray[np.bool_]:
        return np.take(self._is_base, origins)

    def outgoing_counts(self, besides: Reals | float = 0.0) -> Reals:
        """The outgoing counts: the components' posterior, less the prior, the base, the message and `besides`."""
        own = records(self._binding.components, Component)[self.components]
        rest = own["posterior"] - own["prior"] - own["base"] - self.incoming.counts[: len(own)] - besides
        return without_rounding(rest, own["posterior"])

    def obstacle(self, reason: str, origin: int) -> InferenceError:
        return Obstacle(reason, self._plan.origins[origin].span).error()


def without_rounding(difference: Reals, size: Reals) -> Reals:
    """A difference of numbers of that size, made exactly 0 where only rounding is left of it."""
    return np.where(np.abs(difference) > _ROUNDING * np.abs(size), difference, 0.0)


def _keyed(key_ranges: NDArray[np.void], kind: str, total: int) -> tuple[Ints, Ints]:
    """The numbers of the things of that kind that were made in the base, and their keys."""
    first, first_key = key_ranges[kind], key_ranges["key"]
    lengths = np.where(first_key != 0, np.diff(first, append=total), 0)
    numbers, owner = spans(first, lengths)
    return numbers, first_key[owner] + (numbers - first[owner])


def _value_keys(choice_keys: Ints, sizes: Ints) -> Ints:
    """A key for each value of each discrete variable. It depends on how many values the variable has."""
    value, owner = spans(np.zeros(len(sizes), np.int64), sizes)
    return (choice_keys[owner] * _KEY_MULTIPLIER + sizes[owner]) * _KEY_MULTIPLIER + value
