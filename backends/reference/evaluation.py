"""What the runs of one evaluation share: the data, the sample points, the limits, and what was lost on the way."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from funfer.backends.reference.points import DEFAULT_POINTS, Points
from funfer.backends.reference.terms import NEVER, SymbolicDraw, Term, Value, subterms
from funfer.runtime import schema
from funfer.runtime.errors import CompileError, DataError, FunferError, InferenceError, Span
from funfer.runtime.options import Options
from funfer.runtime.progress import Show

MAX_RUNS = 20_000
MAX_STEPS = 300_000
MAX_DATA = 100_000
MAX_CALLS = 10_000


class TooBig(InferenceError):
    def __init__(self, what: str, span: Span | None) -> None:
        hint = "try a few rows of data or fewer discrete results; `funfer check` says what a faster engine lacks"
        super().__init__(f"the reference engine would need more than {what} here", span, hint)


class Impossible(InferenceError):
    """The observations have probability zero for certain, and not just at every sample point."""


class Outside(NamedTuple):
    """The cells and the draws that are numbered below these were made outside the innermost query."""

    cells: int = 0
    draws: int = 0


class Evaluation:
    """`span` is that of the statement being run. Infinite sums stop where exp(−`depth`) of the probability is left."""

    def __init__(self, data: schema.Data, options: Options, span: Span | None, depth: float, show: Show) -> None:
        self.data, self.span, self.depth, self._show = data, span, depth, show
        self.points = Points(options.samples or DEFAULT_POINTS, options.seed, span)
        self.steps = 0
        self.log_neglected = NEVER
        self.was_sampled = False
        self.met_bad_parameter = False
        # Where a run's weight may have become zero, with the logarithms of the weight before and after.
        self.losses: list[tuple[Span | None, Value, Value]] = []
        # The draws at whose sample points a run was found to be negligible.
        self.cut_draws: set[SymbolicDraw] = set()
        self.outside = Outside()
        self._calls = 0
        self._is_for_query = False

    def spend(self, steps: int) -> None:
        self.foresee(steps)
        self.steps += steps
        self._show(None, f"step {self.steps:,}")

    def foresee(self, steps: float) -> None:
        if self.steps + steps > MAX_STEPS:
            raise TooBig(f"{MAX_STEPS:,} steps", self.span)

    def hold(self, runs: float) -> None:
        if runs > MAX_RUNS:
            raise TooBig(f"{MAX_RUNS:,} different states", self.span)

    def are_live(self, log_weights: list[Value]) -> list[bool]:
        return [bool(np.any(at_points != NEVER)) for at_points in self._at_points(log_weights)]

    def log_mass(self, log_weights: list[Value]) -> float:
        """The sum of the weights, each integrated over its draws."""
        if len(log_weights) == 1 and not isinstance(log_weights[0], Term):
            return log_weights[0]
        masses = [special.logsumexp(x) - math.log(x.size) if np.ndim(x) else x for x in self._at_points(log_weights)]
        return float(np.logaddexp.reduce(masses))

    def _at_points(self, values: list[Value]) -> list[Any]:
        return self.points.evaluate(values)[1]

    def neglect(self, log_mass: float, log_weight: Value = 0.0) -> None:
        """Accounts for a run that is left out. `log_weight` is its own, if the mass was estimated from that."""
        self.log_neglected = float(np.logaddexp(self.log_neglected, log_mass))
        self.cut_draws |= {term.op for term in subterms([log_weight]) if isinstance(term.op, SymbolicDraw)}
        self.was_sampled |= isinstance(log_weight, Term)

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self._calls >= MAX_CALLS:
            raise TooBig(f"{MAX_CALLS:,} nested calls", self.span)
        self._calls += 1
        try:
            yield
        finally:
            self._calls -= 1

    @contextmanager
    def inside_query(self, outside: Outside) -> Iterator[None]:
        """What a query loses or neglects is its own affair."""
        before = self.outside, self._is_for_query, self.losses, self.log_neglected, self.span
        self.outside, self._is_for_query, self.losses, self.log_neglected = outside, False, [], NEVER
        try:
            yield
        finally:
            self.outside, self._is_for_query, self.losses, self.log_neglected, self.span = before

    @contextmanager
    def on_behalf_of_query(self) -> Iterator[None]:
        before, self._is_for_query = self._is_for_query, True
        try:
            yield
        finally:
            self._is_for_query = before

    def refuse_for_query(self, what: str) -> None:
        """Only some inner runs may need an outer value, so drawing it must not change the outer weight."""
        if self._is_for_query:
            message = f"a query reaches this {what} through a `lazy` or `mem` value that was made outside it"
            raise InferenceError(message, self.span, "use that value before the query, or make it inside")

    def fault(self, message: str, hint: str | None = None) -> FunferError:
        return (DataError if self.data.columns else CompileError)(message, self.span, hint)
