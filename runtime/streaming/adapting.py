"""Finding a way to compile a program in which it can take an earlier message, and afford its results.

Which values become variables depends on what else uses them, and so on the results, the questions and the conditions.
A message names the values that it is about, and a program that lacks some of them can be told to *hold* them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.message import LostVariables
from funfer.runtime.program import Program, affordably
from funfer.runtime.streaming.checkpoint import Checkpoint

T = TypeVar("T")


def adapted(program: Program, past: Checkpoint | None, fit: Callable[[Program], T]) -> T:
    """The result of `fit` on the program, or else on the first variant of it that has the past's variables."""
    try:
        return affordably(program, fit)
    except LostVariables:
        for variant in _variants(program, past) if past else ():
            with suppress(InferenceError):
                return affordably(variant, fit)
        raise


def _variants(program: Program, past: Checkpoint) -> Iterator[Program]:
    """In format 1 a result could turn a conjugate variable into a Gaussian, as it still does in the `whole` graph."""
    holding = program.with_source(replace(program.source, held=past.informed))
    yield holding
    yield program.placing("whole")
    yield holding.placing("whole")
