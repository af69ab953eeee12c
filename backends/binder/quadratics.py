"""Gaussian factors as VMP takes them: a sufficient statistic, and quadratic terms.

A scalar density whose residual is the linear form r, with the precision λ / s for a Gamma variable λ or for λ = 1, is

    log N(r | 0, s / λ) = ½ log λ − ½ log 2πs − ½ (λ / s) r².

The first two terms are a `Statistic`, and the last is a row of `quadratic`. A precision matrix Λ is spread over
several such rows, by

    rᵀ Λ r = Σᵢ (2 Λᵢᵢ − Σⱼ Λᵢⱼ) rᵢ² + Σⱼ₍ᵢ Λᵢⱼ (rᵢ + rⱼ)²,

and a Wishart variable has a component for each of those *directions*, eᵢ and eᵢ + eⱼ.

A product of two forms is not linear, so it is a stand-in variable that a row of `product` defines.
"""

import math
from collections.abc import Iterator

from funfer.backends.binder import conjugates, linear_forms, vectors
from funfer.backends.binder.conjugates import NO_COMPONENT, ConjugateValue
from funfer.backends.binder.linear_forms import Form, FormTerms, add_row
from funfer.backends.binder.representation import CONJUGATE_KINDS, Representation
from funfer.backends.binder.writer import BinderWriter, Staged
from funfer.backends.evaluator.heap import fail_if, new_array, new_words, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.discrete import NEVER


def _add_factor_pairs(code: Code, binding: View, row: Value, left: View, right: View) -> None:
    """Appends to the last row of `product` the two factors of each product of a left term and a right one."""
    table, end = binding.product, binding.product.start + (row + 1)
    is_full = end[0] + 2 * left.count * right.count >= table.term_room
    fail_if(code, binding, is_full, BindFault.TABLE_FULL, found=table.address)
    for left_term in FormTerms(left):
        for right_term in FormTerms(right):
            for term in (left_term, right_term):
                table.variable[end[0]], table.coefficient[end[0]] = term
                end[0] += 1


@subroutine
def _product(code: Code, binding: View, lefts: Pointer, rights: Pointer, count: Value, origin: Operand) -> Value:
    """The form of Σₖ leftₖ rightₖ.

    With offsets a and b and terms L and R, (a + L) (b + R) = L R + b (a + L) + a (b + R) − a b. The stand-in variable
    is the sum of the L R, and the rest is linear.
    """
    plain_lefts, plain_rights = new_words(code, binding, count), new_words(code, binding, count)
    for k in code.range(count):
        plain_lefts[k] = linear_forms.without_noise(code, binding, View(Form, lefts[k]), origin).address
        plain_rights[k] = linear_forms.without_noise(code, binding, View(Form, rights[k]), origin).address
    variable = binding.variables
    stand_in = linear_forms.without_noise(code, binding, linear_forms.begin(code, binding, 0.0, 1.0), origin)
    binding.prior[variable] = math.inf
    row = add_row(code, binding, "product", linear_forms.begin(code, binding), origin, variable=variable.to(REAL))
    total = linear_forms.begin(code, binding)
    linear_forms.include(code, binding, total, stand_in.address)
    for k in code.range(count):
        left, right = View(Form, plain_lefts[k]), View(Form, plain_rights[k])
        linear_forms.include(code, binding, total, left.address, right.offset)
        linear_forms.include(code, binding, total, right.address, left.offset)
        total.offset -= left.offset * right.offset
        _add_factor_pairs(code, binding, row, left, right)
    return total.address


def product(out: BinderWriter, left: Staged, right: Staged) -> Value:
    """Of two forms, or the `dot` of two arrays of them."""
    code = out.code
    if left.representation.type.rank:
        count, lefts, rights = left.array.length, left.array.items, right.array.items
        require_same_length(count, right.array.length, out.check)
    else:
        count, lefts, rights = code.value(1), code.scratch(INT, 1), code.scratch(INT, 1)
        lefts[0], rights[0] = left.value, right.value
    return succeeded(_product(code, out.binding, lefts, rights, count, out.place.origin))


def _add_quadratic(out: BinderWriter, residual: View, precision: Operand, component: Operand, leaf: Value) -> Value:
    """The term −½ `precision` × residual², times the `component`'s variable. It counts as much as the `leaf` does."""
    parameters = {
        "offset": residual.offset,
        "precision": precision,
        "component": out.code.value(component).to(REAL),
        "statistic": (leaf - 1).to(REAL),
    }
    return add_row(out.code, out.binding, "quadratic", residual, out.place.origin, 1.0, **parameters)


def _add_normaliser(out: BinderWriter, is_gated: Value, component: Operand, log_scale: Value) -> Value:
    """The term `log_scale` + ½ log λ, or ½ log det Λ. Returns its leaf."""
    fields = {"component": component, "count": 0.5, "other": NO_COMPONENT, "other_count": 0.0, "log_scale": log_scale}
    leaf = conjugates.add_statistic(out.code, out.binding, is_gated, out.place.origin, **fields)
    out.stop_on_fault((leaf >= NEVER).bits())
    return leaf


def ask(out: BinderWriter, form: View) -> Value:
    """A result is a quadratic term of no precision, since VMP keeps the moments of every term's form. Gives its row."""
    residual = linear_forms.without_noise(out.code, out.binding, form, out.place.origin)
    return _add_quadratic(out, residual, 0.0, NO_COMPONENT, out.code.value(0))


def gaussian(out: BinderWriter, is_gated: Value, residual: View, variance: Staged) -> Value:
    """The leaf for the density of the residual under a Gaussian about 0."""
    code, binding = out.code, out.binding
    if variance.kind in CONJUGATE_KINDS:
        # The residual's own noise cannot be added to a variance that is unknown, so it becomes a variable.
        residual = linear_forms.without_noise(code, binding, residual, out.place.origin)
        value = View(ConjugateValue, variance.value)
        shape_component, scale = value.component, value.scale
    else:
        shape_component, scale = code.value(NO_COMPONENT), variance.value + residual.noise
    with out.failing_if(scale == 0.0):
        binding.fault, binding.origin = BindFault.NO_NOISE, out.place.origin
    leaf = _add_normaliser(out, is_gated, shape_component, -0.5 * (LOG_TWO_PI + code.intrinsic("log", scale)))
    rate_component = (shape_component < 0).select(NO_COMPONENT, shape_component + 1)
    _add_quadratic(out, residual, 1.0 / scale, rate_component, leaf)
    return leaf


def typical_variance(out: BinderWriter, variance: Staged) -> Value:
    """For the variance s / λ, s over the prior mean of λ."""
    value = View(ConjugateValue, variance.value)
    typical = out.code.cell(value.scale)
    with out.code.when(value.component >= 0):
        shape, rate = (conjugates.component(out.binding, value.component + k).prior for k in range(2))
        typical.value *= rate / shape
    return out.code.value(typical.value)


def typical_variance_of_item(out: BinderWriter, precision: Staged, i: Value) -> Value:
    """For a Wishart precision, item i of the diagonal of the inverse of its prior mean, which is scale⁻¹ / df."""
    along_item = View(ConjugateValue, precision.item(i).item(i).value)
    typical = out.code.cell(1.0 / along_item.scale)
    with out.code.when(along_item.component >= 0):
        own = conjugates.component(out.binding, along_item.component)
        typical.value = own.prior / conjugates.component(out.binding, own.first).prior
    return out.code.value(typical.value)


def directions(code: Code, size: Value) -> Iterator[tuple[Value, Value, Value]]:
    """Each i and j ≤ i, with that direction's place among a Wishart's components. The first component is df / 2."""
    for i in code.range(size):
        for j in code.range(i + 1):
            yield i, j, 1 + i * (i + 1) // 2 + j


def _inverted(out: BinderWriter, matrix: Staged, size: Value) -> tuple[Pointer, Value]:
    """The inverse, and the matrix's log determinant.

    By the regressions of `vectors`, these are Σₖ cₖ cₖᵀ / vₖ with cₖ = (βₖ, −1, 0, …), and Σₖ log vₖ.
    """
    code, rows = out.code, vectors.regressions(out, matrix, size, is_precision=False)
    inverse, log_determinant = new_words(code, out.binding, size * size).of(REAL), code.cell(0.0)
    for k in code.range(size * size):
        inverse[k] = 0.0
    for k in code.range(size):
        row = rows + k * size
        variance = row[k]
        log_determinant.value += code.intrinsic("log", variance)
        for i in code.range(k + 1):
            for j in code.range(k + 1):
                inverse[i * size + j] += (i == k).select(-1.0, row[i]) * (j == k).select(-1.0, row[j]) / variance
    return inverse, log_determinant.value


def _weight_of_direction(code: Code, precision: Pointer, size: Value, i: Value, j: Value) -> Value:
    """Λᵢⱼ for eᵢ + eⱼ, and Λᵢᵢ less the rest of its row for eᵢ."""
    weight = code.cell(precision[i * size + j])
    with code.when(i == j):
        for k in code.range(size):
            weight.value -= (k != i).select(precision[i * size + k], 0.0)
    return weight.value


def _along(out: BinderWriter, residuals: View, i: Value, j: Value) -> View:
    """rᵢ + rⱼ, or rᵢ alone if j is i."""
    form = linear_forms.begin(out.code, out.binding)
    linear_forms.include(out.code, out.binding, form, residuals.items[i])
    linear_forms.include(out.code, out.binding, form, residuals.items[j], (i != j).to(REAL))
    return form


def multivariate(out: BinderWriter, is_gated: Value, residuals: View, spread: Staged, is_precision: bool) -> Value:
    """As `gaussian`, for an array of forms without noise, and a covariance or precision matrix."""
    if spread.kind == "wishart":
        return _with_wishart_precision(out, is_gated, residuals, spread)
    code, size = out.code, residuals.length
    precision, log_determinant = _inverted(out, spread, size)
    if is_precision:
        precision, log_determinant = vectors.symmetric_copy(out, spread, size), -log_determinant
    leaf = _add_normaliser(out, is_gated, NO_COMPONENT, -0.5 * (size.to(REAL) * LOG_TWO_PI + log_determinant))
    for i, j, _ in directions(code, size):
        weight = _weight_of_direction(code, precision, size, i, j)
        _add_quadratic(out, _along(out, residuals, i, j), weight, NO_COMPONENT, leaf)
    return leaf


def _with_wishart_precision(out: BinderWriter, is_gated: Value, residuals: View, precision: Staged) -> Value:
    size = residuals.length
    require_same_length(size, precision.array.length, out.check)
    first = View(ConjugateValue, precision.item(0).item(0).value).component - 1
    leaf = _add_normaliser(out, is_gated, first, -0.5 * (size.to(REAL) * LOG_TWO_PI))
    for i, j, place in directions(out.code, size):
        _add_quadratic(out, _along(out, residuals, i, j), 1.0, (first < 0).select(NO_COMPONENT, first + place), leaf)
    return leaf


def wishart(out: BinderWriter, df: Staged, scale: Staged, representation: Representation) -> Staged:
    """A new variable. Its components are df / 2, and then ½ dᵀ scale⁻¹ d for each direction d."""
    code, binding, size = out.code, out.binding, scale.array.length
    out.check((size > 0) & (df.value > (size - 1).to(REAL)), "in `Wishart`, `df` must be above {limit}", 0, size - 1)
    inverse, _ = _inverted(out, scale, size)
    count = 1 + size * (size + 1) // 2
    prior = new_words(code, binding, count).of(REAL)
    prior[0] = 0.5 * df.value
    for i, j, place in directions(code, size):
        from_j = inverse[j * size + j] + 2.0 * inverse[i * size + j]
        prior[place] = 0.5 * (inverse[i * size + i] + (i == j).select(0.0, from_j))
    first = conjugates.new_variable(code, binding, prior, count, width=-size)
    rows = new_array(code, binding, size)
    for i in code.range(size):
        rows.items[i] = new_array(code, binding, size).address
    matrix = Staged(rows.address, representation)
    for i, j, place in directions(code, size):
        entry = conjugates.new_value(code, binding, first + place, 1.0)
        matrix.item(i).array.items[j] = matrix.item(j).array.items[i] = entry
    return matrix
