"""What the runs of one evaluation share: the data, the sample points, the limits, and what was lost on the way."""

import numpy as np

from funfer.backends.reference.points import DEFAULT_POINTS, Points
from funfer.backends.reference.terms import NEVER, Value
from funfer.runtime import schema
from funfer.runtime.errors import CompileError, DataError, FunferError, InferenceError, Span
from funfer.runtime.options import Options
from funfer.runtime.progress import Show

MAX_RUNS = 20_000
MAX_STEPS = 300_000
MAX_DATA = 100_000


class TooBig(InferenceError):
    def __init__(self, what: str, span: Span | None) -> None:
        hint = "try a few rows of data or fewer discrete results; `funfer check` says what a faster engine lacks"
        super().__init__(f"the reference engine would need more than {what} here", span, hint)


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
        return [bool(np.any(at_points != NEVER)) for at_points in self.points.evaluate(log_weights)[1]]

    def fault(self, message: str, hint: str | None = None) -> FunferError:
        return (DataError if self.data.columns else CompileError)(message, self.span, hint)
