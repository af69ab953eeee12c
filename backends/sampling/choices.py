"""Random choices. In a traced run each is looked up by its place in the old trace, and recorded in the new one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from funfer.backends.llvm.arithmetic import Real
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import INT, REAL, Type, Value, View
from funfer.backends.numerics.libm import exp
from funfer.backends.sampling.machine import RunStatus, TracedChoice, go_on, require, size_of

Walk: TypeAlias = Literal["line", "logarithm", "flip", None]


@dataclass(frozen=True)
class ChoiceDistribution:
    """The distribution of one word. `variate` takes the code, the machine and the parameters; `log_density` takes the
    value before the parameters.

    `walk` is how a value takes a symmetric step: along the line, along its logarithm, or to the other truth value.
    """

    name: str
    type: Type
    variate: Callable[..., Value]
    log_density: Callable[..., Real]
    walk: Walk


def choose(code: Code, m: View, distribution: ChoiceDistribution, place: Value, *parameters: Value) -> Value:
    def body(code: Code, m: View, place: Value, *parameters: Value) -> Value:
        proposal, is_traced = m.proposal, m.context.is_traced != 0
        recalled, x = code.cell(0), code.cell(0)
        with code.when(is_traced):
            recalled.value = _recall(code, m, place, code.value(distribution.walk is not None))
        old = View(TracedChoice, recalled.value)
        for is_fresh in code.either(old.address == 0):
            x.value = distribution.variate(code, m, *parameters).bits() if is_fresh else old.value
            if distribution.walk and not is_fresh:
                with code.when(old.address == proposal.target):
                    x.value = _walked(proposal, distribution, x.value.bits(distribution.type)).bits()
        code.leave_if(~is_traced, x.value)
        log_density = density(code, m, distribution, x.value.bits(distribution.type), *parameters)
        with code.when(old.address != 0):
            require(code, m, log_density > -math.inf, RunStatus.DEAD)
            proposal.log_ratio += log_density - old.log_density
        trace = proposal.new
        require(code, m, trace.count < proposal.room, RunStatus.NO_TRACE)
        choice = nth(trace, trace.count)
        choice.place, choice.value, choice.log_density = place, x.value, log_density
        trace.count += 1
        return x.value

    return go_on(code, m, code.routine(f"choose.{distribution.name}", body, m, place, *parameters)).bits(
        distribution.type
    )


def density(code: Code, m: View, distribution: ChoiceDistribution, x: Value, *parameters: Value) -> Value:
    def body(code: Code, m: View, x: Value, *parameters: Value) -> Value:
        return code.value(distribution.log_density(code, m, x, *parameters)).bits()

    return code.routine(f"density.{distribution.name}", body, m, x, *parameters).bits(REAL)


def nth(trace: View, position: Value) -> View:
    return View(TracedChoice, (trace.choices + position * size_of(TracedChoice)).address)


def _walked(proposal: View, distribution: ChoiceDistribution, x: Value) -> Value:
    step: Value = proposal.step
    if distribution.walk == "flip":
        return ~x
    proposal.has_walked = 1
    if distribution.walk == "logarithm":
        proposal.log_ratio += step
        return x * exp(step)
    return x + (step if x.is_real else step.to(INT) + (step > 0.0).select(1, -1))


@subroutine
def _recall(code: Code, m: View, place: Value, can_walk: Value) -> Value:
    """The old `TracedChoice` at this place, or 0 if there is none or it is to be drawn again."""
    proposal = m.proposal
    at = code.cell(proposal.cursor)
    with code.skippable() as skip_if:
        with code.when(at.value < proposal.old.count):
            skip_if(nth(proposal.old, at.value).place == place)
        at.value = _search(code, proposal, place)
        code.leave_if(at.value < 0)
    proposal.cursor = at.value + 1
    old = nth(proposal.old, at.value).address
    code.leave_if((old == proposal.target) & ~(can_walk & (proposal.step != 0.0)))
    with code.when(proposal.share != 0):
        code.leave_if(mix(proposal.salt, place) >> 1 <= proposal.share)
    return old


@subroutine
def _search(code: Code, proposal: View, place: Value) -> Value:
    """The position in the old trace, or −1. Most runs follow the old order, so the index is made only when needed."""
    old, index = proposal.old, proposal.index

    def slot(place: Value) -> Value:
        at = code.cell(place & proposal.mask)
        with code.skippable() as skip_if, code.repeat(lambda: index[at.value] >= 0):
            skip_if(nth(old, index[at.value]).place == place)
            at.value = (at.value + 1) & proposal.mask
        return code.value(at.value)

    with code.when(proposal.mask == 0):
        proposal.mask = 1
        with code.repeat(lambda: proposal.mask < 2 * old.count - 1):
            proposal.mask = 2 * proposal.mask + 1
        for i in code.range(proposal.mask + 1):
            index[i] = -1
        for i in code.range(old.count):
            index[slot(nth(old, i).place)] = i
    found: Value = index[slot(place)]
    return found
