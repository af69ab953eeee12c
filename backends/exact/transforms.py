"""Functions of one real variable: their values, their slopes, and the points at which they take a given value.

An equation f(x) = t is solved from the outside in. If only one argument of the outermost operation varies, that
operation is inverted. Otherwise f must be a rational function p(e) / q(e) of one inner expression e, whose values are
the roots of p − t q. Either way, what remains is an equation in a smaller expression.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from funfer.backends.exact import polynomials
from funfer.backends.exact.polynomials import ONE, Polynomial, X, derivative, plus, times
from funfer.backends.nonlinear.expressions import Expression, Op, Slot
from funfer.compiler.ir import imp

_HIGHEST_DEGREE = 40

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negate": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "logistic": lambda x: 1.0 / (1.0 + np.exp(-x)),
}
# The derivative by each argument, given the value and then the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "+": lambda y, a, b: (1.0, 1.0),
    "-": lambda y, a, b: (1.0, -1.0),
    "*": lambda y, a, b: (b, a),
    "/": lambda y, a, b: (1.0 / b, -y / b),
    "**": lambda y, a, b: (b * np.power(a, b - 1.0), y * np.log(a)),
    "negate": lambda y, a: (-1.0,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1.0 / a,),
    "sqrt": lambda y, a: (0.5 / y,),
    "logistic": lambda y, a: (y / (1.0 + np.exp(a)),),
}
INVERTIBLE = tuple(_FUNCTIONS)


class Unsolvable(Exception):
    """Its text says what has no exact answer."""


@dataclass(frozen=True)
class Identity:
    """The variable itself. It is named by the number of the site that draws it."""

    variable: int


@dataclass(frozen=True)
class Application:
    """One of the `INVERTIBLE` operations, with at least one argument that is not a number."""

    name: str
    arguments: tuple[Transform, ...]

    @property
    def varying(self) -> list[Transform]:
        return [argument for argument in self.arguments if not isinstance(argument, float)]


Transform: TypeAlias = float | Identity | Application


def specialise(expression: Expression, given: Sequence[float]) -> Transform:
    """A site's expression with its known values filled in, and all that they decide worked out."""
    match expression:
        case imp.Constant(value):
            return float(value)
        case Slot(_, number):
            return given[number]
        case Op("where", (Op("=", compared), then, otherwise)):
            left, right = (specialise(side, given) for side in compared)
            return specialise(then if left == right else otherwise, given)
        case Op("variable", (handle,)):
            return Identity(int(constant(handle, given)))
        case Op(name, parts):
            return _apply(name, tuple(specialise(part, given) for part in parts))
    raise ValueError(f"a transform cannot hold {expression}")


def _apply(name: str, arguments: tuple[Transform, ...]) -> Transform:
    """A number if the known arguments decide the value, since such an operation has no inverse."""
    if name == "*" and 0.0 in arguments:
        return 0.0
    if all(isinstance(argument, float) for argument in arguments):
        return float(_FUNCTIONS[name](*arguments))
    if name == "/" and arguments[0] == 0.0:
        return 0.0
    if name == "**" and (arguments[0] == 1.0 or arguments[1] == 0.0):
        return 1.0
    return Application(name, arguments)


def constant(expression: Expression, given: Sequence[float]) -> float:
    value = specialise(expression, given)
    assert isinstance(value, float)
    return value


def variable_of(transform: Transform) -> int | None:
    if not isinstance(transform, Application):
        return transform.variable if isinstance(transform, Identity) else None
    found = {variable_of(argument) for argument in transform.arguments} - {None}
    if len(found) > 1:
        raise Unsolvable("a function of two continuous draws")
    return found.pop()


def evaluate(transform: Transform, x: Any) -> Any:
    if isinstance(transform, Application):
        return _FUNCTIONS[transform.name](*(evaluate(argument, x) for argument in transform.arguments))
    return x if isinstance(transform, Identity) else transform


def slope(transform: Transform, x: Any) -> Any:
    """The derivative at x, by the chain rule."""
    if not isinstance(transform, Application):
        return 1.0 if isinstance(transform, Identity) else 0.0
    operands = [np.asarray(evaluate(argument, x)) for argument in transform.arguments]
    value = _FUNCTIONS[transform.name](*operands)
    partials = _PARTIALS[transform.name](value, *operands)
    return sum(
        partial * slope(argument, x)
        for partial, argument in zip(partials, transform.arguments, strict=True)
        if not isinstance(argument, float)
    )


def solve(transform: Transform, target: float) -> list[float]:
    """Every x at which it is the target, and perhaps a few where it is undefined."""
    if not math.isfinite(target) or isinstance(transform, float):
        return []
    if isinstance(transform, Identity):
        return [target]
    if len(transform.varying) == 1:
        inner, inner_targets = transform.varying[0], _invert(transform, np.float64(target))
    else:
        inner, inner_targets = _solve_rational(transform, target)
    return [x for inner_target in inner_targets for x in solve(inner, float(inner_target))]


def _invert(application: Application, t: np.float64) -> Sequence[Any]:
    """The values u of the one argument that varies, for which `u op c`, `c op u` or `op u` is t."""
    c = next((argument for argument in application.arguments if isinstance(argument, float)), math.nan)
    first_varies = not isinstance(application.arguments[0], float)
    match application.name:
        case "+":
            return [t - c]
        case "-":
            return [t + c if first_varies else c - t]
        case "*":
            return [t / c]
        case "/":
            return [t * c if first_varies else c / t]
        case "**" if first_varies:
            size = abs(t) ** (1.0 / np.float64(c))
            return [u for u in (size, -size) if np.sign(u**c) == np.sign(t)]
        case "**":
            return [np.log(t) / np.log(c)]
        case "negate":
            return [-t]
        case "exp":
            return [np.log(t)]
        case "log":
            return [np.exp(t)]
        case "sqrt":
            return [t * t] if t >= 0 else []
        case "logistic":
            return [np.log(t) - np.log1p(-t)]
    raise ValueError(f"`{application.name}` has no inverse")


class _Ratio(NamedTuple):
    numerator: Polynomial
    denominator: Polynomial


def _solve_rational(application: Application, target: float) -> tuple[Transform, Sequence[float]]:
    """A simpler expression, and the values of it at which the application is the target."""
    if application.name == "*" and application.arguments[0] == application.arguments[1]:
        return Application("**", (application.arguments[0], 2.0)), [target]
    inner, ratio = _as_ratio(application)
    difference = plus(ratio.numerator, ratio.denominator, -target)
    if not difference:
        raise Unsolvable("a function that is constant in its draw")
    return inner, polynomials.roots(difference)


def _as_ratio(application: Application) -> tuple[Transform, _Ratio]:
    """The one inner expression, and the application as a rational function of it."""
    inner: set[Transform] = set()
    ratio = _expand(application, inner)
    if len(inner) != 1 or application in inner:
        raise Unsolvable("a sum or a product of different functions of one draw")
    return inner.pop(), ratio


def _expand(transform: Transform, inner: set[Transform]) -> _Ratio:
    """Multiplies out the arithmetic. Each other expression is taken as the indeterminate, and added to `inner`."""
    match transform:
        case float():
            if not math.isfinite(transform):
                raise Unsolvable("a polynomial with a coefficient that is not a finite number")
            return _Ratio(polynomials.constant(transform), ONE)
        case Application("negate", (operand,)):
            a, b = _expand(operand, inner)
            return _Ratio(plus((), a, -1.0), b)
        case Application("**", (base, float(exponent))) if exponent % 1 == 0 and abs(exponent) <= _HIGHEST_DEGREE:
            a, b = (_power(part, int(abs(exponent))) for part in _expand(base, inner))
            return _Ratio(a, b) if exponent >= 0 else _Ratio(b, a)
        case Application("+" | "-" | "*" | "/" as name, (left, right)):
            return _combine(name, _expand(left, inner), _expand(right, inner))
    inner.add(transform)
    return _Ratio(X, ONE)


def _combine(name: str, left: _Ratio, right: _Ratio) -> _Ratio:
    """The sum, difference, product or quotient of a / b and c / d."""
    a, b = left
    c, d = right
    if name == "*":
        return _Ratio(_product(a, c), _product(b, d))
    if name == "/":
        return _Ratio(_product(a, d), _product(b, c))
    sign = 1.0 if name == "+" else -1.0
    return _Ratio(plus(_product(a, d), _product(c, b), sign), _product(b, d))


def _power(base: Polynomial, exponent: int) -> Polynomial:
    return reduce(_product, [base] * exponent, ONE)


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) + len(right) - 2 > _HIGHEST_DEGREE:
        raise Unsolvable(f"a polynomial of degree above {_HIGHEST_DEGREE}")
    return times(left, right)


def breaks(transform: Transform) -> list[float]:
    """The points at which it may jump, or cease to be defined."""
    if not isinstance(transform, Application):
        return []
    found = [x for argument in transform.arguments for x in breaks(argument)]
    match transform:
        case Application("/", (_, operand)) | Application("**" | "log" | "sqrt", (operand, *_)):
            found += solve(operand, 0.0)
    return found


def bends(transform: Transform) -> list[float]:
    """Points about which it may have a step or a peak, however narrow.

    They are where a rational function turns, and where the argument of `exp`, `logistic` or a power is 0.
    """
    if not isinstance(transform, Application):
        return []
    varying = transform.varying
    found = [x for argument in dict.fromkeys(varying) for x in bends(argument)]
    with suppress(Unsolvable):
        if len(varying) > 1:
            found += _turning_points(transform)
        elif transform.name in ("exp", "logistic", "**"):
            found += solve(varying[0], 0.0)
    return found


def _turning_points(application: Application) -> list[float]:
    """The derivative of p / q is 0 where p′ q − p q′ is."""
    inner, (p, q) = _as_ratio(application)
    turns = polynomials.roots(plus(times(derivative(p), q), times(p, derivative(q)), -1.0))
    return [x for turn in turns for x in solve(inner, turn)]
