"""`sample` and `observe`. A distribution `is_named` if it is known not to be a query."""

import math
import operator
from collections.abc import Callable
from typing import Literal

from funfer.backends.enumeration.code import CONTEXT, Registers, Segment, WeightedValues
from funfer.backends.enumeration.distributions import Parameterisation, enumerable
from funfer.backends.enumeration.values import node_of, part
from funfer.backends.enumeration.weights import NEVER
from funfer.backends.enumeration.writer import SegmentWriter
from funfer.runtime.errors import Beyond, Span


def sample(out: SegmentWriter, distribution: int, is_named: bool) -> int:
    span = out.span

    def list_values(r: Registers, budget: float) -> WeightedValues:
        listed: WeightedValues = r[CONTEXT].distributions[r[distribution]].list_values(budget, span)
        return listed

    def draw() -> int:
        out.weigh(lambda r: 0.0 if enumerable(r[CONTEXT], r[distribution], span) else NEVER, distribution)
        return out.stop("draw", distribution, list_values=list_values)

    return _by_kind(out, distribution, is_named, draw, lambda: ask(out, "ask", distribution))


def ask(out: SegmentWriter, kind: Literal["ask", "mean"], *call: int) -> int:
    again, unmet = Segment(), Segment()
    out.goto(again)
    out.enter(again)
    value = out.stop(kind, *call, other_ways=(unmet,))
    answered = out.segment
    out.enter(unmet)
    out.stop("supply", *(out.compute(part, value, out.constant(k)) for k in range(2)))
    out.goto(again)
    out.segment = answered
    return value


def observe(out: SegmentWriter, left: int, right: int, has_reals: bool) -> int:
    span = out.span

    def log_weight(r: Registers) -> float:
        if r[left] != r[right]:
            return NEVER
        if has_reals:
            r[CONTEXT].met["atom"] = span
        return 0.0

    out.weigh(log_weight, left, right)
    return out.constant(None)


def observe_draw(
    out: SegmentWriter, distribution: int, is_named: bool, seen: int, is_real: bool, drawn_at: Span
) -> int:
    span = out.span

    def log_weight(r: Registers) -> float:
        context = r[CONTEXT]
        named = enumerable(context, r[distribution], drawn_at)
        weight = named.log_density(r[seen], span) if named else NEVER
        if is_real and weight > NEVER:
            context.met["density"] = span
        if weight > 0.0:
            context.met["peak"] = span
        return weight

    def weigh() -> int:
        out.weigh(log_weight, distribution, seen)
        return out.constant(None)

    return _by_kind(
        out, distribution, is_named, weigh, lambda: observe(out, ask(out, "ask", distribution), seen, is_real)
    )


def undo(out: SegmentWriter, op: str, position: int, result: int, other: int) -> int:
    """The operand at that position which gives the result. The run is weighed by the Jacobian."""
    span = out.span

    def log_jacobian(r: Registers) -> float:
        if not 0.0 < abs(r[other]) < math.inf:
            raise Beyond(f"`exact` cannot observe a draw that is scaled by {r[other]}", span)
        weight = math.log(abs(r[other])) * (1.0 if op == "/" else -1.0)
        if weight > 0.0:
            r[CONTEXT].met["peak"] = span
        return weight

    if op == "negate":
        return out.compute(operator.neg, result)
    if (op, position) == ("-", 1):
        return out.compute(operator.sub, other, result)
    if op in ("*", "/"):
        out.weigh(log_jacobian, other)
    inverses: dict[str, Callable[[float, float], float]]
    inverses = {"+": operator.sub, "-": operator.add, "*": operator.truediv, "/": operator.mul}
    return out.compute(inverses[op], result, other)


def _by_kind(
    out: SegmentWriter, distribution: int, is_named: bool, named: Callable[[], int], asked: Callable[[], int]
) -> int:
    if is_named:
        return named()
    return out.choose(out.compute(lambda d: isinstance(node_of(d).tag, Parameterisation), distribution), named, asked)
