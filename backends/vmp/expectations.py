"""Kernels for the expected logarithms of conjugate variables, and for their normalisers."""

from collections.abc import Callable

from funfer.backends.llvm.arithmetic import Real
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.special import digamma, lgamma
from funfer.runtime.abi import LANES


def _apply(code: Code, function: Callable[[Real], Real], source: Pointer, target: Pointer, count: Value) -> None:
    """A vector at a time. A last, partial vector goes through a buffer, so that nothing beyond `count` is touched.

    The addresses are selected, not branched on, so that the function's code is written only once.
    """
    buffer = code.scratch(REAL, LANES)
    buffer.lanes(LANES)[0] = 1.0
    for at in code.range(0, count, LANES):
        is_whole = count - at >= LANES
        buffered = is_whole.select(0, count - at)
        read = Pointer.at(is_whole.select((source + at).address, buffer.address), REAL)
        written = Pointer.at(is_whole.select((target + at).address, buffer.address), REAL)
        for k in code.range(buffered):
            buffer[k] = source[at + k]
        written.lanes(LANES)[0] = function(read.lanes(LANES)[0])
        for k in code.range(buffered):
            target[at + k] = buffer[k]


@subroutine
def _digammas(code: Code, source: Pointer, target: Pointer, count: Value) -> None:
    _apply(code, digamma, source, target, count)


def digammas(code: Code, counts: View) -> None:
    _digammas(code, counts.counts, counts.results, counts.count)


def log_gammas(code: Code, counts: View) -> None:
    _apply(code, lgamma, counts.counts, counts.results, counts.count)


def dirichlets(code: Code, struct: View) -> None:
    """E log pₖ = ψ(αₖ) − ψ(Σ α)."""
    counts, expected, totals = struct.counts, struct.results, struct.totals
    start, count = struct.start, struct.count
    for variable in code.range(count):
        total = code.cell(0.0)
        for k in code.range(start[variable], start[variable + 1]):
            total.value += counts[k]
        totals[variable] = total.value
    _digammas(code, counts + start[0], expected + start[0], start[count] - start[0])
    _digammas(code, totals, totals, count)
    for variable in code.range(count):
        digamma_of_total = totals[variable]
        for k in code.range(start[variable], start[variable + 1]):
            expected[k] -= digamma_of_total
