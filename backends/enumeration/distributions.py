"""The named distributions: their values with probabilities, and the weight of one observed value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

import numpy as np

from funfer.backends.distributions.record import Binary, Count
from funfer.backends.distributions.spreads import AS_GIVEN, without_overflow
from funfer.backends.distributions.table import record_for
from funfer.backends.distributions.trials import DiscreteUniform
from funfer.backends.enumeration.code import SharedState, WeightedValues
from funfer.backends.enumeration.values import Compound, Value
from funfer.backends.enumeration.weights import NEVER, total
from funfer.backends.llvm.arithmetic import as_float
from funfer.backends.numerics.primitives import RANGES
from funfer.compiler.ir.families import FAMILIES, ArrayConstraint, Family
from funfer.runtime.errors import Beyond, InferenceError, Span

_MOST_VALUES = 1_000_000
# A count with more values loses its tails, as an unbounded one does.
_MOST_LISTED_WHOLE = 1_001
_STEPS_OF_A_DENSITY = 30


@dataclass(frozen=True, eq=False)
class Parameterisation:
    """The tag of a distribution. A parameter out of range is an error if it `is_decided` by constants and data."""

    family: str
    parameters: tuple[str, ...]
    is_decided: tuple[bool, ...]


def is_continuous(family: str) -> bool:
    return not FAMILIES[family].is_discrete


def is_allowed(context: SharedState, value: Value, range: str, what: str, is_decided: bool, span: Span) -> bool:
    words, holds = RANGES[range]
    bad = [x for x in (value.parts if isinstance(value, Compound) else [value]) if not holds(x)]
    if bad and is_decided:
        raise context.fault(f"{what} must be {words}, but is {bad[0]}", span)
    return not bad


def log_density(detail: Sequence[str], context: SharedState, x: Value, *parameters: Value) -> float:
    context.steps += _STEPS_OF_A_DENSITY
    return as_float(record_for(detail)(*map(np.float64, parameters)).log_density(np.float64(x)))


def enumerable(context: SharedState, distribution: Compound, span: Span) -> "Enumerable | None":
    """`None` if a random parameter is out of range."""
    if distribution not in context.distributions:
        context.distributions[distribution] = (
            _made(context, distribution) if _is_proper(context, distribution, span) else None
        )
    found: Enumerable | None = context.distributions[distribution]
    return found


def _made(context: SharedState, distribution: Compound) -> "Enumerable":
    if distribution.tag.family == "Categorical":
        return _Categorical(context, distribution.parts[0].parts)
    return _Scalar(context, FAMILIES[distribution.tag.family], distribution.tag.parameters[-1], distribution.parts)


def _is_proper(context: SharedState, distribution: Compound, span: Span) -> bool:
    tag, arguments = distribution.tag, distribution.parts
    family = FAMILIES[tag.family]
    for name, argument, is_decided in zip(tag.parameters, arguments, tag.is_decided, strict=True):
        range = family.parameter(name).range
        if not is_allowed(context, argument, range, f"the `{name}` of `{family.name}`", is_decided, span):
            return False
    broken = [constraint.words for lower, upper, constraint in family.inequalities(arguments) if lower >= upper]
    if ArrayConstraint.POSITIVE_TOTAL in family.constraints and not any(arguments[0].parts):
        broken.append("some weight must be above 0")
    if broken and all(tag.is_decided):
        raise context.fault(f"in `{family.name}`, {broken[0]}", span)
    return not broken


class Enumerable(Protocol):
    def log_density(self, value: Value, span: Span) -> float: ...

    def list_values(self, budget: float, span: Span) -> WeightedValues:
        """Its values with their log probabilities, and a bound on what is left out.

        A tail ends where a probability falls below exp(−`budget`).
        """


class _Categorical:
    def __init__(self, context: SharedState, weights: Sequence[float]) -> None:
        logs = {k: math.log(weight) for k, weight in enumerate(weights) if weight}
        log_total = total(logs.values())
        context.steps += len(weights)
        self._logs: dict[Value, float] = {k: log_weight - log_total for k, log_weight in logs.items()}

    def log_density(self, value: Value, span: Span) -> float:
        return self._logs.get(value, NEVER)

    def list_values(self, budget: float, span: Span) -> WeightedValues:
        return self._logs.items(), NEVER


class _Scalar:
    def __init__(self, context: SharedState, family: Family, last_name: str, arguments: Sequence[Value]) -> None:
        key = family.name, last_name
        # Python's own floats would raise at a division by zero, even in the arm of a formula that is not wanted.
        self._record = (AS_GIVEN.get(key) or record_for(key))(*map(np.float64, arguments))
        self._context, self._family = context, family
        # How many values it has, if it is discrete.
        self._size: Any = family.bound(family.support.upper, arguments) + (not family.support.excludes_upper)
        self._known: dict[Value, float] = {}
        self._whole: WeightedValues | None = None

    def log_density(self, value: Value, span: Span) -> float:
        if value not in self._known:
            self._context.steps += _STEPS_OF_A_DENSITY
            x = np.float64(value)
            density = as_float(without_overflow(self._record.log_density(x), x, self._family))
            if not density < math.inf:
                raise InferenceError(f"the density of `{self._family.name}` at {value} is not a finite number", span)
            self._known[value] = density
        return self._known[value]

    def list_values(self, budget: float, span: Span) -> WeightedValues:
        match self._record:
            case Binary():
                return self._listed_whole((True, False), span)
            case DiscreteUniform():
                if self._size > _MOST_VALUES:
                    raise _too_many(span)
                return ((k, -math.log(self._size)) for k in range(self._size)), NEVER
            case Count() if self._size <= _MOST_LISTED_WHOLE:
                return self._listed_whole(range(self._size), span)
            case Count() as record if not record.has_one_peak:
                if self._size > _MOST_VALUES:
                    raise _too_many(span)
                return self._listed_whole(range(self._size), span)
            case Count() as record:
                return self._listed_around_mode(record, budget, span)
        raise Beyond(f"`exact` cannot list the values of `{self._family.name}`", span)

    def _listed_whole(self, values: Sequence[Value], span: Span) -> WeightedValues:
        if self._whole is None:
            logs = ((value, self.log_density(value, span)) for value in values)
            self._whole = [(value, log) for value, log in logs if log > NEVER], NEVER
        return self._whole

    def _listed_around_mode(self, record: Count, budget: float, span: Span) -> WeightedValues:
        """Successive probabilities have a monotone ratio, so a tail is at most a geometric series, P(k) / (1 − ratio).

        That ratio is the one at the start of the tail or, on the way up, its limit if that is larger.
        """
        if math.sqrt(math.tau * as_float(record.moments().variance)) > _MOST_VALUES / 20:
            raise _too_many(span)
        mode = int(min(as_float(record.mode()), self._size - 1))
        at_mode = self.log_density(mode, span)
        listed, tails = [(mode, at_mode)], []
        upward, downward = count(mode + 1), count(mode - 1, -1)
        for values, log_limit in ((upward, as_float(record.log_limiting_ratio())), (downward, NEVER)):
            before = at_mode
            for value in values:
                log_probability = self.log_density(value, span)
                if log_probability < min(-budget, before - 1e-9):
                    log_ratio = max(log_probability - before, log_limit)
                    tails.append(log_probability - math.log(-math.expm1(log_ratio)))
                    break
                listed.append((value, log_probability))
                before = log_probability
                if len(listed) > _MOST_VALUES:
                    raise _too_many(span)
        return listed, total(tails)


def _too_many(span: Span) -> Beyond:
    return Beyond(f"`exact` cannot list the values of this draw: it would take over {_MOST_VALUES:,}", span)
