"""Functions of one real variable: their values, their slopes, and the points at which they take a given value.

A rational function of one inner expression is solved by the roots of a polynomial, and then that expression in turn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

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
    number: int


@dataclass(frozen=True)
class Application:
    name: str
    arguments: tuple[Transform, ...]


Transform: TypeAlias = float | Identity | Application


def specialise(expression: Expression, given: Sequence[float]) -> Transform:
    """A curve's expression with a site's values filled in, and all that they decide worked out."""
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
            arguments = tuple(specialise(part, given) for part in parts)
            if name == "*" and 0.0 in arguments:
                return 0.0
            if all(isinstance(argument, float) for argument in arguments):
                return float(_FUNCTIONS[name](*arguments))
            if name == "/" and arguments[0] == 0.0:
                return 0.0
            if name == "**" and (arguments[0] == 1.0 or arguments[1] == 0.0):
                return 1.0
            return Application(name, arguments)
    raise ValueError(f"a transform cannot hold {expression}")


def constant(expression: Expression, given: Sequence[float]) -> float:
    value = specialise(expression, given)
    assert isinstance(value, float)
    return value


def variable_of(transform: Transform) -> int | None:
    if not isinstance(transform, Application):
        return transform.number if isinstance(transform, Identity) else None
    found = {variable_of(argument) for argument in transform.arguments} - {None}
    if len(found) > 1:
        raise Unsolvable("a function of two continuous draws")
    return found.pop()


def evaluate(transform: Transform, x: Any) -> Any:
    if isinstance(transform, Application):
        return _FUNCTIONS[transform.name](*(evaluate(argument, x) for argument in transform.arguments))
    return x if isinstance(transform, Identity) else transform


def slope(transform: Transform, x: Any) -> Any:
    if not isinstance(transform, Application):
        return float(isinstance(transform, Identity))
    values = [np.asarray(evaluate(argument, x)) for argument in transform.arguments]
    partials = zip(
        _PARTIALS[transform.name](_FUNCTIONS[transform.name](*values), *values), transform.arguments, strict=True
    )
    return sum(partial * slope(argument, x) for partial, argument in partials if not isinstance(argument, float))


def solve(transform: Transform, target: float) -> list[float]:
    """Every x at which it is the target, and perhaps a few where it is undefined."""
    if not math.isfinite(target) or isinstance(transform, float):
        return []
    if isinstance(transform, Identity):
        return [target]
    inner, targets = _inverted(transform, np.float64(target)) or _by_roots(transform, target)
    return [x for own in targets for x in solve(inner, float(own))]


def _inverted(call: Application, t: np.float64) -> tuple[Transform, Sequence[Any]] | None:
    """The one argument that varies, and the values of it that give `t`."""
    varying = [argument for argument in call.arguments if not isinstance(argument, float)]
    if len(varying) > 1:
        return None
    c = next((argument for argument in call.arguments if isinstance(argument, float)), math.nan)
    is_first = call.arguments[0] is varying[0]
    if call.name == "**" and is_first:
        root = abs(t) ** (1.0 / np.float64(c))
        return varying[0], [x for x in (root, -root) if np.sign(x**c) == np.sign(t)]
    inverses = {
        "+": t - c,
        "-": t + c if is_first else c - t,
        "*": t / c,
        "/": t * c if is_first else c / t,
        "**": np.log(t) / np.log(c),
        "negate": -t,
        "exp": np.log(t),
        "log": np.exp(t),
        "sqrt": t * t if t >= 0 else math.nan,
        "logistic": np.log(t) - np.log1p(-t),
    }
    return varying[0], [inverses[call.name]]


def _rational(transform: Transform, inner: set[Transform]) -> tuple[Polynomial, Polynomial]:
    """A numerator and a denominator in the expression that it adds to `inner`."""
    match transform:
        case float():
            if not math.isfinite(transform):
                raise Unsolvable("a polynomial with a coefficient that is not a finite number")
            return polynomials.constant(transform), ONE
        case Application("negate", (e,)):
            top, bottom = _rational(e, inner)
            return plus((), top, -1.0), bottom
        case Application("**", (e, float(power))) if power % 1 == 0 and abs(power) <= _HIGHEST_DEGREE:
            top, bottom = (reduce(_product, [part] * int(abs(power)), ONE) for part in _rational(e, inner))
            return (top, bottom) if power >= 0 else (bottom, top)
        case Application("+" | "-" | "*" | "/" as name, (left, right)):
            (a, b), (c, d) = _rational(left, inner), _rational(right, inner)
            if name in ("+", "-"):
                return plus(_product(a, d), _product(c, b), 1.0 if name == "+" else -1.0), _product(b, d)
            return (_product(a, c), _product(b, d)) if name == "*" else (_product(a, d), _product(b, c))
    inner.add(transform)
    return X, ONE


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) + len(right) - 2 > _HIGHEST_DEGREE:
        raise Unsolvable(f"a polynomial of degree above {_HIGHEST_DEGREE}")
    return times(left, right)


def _as_ratio(call: Application) -> tuple[Transform, Polynomial, Polynomial]:
    """The one inner expression, with the numerator and the denominator in it."""
    inner: set[Transform] = set()
    top, bottom = _rational(call, inner)
    if len(inner) != 1 or call in inner:
        raise Unsolvable("a sum or a product of different functions of one draw")
    return inner.pop(), top, bottom


def _by_roots(call: Application, target: float) -> tuple[Transform, Sequence[float]]:
    if call.name == "*" and call.arguments[0] == call.arguments[1]:
        return Application("**", (call.arguments[0], 2.0)), [target]
    inner, top, bottom = _as_ratio(call)
    if not (polynomial := plus(top, bottom, -target)):
        raise Unsolvable("a function that is constant in its draw")
    return inner, polynomials.roots(polynomial)


def breaks(transform: Transform) -> list[float]:
    """The points at which it may jump, or cease to be defined."""
    if not isinstance(transform, Application):
        return []
    delicate = {"/": transform.arguments[1:], "**": transform.arguments[:1]}.get(transform.name, ())
    delicate = transform.arguments if transform.name in ("log", "sqrt") else delicate
    return [x for e in transform.arguments for x in breaks(e)] + [x for e in delicate for x in solve(e, 0.0)]


def bends(transform: Transform) -> list[float]:
    """Points about which it may have a step or a peak, however narrow.

    They are where a rational function turns, and where the argument of a curved function is 0.
    """
    if not isinstance(transform, Application):
        return []
    varying = [argument for argument in transform.arguments if not isinstance(argument, float)]
    found = [x for argument in dict.fromkeys(varying) for x in bends(argument)]
    with suppress(Unsolvable):
        if len(varying) > 1:
            inner, top, bottom = _as_ratio(transform)
            turns = polynomials.roots(plus(times(derivative(top), bottom), times(top, derivative(bottom)), -1.0))
            found += [x for turn in turns for x in solve(inner, turn)]
        elif transform.name in ("exp", "logistic", "**"):
            found += solve(varying[0], 0.0)
    return found
