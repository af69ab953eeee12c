"""An engine plans a program once, though `auto`, a batched fit and the stored form may each ask for the plan."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from funfer.compiler.pipeline import Stages

T = TypeVar("T")


def once_per_program(make: Callable[[Stages], T]) -> Callable[[Stages], T]:
    """What it makes is kept for as long as the program lives."""
    made: WeakKeyDictionary[Stages, T] = WeakKeyDictionary()

    @wraps(make)
    def remembered(stages: Stages) -> T:
        if stages not in made:
            made[stages] = make(stages)
        return made[stages]

    return remembered
