"""Polynomials with rational coefficients, the constant first, and their real roots.

Nothing is rounded before a root is, so roots that are repeated or close together keep all their digits.
"""

import math
import struct
import sys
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
    """left + times_right × right."""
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
    """The real roots in order, each once."""
    common_denominator = math.lcm(*(term.denominator for term in polynomial))
    return _roots([int(term * common_denominator) for term in polynomial])


def _roots(terms: list[int]) -> list[float]:
    """Between the roots of its derivative a polynomial crosses 0 at most once, and only at them can it touch 0."""
    if len(terms) < 2:
        return []
    turning_points = _roots([k * term for k, term in enumerate(terms)][1:])
    ends = sorted({-sys.float_info.max, *turning_points, sys.float_info.max})
    signs = {x: _sign(terms, x) for x in ends}
    found = [x for x in turning_points if signs[x] == 0]
    for low, high in pairwise(ends):
        if signs[low] < 0 < signs[high]:
            found.append(_bisect(terms, negative=low, positive=high))
        elif signs[high] < 0 < signs[low]:
            found.append(_bisect(terms, negative=high, positive=low))
    return sorted(found)


def _value_as_ratio(terms: list[int], x: float) -> tuple[int, int]:
    """The value at x by Horner's rule, as a numerator and a positive denominator that are not reduced."""
    x_numerator, x_denominator = x.as_integer_ratio()
    numerator, denominator = 0, 1
    for term in reversed(terms):
        denominator *= x_denominator
        numerator = numerator * x_numerator + term * denominator
    return numerator, denominator


def _value(terms: list[int], x: float) -> Fraction:
    return Fraction(*_value_as_ratio(terms, x))


def _sign(terms: list[int], x: float) -> int:
    """It is 0 where the value is no more than its change from one float to the next, since x is a rounded root."""
    value = _value(terms, x)
    change = _value(terms, math.nextafter(x, 0.0)) - value
    if abs(value) <= abs(change):
        return 0
    return 1 if value > 0 else -1


def _bisect(terms: list[int], negative: float, positive: float) -> float:
    """The float nearest a root between two points. It halves the floats' ranks, and so takes at most 64 steps."""
    negative_rank, positive_rank = _rank(negative), _rank(positive)
    while abs(positive_rank - negative_rank) > 1:
        middle = (negative_rank + positive_rank) // 2
        numerator, _ = _value_as_ratio(terms, _float_of_rank(middle))
        if numerator < 0:
            negative_rank = middle
        else:
            positive_rank = middle
    neighbours = _float_of_rank(negative_rank), _float_of_rank(positive_rank)
    return min(neighbours, key=lambda x: abs(_value(terms, x)))


def _rank(x: float) -> int:
    """The position of x among all floats, counted from 0. The bits of positive floats rise with their values."""
    bits: int = struct.unpack("q", struct.pack("d", abs(x)))[0]
    return -bits if x < 0.0 else bits


def _float_of_rank(rank: int) -> float:
    return math.copysign(struct.unpack("d", struct.pack("q", abs(rank)))[0], rank)
