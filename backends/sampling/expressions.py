"""Native code for each form of ANF."""

from functools import partial
from typing import cast

from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import REAL, Operand, Value, View
from funfer.backends.numerics import primitives
from funfer.backends.numerics.array_primitives import ArrayPrimitives
from funfer.backends.sampling import delayed, randomness
from funfer.backends.sampling.array_memory import MachineMemory
from funfer.backends.sampling.fault_sites import FaultSite
from funfer.backends.sampling.machine import (
    NativeClosure,
    RunStatus,
    go_on,
    length,
    new_array,
    spend,
    stop_if_halted,
    words,
)
from funfer.backends.sampling.structure import native
from funfer.backends.sampling.writer import FunctionDefinition, FunctionWriter
from funfer.compiler.ir import anf, types
from funfer.compiler.ir.anf_walk import free
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS

# A call is one step. Inlining can put many calls into one body, so a long body costs more.
_BINDINGS_IN_A_CALL, _BINDINGS_PER_STEP = 32, 3


def block(out: FunctionWriter, body: anf.Block, is_tail: bool = False) -> Value:
    """A call that ends a block which `is_tail` takes no stack."""
    extra_steps = (len(body.bindings) - _BINDINGS_IN_A_CALL) // _BINDINGS_PER_STEP
    if is_tail and extra_steps > 0:
        spend(out.code, out.m, extra_steps, out.fault_site())
        out.m.work -= extra_steps  # they count only against the limit
    for binding in body.bindings:
        if isinstance(binding, anf.LetRec):
            out.span = binding.functions[0].span
            _functions(out, binding)
        elif binding.variable not in out.unit.survey.named:
            out.span = binding.span
            is_last = is_tail and binding is body.bindings[-1] and binding.variable is body.value
            out[binding.variable] = _expression(out, binding, is_last)
    return out[body.value]


def _functions(out: FunctionWriter, binding: anf.Let | anf.LetRec) -> Value:
    def run(function: anf.Lambda, inside: FunctionWriter, argument: Value) -> Value:
        inside[function.parameter] = argument
        return block(inside, function.body, is_tail=True)

    lets = binding.functions if isinstance(binding, anf.LetRec) else [binding]
    group = [FunctionDefinition(partial(run, cast(anf.Lambda, let.expression)), let.span, let.variable) for let in lets]
    return out.closures(free(binding), group)[0]


def _expression(out: FunctionWriter, let: anf.Let, is_tail: bool) -> Operand:
    code, m, x = out.code, out.m, let.variable
    match let.expression:
        case anf.Primitive(op, arguments):
            return _primitive(out, op, arguments)
        case anf.If(condition, then, otherwise):
            value = code.cell(0)
            for holds in code.either(out[condition]):
                value.value = block(out, then if holds else otherwise, is_tail).bits()
            return value.value
        case anf.Pack(items):
            return out.pack(*(out[item] for item in items)) if items else 0
        case anf.Project(whole, position):
            return words(out[whole])[position]
        case anf.Construct(case, payload):
            return out.pack(case, 0 if payload is None else out[payload])
        case anf.IsCase(variant, case):
            return words(out[variant])[0] == case
        case anf.Payload(variant):
            return words(out[variant])[1]
        case anf.Label(index, text, may_be_absent):
            member = out.look_up(index.name, text)
            if not may_be_absent:
                out.stop_unless(member >= 0, RunStatus.FAULT, FaultSite(out.span, label=(index.name, text)))
            return member
        case anf.Size(index):
            return out.look_up(index.name) if index.cases is None else len(index.cases)
        case anf.ArrayOf(items):
            return out.pack(len(items), *(out[item] for item in items))
        case anf.Table(rows, members):
            return _row(out, rows, members)
        case anf.Item(array, position):
            return words(out[array])[
                primitives.compute(code, "position", [out[position], length(out[array])], out.check) + 1
            ]
        case anf.Length(array):
            return length(out[array])
        case anf.SameLength(left, right):
            return primitives.compute(code, "same_length", [length(out[left]), length(out[right])], out.check)
        case anf.For() | anf.Fold() as loop:
            return _loop(out, loop, is_used=out.unit.survey.uses[x] > 0)
        case anf.Lambda():
            return _functions(out, let)
        case anf.Apply(function, argument):
            callee = out.unit.names.get(function) or View(NativeClosure, out[function]).code
            place, depth = mix(out.place, out.unit.salt()), out.depth if is_tail else out.depth + 1
            return go_on(
                code, m, code.call(callee, m, out[function], out[argument].bits(), place, depth, is_tail=is_tail)
            )
        case anf.Delay(body) | anf.Query(body):
            thunk = out.closure(free(let), lambda inside, _: block(inside, body, is_tail=True))
            if isinstance(let.expression, anf.Delay):
                return randomness.lazy(out, thunk, body.value.type)
            return randomness.query(out, thunk)
    return randomness.expression(out, let)


def _primitive(out: FunctionWriter, op: str, arguments: tuple[anf.Atom, ...]) -> Value:
    code, m, structure = out.code, out.m, out.unit.structure
    type, values = arguments[0].type, [out[argument] for argument in arguments]
    if op in ("=", "<>"):
        equal = structure.equal(code, m, type, values[0], values[1], out.fault_site())
        return equal if op == "=" else ~equal
    if not isinstance(type, types.Array):
        return _arithmetic(out, op, *values)
    if op in ON_WHOLE_ARRAYS:
        on_arrays = ArrayPrimitives(code, MachineMemory(out), out.check, out.unit.survey.is_decided(arguments[0]))
        return on_arrays.compute(op, values, type.item == types.REAL)
    total = code.cell(0, native(type.item))
    primitives.require_same_length(length(values[0]), length(values[-1]), out.check)
    for i in code.range(length(values[0])):
        items = [words(array)[i + 1].bits(native(type.item)) for array in values]
        total.value = _arithmetic(out, "+", total.value, _arithmetic(out, "*", *items) if op == "dot" else items[0])
    return total.value


def _arithmetic(out: FunctionWriter, op: str, *operands: Value) -> Value:
    if out.unit.survey.is_delaying and operands[0].is_real:
        if op in delayed.OPERATIONS:
            return delayed.operate(out.code, out.m, op, *operands)
        operands = tuple(delayed.number(out.code, out.m, x) for x in operands)
    return primitives.compute(out.code, op, operands, out.check)


def _loop(out: FunctionWriter, loop: anf.For | anf.Fold, is_used: bool) -> Operand:
    code, count, outer, fault_site = out.code, out[loop.count], out.place, out.fault_site()
    out.check(count >= 0, "an array cannot have {found} items", count)
    spend(code, out.m, count, fault_site)
    has_state = isinstance(loop, anf.Fold)
    state = code.cell(out[loop.start].bits() if isinstance(loop, anf.Fold) else 0)
    is_listed = is_used and (isinstance(loop, anf.For) or loop.scan)
    items = new_array(code, out.m, count + int(has_state), fault_site) if is_listed else None
    if items and has_state:
        items[1] = state.value
    start = mix(outer, out.unit.salt())
    for i in code.range(count):
        stop_if_halted(code, out.m, fault_site)
        out[loop.position], out.place = i, mix(start, i)
        if isinstance(loop, anf.Fold):
            out[loop.state] = state.value
        state.value = block(out, loop.body).bits()
        if items:
            items[i + (1 + has_state)] = state.value
    out.place = outer
    return items.address if items else state.value


def _row(out: FunctionWriter, rows: tuple[tuple[float, ...], ...], members: tuple[anf.Atom, ...]) -> Value:
    code, width = out.code, len(rows[0])
    row = code.value(0)
    for member in reversed(members):
        row = row * len(cast(types.Index, member.type).cases or ()) + out[member]
    table, copy = (
        code.constants([float(p) for row in rows for p in row]),
        new_array(code, out.m, width, out.fault_site()),
    )
    for k in code.range(width):
        copy.of(REAL)[k + 1] = table[row * width + k]
    return copy.address
