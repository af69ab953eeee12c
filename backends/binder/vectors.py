"""Multivariate Gaussians with a known spread, drawn one item at a time, each given those before it."""

from funfer.backends.binder import linear_forms
from funfer.backends.binder.representation import FORM, Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator.heap import Array, new_array, new_words, reals, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.compiler.ir import imp


def square(out: Writer, matrix: Held, size: Value) -> Pointer:
    """A checked copy of a symmetric matrix, row by row."""
    code = out.code
    require_same_length(size, matrix.array.length, out.check)
    for i in code.range(size):
        require_same_length(size, View(Array, matrix.array.items[i]).length, out.check)
    copy = new_words(code, out.binding, size * size).of(REAL)
    for i in code.range(size):
        for j in code.range(size):
            own, mirrored = reals(matrix.array.items[i])[j], reals(matrix.array.items[j])[i]
            scale = code.intrinsic("sqrt", abs(reals(matrix.array.items[i])[i] * reals(matrix.array.items[j])[j]))
            out.check(abs(own - mirrored) <= 1e-9 * scale, "this matrix must be symmetric, but row {found} is not", i)
            copy[i * size + j] = own
    return copy


@subroutine
def regress(code: Code, matrix: Pointer, size: Value, is_precision: Value) -> int:
    """Leaves in row i the coefficients of item i on the items before it, then the variance that is left.

    Returns 0 if the matrix is not positive definite.
    """
    for step in code.range(size):
        k = is_precision.select(size - 1 - step, step)
        own = matrix + k * size
        code.leave_if(~(own[k] > 0.0))
        for is_inverted in code.either(is_precision):
            # A precision has its last items summed out. A covariance has each item taken out of the later ones.
            for i in code.range(k) if is_inverted else code.range(k + 1, size):
                other = matrix + i * size
                factor = other[k] / own[k]
                with code.when(factor != 0.0):
                    for j in code.range(k if is_inverted else size):
                        other[j] = (j == k).select(factor, other[j] - factor * own[j])
            if is_inverted:
                for j in code.range(k):
                    own[j] /= -own[k]
                own[k] = 1.0 / own[k]
    return 1


def regressions(out: Writer, spread: Held, size: Value, is_precision: bool) -> Pointer:
    matrix = square(out, spread, size)
    out.check(
        regress(out.code, matrix, size, out.code.value(is_precision)) != 0, "this matrix must be positive definite"
    )
    return matrix


def draw(out: Writer, is_precision: bool, mean: Held, spread: Held) -> Held:
    code, binding, size = out.code, out.binding, mean.array.length
    matrix = regressions(out, spread, size, is_precision)
    deviations, items = new_array(code, binding, size), new_array(code, binding, size)
    for i in code.range(size):
        deviation = linear_forms.begin(code, binding, 0.0, matrix[i * size + i])
        for j in code.range(i):
            linear_forms.include(code, binding, deviation, deviations.items[j], matrix[i * size + j])
        deviations.items[i] = succeeded(linear_forms.settle(code, binding, deviation, 0, out.place.origin))
        centre, item = out.as_shape(mean.item(i), FORM), linear_forms.begin(code, binding)
        for part in (centre.value, deviations.items[i]):
            linear_forms.include(code, binding, item, part)
        items.items[i] = item.address
    return Held(items.address, Representation(imp.REAL.array, "gaussian"))
