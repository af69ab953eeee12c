"""Multivariate Gaussians with a known covariance or precision matrix, drawn one item at a time.

With d = x − mean, each item is a regression on those before it, dᵢ = Σⱼ₍ᵢ βᵢⱼ dⱼ + N(0, vᵢ). So a vector is a chain of
ordinary scalar variables, and a banded precision matrix gives each of them few terms.

The variables are the deviations dᵢ, as saved posteriors expect. But where each mean is made from the draw before it,
an item would then be a sum over all the earlier deviations. There the variables are the items xᵢ themselves.
"""

from funfer.backends.binder import linear_forms
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.representation import FORM, Representation
from funfer.backends.binder.writer import BinderWriter, Staged
from funfer.backends.evaluator.heap import HeapArray, new_array, new_words, reals, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.compiler.ir import imp

_ASYMMETRY = 1e-9  # relative to the geometric mean of the two diagonal entries


def symmetric_copy(out: BinderWriter, matrix: Staged, size: Value) -> Pointer:
    """A copy, row by row, of a matrix that is checked to be square and symmetric."""
    code, rows = out.code, matrix.array.items

    def entry(i: Value, j: Value) -> Value:
        return reals(rows[i])[j]

    require_same_length(size, matrix.array.length, out.check)
    for i in code.range(size):
        require_same_length(size, View(HeapArray, rows[i]).length, out.check)
    copy = new_words(code, out.binding, size * size).of(REAL)
    for i in code.range(size):
        for j in code.range(size):
            allowed = _ASYMMETRY * code.intrinsic("sqrt", abs(entry(i, i) * entry(j, j)))
            is_symmetric = abs(entry(i, j) - entry(j, i)) <= allowed
            out.check(is_symmetric, "this matrix must be symmetric, but row {found} is not", i)
            copy[i * size + j] = entry(i, j)
    return copy


def _eliminate(code: Code, row: Pointer, pivot_row: Pointer, k: Value, columns: Value) -> None:
    """Subtracts the multiple of the pivot row that clears column k, and keeps that multiple there."""
    multiple = row[k] / pivot_row[k]
    with code.when(multiple != 0.0):
        for j in code.range(columns):
            row[j] = (j == k).select(multiple, row[j] - multiple * pivot_row[j])


@subroutine
def _regress_covariance(code: Code, matrix: Pointer, size: Value) -> int:
    """Conditions the later items on each item in turn, which also corrects their coefficients on the earlier ones."""
    for k in code.range(size):
        pivot_row = matrix + k * size
        code.leave_if(~(pivot_row[k] > 0.0))
        for i in code.range(k + 1, size):
            _eliminate(code, matrix + i * size, pivot_row, k, size)
    return 1


@subroutine
def _regress_precision(code: Code, matrix: Pointer, size: Value) -> int:
    """Integrates out the items from the last. Item k then has vₖ = 1 / Λₖₖ and βₖⱼ = −Λₖⱼ / Λₖₖ."""
    for k in code.range(size - 1, -1, -1):
        pivot_row = matrix + k * size
        code.leave_if(~(pivot_row[k] > 0.0))
        for i in code.range(k):
            _eliminate(code, matrix + i * size, pivot_row, k, k)
        for j in code.range(k):
            pivot_row[j] /= -pivot_row[k]
        pivot_row[k] = 1.0 / pivot_row[k]
    return 1


def regressions(out: BinderWriter, spread: Staged, size: Value, is_precision: bool) -> Pointer:
    """A square matrix whose row i has the βᵢⱼ before its diagonal, and vᵢ on it."""
    matrix = symmetric_copy(out, spread, size)
    regress = _regress_precision if is_precision else _regress_covariance
    out.check(regress(out.code, matrix, size) != 0, "this matrix must be positive definite")
    return matrix


def draw(out: BinderWriter, is_precision: bool, mean: Staged, spread: Staged) -> Staged:
    matrix = regressions(out, spread, mean.array.length, is_precision)
    items = (_items_as_variables if out.keeps_links_short else _deviations_as_variables)(out, mean, matrix)
    return Staged(items.address, Representation(imp.REAL.array, "gaussian"))


def _regression(out: BinderWriter, matrix: Pointer, deviations: View, i: Value) -> View:
    """Begins the form Σⱼ₍ᵢ βᵢⱼ dⱼ + N(0, vᵢ)."""
    row = matrix + i * deviations.length
    form = linear_forms.begin(out.code, out.binding, 0.0, row[i])
    for j in out.code.range(i):
        linear_forms.include(out.code, out.binding, form, deviations.items[j], row[j])
    return form


def _sum(out: BinderWriter, first: Value, second: Value, sign: float) -> Value:
    form = linear_forms.begin(out.code, out.binding)
    linear_forms.include(out.code, out.binding, form, first)
    linear_forms.include(out.code, out.binding, form, second, sign)
    return form.address


def _deviations_as_variables(out: BinderWriter, mean: Staged, matrix: Pointer) -> View:
    code, binding, size = out.code, out.binding, mean.array.length
    deviations, items = new_array(code, binding, size), new_array(code, binding, size)
    for i in code.range(size):
        deviation = _regression(out, matrix, deviations, i)
        deviations.items[i] = succeeded(linear_forms.materialise(code, binding, deviation, 0, out.place.origin))
        items.items[i] = _sum(out, out.converted(mean.item(i), FORM).value, deviations.items[i], 1.0)
    return items


def _items_as_variables(out: BinderWriter, mean: Staged, matrix: Pointer) -> View:
    """Each has the link xᵢ = meanᵢ + Σⱼ₍ᵢ βᵢⱼ (xⱼ − meanⱼ) + N(0, vᵢ)."""
    code, binding, size, origin = out.code, out.binding, mean.array.length, out.place.origin
    deviations, items = new_array(code, binding, size), new_array(code, binding, size)
    deviation_sizes = new_words(code, binding, size).of(REAL)
    for i in code.range(size):
        centre = linear_forms.without_noise(code, binding, View(Form, out.converted(mean.item(i), FORM).value), origin)
        item = _regression(out, matrix, deviations, i)
        linear_forms.include(code, binding, item, centre.address)
        items.items[i] = linear_forms.without_noise(code, binding, item, origin).address
        deviations.items[i] = _sum(out, items.items[i], centre.address, -1.0)

        # The link's own terms would overstate the prior variance, since xⱼ and meanⱼ mostly cancel.
        row = matrix + i * size
        deviation_sizes[i] = row[i]
        for j in code.range(i):
            deviation_sizes[i] += row[j] * row[j] * deviation_sizes[j]
        centre_size = linear_forms.size_as_variable(code, binding, centre)
        binding.prior_size[binding.variables - 1] = centre_size + deviation_sizes[i]
    return items
