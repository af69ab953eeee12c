"""Delayed draws, by which an observed real becomes a density wherever its draw was made.

They are used only in a program with an observed real that is not beside its `sample`. There every continuous value is a
*box*: a NaN whose payload leads to a `Delayed` of the expression that gives it. A node is evaluated when its number is
needed. An observation instead undoes the operations down to the latest draw that is still open, and weighs by that
draw's density and the Jacobian.
"""

import math

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics.libm import exp, log
from funfer.backends.numerics.primitives import compute
from funfer.backends.sampling.choices import choose
from funfer.backends.sampling.distributions import COIN
from funfer.backends.sampling.fault_sites import UNSOLVED
from funfer.backends.sampling.machine import (
    Drawable,
    RunStatus,
    call,
    descend,
    go_on,
    keep_if,
    new,
    observing,
    require,
    weigh,
)
from funfer.backends.sampling.query_ownership import on_behalf_of
from funfer.runtime.native.structs import Struct

_TAG = 0x7FFC  # no arithmetic makes this NaN from numbers
OPERATIONS = (
    *("+", "-", "*", "/", "min", "max", "%", "**"),
    *("negate", "abs", "exp", "log", "sqrt", "logistic", "sin", "cos"),
)
_DRAW = len(OPERATIONS)


class Delayed(Struct):
    """A draw's `left` is its `Drawable`, and its `right` is its place. An operation on one real has a `right` of 0."""

    operation: int
    is_known: int
    value: float
    left: int
    right: int
    birth: int  # the address of its latest draw
    owner: int
    before: int  # the owner's previous draw


def _is_box(word: Value) -> Value:
    return word >> 48 == _TAG


def _node(m: View, box: Value) -> View:
    return View(Delayed, m.heap + (box & 2**48 - 1))


def _box(m: View, node: View) -> Value:
    offset: Value = node.address - m.heap
    return offset | _TAG << 48


def _birth(code: Code, m: View, word: Value) -> Value:
    birth = code.cell(0)
    with code.when(_is_box(word)):
        birth.value = _node(m, word).birth
    return code.value(birth.value)


@subroutine
def delay(code: Code, m: View, drawable: Value, place: Value) -> Value:
    node = new(code, m, Delayed)
    node.operation, node.is_known, node.left, node.right, node.birth = _DRAW, 0, drawable, place, node.address
    node.owner, node.before = m.context, m.context.delayed
    m.context.delayed = node
    return _box(m, node)


@subroutine
def spent(code: Code, m: View, x: Value) -> Value:
    """A continuous value that can no longer be observed."""
    node = new(code, m, Delayed)
    node.is_known, node.value, node.birth = 1, x, 0
    return _box(m, node)


def operate(code: Code, m: View, op: str, x: Value, y: Operand = 0.0) -> Value:
    def body(code: Code, m: View, left: Value, right: Value) -> Value:
        with code.when(~_is_box(left) & ~_is_box(right)):
            code.leave(_computed(code, op, left, right).bits())
        if op in ("*", "/"):
            code.leave_if((left.bits(REAL) == 0.0) | ((right.bits(REAL) == 0.0) & (op == "*")))
        return _combine(code, m, OPERATIONS.index(op), left, right)

    name = f"operate.{OPERATIONS.index(op)}"
    return go_on(code, m, code.routine(name, body, m, x.bits(), code.value(y).bits())).bits(REAL)


def _computed(code: Code, op: str, left: Value, right: Value) -> Value:
    return compute(code, op, [left.bits(REAL), right.bits(REAL)], lambda *_: None)


@subroutine
def _combine(code: Code, m: View, operation: Operand, left: Value, right: Value) -> Value:
    node, first, second = new(code, m, Delayed), _birth(code, m, left), _birth(code, m, right)
    node.operation, node.is_known, node.left, node.right = operation, 0, left, right
    node.birth = (first > second).select(first, second)
    return _box(m, node)


def number(code: Code, m: View, x: Value) -> Value:
    return go_on(code, m, _evaluate(code, m, x.bits())).bits(REAL)


@subroutine
def _evaluate(code: Code, m: View, word: Value) -> Value:
    code.leave_if(~_is_box(word), word)
    node = _node(m, word)
    with code.when(node.is_known == 0):
        descend(code, m, 0)
        for is_draw in code.either(node.operation == _DRAW):
            if is_draw:
                with on_behalf_of(code, m, node.owner):
                    drawn = call(code, m, View(Drawable, node.left).draw, 0, node.right, 0)
                    node.value = go_on(code, m, drawn).bits(REAL)
            else:
                left, right = number(code, m, node.left), number(code, m, node.right)
                for position, op in enumerate(OPERATIONS):
                    with code.when(node.operation == position):
                        node.value = _computed(code, op, left, right)
        node.is_known = 1
    value: Value = node.value.bits()
    return value


@subroutine
def settle(code: Code, m: View) -> None:
    """Makes the draws that are left, since a parameter out of range must still end the run. The oldest go first."""
    latest, oldest = code.cell(m.context.delayed), code.cell(0)
    with code.repeat(lambda: latest.value != 0):
        node = View(Delayed, latest.value)
        latest.value, node.before, oldest.value = node.before, oldest.value, node.address
    with code.repeat(lambda: oldest.value != 0):
        node = View(Delayed, oldest.value)
        number(code, m, _box(m, node))
        oldest.value = node.before


@subroutine
def _is_open(code: Code, m: View, word: Value) -> Value:
    """Whether the value depends on a draw of this context that is yet to be made."""
    code.leave_if(~_is_box(word))
    node = _node(m, word)
    code.leave_if(node.is_known != 0)
    descend(code, m, 0)
    with code.when(node.operation == _DRAW):
        code.leave((node.owner == m.context.address).bits())
    is_left = _birth(code, m, node.left) > _birth(code, m, node.right)
    for side in (is_left.select(node.left, node.right), is_left.select(node.right, node.left)):
        code.leave_if(go_on(code, m, _is_open(code, m, side)) != 0, 1)
    number(code, m, word)  # so that it is not searched again
    return code.value(0)


def _undone(op: str, t: Value, c: Value, is_left: Value) -> tuple[Value, Operand] | None:
    """The u for which `u op c` or `c op u` is t, and log |du / dt|. Where there is none, u is not finite."""
    match op:
        case "+":
            return t - c, 0.0
        case "-":
            return is_left.select(t + c, c - t), 0.0
        case "*":
            return t / c, -log(abs(c))
        case "/":
            return is_left.select(t * c, c / t), log(abs(c)) - is_left.select(0.0, 2.0 * log(abs(t)))
        case "negate":
            return -t, 0.0
        case "exp":
            return log(t), -log(t)
        case "log":
            return exp(t), t
        case "sqrt":
            return (t >= 0.0).select(t * t, math.nan), log(2.0 * t)
        case "logistic":
            return log(t / (1.0 - t)), -log(t * (1.0 - t))
    return None


@subroutine
def observe_zero(code: Code, m: View, word: Value, place: Value, fault_site: Value) -> None:
    """`fault_site` is the first of those that `FaultSites.observation` makes."""
    observing(code, m, fault_site)
    x, target, log_slope, places = code.cell(word), code.cell(0.0), code.cell(0.0), code.cell(place)
    # Whether the way down has passed something continuous, or a choice of way. An atom below would be miscounted.
    is_blurred = code.cell(0)

    def refuse_unless(holds: Value) -> None:
        require(code, m, holds, RunStatus.FAULT, fault_site + UNSOLVED)

    def is_open(word: Value) -> Value:
        return go_on(code, m, _is_open(code, m, word)) != 0

    def either_way() -> Value:
        places.value, is_blurred.value = mix(places.value, 1), 1
        log_slope.value += math.log(2)
        return choose(code, m, COIN, places.value, code.value(0.5))

    def atom(holds: Value) -> None:
        keep_if(code, m, holds, fault_site)
        m.context.atoms += 1
        code.leave()

    with code.when(~_is_box(word)):
        atom(word.bits(REAL) == 0.0)
    with code.forever():
        refuse_unless(is_open(x.value))
        node, t = _node(m, x.value), target.value
        node.is_known, node.value = 1, t
        with code.when(node.operation == _DRAW):
            call(code, m, View(Drawable, node.left).score, t.bits(), node.right, 0)
            m.fault_site = (m.status == RunStatus.DEAD).select(fault_site, m.fault_site)
            weigh(code, m, go_on(code, m, log_slope.value), fault_site)
            code.leave()

        def is_(*ops: str, node: View = node) -> Value:
            return (code.value(sum(1 << OPERATIONS.index(op) for op in ops)) >> code.value(node.operation)) & 1 != 0

        prefers_left = _birth(code, m, node.left) > _birth(code, m, node.right)
        goes_left = code.cell((prefers_left == is_open(prefers_left.select(node.left, node.right))).bits())
        with code.when(is_("min", "max")):
            refuse_unless(is_blurred.value == 0)
            with code.when(_is_box(node.left) & _is_box(node.right)):
                goes_left.value = either_way().bits()
        is_left = goes_left.value != 0
        x.value, other = is_left.select(node.left, node.right), is_left.select(node.right, node.left)
        c = number(code, m, other)
        is_blurred.value |= _is_box(other).bits()
        refuse_unless(~is_("%", "**", "sin", "cos") & (abs(c) < math.inf) & ~(is_("*", "/") & (c == 0.0)))
        with code.when(is_("min", "max")):
            side = is_("max").select(1.0, -1.0)
            with code.when(t == c):
                refuse_unless(is_blurred.value == 0)
                atom(side * number(code, m, x.value) <= side * c)
            require(code, m, side * t > side * c, RunStatus.DEAD, fault_site)
        with code.when(is_("abs") & (t != 0.0)):
            target.value = (t >= 0.0).select(either_way().select(t, -t), math.nan)
        for op in OPERATIONS:
            with code.when(is_(op)):
                if undone := _undone(op, t, c, is_left):
                    target.value = undone[0]
                    log_slope.value += undone[1]
        require(code, m, abs(target.value) < math.inf, RunStatus.DEAD, fault_site)
