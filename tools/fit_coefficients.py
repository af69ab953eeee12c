"""Fits the approximations behind the special functions, and writes `backends/numerics/coefficients.py`.

Run it with no arguments after changing a row of `fits`.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import mpmath as mp

Number: TypeAlias = Any  # mpmath's numbers carry no annotations

DESTINATION = Path(__file__).resolve().parents[1] / "backends" / "numerics" / "coefficients.py"
DIGITS = 70
NODES = 48
ROUNDS = 6
FAR = 8


class Fit(NamedTuple):
    """A ratio of polynomials of the given degrees, close to the function in relative terms from `low` to `high`."""

    name: str
    formula: str
    function: Callable[[Number], Number]
    low: float
    high: float
    numerator: int
    denominator: int = 0


def gap(t: Number) -> Number:
    return mp.npdf(t) / mp.ncdf(-t) - t


def digamma_root() -> Number:
    return mp.findroot(mp.digamma, 1.46)


def in_inverse_square(function: Callable[[Number], Number]) -> Callable[[Number], Number]:
    return lambda u: function(1 / mp.sqrt(u))


def fits() -> list[Fit]:
    root, far = digamma_root(), FAR**-2
    gap_far = in_inverse_square(lambda t: t * (1 / gap(t) - t))
    lgamma_far = in_inverse_square(lambda x: x * (mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2))
    digamma_far = in_inverse_square(lambda x: x**2 * (mp.log(x) - 0.5 / x - mp.digamma(x)))
    return [
        Fit("EXP", "(exp(r) − 1 − r) / r²", lambda r: (mp.expm1(r) - r) / r**2, -0.347, 0.347, 9),
        Fit("EXP2", "2ʳ", lambda r: 2**r, -0.5, 0.5, 9),
        Fit(
            "LOG", "(2 atanh(s/2) − s) / s³ in s²", lambda v: (2 * mp.atanh(v**0.5 / 2) - v**0.5) / v**1.5, 0, 0.118, 6
        ),
        Fit("GAP", "gap(t) = φ(t) / Φ(−t) − t", gap, 0, FAR, 7, 8),
        Fit("GAP_FAR", "t (1 / gap(t) − t) in 1/t²", gap_far, 0, far, 4, 4),
        Fit("LGAMMA", "log Γ(1 + t) / (t (t − 1))", lambda t: mp.loggamma(1 + t) / (t * (t - 1)), 0, FAR - 1, 8, 9),
        Fit("LGAMMA_FAR", "x (log Γ(x) − (x − ½) log x + x − ½ log 2π) in 1/x²", lgamma_far, 0, far, 5),
        Fit("DIGAMMA", "ψ(1 + t) / (1 + t − root)", lambda t: mp.digamma(1 + t) / (1 + t - root), 0, FAR - 1, 7, 8),
        Fit("DIGAMMA_FAR", "x² (log x − 1/2x − ψ(x)) in 1/x²", digamma_far, 0, far, 5),
    ]


def evaluate(coefficients: Sequence[Number], x: Number) -> Number:
    return mp.fsum(coefficient * x**power for power, coefficient in enumerate(coefficients))


def solve(fit: Fit) -> tuple[list[float], list[float], float]:
    """The numerator and denominator as doubles, and their largest relative error at the nodes.

    Least squares at Chebyshev nodes comes within a small factor of the minimax fit. P/Q ≈ f is made linear as
    (P − f Q) / (f Q₀) ≈ 0, where Q₀ is the last round's denominator (Sanathanan and Koerner, 1963).
    """
    nodes = [fit.low + (fit.high - fit.low) * mp.sinpi(mp.mpf(2 * i + 1) / (4 * NODES)) ** 2 for i in range(NODES)]
    points = [(x, fit.function(x)) for x in nodes]
    bottom = [mp.mpf(1)]
    for _ in range(ROUNDS if fit.denominator else 1):
        weights = [1 / evaluate(bottom, x) for x in nodes]
        columns = [[w * x**k / f for w, (x, f) in zip(weights, points, strict=True)] for k in range(fit.numerator + 1)]
        columns += [[-w * x**k for w, x in zip(weights, nodes, strict=True)] for k in range(1, fit.denominator + 1)]
        normal = mp.matrix([[mp.fdot(a, b) for a in columns] for b in columns])
        solution = list(mp.lu_solve(normal, [mp.fdot(column, weights) for column in columns]))
        top, bottom = solution[: fit.numerator + 1], [mp.mpf(1), *solution[fit.numerator + 1 :]]
    top, bottom = [float(c) for c in top], [float(c) for c in bottom]
    return top, bottom, float(max(abs(evaluate(top, x) / evaluate(bottom, x) / f - 1) for x, f in points))


def assignment(name: str, numbers: Sequence[float]) -> list[str]:
    return [f"{name} = (", *(f"    {number!r}," for number in numbers), ")"]


def in_two_parts(name: str, number: Number, bits: int) -> list[str]:
    with mp.workprec(bits):
        head = +number
    return [f"{name}_HEAD = {float(head)!r}", f"{name}_REST = {float(number - head)!r}"]


def module() -> str:
    lines = ['"""Written by `tools/fit_coefficients.py`; do not edit. Coefficients run from the constant term up."""']
    lines += ["", "# Where the fits named FAR take over.", f"FAR = {float(FAR)}"]
    with mp.workdps(DIGITS):
        lines += ["", "# The head is short, so that its product with any exponent is exact."]
        lines += in_two_parts("LOG_TWO", mp.log(2), 40)
        lines += ["", "# The positive root of ψ.", *in_two_parts("DIGAMMA_ROOT", digamma_root(), 53)]
        for fit in fits():
            top, bottom, error = solve(fit)
            lines += ["", f"# {fit.formula}, from {fit.low} to {fit.high}, with relative error {error:.0e}."]
            if fit.denominator:
                lines += assignment(f"{fit.name}_TOP", top) + assignment(f"{fit.name}_BOTTOM", bottom)
            else:
                lines += assignment(fit.name, top)
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    DESTINATION.write_text(module(), encoding="utf-8")
