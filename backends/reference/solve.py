"""Solving `t = 0` for one of its draws.

For a draw x of density p, ∫ p(x) δ(t(x)) dx is the sum of p(r) / |t′(r)| over the roots r.
"""

from collections.abc import Iterator
from typing import NamedTuple

from funfer.backends.reference.terms import Solved, SymbolicDraw, Term, Value, apply, holds, subterms

_STEPS = ("floor", "round", "real")


class Preimage(NamedTuple):
    """`log_jacobian` is −log |t′|, or −∞ where this is no root."""

    value: Value
    log_jacobian: Value


class Solution(NamedTuple):
    """Wherever `slope` is zero the draw cancels out, and the term is `offset`."""

    draw: Term
    roots: list[Preimage]
    slope: Value
    offset: Value


class _Affine(NamedTuple):
    """slope · inner + offset, where only `inner` holds the draw."""

    slope: Value
    inner: Term
    offset: Value


class _Unsolvable(Exception):
    pass


def smooth_part(term: Term) -> list[Term]:
    """The subterms with which the term varies continuously. A draw does not vary with its parameters."""
    return subterms([term], lambda inner: not isinstance(inner.op, SymbolicDraw) and inner.op not in _STEPS)


def solve(term: Term, draws: list[Term]) -> Solution | None:
    """The roots in the first of the draws that can be isolated."""
    for draw in draws:
        forms = _affine_forms(term, draw)
        slope, _, offset = forms[term]
        try:
            roots = [] if slope == 0.0 else list(_roots(term, Preimage(Solved(0.0), 0.0), draw, forms))
        except _Unsolvable:
            continue
        # A root may not be made of a later draw that has this one as a parameter.
        if not holds([root.value for root in roots], draw):
            return Solution(draw, roots, slope, offset)
    return None


def _affine_forms(term: Term, draw: Term) -> dict[Value, _Affine]:
    """One for each subterm that holds the draw."""
    forms: dict[Value, _Affine] = {}
    for inner in subterms([term], lambda inner: not isinstance(inner.op, SymbolicDraw)):
        if inner is draw or (not isinstance(inner.op, SymbolicDraw) and any(a in forms for a in inner.arguments)):
            forms[inner] = _combine(inner, forms) or _Affine(Solved(1.0), inner, 0.0)
    return forms


def _combine(term: Term, forms: dict[Value, _Affine]) -> _Affine | None:
    match term.op, [forms.get(argument, argument) for argument in term.arguments]:
        case "negate", [_Affine(slope, inner, offset)]:
            return _Affine(apply("negate", slope), inner, apply("negate", offset))
        case "+" | "-", [_Affine() as a, _Affine() as b]:
            if a.inner is b.inner:
                return _Affine(apply(term.op, a.slope, b.slope), a.inner, apply(term.op, a.offset, b.offset))
        case _, [_Affine(), _Affine()]:
            pass
        case "/", [0.0, _Affine(_, inner, _)]:
            return _Affine(0.0, inner, 0.0)
        case "**", [1.0, _Affine(_, inner, _)] | [_Affine(_, inner, _), 0.0]:
            return _Affine(0.0, inner, 1.0)
        case ("+" | "-", [_Affine(slope, inner, offset), other]) | ("+", [other, _Affine(slope, inner, offset)]):
            return _Affine(slope, inner, apply(term.op, offset, _plain(other)))
        case "-", [other, _Affine(slope, inner, offset)]:
            return _Affine(apply("negate", slope), inner, apply("-", _plain(other), offset))
        case ("*" | "/", [_Affine(slope, inner, offset), other]) | ("*", [other, _Affine(slope, inner, offset)]):
            if other == 0.0 and term.op == "*":
                return _Affine(0.0, inner, 0.0)
            return _Affine(apply(term.op, slope, _plain(other)), inner, apply(term.op, offset, _plain(other)))
    return None


def _plain(value: Value | _Affine) -> Value:
    assert not isinstance(value, _Affine)
    return value


def _roots(term: Value, target: Preimage, draw: Term, forms: dict[Value, _Affine]) -> Iterator[Preimage]:
    """Undoes the operations around the draw one by one, from the outside, where `term` is to equal `target`."""
    slope, inner, offset = forms[term]
    y = apply("/", apply("-", target.value, offset), slope)
    log_jacobian = apply("times", target.log_jacobian, _log_reciprocal(slope))
    if inner is draw:
        yield Preimage(y, log_jacobian)
        return
    argument = next(argument for argument in inner.arguments if argument in forms)
    for x, derivative, exists in _inverses(inner, [argument in forms for argument in inner.arguments], y):
        factor = apply("times", apply("indicator", exists), _log_reciprocal(derivative))
        yield from _roots(argument, Preimage(x, apply("times", log_jacobian, factor)), draw, forms)


def _inverses(term: Term, holds_draw: list[bool], y: Value) -> list[tuple[Value, Value, Value]]:
    """Each x at which the operation gives y, with the derivative there and the condition for it to exist."""
    first, last, is_positive = term.arguments[0], term.arguments[-1], apply(">", y, 0.0)
    match term.op, holds_draw:
        case "exp", _:
            return [(apply("log", y), y, is_positive)]
        case "log", _:
            return [(apply("exp", y), apply("exp", apply("negate", y)), True)]
        case "sqrt", _:
            return [(apply("*", y, y), apply("/", 0.5, y), is_positive)]
        case "logistic", _:
            derivative = apply("*", y, apply("-", 1.0, y))
            return [(apply("logit", y), derivative, apply(">", derivative, 0.0))]
        case "/", [False, True]:
            return [(apply("/", first, y), apply("/", apply("*", y, y), first), True)]
        case "*", _ if first is last:
            return _power_inverses(2.0, y)
        case "**", [True, False] if isinstance(last, float) and last:
            return _power_inverses(last, y)
        case "**", [False, True]:
            log_base = apply("log", first)
            return [(apply("/", apply("log", y), log_base), apply("*", y, log_base), is_positive)]
    raise _Unsolvable


def _power_inverses(power: float, y: Value) -> list[tuple[Value, Value, Value]]:
    x = apply("**", apply("abs", y), 1.0 / power)
    derivative = apply("*", power, apply("**", x, power - 1.0))
    inverses = [(x, derivative, apply(">=", y, 0.0))]
    if power.is_integer():
        inverses.append((apply("negate", x), derivative, apply("<" if power % 2 else ">", y, 0.0)))
    return inverses


def _log_reciprocal(derivative: Value) -> Value:
    return apply("negate", apply("log", apply("abs", derivative)))
