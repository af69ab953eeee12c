"""The named distributions: their values with probabilities, and the weight of one observed value."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from funfer.backends.distributions.densities import LOG_DENSITIES
from funfer.backends.enumeration.code import Context, Listing
from funfer.backends.enumeration.values import Node, Value
from funfer.backends.enumeration.weights import NEVER, total
from funfer.backends.numerics.primitives import RANGES
from funfer.compiler.ir.families import FAMILIES, respelled
from funfer.runtime.errors import Beyond, InferenceError, Span

_MOST_VALUES = 1_000_000
# A `Binomial` of more trials loses its tails, as an unbounded count does.
_MOST_TRIALS = 1_000
_STEPS_OF_A_DENSITY = 30


@dataclass(frozen=True, eq=False)
class Spelling:
    """The tag of a distribution. A parameter out of range is an error if it `is_decided` by constants and data."""

    family: str
    parameters: tuple[str, ...]
    is_decided: tuple[bool, ...]


def is_continuous(family: str) -> bool:
    return FAMILIES[family].yields not in ("bool", "int", "position")


def is_allowed(context: Context, value: Value, range: str, what: str, is_decided: bool, span: Span) -> bool:
    words, holds = RANGES[range]
    bad = [x for x in (value.parts if isinstance(value, Node) else [value]) if not holds(x)]
    if bad and is_decided:
        raise context.fault(f"{what} must be {words}, but is {bad[0]}", span)
    return not bad


def law_of(context: Context, distribution: Node, span: Span) -> "Law | None":
    """`None` if a random parameter is out of range."""
    if distribution not in context.laws:
        context.laws[distribution] = Law(context, distribution) if _is_proper(context, distribution, span) else None
    law: Law | None = context.laws[distribution]
    return law


def _is_proper(context: Context, distribution: Node, span: Span) -> bool:
    spelling, arguments = distribution.tag, distribution.parts
    family, first = spelling.family, arguments[0]
    for name, argument, is_decided in zip(spelling.parameters, arguments, spelling.is_decided, strict=True):
        range = FAMILIES[family].parameter(name).range
        if not is_allowed(context, argument, range, f"the `{name}` of `{family}`", is_decided, span):
            return False
    match family:
        case "Uniform" if first >= arguments[1]:
            words = "`lo` must be below `hi`"
        case "Geometric" if not first:
            words = "`p` must be above 0"
        case "Categorical" if not any(first.parts):
            words = "some weight must be above 0"
        case _:
            return True
    if all(spelling.is_decided):
        raise context.fault(f"in `{family}`, {words}", span)
    return False


class Law:
    def __init__(self, context: Context, distribution: Node) -> None:
        *others, last = distribution.parts
        self._context, self._family, spelled = context, distribution.tag.family, distribution.tag.parameters[-1]
        spelled, last = respelled(self._family, spelled, last)
        self._arguments: tuple[Value, ...] = (*others, last)
        self._spelled = spelled
        self._known: dict[Value, float] = {}
        self._listing: Listing | None = None
        if self._family == "Categorical":
            logs = {k: math.log(weight) for k, weight in enumerate(last.parts) if weight}
            whole = total(logs.values())
            context.steps += len(last.parts)
            self._known = {k: weight - whole for k, weight in logs.items()}

    def log_density(self, value: Value, span: Span) -> float:
        if value not in self._known and self._family != "Categorical":
            self._context.steps += _STEPS_OF_A_DENSITY
            formula: Callable[..., Any] = LOG_DENSITIES[self._family, self._spelled]
            # Python's own floats would raise at a division by zero, even in the arm of a formula that is not wanted.
            density = formula(*map(np.float64, (value, *self._arguments)))
            if not density < math.inf:
                raise InferenceError(f"the density of `{self._family}` at {value} is not a finite number", span)
            self._known[value] = float(density)
        return self._known.get(value, NEVER)

    def listing(self, budget: float, span: Span) -> Listing:
        """A tail ends where a probability falls below exp(−`budget`)."""
        if self._listing is not None:
            return self._listing
        first, last = self._arguments[0], self._arguments[-1]
        values: Sequence[Value]
        match self._family:
            case "Bernoulli":
                values = True, False
            case "Categorical":
                values = list(self._known)
            case "DiscreteUniform":
                if first > _MOST_VALUES:
                    raise _too_many(span)
                return ((k, -math.log(first)) for k in range(first)), NEVER
            case "Binomial" if first <= _MOST_TRIALS:
                values = range(first + 1)
            case "Binomial":
                chance = last if self._spelled == "p" else 0.5 + 0.5 * math.tanh(0.5 * last)
                return self._around(min(int((first + 1) * chance), first), first * chance * (1 - chance), budget, span)
            case "Poisson":
                return self._around(int(first), first, budget, span)
            case "Geometric":
                return self._around(0, (1.0 - first) / first / first, budget, span)
            case _:
                raise Beyond(f"`exact` cannot list the values of `{self._family}`", span)
        weighed = ((value, self.log_density(value, span)) for value in values)
        self._listing = [pair for pair in weighed if pair[1] > NEVER], NEVER
        return self._listing

    def _around(self, mode: int, variance: float, budget: float, span: Span) -> Listing:
        """These laws are log-concave, so a tail is below the geometric series that starts as it does."""
        if math.sqrt(math.tau * variance) > _MOST_VALUES / 20:
            raise _too_many(span)
        listed, tails = [(mode, self.log_density(mode, span))], []
        sides: tuple[Iterator[int], ...] = count(mode + 1), count(mode - 1, -1)
        for side in sides:
            before = listed[0][1]
            for value in side:
                weight = self.log_density(value, span)
                if weight < min(-budget, before - 1e-9):
                    tails.append(weight - math.log(-math.expm1(weight - before)))
                    break
                listed.append((value, before := weight))
                if len(listed) > _MOST_VALUES:
                    raise _too_many(span)
        return listed, total(tails)


def _too_many(span: Span) -> Beyond:
    return Beyond(f"`exact` cannot list the values of this draw: it would take over {_MOST_VALUES:,}", span)
