"""Exact inference for programs that are not first-order, after Koller, McAllester and Pfeffer.

The program is evaluated to a distribution with an ever larger budget, until the weight of the runs that were cut short
is negligible beside the evidence.
"""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from funfer.backends import limits
from funfer.backends.enumeration import exchange
from funfer.backends.enumeration.code import SharedState
from funfer.backends.enumeration.evaluation import Enumerator
from funfer.backends.enumeration.translation import translate
from funfer.backends.enumeration.weights import LOST, NEVER, Weights, add, total
from funfer.backends.outcomes import Outcomes, resampler, summarise
from funfer.backends.shapes import Shape, shapes
from funfer.compiler.ir import anf, types
from funfer.runtime.answer import Answer, Floats, Summary
from funfer.runtime.errors import Beyond, InferenceError, Span, impossible
from funfer.runtime.options import Options
from funfer.runtime.schema import Data

_STEPS, _FRUGAL_STEPS = 35_000_000, 6_000_000
_FIRST_BUDGET = 40.0
_LOG_NEGLIGIBLE = math.log(1e-12)
# Rare events and heavy tails are followed further, as far as a real can tell, if these many more steps will do.
_LOG_DIGITS, _LOG_LEAST, _SPARE_STEPS = math.log(1e-10), math.log(1e-300), 3_000_000
# The share of a variance that may be missing without a warning.
_LOG_DOUBT = math.log(1e-7)


@dataclass(frozen=True)
class _Round:
    """In logarithms: `cut` is the weight of the runs that were cut short, and `lost` that over the evidence."""

    budget: float
    outcomes: Weights
    evidence: float
    lost: float
    cut: float


class GeneralDriver:
    def __init__(self, program: anf.Program) -> None:
        """Takes an inlined program."""
        self._program, self._code = program, translate(program)

    def run(self, data: Data, options: Options, is_frugal: bool = False) -> Answer:
        """If it `is_frugal`, it refuses what it could do only slowly."""
        try:
            return self._answer(self.evaluation(data, options, is_frugal))
        except limits.Endless as limit:
            raise (Beyond(limit.message, limit.span, limit.hint) if is_frugal else limit) from None
        except MemoryError:
            pass  # leaving this block frees the states, which the traceback holds
        gc.collect()
        hint = "use a sampler or less data, or allow the process more memory"
        raise Beyond("there is not enough memory for the states of this program", self._code.main.span, hint)

    def evaluation(self, data: Data, options: Options, is_frugal: bool = False) -> Enumerator:
        steps = min(options.max_steps or _STEPS, _FRUGAL_STEPS) if is_frugal else options.max_steps or _STEPS
        context, registers = SharedState(data, steps), list(self._code.registers)
        for register, given in zip(self._code.inputs, self._program.inputs, strict=True):
            registers[register] = exchange.input_value(given, self._program, data, context.nodes, self._code.tags)
        return Enumerator(registers, context, steps, limits.most_depth(options), self._code.is_trimmed)

    @np.errstate(all="ignore")
    def _answer(self, evaluation: Enumerator) -> Answer:
        found, data = self._deepened(evaluation), evaluation.context.data
        tables, weights = self._tables(found, shapes(self._program), data)
        summaries = {table.shape.name: summarise(table, weights, data) for table in tables}
        numbers = (table for table in tables if table.shape.type in (types.INT, types.REAL))
        shares = {table.shape.name: _least_share(summaries[table.shape.name], table.items) for table in numbers}
        heavy = (name for name, share in shares.items() if found.lost > share + _LOG_DOUBT)
        return Answer(
            engine="exact",
            exact=True,
            converged=True,
            sweeps=None,
            log_evidence=found.evidence,
            summaries=summaries,
            warnings=tuple(f"the mean and sd of `{name}` depend on the runs that were left out" for name in heavy),
            note="under 1e-12 of the mass was left unexplored" if found.lost > NEVER else "",
            sampler=resampler(tables, weights),
        )

    def _deepened(self, evaluation: Enumerator) -> _Round:
        context, budget, goal = evaluation.context, _FIRST_BUDGET, _LOG_NEGLIGIBLE
        enough, before = None, None
        while True:
            try:
                with _uncollected():
                    outcomes = dict(evaluation.outcomes(self._code.main, budget))
            except (limits.Endless, Beyond) as limit:
                if enough is None:
                    raise _explained(limit, before, evaluation.rejected) from None
                return enough
            _refuse_atoms_beside_densities(context)
            cut, evidence = outcomes.pop(LOST, NEVER), total(outcomes.values())
            if not outcomes and cut == NEVER:
                raise impossible(evaluation.rejected)
            now = _Round(budget, outcomes, evidence, cut - evidence, cut)
            if cut == NEVER or not evaluation.cut:
                if now.lost >= _LOG_NEGLIGIBLE:
                    raise _never_ends(evaluation.endless)
                return now
            # A density above 1 can raise the weight of a run after the cut, so then two rounds must also agree.
            is_steady = "peak" not in context.met or (before is not None and abs(evidence - before.evidence) < 1e-9)
            if now.lost < _LOG_NEGLIGIBLE and is_steady:
                if enough is None:
                    evaluation.most_steps = min(evaluation.most_steps, 4 * context.steps + _SPARE_STEPS)
                enough, goal = now, self._goal(now, context.data)
                if now.lost <= goal:
                    return now
            budget, before = _next_budget(before, now, goal), now

    def _tables(self, found: _Round, wanted: list[Shape], data: Data) -> tuple[list[Outcomes], Floats]:
        merged: Weights = {}
        for ((value,), _), weight in found.outcomes.items():
            add(merged, value, weight - found.evidence)
        weights = np.exp(list(merged.values()))
        values = [value for value, weight in zip(merged, weights, strict=True) if weight]
        tables = [exchange.table(shape, values, self._program, data) for shape in wanted]
        return tables, weights[weights > 0.0] / weights.sum()

    def _goal(self, found: _Round, data: Data) -> float:
        """How little should be lost for the results to have all their digits."""
        margins: dict[types.Type, float] = {types.BOOL: _LOG_DIGITS}
        margins[types.INT] = margins[types.REAL] = _LOG_DOUBT + math.log(0.1)
        tables, weights = self._tables(found, [shape for shape in shapes(self._program) if shape.type in margins], data)
        goals = (_least_share(summarise(t, weights, data), t.items) + margins[t.shape.type] for t in tables)
        return max(min(goals, default=0.0), _LOG_LEAST)


def _least_share(summary: Summary, items: np.typing.NDArray[np.generic]) -> float:
    """The logarithm of the mass that would double a variance, if it lay at the furthest value."""
    if summary.mean is None or summary.variance is None or not items.size:
        return 0.0
    furthest = np.square(items.astype(np.float64) - summary.mean).max(axis=0)
    shares = np.where(furthest > 0.0, summary.variance / furthest, float(summary.family != "Bernoulli"))
    return float(np.log(shares.min()))


def _next_budget(before: _Round | None, now: _Round, goal: float) -> float:
    """The logarithm of what is lost falls about in proportion to the budget."""
    if now.lost == math.inf:
        return 4.0 * now.budget
    slope = 1.0
    if before is not None and before.lost < math.inf:
        slope = max((before.lost - now.lost) / (now.budget - before.budget), 1e-9)
    wanted = now.budget + (now.lost - min(goal, _LOG_NEGLIGIBLE) + 2.0) / slope
    return min(max(wanted, 1.25 * now.budget), 4.0 * now.budget)


def _refuse_atoms_beside_densities(context: SharedState) -> None:
    if "atom" in context.met and "density" in context.met:
        message = "`exact` cannot weigh this observed real, which has atoms, against the density of another"
        raise Beyond(message, context.met["atom"], "observe a `bool` or an `int` here")


def _explained(limit: InferenceError, last: _Round | None, rejected: Span | None) -> InferenceError:
    """With what the last whole round had found."""
    if last is None or not isinstance(limit, limits.Endless):
        return limit
    if last.evidence > NEVER:
        left = math.exp(last.cut - total([last.cut, last.evidence]))
        return limits.Endless(f"{limit.message}, with up to {left:.1g} of the mass unexplored", limit.span, limit.hint)
    if rejected and last.cut < _LOG_LEAST:
        message = f"no run that was followed satisfies the observations, and {limit.message.replace(' here', '')}"
        return limits.Endless(message, rejected, "see that they can hold; if they can, raise the limit")
    return limit


def _never_ends(span: Span | None) -> InferenceError:
    hint = "see that the recursion ends with probability one"
    return limits.Endless("some runs repeat this call for ever", span, hint)


@contextmanager
def _uncollected() -> Iterator[None]:
    """The cache holds millions of small objects, which Python's collector would scan again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
