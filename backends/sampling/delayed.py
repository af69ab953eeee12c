"""Delayed draws, by which an observed real becomes a density wherever its draw was made.

They are used only in a program with an observed real that is not beside its `sample`. There every continuous value is a
*box*: a NaN whose payload leads to a `Delayed` node of the expression that gives it. A node is evaluated when its
number is needed, and is *open* while it depends on a draw that is yet to be made. `inversion` observes an open node.
"""

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics.functions import SMOOTH_FUNCTIONS
from funfer.backends.numerics.primitives import compute
from funfer.backends.sampling.machine import (
    Drawable,
    call,
    descend,
    go_on,
    new,
)
from funfer.backends.sampling.query_ownership import on_behalf_of
from funfer.runtime.native.structs import Struct

_TAG = 0x7FFC  # no arithmetic makes this NaN from numbers
OPERATIONS = (
    *("+", "-", "*", "/", "min", "max", "%", "**"),
    *("negate", "abs", "exp", "log", "sqrt", "logistic", "sin", "cos"),
    *SMOOTH_FUNCTIONS,
)
DRAW = len(OPERATIONS)


class Delayed(Struct):
    """A draw's `left` is its `Drawable`, and its `right` is its place. An operation on one real has a `right` of 0."""

    operation: int  # a position in `OPERATIONS`, or `DRAW`
    is_known: int
    value: float
    left: int
    right: int
    latest_draw: int  # its address; the heap grows upwards, so a later draw has a higher one
    owner: int  # the `RunContext` that made a draw
    previous: int  # the owner's draw before this one


def is_box(word: Value) -> Value:
    return word >> 48 == _TAG


def unbox(m: View, box: Value) -> View:
    return View(Delayed, m.heap + (box & 2**48 - 1))


def _box(m: View, node: View) -> Value:
    offset: Value = node.address - m.heap
    return offset | _TAG << 48


def _latest_draw(code: Code, m: View, word: Value) -> Value:
    """It is 0 for a plain number."""
    latest = code.cell(0)
    with code.when(is_box(word)):
        latest.value = unbox(m, word).latest_draw
    return code.value(latest.value)


def is_left_later(code: Code, m: View, node: View) -> Value:
    return _latest_draw(code, m, node.left) > _latest_draw(code, m, node.right)


@subroutine
def delay(code: Code, m: View, drawable: Value, place: Value) -> Value:
    node = new(code, m, Delayed)
    node.operation = DRAW
    node.is_known = 0
    node.left = drawable
    node.right = place
    node.latest_draw = node.address
    node.owner = m.context
    node.previous = m.context.delayed
    m.context.delayed = node
    return _box(m, node)


@subroutine
def spent(code: Code, m: View, x: Value) -> Value:
    """A continuous value that can no longer be observed."""
    node = new(code, m, Delayed)
    node.is_known = 1
    node.value = x
    node.latest_draw = 0
    return _box(m, node)


def operate(code: Code, m: View, op: str, x: Value, y: Operand = 0.0) -> Value:
    """A number if the operands that are numbers decide the result, and otherwise a new box."""

    def body(code: Code, m: View, left: Value, right: Value) -> Value:
        with code.when(~is_box(left) & ~is_box(right)):
            code.leave(_computed(code, op, left, right).bits())
        # 0 × y, 0 / y and x × 0 are the atom 0, which has no density.
        if op in ("*", "/"):
            code.leave_if(left.bits(REAL) == 0.0)
        if op == "*":
            code.leave_if(right.bits(REAL) == 0.0)
        return _combine(code, m, OPERATIONS.index(op), left, right)

    name = f"operate.{OPERATIONS.index(op)}"
    return go_on(code, m, code.routine(name, body, m, x.bits(), code.value(y).bits())).bits(REAL)


def _computed(code: Code, op: str, left: Value, right: Value) -> Value:
    return compute(code, op, [left.bits(REAL), right.bits(REAL)], lambda *_: None)


@subroutine
def _combine(code: Code, m: View, operation: Operand, left: Value, right: Value) -> Value:
    node = new(code, m, Delayed)
    node.operation = operation
    node.is_known = 0
    node.left = left
    node.right = right
    of_left, of_right = _latest_draw(code, m, left), _latest_draw(code, m, right)
    node.latest_draw = (of_left > of_right).select(of_left, of_right)
    return _box(m, node)


def number(code: Code, m: View, x: Value) -> Value:
    """The value of a box or a plain real. It makes the draws that this needs."""
    return go_on(code, m, _evaluate(code, m, x.bits())).bits(REAL)


@subroutine
def _evaluate(code: Code, m: View, word: Value) -> Value:
    code.leave_if(~is_box(word), word)
    node = unbox(m, word)
    with code.when(node.is_known == 0):
        descend(code, m, 0)
        for is_draw in code.either(node.operation == DRAW):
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
    # The list starts at the latest draw, so it is reversed in place; `previous` then leads to the next draw.
    remaining = code.cell(m.context.delayed)
    oldest = code.cell(0)
    with code.repeat(lambda: remaining.value != 0):
        node = View(Delayed, remaining.value)
        remaining.value = node.previous
        node.previous = oldest.value
        oldest.value = node.address
    with code.repeat(lambda: oldest.value != 0):
        node = View(Delayed, oldest.value)
        number(code, m, _box(m, node))
        oldest.value = node.previous


@subroutine
def is_open(code: Code, m: View, word: Value) -> Value:
    """Whether the value depends on a draw of this context that is yet to be made."""
    code.leave_if(~is_box(word))
    node = unbox(m, word)
    code.leave_if(node.is_known != 0)
    descend(code, m, 0)
    with code.when(node.operation == DRAW):
        code.leave((node.owner == m.context.address).bits())
    is_left = is_left_later(code, m, node)
    for side in (is_left.select(node.left, node.right), is_left.select(node.right, node.left)):
        code.leave_if(go_on(code, m, is_open(code, m, side)) != 0, 1)
    number(code, m, word)  # so that it is not searched again
    return code.value(0)
