"""The variables of a binding that its rows share with other batches, and the message that it has heard about them."""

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
from funfer.runtime.messages.message import Message
from funfer.runtime.native.structs import Ints, Reals

_ROUNDING = 1e-13
_MOST_INFLATION = 1e11  # of a variance, over what it would be given all the other variables


@dataclass(frozen=True)
class Exchange:
    """A fit of the base, some rows and a message. `outgoing` stands for the rows, but for a constant.

    `incoming` is the message as it was used. `mean` and `variance` are those of what must settle, the Gaussians first.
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
    """Making one adds the message's counts to the binding's components."""

    def __init__(self, plan: Plan, binding: Binding, incoming: Message) -> None:
        self._plan, marks = plan, records(binding.key_ranges, KeyRange)
        self._is_base: NDArray[np.bool_] = np.array([origin.is_base for origin in plan.origins])
        components = records(binding.components, Component)
        self.variables, keys = _keyed(marks, "variables", binding.variables)
        self.components, component_keys = _keyed(marks, "components", len(components))
        self.choices, choice_keys = _keyed(marks, "choices", binding.sizes.count)
        self.sizes = binding.sizes.items[self.choices]
        value, owner = spans(np.zeros(len(self.choices), np.int64), self.sizes)
        value_keys = (choice_keys[owner] * 2654435761 + self.sizes[owner]) * 2654435761 + value
        self.incoming = incoming.over(keys, np.concatenate((component_keys, value_keys)))
        components["posterior"][self.components] += self.incoming.counts[: len(self.components)]
        self._binding = binding

    @property
    def incoming_logs(self) -> Reals:
        """A log weight for each value of each shared discrete variable."""
        return self.incoming.counts[len(self.components) :]

    def is_rounded(self, variance: Reals) -> bool:
        """Whether, at these variances of all the variables, the rounding of the message's precision matrix shows."""
        return bool(
            len(self.incoming.pairs)
            and (self.incoming.precision * variance[self.variables - 1]).max() > _MOST_INFLATION
        )

    def is_base(self, origins: NDArray[np.integer]) -> NDArray[np.bool_]:
        return np.take(self._is_base, origins)

    def counts_sent(self, besides: Reals | float = 0.0) -> Reals:
        """What the posterior's components hold beyond the base's and the message's."""
        own = records(self._binding.components, Component)[self.components]
        rest = own["posterior"] - own["prior"] - own["base"] - self.incoming.counts[: len(own)] - besides
        return without_rounding(rest, own["posterior"])

    def obstacle(self, reason: str, origin: int) -> InferenceError:
        return Obstacle(reason, self._plan.origins[origin].span).error()


def without_rounding(difference: Reals, size: Reals) -> Reals:
    return np.where(np.abs(difference) > _ROUNDING * np.abs(size), difference, 0.0)


def _keyed(marks: NDArray[np.void], kind: str, total: int) -> tuple[Ints, Ints]:
    """The numbers of those made in the base, and their keys."""
    first, keys = marks[kind], marks["key"]
    numbers, owner = spans(first, np.diff(first, append=total) * (keys != 0))
    return numbers, keys[owner] + (numbers - first[owner])
