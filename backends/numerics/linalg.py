"""The small dense Gaussians of one gate."""

import math
from collections.abc import Iterator

from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import log
from funfer.runtime.abi.gates import GATE_LANES
from funfer.runtime.native.structs import Reals, Struct


class Moments(Struct):
    """Rows of `stride` items, which are zero beyond `size`. The row after the matrix's last is the vector."""

    size: int
    stride: int
    matrix: Reals
    vector: Reals


def moments_at(code: Code, memory: Pointer, size: Value, number: int) -> View:
    """Zeros, in that place of the memory."""
    view = code.local(Moments)
    view.size, view.stride = size, (size // GATE_LANES + 1) * GATE_LANES
    view.matrix = memory + number * (size + 1) * view.stride
    view.vector = row(view, size)
    for chunk in _chunks(code, (size + 1) * view.stride):
        view.matrix.lanes(GATE_LANES)[chunk] = 0.0
    return view


def row(moments: View, i: Operand) -> Pointer:
    pointer: Pointer = moments.matrix + moments.stride * i
    return pointer


def _chunks(code: Code, length: Value) -> Iterator[Value]:
    return code.range(length // GATE_LANES)


@subroutine
def add(code: Code, target: Pointer, weight: Value, source: Pointer, length: Value) -> None:
    code.leave_if(weight == 0.0)
    for chunk in _chunks(code, length):
        target.lanes(GATE_LANES)[chunk] += source.lanes(GATE_LANES)[chunk] * weight


@subroutine
def copy(code: Code, target: View, source: View) -> None:
    for chunk in _chunks(code, (source.size + 1) * source.stride):
        target.matrix.lanes(GATE_LANES)[chunk] = source.matrix.lanes(GATE_LANES)[chunk]


@subroutine
def _invert(code: Code, moments: View, pivots: Pointer, is_floored: Value) -> Value:
    total, size = code.cell(0.0), moments.size
    for step in code.range(size):
        k = is_floored.select(step, size - 1 - step)
        own = row(moments, k)
        pivots[k] = pivot = is_floored.select(maximum(own[k], pivots[k]), own[k])
        code.leave_if(~((pivot > 0.0) & (pivot < math.inf)), code.value(math.nan).bits())
        total.value += log(pivot)
        own[k] = 1.0
        for j in code.range(size):
            own[j] /= pivot
        for i in code.range(size):
            with code.when(i != k):
                other = row(moments, i)
                factor, other[k] = other[k], 0.0
                add(code, other, -factor, own, moments.stride)
    return total.value.bits()


def invert_floored(code: Code, moments: View, least_pivots: Pointer) -> Value:
    """Inverts the matrix in place, and returns its log determinant. A singular one is widened where it is flat."""
    return _invert(code, moments, least_pivots, code.value(True)).bits(REAL)


def invert_precision(code: Code, moments: View, pivots: Pointer) -> Value:
    """NaN if the matrix is not positive definite. `pivots` gets the precision of each variable given those before."""
    return _invert(code, moments, pivots, code.value(False)).bits(REAL)


@subroutine
def multiply(code: Code, target: Pointer, moments: View, vector: Pointer) -> None:
    """The matrix is symmetric."""
    for j in code.range(moments.stride):
        target[j] = 0.0
    for i in code.range(moments.size):
        add(code, target, vector[i], row(moments, i), moments.stride)


@subroutine
def move(code: Code, moments: View, direction: Pointer, shift: Value, shrink: Value) -> None:
    """Adds `shift` × d to the mean, and takes `shrink` × d dᵀ from the covariance."""
    add(code, moments.vector, shift, direction, moments.stride)
    for i in code.range(moments.size):
        add(code, row(moments, i), -shrink * direction[i], direction, moments.stride)


@subroutine
def mix(code: Code, mixture: View, part: View, share: Value) -> None:
    """Gives the part that share of the mixture. It overwrites the part's mean."""
    for chunk in _chunks(code, mixture.size * mixture.stride):
        old, new = (moments.matrix.lanes(GATE_LANES)[chunk] for moments in (mixture, part))
        mixture.matrix.lanes(GATE_LANES)[chunk] = old * (1.0 - share) + new * share
    add(code, part.vector, code.value(-1.0), mixture.vector, mixture.stride)
    move(code, mixture, part.vector, share, -share * (1.0 - share))
