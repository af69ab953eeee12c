"""Native code for the forms that draw, observe and remember."""

from collections.abc import Sequence
from functools import partial
from typing import cast

from funfer.backends.distributions.table import record_for
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics.primitives import RANGES
from funfer.backends.sampling import delayed, memoisation, nested
from funfer.backends.sampling.draws import NamedDistribution
from funfer.backends.sampling.fault_sites import FaultSite
from funfer.backends.sampling.machine import (
    Drawable,
    Machine,
    NativeClosure,
    RunStatus,
    call,
    descend,
    go_on,
    weigh,
    words,
)
from funfer.backends.sampling.memoisation import Memory
from funfer.backends.sampling.structure import native
from funfer.backends.sampling.writer import FunctionWriter
from funfer.compiler.ir import anf, types


def expression(out: FunctionWriter, let: anf.Let) -> Operand:
    code, m, survey, x = out.code, out.m, out.unit.survey, let.variable
    place = mix(out.place, out.unit.salt())
    match let.expression:
        case anf.Distribution():
            return _drawable(out, let)
        case anf.LogDensity() as density:
            return _log_density(out, density)
        case anf.Require(value, allowed, what):
            number, (wording, holds) = _numbers(out, out[value], value.type), RANGES[allowed]
            _allow(out, holds(number.to(REAL)), f"{what} must be {wording}, but is {{found}}", [value], number)
        case anf.Sample(distribution) if x in survey.observed:
            _observe_draw(out, distribution, survey.observed[x], place)
        case anf.Sample(distribution) if survey.is_delaying and x.type == types.REAL:
            made = _drawable(out, survey.named[distribution]) if distribution in survey.named else out[distribution]
            return _sample(out, made, x.type, place)
        case anf.Sample(distribution) if distribution in survey.named:
            return _draw(out, survey.named[distribution], place)
        case anf.Sample(distribution):
            return _sample(out, out[distribution], x.type, place)
        case anf.ObserveEqual(left, right) if left not in survey.observed:
            fault_site = out.unit.fault_sites.observation(let.span)
            out.unit.structure.observe(code, m, left.type, out[left], out[right], place, fault_site)
        case anf.General("gensym"):
            return place
        case anf.General("force", (promise,)):
            return go_on(code, m, memoisation.force(code, m, View(Memory, out[promise]), out.depth + 1))
        case anf.General("expectation", (function, distribution)):
            return _expectation(out, let, function, distribution, place)
        case anf.General(op, (*concentration, function)):
            remembered = cast(types.Function, let.variable.type)
            return _remembering(out, function, remembered, concentration, op == "memrec", place)
    return 0


def lazy(out: FunctionWriter, thunk: Value, type: types.Type) -> Value:
    return _memory(out, "lazy", type, thunk, mix(out.place, out.unit.salt()), 0).address


def _memory(out: FunctionWriter, form: str, held: types.Type, function: Value, place: Value, entry: Operand) -> View:
    fault_site = out.fault_site()

    def hasher(code: Code, machine: Value, memory: Value) -> Value:
        m = View(Machine, machine)
        descend(code, m, fault_site)
        hash_value = partial(out.unit.structure.hash, code, m, held, fault_site=fault_site)
        return memoisation.hashed(form, hash_value, code, m, View(Memory, memory))

    address = out.code.function(f"memory.{out.unit.serial()}.hash", hasher, 2)
    return memoisation.remember(out.code, out.m, function, place, entry, address, fault_site)


def query(out: FunctionWriter, thunk: Value) -> Value:
    assert out.span is not None
    code = out.code
    draw = out.pack(
        code.function("query", _query, 5),
        code.function("query.hash", _hash_query, 2),
        thunk,
        out.unit.fault_sites.query(out.span),
    )
    return out.pack(draw, 0)


def _query(code: Code, machine: Value, closure: Value, _: Value, place: Value, depth: Value) -> Value:
    return nested.sample_query(code, View(Machine, machine), words(closure)[2], words(closure)[3], place, depth)


def _hash_query(code: Code, machine: Value, closure: Value) -> Value:
    body = words(closure)[2]
    return code.call(View(NativeClosure, body).hasher, machine, body)


def _allow(out: FunctionWriter, holds: Value, message: str, about: Sequence[anf.Atom], found: Value | int = 0) -> None:
    status = RunStatus.FAULT if all(map(out.unit.survey.is_decided, about)) else RunStatus.DEAD
    out.stop_unless(holds, status, FaultSite(out.span, message, is_real=out.code.value(found).is_real), found)


def _numbers(out: FunctionWriter, value: Value, type: types.Type) -> Value:
    """Without boxes."""
    if not out.unit.survey.is_delaying:
        return value
    return out.unit.structure.with_reals(out.code, out.m, value, type, partial(delayed.number, out.code, out.m))


def _log_density(out: FunctionWriter, density: anf.LogDensity) -> Value:
    code, m = out.code, out.m
    x, *parameters = (_numbers(out, out[atom], atom.type).to(REAL) for atom in (density.value, *density.arguments))
    value = code.value(record_for((density.family, *density.parameters))(*parameters).log_density(x))
    return go_on(code, m, delayed.spent(code, m, value)) if out.unit.survey.is_delaying else value


def _checked(out: FunctionWriter, made: anf.Let) -> NamedDistribution:
    spelled = cast(anf.Distribution, made.expression)
    values = [_numbers(out, out[argument], argument.type) for argument in spelled.arguments]
    return NamedDistribution(out.code, out.m, spelled, values, partial(_allow, out))


def _drawn_type(made: anf.Let) -> types.Type:
    return cast(types.Dist, made.variable.type).item


def _draw(out: FunctionWriter, made: anf.Let, place: Value) -> Value:
    """A single real is given as a number, for `delayed` to box."""
    code, m, type, value = out.code, out.m, _drawn_type(made), _checked(out, made).value(place)
    if not out.unit.survey.is_delaying or not isinstance(type, types.Array):
        return value
    return out.unit.structure.with_reals(code, m, value, type, lambda x: go_on(code, m, delayed.spent(code, m, x)))


def _score(out: FunctionWriter, made: anf.Let, x: Value, fault_site: int) -> None:
    log_density, atoms, densities = _checked(out, made).log_density(_numbers(out, x, _drawn_type(made)), out.check)
    out.m.context.atoms += atoms
    out.m.context.densities += densities
    weigh(out.code, out.m, log_density, fault_site)


def _drawable(out: FunctionWriter, made: anf.Let) -> Value:
    arguments, fault_site = (
        cast(anf.Distribution, made.expression).arguments,
        out.unit.fault_sites.observation(made.span),
    )
    draw = out.closure(arguments, lambda inside, _: _draw(inside, made, mix(inside.place, out.unit.salt())))
    score = out.closure(
        arguments, lambda inside, x: _score(inside, made, x.bits(native(_drawn_type(made))), fault_site)
    )
    return out.pack(draw, score)


def _sample(out: FunctionWriter, made: Value, type: types.Type, place: Value) -> Value:
    code, m, drawable = out.code, out.m, View(Drawable, made)
    value = code.cell(0)
    for is_delayed in code.either((drawable.score != 0) & (out.unit.survey.is_delaying and type == types.REAL)):
        if is_delayed and out.unit.survey.is_delaying:
            value.value = delayed.delay(code, m, made, place)
        elif not is_delayed:
            value.value = call(code, m, drawable.draw, 0, place, out.depth + 1)
    return go_on(code, m, value.value)


def _observe_draw(out: FunctionWriter, distribution: anf.Atom, observation: anf.Let, place: Value) -> None:
    code, m, target = out.code, out.m, cast(anf.ObserveEqual, observation.expression).right
    fault_site = out.unit.fault_sites.observation(observation.span)
    if distribution in out.unit.survey.named:
        _score(out, out.unit.survey.named[distribution], out[target], fault_site)
        return
    drawable = View(Drawable, out[distribution])
    for is_named in code.either(drawable.score != 0):
        closure, argument = (drawable.score, out[target].bits()) if is_named else (drawable.draw, 0)
        drawn = go_on(code, m, call(code, m, closure, argument, place, out.depth + 1))
        if not is_named:
            out.unit.structure.observe(code, m, target.type, drawn, out[target], mix(place, 0), fault_site)


def _expectation(out: FunctionWriter, let: anf.Let, function: anf.Atom, distribution: anf.Atom, place: Value) -> Value:
    """The mean of `query (f (sample d))`."""

    def run(inside: FunctionWriter, _: Value) -> Value:
        code, m, type = inside.code, inside.m, cast(types.Dist, distribution.type).item
        drawn = _sample(inside, inside[distribution], type, mix(inside.place, 0))
        value = go_on(code, m, call(code, m, inside[function], drawn, mix(inside.place, 1), inside.depth + 1))
        return _numbers(inside, value.bits(REAL), types.REAL)

    code, m, body = out.code, out.m, out.closure([function, distribution], run)
    mean = nested.expectation(code, m, body, out.unit.fault_sites.query(let.span), place, out.depth)
    return go_on(code, m, delayed.spent(code, m, mean)) if out.unit.survey.is_delaying else mean


def _remembering(
    out: FunctionWriter,
    function: anf.Atom,
    remembered: types.Function,
    concentration: Sequence[anf.Atom],
    is_recursive: bool,
    place: Value,
) -> Value:
    """`mem` or `memrec`, or with a concentration `dpmem`. `remembered` is the type of its value."""
    unit, fault_site, type = out.unit, out.fault_site(), remembered.parameter

    def run(code: Code, machine: Value, closure: Value, argument: Value, place: Value, depth: Value) -> Value:
        m, memory = View(Machine, machine), View(Memory, closure)
        descend(code, m, fault_site, depth)
        key = unit.structure.hash(code, m, type, code.value(unit.salt()), argument, fault_site)
        if concentration:
            return memoisation.draw_atom(code, m, memory, key, argument, mix(place, memory.place), depth)
        return memoisation.recall(code, m, memory, key, argument, depth, code.value(int(is_recursive)))

    entry = out.code.function(f"remembering.{unit.serial()}", run, 5)
    form, held = "dpmem" if concentration else "mem", remembered.result
    memory = _memory(out, form, held, out[function], place, entry)
    for atom in concentration:
        memory.concentration = alpha = _numbers(out, out[atom], types.REAL)
        wording, is_in_range = RANGES["positive"]
        _allow(
            out, is_in_range(alpha), f"the concentration of `dpmem` must be {wording}, but is {{found}}", [atom], alpha
        )
    return memory.address
