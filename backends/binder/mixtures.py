"""Binding a mixture for VMP: a `MixturePart` for each of its components, and a few words for each row.

`vmp/representation.py` finds the mixtures. Each factor's `detail` is the mixture's number, then the family and its
parameters' names.
"""

from collections.abc import Sequence

from funfer.backends.binder import conjugates, observations, quadratics
from funfer.backends.binder.conjugates import BETA_REFERENCE, GAMMA_REFERENCE, NO_COMPONENT, ConjugateValue
from funfer.backends.binder.draws import DistributionBinder, conjugate_of, log_constant
from funfer.backends.binder.representation import Representation
from funfer.backends.binder.writer import KNOWN_REAL, BinderWriter, Staged
from funfer.backends.evaluator.heap import new_array, push, records
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.compiler.ir import imp
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.vmp import MixtureFamily, MixturePart, MixtureRun


def _family(detail: Sequence[str]) -> MixtureFamily:
    if detail[0] in ("Gaussian", "MultivariateGaussian"):
        return MixtureFamily.GAUSSIAN
    if detail[0] == "Categorical":
        return MixtureFamily.CATEGORICAL
    return {"beta": MixtureFamily.BETA, "gamma": MixtureFamily.GAMMA}[conjugate_of(detail).prior]


def _first_component(out: BinderWriter, weights: Staged) -> Value:
    """Of a Dirichlet variable. Known weights are refused."""
    with out.failing_if(~observations.is_drawn_vector(out, weights)):
        out.binding.fault, out.binding.origin = BindFault.FIXED_WEIGHTS, out.place.origin
    return out.code.value(View(ConjugateValue, weights.item(0).value).component)


def _zero_like(out: BinderWriter, mean: Staged) -> Staged:
    if not mean.representation.type.rank:
        return Staged(out.code.value(0.0), KNOWN_REAL)
    zeros = new_array(out.code, out.binding, mean.array.length)
    for i in out.code.range(zeros.length):
        zeros.items[i] = 0
    return Staged(zeros.address, Representation(imp.REAL.array))


def part(out: BinderWriter, detail: Sequence[str], parameters: Sequence[Staged]) -> None:
    """A Gaussian part is the density of observing 0, whose terms the sweeps then weigh and shift for the rows."""
    code, binding = out.code, out.binding
    number, *distribution = detail
    family, last = _family(distribution), parameters[-1]
    fields: dict[str, Operand] = {"first": 0, "count": 0, "other": NO_COMPONENT, "scale": 1.0}
    if family == MixtureFamily.GAUSSIAN:
        first, zero = binding.quadratic.count, _zero_like(out, parameters[0])
        leaf = DistributionBinder(out, distribution, parameters).quadratic_terms(code.value(True), zero, *parameters)
        fields |= {"first": first, "count": binding.quadratic.count - first, "other": leaf - 1}
    elif family == MixtureFamily.CATEGORICAL:
        fields |= {"first": _first_component(out, last), "count": last.array.length}
    else:
        value = View(ConjugateValue, last.value)
        other = conjugates.partner(code, binding, value.component)
        fields |= {"first": value.component, "other": other, "scale": value.scale}
    added = View(MixturePart, push(code, binding, binding.mixture_parts, len(MixturePart.fields)))
    added.mixture, added.family = int(number), int(family)
    for name, field in fields.items():
        setattr(added, name, field)


def row(out: BinderWriter, detail: Sequence[str], operands: Sequence[Staged]) -> None:
    number, *distribution = detail
    weights, value, *known_parameters = operands
    rows = out.binding.mixture_rows
    first = rows.count
    _add_words(out, distribution, value, known_parameters)
    _join_or_start_run(out, int(number), weights, first, words=rows.count - first)


def _add_words(out: BinderWriter, distribution: Sequence[str], value: Staged, known: Sequence[Staged]) -> None:
    """A category; or the value along each direction of `quadratics`; or the two statistics of a conjugate density."""
    code, family = out.code, _family(distribution)

    def new_words(count: Operand) -> Pointer:
        return Pointer.at(push(code, out.binding, out.binding.mixture_rows, count), REAL)

    if family == MixtureFamily.CATEGORICAL:
        new_words(1).of(INT)[0] = value.value
    elif value.representation.type.rank:
        size = value.array.length
        words = new_words(size * (size + 1) // 2)
        for i, j, place in quadratics.directions(code, size):
            words[place - 1] = value.item(i).value + (i == j).select(0.0, value.item(j).value)
    elif family == MixtureFamily.GAUSSIAN:
        new_words(1)[0] = value.value
    else:
        record, x, words = conjugate_of(distribution), value.value.to(REAL), new_words(2)
        reference = BETA_REFERENCE if family == MixtureFamily.BETA else GAMMA_REFERENCE
        parameters = [*(parameter.value.to(REAL) for parameter in known), code.value(reference)]
        words[0], words[1] = record(*parameters).statistics(x)
        # The density's constant factor is the same for every part.
        out.weigh([], lambda: log_constant(code, distribution, x, parameters))


def _join_or_start_run(out: BinderWriter, mixture: int, weights: Staged, first: Value, words: Value) -> None:
    code, runs = out.code, out.binding.mixture_runs
    component, count = _first_component(out, weights), runs.count // len(MixtureRun.fields)
    is_new = code.cell(count == 0)
    with code.when(count > 0):
        last = records(runs, MixtureRun, count - 1)
        is_new.value = (last.weights != component) | (last.mixture != mixture) | (last.words != words)
    for starts in code.either(is_new.value):
        if starts:
            run = View(MixtureRun, push(code, out.binding, runs, len(MixtureRun.fields)))
            run.mixture, run.origin = mixture, out.place.origin
            run.weights, run.width = component, weights.array.length
            run.first, run.rows, run.words = first, 1, words
        else:
            records(runs, MixtureRun, count - 1).rows += 1
