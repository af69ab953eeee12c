"""Gaussian factors as VMP needs them: a tally, and *squares*, each −½ precision × miss² for some form `miss`.

A product of two forms is a new variable that stands for a row of `product`. A precision matrix Λ is spread over squares
by missᵀ Λ miss = Σᵢ (2 Λᵢᵢ − Σⱼ Λᵢⱼ) missᵢ² + Σⱼ₍ᵢ Λᵢⱼ (missᵢ + missⱼ)², and a Wishart has a component for each.
"""

import math
from collections.abc import Iterator, Sequence

from funfer.backends.binder import conjugates, linear_forms, vectors
from funfer.backends.binder.conjugates import Share
from funfer.backends.binder.linear_forms import Form, Terms, add_row
from funfer.backends.binder.representation import SHARES, Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator.heap import fail_if, new_array, new_words, succeeded
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.primitives import require_same_length
from funfer.backends.numerics.tilted_moments import LOG_TWO_PI
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.discrete import NEVER


@subroutine
def _product(code: Code, binding: View, lefts: Pointer, rights: Pointer, count: Value, origin: Operand) -> Value:
    sides, table = new_words(code, binding, 2 * count), binding.product
    for k in code.range(count):
        sides[2 * k], sides[2 * k + 1] = (
            linear_forms.without_noise(code, binding, View(Form, x[k]), origin).address for x in (lefts, rights)
        )
    variable = binding.variables
    stand_in = linear_forms.without_noise(code, binding, linear_forms.begin(code, binding, 0.0, 1.0), origin)
    binding.prior[variable] = math.inf
    row = add_row(code, binding, "product", linear_forms.begin(code, binding), origin, variable=variable.to(REAL))
    total, end = linear_forms.begin(code, binding), table.start + (row + 1)
    linear_forms.include(code, binding, total, stand_in.address)
    for k in code.range(count):
        left, right = View(Form, sides[2 * k]), View(Form, sides[2 * k + 1])
        linear_forms.include(code, binding, total, left.address, right.offset)
        linear_forms.include(code, binding, total, right.address, left.offset)
        total.offset -= left.offset * right.offset
        is_full = end[0] + 2 * left.count * right.count >= table.term_room
        fail_if(code, binding, is_full, BindFault.TABLE_FULL, found=table.address)
        for term in Terms(left):
            for other in Terms(right):
                for at, (own, coefficient) in enumerate((term, other)):
                    table.variable[end[0] + at], table.coefficient[end[0] + at] = own, coefficient
                end[0] += 2
    return total.address


def product(out: Writer, left: Held, right: Held) -> Value:
    """Of two forms, or the `dot` of two arrays of them."""
    code, count = out.code, out.code.value(1)
    if left.shape.type.rank:
        count, sides = left.array.length, [left.array.items, right.array.items]
        require_same_length(count, right.array.length, out.check)
    else:
        sides = [code.scratch(count.type, 1) for _ in range(2)]
        sides[0][0], sides[1][0] = left.value, right.value
    return succeeded(_product(code, out.binding, sides[0], sides[1], count, out.place.origin))


def _square(out: Writer, miss: View, precision: Operand, component: Operand, leaf: Value) -> Value:
    facts = {"offset": miss.offset, "precision": precision, "component": out.code.value(component).to(REAL)}
    return add_row(
        out.code, out.binding, "quadratic", miss, out.place.origin, 1.0, statistic=(leaf - 1).to(REAL), **facts
    )


def _statistic(out: Writer, is_gated: Value, component: Operand, log_scale: Value) -> Value:
    fields = {"component": component, "count": 0.5, "other": -1, "other_count": 0.0, "log_scale": log_scale}
    leaf = conjugates.statistic(out.code, out.binding, is_gated, out.place.origin, **fields)
    out.done((leaf >= NEVER).bits())
    return leaf


def ask(out: Writer, form: View) -> Value:
    """A result is a square that weighs nothing. Returns its row."""
    return _square(
        out, linear_forms.without_noise(out.code, out.binding, form, out.place.origin), 0.0, -1, out.code.value(0)
    )


def gaussian(out: Writer, is_gated: Value, miss: View, variance: Held) -> Value:
    """The leaf for the density of `miss` under a Gaussian about 0."""
    code, binding = out.code, out.binding
    if variance.shape.kind in SHARES:
        share = View(Share, variance.value)
        miss, shape, scale = (
            linear_forms.without_noise(code, binding, miss, out.place.origin),
            share.component,
            share.scale,
        )
    else:
        shape, scale = code.value(-1), variance.value + miss.noise
    with out.failing_if(scale == 0.0):
        binding.fault, binding.origin = BindFault.NO_NOISE, out.place.origin
    leaf = _statistic(out, is_gated, shape, -0.5 * (LOG_TWO_PI + code.intrinsic("log", scale)))
    _square(out, miss, 1.0 / scale, (shape < 0).select(-1, shape + 1), leaf)
    return leaf


def pairs(code: Code, size: Value) -> Iterator[tuple[Value, Value, Value]]:
    """Each i and j ≤ i, with its place among a Wishart's components."""
    for i in code.range(size):
        for j in code.range(i + 1):
            yield i, j, 1 + i * (i + 1) // 2 + j


def _inverted(out: Writer, matrix: Held, size: Value) -> tuple[Pointer, Value]:
    """The inverse, and the matrix's log determinant."""
    code, rows = out.code, vectors.regressions(out, matrix, size, is_precision=False)
    inverse, log_volume = new_words(code, out.binding, size * size).of(REAL), code.cell(0.0)
    for k in code.range(size * size):
        inverse[k] = 0.0
    for k in code.range(size):
        own = rows + k * size
        log_volume.value += code.intrinsic("log", own[k])
        for i in code.range(k + 1):
            for j in code.range(k + 1):
                inverse[i * size + j] += (i == k).select(-1.0, own[i]) * (j == k).select(-1.0, own[j]) / own[k]
    return inverse, log_volume.value


def multivariate(out: Writer, is_gated: Value, misses: View, spread: Held, is_precision: bool) -> Value:
    """As `gaussian`, for an array of forms without noise."""
    code, binding, size = out.code, out.binding, misses.length
    log_volume: Operand = 0.0
    if spread.shape.kind == "wishart":
        require_same_length(size, spread.array.length, out.check)
        first = View(Share, spread.item(0).item(0).value).component - 1
    else:
        first, (precision, log_volume) = code.value(-1), _inverted(out, spread, size)
        if is_precision:
            precision, log_volume = vectors.square(out, spread, size), -log_volume
    leaf = _statistic(out, is_gated, first, -0.5 * (size.to(REAL) * LOG_TWO_PI + log_volume))
    for i, j, place in pairs(code, size):
        miss, weight = linear_forms.begin(code, binding), code.cell(1.0)
        linear_forms.include(code, binding, miss, misses.items[i])
        linear_forms.include(code, binding, miss, misses.items[j], (i != j).to(REAL))
        if spread.shape.kind != "wishart":
            weight.value = precision[i * size + j]
            for k in code.range((i == j).select(size, 0)):
                weight.value -= (k != i).select(precision[i * size + k], 0.0)
        _square(out, miss, weight.value, (first < 0).select(-1, first + place), leaf)
    return leaf


def wishart(out: Writer, parameters: Sequence[Held], shape: Representation) -> Held:
    """Its components are df / 2, then the quadratic form of half the inverse scale at each eᵢ and eᵢ + eⱼ."""
    code, binding, (df, scale) = out.code, out.binding, parameters
    size = scale.array.length
    out.check((size > 0) & (df.value > (size - 1).to(REAL)), "in `Wishart`, `df` must be above {limit}", 0, size - 1)
    inverse, count = _inverted(out, scale, size)[0], 1 + size * (size + 1) // 2
    prior, rows = new_words(code, binding, count).of(REAL), new_array(code, binding, size)
    prior[0] = 0.5 * df.value
    for i, j, place in pairs(code, size):
        rest = inverse[j * size + j] + 2.0 * inverse[i * size + j]
        prior[place] = 0.5 * (inverse[i * size + i] + (i == j).select(0.0, rest))
    first = conjugates.variable(code, binding, prior, count, -size)
    for i in code.range(size):
        rows.items[i] = new_array(code, binding, size).address
    matrix = Held(rows.address, shape)
    for i, j, place in pairs(code, size):
        matrix.item(i).array.items[j] = matrix.item(j).array.items[i] = conjugates.share(
            code, binding, first + place, 1.0
        )
    return matrix
