"""Observing that a delayed expression is 0, by solving for one of its draws.

Let y = f(x), where x is a draw with the density p and all else in f is given a value. Then y has the density

    p(f⁻¹(y)) |d f⁻¹(y) / dy|.

The equation is solved from the outside in. Each operation is undone in turn, which gives the value that its open
operand must have and one factor of the Jacobian, until the operand is the draw itself. Where there are two ways down,
as under `abs`, a fair coin picks one and the weight is doubled, which gives the sum of both on average.
"""

import math

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics.functions import SMOOTH_FUNCTIONS
from funfer.backends.numerics.libm import exp, log
from funfer.backends.sampling.choices import choose
from funfer.backends.sampling.delayed import DRAW, OPERATIONS, is_box, is_left_later, is_open, number, unbox
from funfer.backends.sampling.distributions import COIN
from funfer.backends.sampling.fault_sites import UNSOLVED
from funfer.backends.sampling.machine import Drawable, RunStatus, call, go_on, keep_if, observing, require, weigh


@subroutine
def observe_zero(code: Code, m: View, word: Value, place: Value, fault_site: Value) -> None:
    """`fault_site` is the first of those that `FaultSites.observation` makes."""
    observing(code, m, fault_site)
    equation = _Equation(code, m, word, place, fault_site)
    with code.when(~is_box(word)):
        equation.end_at_atom(word.bits(REAL) == 0.0)
    with code.forever():
        equation.undo_outermost()


class _Equation:
    """Writes the code that solves `unknown = target`, and holds its variables."""

    def __init__(self, code: Code, m: View, word: Value, place: Value, fault_site: Value) -> None:
        self._code, self._m, self._fault_site = code, m, fault_site
        self._unknown = code.cell(word)
        self._target = code.cell(0.0)
        self._log_jacobian = code.cell(0.0)
        self._coin_place = code.cell(place)
        # Whether the way down has passed something continuous, or a coin. An atom below that would be miscounted.
        self._is_smoothed = code.cell(0)

    def undo_outermost(self) -> None:
        """Makes an operand the unknown, or ends the observation."""
        code, m = self._code, self._m
        self._refuse_unless(self._is_open(self._unknown.value))
        node, t = unbox(m, self._unknown.value), self._target.value
        node.is_known = 1
        node.value = t
        with code.when(node.operation == DRAW):
            self._end_at_draw(node, t)

        is_left = self._goes_left(node)
        self._unknown.value = is_left.select(node.left, node.right)
        other = is_left.select(node.right, node.left)
        c = number(code, m, other)
        self._is_smoothed.value |= is_box(other).bits()
        is_constant = self._is_one_of(node, "*", "/") & (c == 0.0)
        self._refuse_unless(~self._is_one_of(node, *_NOT_INVERTED) & (abs(c) < math.inf) & ~is_constant)

        with code.when(self._is_one_of(node, "min", "max")):
            self._undo_extreme(self._is_one_of(node, "max").select(1.0, -1.0), t, c)
        with code.when(self._is_one_of(node, "abs") & (t != 0.0)):
            self._target.value = (t >= 0.0).select(self._toss().select(t, -t), math.nan)
        for op in _ONE_TO_ONE:
            with code.when(self._is_one_of(node, op)):
                operand, log_slope = _inverse(op, t, c, is_left)
                self._target.value = operand
                self._log_jacobian.value += log_slope
        require(code, m, abs(self._target.value) < math.inf, RunStatus.DEAD, self._fault_site)

    def end_at_atom(self, holds: Value) -> None:
        """The observed value has a probability, and not a density."""
        keep_if(self._code, self._m, holds, self._fault_site)
        self._m.context.atoms += 1
        self._code.leave()

    def _end_at_draw(self, node: View, x: Value) -> None:
        """Weighs the run by the draw's density at x, and by the Jacobian. A death is blamed on this observation."""
        code, m = self._code, self._m
        call(code, m, View(Drawable, node.left).score, x.bits(), node.right, 0)
        m.fault_site = (m.status == RunStatus.DEAD).select(self._fault_site, m.fault_site)
        weigh(code, m, go_on(code, m, self._log_jacobian.value), self._fault_site)
        code.leave()

    def _goes_left(self, node: View) -> Value:
        """It takes the operand with the later draw, if that is open. Either of two draws may be a `min` or `max`."""
        code = self._code
        prefers_left = is_left_later(code, self._m, node)
        is_preferred_open = self._is_open(prefers_left.select(node.left, node.right))
        goes_left = code.cell((prefers_left == is_preferred_open).bits())
        with code.when(self._is_one_of(node, "min", "max")):
            self._refuse_unless(self._is_smoothed.value == 0)
            with code.when(is_box(node.left) & is_box(node.right)):
                goes_left.value = self._toss().bits()
        return code.value(goes_left.value != 0)

    def _undo_extreme(self, sign: Value, t: Value, c: Value) -> None:
        """max(u, c) = t means u = t if t > c, and the event u ≤ c if t = c. With a sign of −1 it is `min`."""
        code, m = self._code, self._m
        with code.when(t == c):
            self._refuse_unless(self._is_smoothed.value == 0)
            self.end_at_atom(sign * number(code, m, self._unknown.value) <= sign * c)
        require(code, m, sign * t > sign * c, RunStatus.DEAD, self._fault_site)

    def _toss(self) -> Value:
        self._coin_place.value = mix(self._coin_place.value, 1)
        self._is_smoothed.value = 1
        self._log_jacobian.value += math.log(2)
        return choose(self._code, self._m, COIN, self._coin_place.value, self._code.value(0.5))

    def _is_open(self, word: Value) -> Value:
        return go_on(self._code, self._m, is_open(self._code, self._m, word)) != 0

    def _is_one_of(self, node: View, *ops: str) -> Value:
        bit_set = self._code.value(sum(1 << OPERATIONS.index(op) for op in ops))
        return (bit_set >> self._code.value(node.operation)) & 1 != 0

    def _refuse_unless(self, holds: Value) -> None:
        require(self._code, self._m, holds, RunStatus.FAULT, self._fault_site + UNSOLVED)


_NOT_INVERTED = ("%", "**", "sin", "cos", *SMOOTH_FUNCTIONS)
_ONE_TO_ONE = ("+", "-", "*", "/", "negate", "exp", "log", "sqrt", "logistic")


def _inverse(op: str, t: Value, c: Value, is_left: Value) -> tuple[Value, Operand]:
    """The u for which `u op c`, `c op u` or `op u` is t, and log |du / dt|. Where there is none, u is not finite."""
    match op:
        case "+":
            return t - c, 0.0
        case "-":
            return is_left.select(t + c, c - t), 0.0
        case "*":
            return t / c, -log(abs(c))
        case "/":
            # u = t c has the slope c, and u = c / t has the slope −c / t².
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
    raise ValueError(f"`{op}` has no inverse")
