"""Counting a sampler's work, so that where it stops does not depend on the clock. A unit is about a nanosecond."""

import math

SECOND = 1e9


class Budget:
    """`per_gradient` is the work of one leapfrog step."""

    def __init__(self, limit: float, per_gradient: float) -> None:
        self.limit, self.per_gradient = limit, per_gradient
        self.spent = 0.0

    def spend(self, gradients: float) -> None:
        self.spent += gradients * self.per_gradient

    def gradients_in(self, work: float) -> int:
        return math.ceil(min(work / self.per_gradient, 2.0**60))

    @property
    def gradients_left(self) -> int:
        return self.gradients_in(max(self.limit - self.spent, 0.0))

    @property
    def is_spent(self) -> bool:
        return self.spent >= self.limit
