"""Linear forms: offset + Σ aⱼ xⱼ + noise, where the noise stands for the draws that nothing else uses.

A form's terms follow it in the heap. Each variable has at most one, and no coefficient is 0, so `x + x` is `2x`, and a
player on both sides of a game cancels out.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from funfer.backends.evaluator.heap import fail_if, record, reserve, succeeded
from funfer.backends.llvm.arithmetic import maximum, minimum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.primitives import is_finite
from funfer.runtime.abi.binding import PARAMETERS, BindFault
from funfer.runtime.native.structs import Struct

_ROUNDING = 2.0**-50  # a sum of coefficients that is smaller than this, relative to a summand, has cancelled
_FEW_TERMS = 16
_FLATNESS = 1e100  # how many times a variable's own variance a prior must have to count as flat
_MOST_FLAT_VARIANCE = 1e300
_TERM_WORDS = 2


class Form(Struct):
    """`count` is the number of terms, and `noise` a variance."""

    count: int
    offset: float
    noise: float


class FormTerm(NamedTuple):
    variable: Value
    coefficient: Value


class FormTerms:
    """The terms that follow a form in the heap."""

    def __init__(self, form: View) -> None:
        self._form = form
        self._words = Pointer.at(form.address, INT) + len(Form.fields)

    def __getitem__(self, j: Operand) -> FormTerm:
        words = self._words + _TERM_WORDS * j
        return FormTerm(variable=words[0], coefficient=words.of(REAL)[1])

    def __setitem__(self, j: Operand, term: tuple[Operand, Operand]) -> None:
        words = self._words + _TERM_WORDS * j
        words[0], words.of(REAL)[1] = term

    def __iter__(self) -> Iterator[FormTerm]:
        for j in self._words.code.range(self._form.count):
            yield self[j]


def is_constant(form: View) -> Value:
    constant: Value = (form.count == 0) & (form.noise == 0.0)
    return constant


def size_in_words(form: View) -> Value:
    words: Value = len(Form.fields) + _TERM_WORDS * form.count
    return words


def make_room(code: Code, binding: View, terms: Operand) -> None:
    """For that many more terms of the form last begun."""
    reserve(code, binding, _TERM_WORDS * terms)


def _set_count(binding: View, form: View, count: Operand) -> None:
    """The heap then ends after the form's last term."""
    form.count = count
    binding.top = form.address + 8 * (len(Form.fields) + _TERM_WORDS * count)


@subroutine
def _begin(code: Code, binding: View, offset: Operand, noise: Operand) -> Value:
    return record(code, binding, Form, count=0, offset=offset, noise=noise).address


def begin(code: Code, binding: View, offset: Operand = 0.0, noise: Operand = 0.0) -> View:
    """A form without terms. It can grow until something else is allocated."""
    return View(Form, succeeded(_begin(code, binding, offset, noise)))


def find(code: Code, binding: View, terms: FormTerms, count: Value, variable: Value) -> Value:
    """The variable's place in the form last built, or −1.

    A few terms are searched. More are kept as a sparse set (Briggs and Torczon): `binding.slot` has each variable's
    place, but is never cleared, and so is believed only if the term that it names agrees.
    """
    found = code.cell(-1)
    for is_short in code.either(count <= _FEW_TERMS):
        if is_short:
            for j in code.range(count):
                found.value = (terms[j].variable == variable).select(j, found.value)
        else:
            j = (binding.slot[variable] < count).select(binding.slot[variable], 0)
            found.value = (terms[j].variable == variable).select(j, -1)
    return found.value


@subroutine
def _include(code: Code, binding: View, form: View, other: View, scale: Value) -> int:
    make_room(code, binding, other.count)
    form.offset += scale * other.offset
    form.noise += scale * (scale * other.noise)
    terms, count = FormTerms(form), code.cell(form.count)

    def remove(j: Value) -> None:
        count.value -= 1
        last = terms[count.value]
        terms[j] = last
        binding.slot[last.variable] = j

    def append(variable: Value, coefficient: Value) -> None:
        terms[count.value] = variable, coefficient
        count.value += 1
        with code.when(count.value > _FEW_TERMS):
            has_just_outgrown_search = count.value == _FEW_TERMS + 1
            for k in code.range(has_just_outgrown_search.select(0, count.value - 1), count.value):
                binding.slot[terms[k].variable] = k

    with code.when((count.value == 0) & (other.count == 1)):  # the commonest case by far
        variable, coefficient = FormTerms(other)[0]
        terms[0] = variable, scale * coefficient
        _set_count(binding, form, (scale * coefficient != 0.0).bits())
        code.leave(1)
    for variable, coefficient in FormTerms(other):
        addend = scale * coefficient
        j = find(code, binding, terms, count.value, variable)
        with code.when(j >= 0):
            total = terms[j].coefficient + addend
            terms[j] = variable, total
            with code.when(abs(total) < _ROUNDING * abs(addend)):
                remove(j)
        with code.when((j < 0) & (addend != 0.0)):
            append(variable, addend)
    _set_count(binding, form, count.value)
    return 1


def include(code: Code, binding: View, form: View, other: Value, scale: Operand = 1.0) -> None:
    """Adds `scale` × `other` to the form last begun."""
    succeeded(_include(code, binding, form, View(Form, other), code.value(scale)))


@subroutine
def add_terms(code: Code, binding: View, table: View, form: View, sign: Operand, origin: Operand) -> Value:
    """Adds a row with the form's terms times `sign`, and room for one more term. Returns its number plus 1."""
    row = table.count
    at = code.cell(table.start[row])
    is_full = (row == table.room) | (at.value + form.count >= table.term_room)
    fail_if(code, binding, is_full, BindFault.TABLE_FULL, found=table.address)
    finite = code.cell(is_finite(form.offset) & is_finite(form.noise))
    for variable, coefficient in FormTerms(form):
        table.variable[at.value], table.coefficient[at.value] = variable, sign * coefficient
        finite.value &= is_finite(coefficient)
        at.value += 1
    fail_if(code, binding, ~finite.value, BindFault.NOT_FINITE, origin=origin)
    table.start[row + 1], table.origin[row] = at.value, origin
    table.count = count = code.value(row + 1)
    return count


def add_row(
    code: Code, binding: View, name: str, form: View, origin: Operand, sign: Operand = 1.0, **parameters: Operand
) -> Value:
    """Adds a row to the named table, with the parameters that `PARAMETERS` lists for it. Returns its number."""
    table = getattr(binding, name)
    row = succeeded(add_terms(code, binding, table, form, sign, origin)) - 1
    set_parameters(table, PARAMETERS[name], row, **parameters)
    return row


def set_parameters(table: View, names: Sequence[str], row: Value, **parameters: Operand) -> None:
    for k, name in enumerate(names):
        table.parameter[row * len(names) + k] = parameters[name]


def prior_variance(code: Code, binding: View, form: View) -> Value:
    """Roughly: it takes the terms as independent."""
    total = code.cell(form.noise)
    for variable, coefficient in FormTerms(form):
        total.value += coefficient * coefficient * binding.prior_size[variable]
    return total.value


def size_as_variable(code: Code, binding: View, form: View) -> Value:
    """The `prior_size` of a variable that is made of the form.

    A chain's linked variables are far from independent. Taken as such, those of x = 1.5 x₁ − 0.6 x₂ + noise would grow
    exponentially, though the chain is stationary. So in a chain they add no more than the widest of them has.
    """
    own, linked, widest = code.cell(form.noise), code.cell(0.0), code.cell(0.0)
    for variable, coefficient in FormTerms(form):
        size = binding.prior_size[variable]
        for is_linked in code.either((binding.is_in_chain != 0) & (binding.prior[variable] == math.inf)):
            if is_linked:
                linked.value += coefficient * coefficient * size
                widest.value = maximum(widest.value, size)
            else:
                own.value += coefficient * coefficient * size
    return code.value(own.value + minimum(linked.value, widest.value))


@subroutine
def materialise(code: Code, binding: View, form: View, most_terms: Operand, origin: Operand) -> Value:
    """The same value as a form that may be used many times: offset + x, for a new variable x = terms + noise.

    Two uses of a form with noise would otherwise be taken as independent. A form with more than `most_terms` gets a
    variable too, which keeps a running sum from growing with its chain. Any other form is returned as it is.
    """
    code.leave_if((form.noise == 0.0) & (form.count <= most_terms), form.address)
    variable = binding.variables
    fail_if(code, binding, variable == binding.variable_room, BindFault.VARIABLES_FULL)
    fail_if(code, binding, ~is_finite(form.noise), BindFault.NOT_FINITE, origin=origin)
    binding.variables = variable + 1
    # Pure noise is the variable's prior. Otherwise the prior is flat, and a link defines the variable.
    binding.prior[variable] = (form.count == 0).select(form.noise, math.inf)
    binding.prior_size[variable] = size_as_variable(code, binding, form)
    binding.slot[variable] = 0
    with code.when(form.count > 0):
        _add_link(code, binding, form, variable, origin)
    materialised = begin(code, binding, form.offset)
    make_room(code, binding, 1)
    FormTerms(materialised)[0] = variable, 1.0
    _set_count(binding, materialised, 1)
    return materialised.address


def _add_link(code: Code, binding: View, form: View, variable: Value, origin: Operand) -> None:
    """The site terms + noise − x = 0."""
    links = binding.link
    row = add_row(code, binding, "link", form, origin, noise=form.noise, target=0.0)
    end = links.start[row + 1]
    links.variable[end], links.coefficient[end] = variable, -1.0
    links.start[row + 1] = end + 1


def without_noise(code: Code, binding: View, form: View, origin: Operand) -> View:
    return View(Form, succeeded(materialise(code, binding, form, form.count, origin)))


def free_variable(code: Code, binding: View, centre: Operand, variance: Value, origin: Operand) -> View:
    """A new variable about that centre, whose prior is for other factors to give.

    The stores need a proper one, so it gets one that is flat but for a constant, and that constant is taken out again.
    The `variance` is a rough one, and a heavy tail may reach far beyond a small one, so it counts as at least 1.
    """
    variable = binding.variables
    flat_variance = code.value(minimum(_FLATNESS * maximum(variance, 1.0), _MOST_FLAT_VARIANCE))
    form = without_noise(code, binding, begin(code, binding, centre, flat_variance), origin)
    binding.prior_size[variable] = variance
    binding.log_weight += 0.5 * code.intrinsic("log", 2 * math.pi * flat_variance)
    return form
