"""Linear algebra on small dense Gaussians, such as those of one gate or of one block of VMP.

Each is a symmetric matrix with a vector: a covariance and a mean, or a precision matrix and a shift. Rows are padded
with zeros to whole vectors, so no loop has a remainder.
"""

import math
from collections.abc import Iterator

from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import log
from funfer.runtime.abi.gates import GATE_LANES
from funfer.runtime.native.structs import Reals, Struct


class VectorMoments(Struct):
    """Rows of `stride` items, which are zero beyond `size`. The row after the matrix's last is the vector."""

    size: int
    stride: int
    matrix: Reals
    vector: Reals


def moments_at(code: Code, memory: Pointer, size: Value, number: int) -> View:
    """Zeros, as the one with that number among those of this size that lie end to end in the memory."""
    view = code.local(VectorMoments)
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
    """target += weight × source."""
    code.leave_if(weight == 0.0)
    for chunk in _chunks(code, length):
        target.lanes(GATE_LANES)[chunk] += source.lanes(GATE_LANES)[chunk] * weight


@subroutine
def copy(code: Code, target: View, source: View) -> None:
    for chunk in _chunks(code, (source.size + 1) * source.stride):
        target.matrix.lanes(GATE_LANES)[chunk] = source.matrix.lanes(GATE_LANES)[chunk]


@subroutine
def _invert(code: Code, moments: View, pivots: Pointer, is_floored: Value) -> Value:
    """Gauss–Jordan elimination in place. Returns the bits of the log determinant, the sum of the pivots' logarithms.

    A covariance is taken from first to last, and a precision matrix from last to first. Either way, pivot k is about
    variable k given those before it: its variance, or its precision. If `is_floored`, `pivots` arrives with their least
    values.
    """
    log_determinant, size = code.cell(0.0), moments.size
    for step in code.range(size):
        k = is_floored.select(step, size - 1 - step)
        pivot_row = row(moments, k)
        pivots[k] = pivot = is_floored.select(maximum(pivot_row[k], pivots[k]), pivot_row[k])
        code.leave_if(~((pivot > 0.0) & (pivot < math.inf)), code.value(math.nan).bits())
        log_determinant.value += log(pivot)
        pivot_row[k] = 1.0
        for j in code.range(size):
            pivot_row[j] /= pivot
        for i in code.range(size):
            with code.when(i != k):
                other = row(moments, i)
                multiple = other[k]
                other[k] = 0.0
                add(code, other, -multiple, pivot_row, moments.stride)
    return log_determinant.value.bits()


def invert_floored(code: Code, moments: View, least_pivots: Pointer) -> Value:
    """Inverts a covariance in place, and returns its log determinant. A singular one is widened where it is flat."""
    return _invert(code, moments, least_pivots, code.value(True)).bits(REAL)


def invert_precision(code: Code, moments: View, pivots: Pointer) -> Value:
    """Inverts a precision matrix in place, and returns its log determinant, or NaN if it is not positive definite.

    `pivots` gets the precision of each variable given those before it.
    """
    return _invert(code, moments, pivots, code.value(False)).bits(REAL)


@subroutine
def multiply(code: Code, target: Pointer, moments: View, vector: Pointer) -> None:
    """target = matrix × vector, as a sum of rows, since the matrix is symmetric."""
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
    """Gives the part the share w of the mixture. It overwrites the part's mean.

    If that mean lies d from the mixture's, the covariance becomes (1 − w) mixture + w part + w (1 − w) d dᵀ.
    """
    for chunk in _chunks(code, mixture.size * mixture.stride):
        old, new = (moments.matrix.lanes(GATE_LANES)[chunk] for moments in (mixture, part))
        mixture.matrix.lanes(GATE_LANES)[chunk] = old * (1.0 - share) + new * share
    add(code, part.vector, code.value(-1.0), mixture.vector, mixture.stride)
    move(code, mixture, part.vector, share, -share * (1.0 - share))
