"""Binding a mixture: a `MixturePart` for each component, and a few words for each row."""

from collections.abc import Sequence

from funfer.backends.binder import conjugates, observations, quadratics
from funfer.backends.binder.conjugates import Share
from funfer.backends.binder.draws import Draws, conjugate_of, log_density, log_variable_part
from funfer.backends.binder.representation import Representation
from funfer.backends.binder.writer import Held, Writer
from funfer.backends.evaluator.heap import new_array, push, records
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.compiler.ir import imp
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.vmp import MixtureFamily, MixturePart, MixtureRun

_GAUSSIANS = ("Gaussian", "MultivariateGaussian")


def _blending(detail: Sequence[str]) -> MixtureFamily:
    if detail[1] in (*_GAUSSIANS, "Categorical"):
        return MixtureFamily.CATEGORICAL if detail[1] == "Categorical" else MixtureFamily.GAUSSIAN
    return MixtureFamily.BETA if conjugate_of(detail[1:]).prior == "beta" else MixtureFamily.GAMMA


def _drawn_vector(out: Writer, array: Held) -> Value:
    with out.failing_if(~observations.is_drawn_vector(out, array)):
        out.binding.fault, out.binding.origin = BindFault.FIXED_WEIGHTS, out.place.origin
    return out.code.value(View(Share, array.item(0).value).component)


def part(out: Writer, detail: Sequence[str], parameters: Sequence[Held]) -> None:
    """A Gaussian part is the tally and squares of observing 0, which the sweeps then weigh and shift."""
    code, binding, last, blending = out.code, out.binding, parameters[-1], _blending(detail)
    facts: dict[str, Operand] = {"first": 0, "count": 0, "other": -1, "scale": 1.0}
    if blending == MixtureFamily.GAUSSIAN:
        zero, first = Held(code.value(0.0), Representation(imp.REAL)), binding.quadratic.count
        if detail[1] != "Gaussian":
            zero = Held(new_array(code, binding, parameters[0].array.length).address, Representation(imp.REAL.array))
            for i in code.range(zero.array.length):
                zero.array.items[i] = 0
        statistic = Draws(out, detail[1:], parameters).squares(code.value(True), zero, *parameters) - 1
        facts |= {"first": first, "count": binding.quadratic.count - first, "other": statistic}
    elif blending == MixtureFamily.CATEGORICAL:
        facts |= {"first": _drawn_vector(out, last), "count": last.array.length}
    else:
        share = View(Share, last.value)
        facts |= {
            "first": share.component,
            "other": conjugates.partner(code, binding, share.component),
            "scale": share.scale,
        }
    record = View(MixturePart, push(code, binding, binding.mixture_parts, len(MixturePart.fields)))
    record.blend, record.blending = int(detail[0]), int(blending)
    for name, value in facts.items():
        setattr(record, name, value)


def row(out: Writer, detail: Sequence[str], operands: Sequence[Held]) -> None:
    """Its words are a position; or the value along each square; or the two statistics of a tally."""
    code, binding, (weights, value, *others), blending = out.code, out.binding, operands, _blending(detail)
    first, size = binding.mixture_rows.count, value.array.length if value.shape.type.rank else code.value(1)
    words = {MixtureFamily.CATEGORICAL: 1, MixtureFamily.GAUSSIAN: size * (size + 1) // 2}.get(blending, 2)
    own = Pointer.at(push(code, binding, binding.mixture_rows, words), REAL)
    if blending == MixtureFamily.CATEGORICAL:
        own.of(INT)[0] = value.value
    elif value.shape.type.rank:
        for i, j, place in quadratics.pairs(code, size):
            own[place - 1] = value.item(i).value + (i == j).select(0.0, value.item(j).value)
    elif blending == MixtureFamily.GAUSSIAN:
        own[0] = value.value
    else:
        record, x = conjugate_of(detail[1:]), value.value.to(REAL)
        parameters = [*(held.value.to(REAL) for held in others), code.value(0.5 if record.prior == "beta" else 1.0)]
        own[0], own[1] = statistics = record(*parameters).statistics(x)
        out.weigh([], lambda: log_density(code, detail[1:], x, parameters) + log_variable_part(record, statistics))
    component, count = _drawn_vector(out, weights), binding.mixture_runs.count // len(MixtureRun.fields)
    is_new = code.cell(count == 0)
    with code.when(count > 0):
        last = records(binding.mixture_runs, MixtureRun, count - 1)
        is_new.value = (last.weights != component) | (last.blend != int(detail[0])) | (last.words != words)
    for starts in code.either(is_new.value):
        if starts:
            run = View(MixtureRun, push(code, binding, binding.mixture_runs, len(MixtureRun.fields)))
            run.blend, run.weights, run.width, run.origin = (
                int(detail[0]),
                component,
                weights.array.length,
                out.place.origin,
            )
            run.first, run.rows, run.words = first, 1, words
        else:
            records(binding.mixture_runs, MixtureRun, count - 1).rows += 1
