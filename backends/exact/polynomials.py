"""Polynomials with rational coefficients, the constant first, and their real roots.

Nothing is rounded before a root is, so roots that are repeated or close together keep all their digits.
"""

import math
import struct
import sys
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise, zip_longest
from typing import TypeAlias

# The last coefficient is never 0.
Polynomial: TypeAlias = tuple[Fraction, ...]

ONE: Polynomial = (Fraction(1),)
X: Polynomial = (Fraction(0), Fraction(1))


def constant(number: float) -> Polynomial:
    return (Fraction(number),) if number else ()


def plus(left: Polynomial, right: Polynomial, times_right: float = 1.0) -> Polynomial:
    factor = Fraction(times_right)
    terms = [a + factor * b for a, b in zip_longest(left, right, fillvalue=Fraction(0))]
    while terms and not terms[-1]:
        terms.pop()
    return tuple(terms)


def times(left: Polynomial, right: Polynomial) -> Polynomial:
    terms = [Fraction(0)] * (len(left) + len(right) - 1 if left and right else 0)
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            terms[i + j] += a * b
    return tuple(terms)


def derivative(polynomial: Polynomial) -> Polynomial:
    return tuple(k * term for k, term in enumerate(polynomial))[1:]


def roots(polynomial: Polynomial) -> list[float]:
    scale = math.lcm(*(term.denominator for term in polynomial))
    return _roots([int(term * scale) for term in polynomial])


def _roots(terms: list[int]) -> list[float]:
    """Between the roots of its derivative it crosses 0 at most once, and only at them can it touch 0."""
    if len(terms) < 2:
        return []

    def scaled(x: float) -> tuple[int, int]:
        """The value at x, as a numerator and a positive denominator."""
        (top, bottom), value, power = x.as_integer_ratio(), 0, 1
        for term in reversed(terms):
            power *= bottom
            value = value * top + term * power
        return value, power

    def at(x: float) -> Fraction:
        return Fraction(*scaled(x))

    def sign(x: float) -> int:
        """0 where the value is less than its change from one real to the next."""
        value, change = at(x), at(math.nextafter(x, 0.0)) - at(x)
        return 0 if abs(value) <= abs(change) else 1 if value > 0 else -1

    turns = _roots([k * term for k, term in enumerate(terms)][1:])
    signs = {x: sign(x) for x in (-sys.float_info.max, *turns, sys.float_info.max)}
    found = [x for x in turns if not signs[x]]
    for low, high in pairwise(signs):
        if signs[low] * signs[high] < 0:
            below, above = (low, high) if signs[low] < 0 else (high, low)
            found.append(min(_bisected(lambda x: scaled(x)[0] < 0, below, above), key=lambda x: abs(at(x))))
    return sorted(found)


def _bisected(holds: Callable[[float], bool], inside: float, outside: float) -> tuple[float, float]:
    """Two neighbouring reals, at the first of which it holds. Halving the ranks of the reals takes 64 steps at most."""
    first, last = _rank(inside), _rank(outside)
    while abs(last - first) > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if holds(_ranked(middle)) else (first, middle)
    return _ranked(first), _ranked(last)


def _rank(x: float) -> int:
    bits: int = struct.unpack("q", struct.pack("d", abs(x)))[0]
    return -bits if x < 0.0 else bits


def _ranked(rank: int) -> float:
    return math.copysign(struct.unpack("d", struct.pack("q", abs(rank)))[0], rank)
