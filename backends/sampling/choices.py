"""Random choices. In a traced run each is looked up by its place in the old trace, and recorded in the new one.

A choice that is recalled adds log p′(x′) − log p(x) to the acceptance ratio, which `chains` derives.
"""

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
        proposal = m.proposal
        is_traced = m.context.is_traced != 0
        recalled = code.cell(0)
        with code.when(is_traced):
            recalled.value = _recall(code, m, place, code.value(distribution.walk is not None))
        old = View(TracedChoice, recalled.value)

        word = code.cell(0)
        for is_fresh in code.either(old.address == 0):
            if is_fresh:
                word.value = distribution.variate(code, m, *parameters).bits()
            else:
                word.value = old.value
                if distribution.walk is not None:
                    with code.when(old.address == proposal.target):
                        word.value = _walk(proposal, distribution.walk, word.value.bits(distribution.type)).bits()
        code.leave_if(~is_traced, word.value)

        log_density = density(code, m, distribution, word.value.bits(distribution.type), *parameters)
        with code.when(old.address != 0):
            require(code, m, log_density > -math.inf, RunStatus.DEAD)
            proposal.log_ratio += log_density - old.log_density
        _record(code, m, place, word.value, log_density)
        return word.value

    word = code.routine(f"choose.{distribution.name}", body, m, place, *parameters)
    return go_on(code, m, word).bits(distribution.type)


def _record(code: Code, m: View, place: Value, word: Value, log_density: Value) -> None:
    trace = m.proposal.new
    require(code, m, trace.count < m.proposal.room, RunStatus.NO_TRACE)
    choice = nth(trace, trace.count)
    choice.place = place
    choice.value = word
    choice.log_density = log_density
    trace.count += 1


def density(code: Code, m: View, distribution: ChoiceDistribution, x: Value, *parameters: Value) -> Value:
    def body(code: Code, m: View, x: Value, *parameters: Value) -> Value:
        return code.value(distribution.log_density(code, m, x, *parameters)).bits()

    return code.routine(f"density.{distribution.name}", body, m, x, *parameters).bits(REAL)


def nth(trace: View, position: Value) -> View:
    return View(TracedChoice, (trace.choices + position * size_of(TracedChoice)).address)


def _walk(proposal: View, walk: Walk, x: Value) -> Value:
    """x after the proposal's step. A flip has no size to adapt, so it does not count as having walked."""
    if walk == "flip":
        return ~x
    step: Value = proposal.step
    proposal.has_walked = 1
    if walk == "logarithm":
        # The step is symmetric in log x, so in x the ratio of the proposal's densities is x′ / x = exp(step).
        proposal.log_ratio += step
        return x * exp(step)
    if x.is_real:
        return x + step
    away_from_zero = step.to(INT) + (step > 0.0).select(1, -1)
    return x + away_from_zero


@subroutine
def _recall(code: Code, m: View, place: Value, can_walk: Value) -> Value:
    """The old `TracedChoice` at this place, or 0 if there is none or it is to be drawn again."""
    proposal = m.proposal
    position = code.cell(proposal.cursor)
    with code.skippable() as found_if:
        with code.when(position.value < proposal.old.count):
            found_if(nth(proposal.old, position.value).place == place)
        position.value = _search(code, proposal, place)
        code.leave_if(position.value < 0)
    proposal.cursor = position.value + 1

    old = nth(proposal.old, position.value).address
    will_walk = can_walk & (proposal.step != 0.0)
    code.leave_if((old == proposal.target) & ~will_walk)
    with code.when(proposal.redraw_threshold != 0):
        code.leave_if((mix(proposal.salt, place) >> 1) <= proposal.redraw_threshold)
    return old


@subroutine
def _search(code: Code, proposal: View, place: Value) -> Value:
    """The position in the old trace, or −1. Most runs follow the old order, so the index is made only when needed."""
    with code.when(proposal.mask == 0):
        _make_index(code, proposal)
    position: Value = proposal.index[_slot(code, proposal, place)]
    return position


def _make_index(code: Code, proposal: View) -> None:
    """A hash table from places to positions, whose size is a power of 2 and at least twice the trace's."""
    old, index = proposal.old, proposal.index
    proposal.mask = 1
    with code.repeat(lambda: proposal.mask < 2 * old.count - 1):
        proposal.mask = 2 * proposal.mask + 1
    for slot in code.range(proposal.mask + 1):
        index[slot] = -1
    for position in code.range(old.count):
        index[_slot(code, proposal, nth(old, position).place)] = position


def _slot(code: Code, proposal: View, place: Value) -> Value:
    """By linear probing, the slot of the index that holds this place, or else the first empty one."""
    old, index = proposal.old, proposal.index
    slot = code.cell(place & proposal.mask)
    with code.skippable() as found_if, code.repeat(lambda: index[slot.value] >= 0):
        found_if(nth(old, index[slot.value]).place == place)
        slot.value = (slot.value + 1) & proposal.mask
    return code.value(slot.value)
