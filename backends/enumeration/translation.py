"""From ANF to segments of closures."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from funfer.backends import limits
from funfer.backends.enumeration import array_primitives, distributions, draws, memoisation
from funfer.backends.enumeration.arithmetic import ON_OTHERS, ON_REALS, Fault, count_of, item_of, length_of, same_length
from funfer.backends.enumeration.code import (
    CONTEXT,
    Fork,
    Procedure,
    Registers,
    Segment,
    SharedState,
    Stop,
    Uses,
    find_usages,
    finish,
)
from funfer.backends.enumeration.fragment import ObservedDraw, holds_cell, holds_real, observed_draws, refuse_continuous
from funfer.backends.enumeration.usage import WHOLE, UsageGraph, has_mutable_cells
from funfer.backends.enumeration.values import Compound, Value, part
from funfer.backends.enumeration.weights import NEVER
from funfer.backends.enumeration.writer import SegmentWriter
from funfer.compiler.analysis.binding_time import decided
from funfer.compiler.ir import anf, types
from funfer.compiler.ir.anf_walk import free, program_uses
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS
from funfer.runtime.errors import DataError, Span, did_you_mean
from funfer.runtime.schema import absent_position


@dataclass(frozen=True, eq=False)
class Tag:
    """Of a tuple, a record, an array, or one case of a variant."""

    case: int
    is_array: bool


class Tags(dict[tuple[types.Type, int], Tag]):
    def __missing__(self, key: tuple[types.Type, int]) -> Tag:
        type, case = key
        return self.setdefault(key, Tag(case, isinstance(type, types.Array)))


@dataclass(frozen=True)
class TranslatedProgram:
    """`inputs` are the registers of the program's inputs. If it `is_trimmed`, its states hold unread parts."""

    main: Procedure
    registers: Registers
    inputs: tuple[int, ...]
    tags: Tags
    is_trimmed: bool


@dataclass(frozen=True)
class _Known:
    """A variable that holds a closure applied to some of its arguments. `stages[k]` takes the next after k of them."""

    stages: Sequence[Procedure]
    registers: tuple[int, ...]
    uses: Uses


def translate(program: anf.Program) -> TranslatedProgram:
    """Takes an inlined program."""
    translation = _Translation(program)
    out, main = translation.out, Procedure(translation.out.span, (translation.out.register(),))
    inputs = tuple(out.constant(None, translation.place(given.variable)) for given in program.inputs)
    with out.inside(main):
        out.give(translation.block(program.body, is_tail=True))
    finish(out.segments, out.fixed)
    if translation.graph:
        find_usages(out.segments, out.fixed, translation.graph)
    stops = (segment.exit for segment in out.segments if isinstance(segment.exit, Stop))
    is_trimmed = any(usage is not WHOLE for stop in stops for usage in stop.usages)
    return TranslatedProgram(main, out.registers, inputs, translation.tags, is_trimmed)


class _Translation:
    def __init__(self, program: anf.Program) -> None:
        self._uses = program_uses(program)
        self._observed = observed_draws(program, self._uses)
        refuse_continuous(program, self._uses, {draw.let.variable for draw in self._observed.values()})
        self._program, self._decided, self.tags = program, decided(program), Tags()
        self.out = SegmentWriter(program.results[0].span if program.results else Span(program.source, 0, 0))
        self.graph = UsageGraph(program) if has_mutable_cells(program) else None
        self._places: dict[anf.Var, int] = {}
        self._known: dict[anf.Atom, _Known] = {}
        self._named: set[anf.Atom] = set()
        self._forces: dict[types.Type, int] = {}
        self._done = {
            let.variable for draw in self._observed.values() for let in (draw.let, *(s.let for s in draw.steps))
        }
        self._summed: set[anf.Atom] = set()

    def place(self, atom: anf.Atom) -> int:
        if isinstance(atom, anf.Const):
            return self.out.constant(atom.value)
        if atom not in self._places:
            self._places[atom] = self.out.register()
        return self._places[atom]

    def _uses_of(self, x: anf.Var) -> Uses:
        """Where the definition of `x` reads each register."""
        places = self.graph.uses[x] if self.graph else {}
        return {self.place(atom): place for atom, place in places.items() if isinstance(atom, anf.Var)}

    def block(self, block: anf.Block, is_tail: bool = False) -> int:
        lets = [binding for binding in block.bindings if isinstance(binding, anf.Let)]
        arrays = {let.variable for let in lets if isinstance(let.expression, anf.For) and self._uses[let.variable] == 1}
        for let in lets:
            match let.expression:
                case anf.Primitive("sum", (array,)) if array in arrays:
                    self._summed.add(array)
        for binding in block.bindings:
            if isinstance(binding, anf.LetRec) or isinstance(binding.expression, anf.Lambda | anf.Delay | anf.Query):
                self._functions(binding)
            elif binding.variable not in self._done:
                x, self.out.span = binding.variable, binding.span
                is_value = x is block.value or x.type == block.value.type == types.UNIT
                is_last = is_tail and is_value and binding is block.bindings[-1]
                self.out.uses = self._uses_of(x)
                self._places[x] = self._expression(x, binding.expression, is_last)
        value = self.place(block.value)
        self.out.uses = {value: self.graph.value_of(block)} if self.graph else {}
        return value

    def _expression(self, x: anf.Var, expression: anf.Expression, is_tail: bool) -> int:
        out, place, span = self.out, self.place, self.out.span
        match expression:
            case anf.Primitive(op, arguments):
                return self._primitive(op, arguments, x.type)
            case anf.If(condition, then, otherwise):
                arms = (partial(self.block, arm, is_tail) for arm in (then, otherwise))
                return out.choose(place(condition), *arms)
            case anf.Distribution(family, parameters, arguments):
                self._named.add(x)
                tag = distributions.Parameterisation(family, parameters, tuple(map(self._is_decided, arguments)))
                if all(isinstance(argument, anf.Const) for argument in arguments):
                    return out.constant(Compound(tag, tuple(out.registers[place(a)] for a in arguments)))
                return out.pack(tag, *map(place, arguments))
            case anf.LogDensity(family, parameters, arguments, value):
                formula = partial(distributions.log_density, (family, *parameters))
                return out.compute(formula, CONTEXT, *map(place, (value, *arguments)))
            case anf.Require(value, allowed, what):
                self._require(value, allowed, what)
                return out.constant(None)
            case anf.Sample(source):
                return draws.sample(out, place(source), source in self._named)
            case anf.ObserveEqual() if x in self._observed:
                return self._observed_draw(self._observed[x])
            case anf.ObserveEqual(left, right):
                return draws.observe(out, place(left), place(right), holds_real(left.type, self._program))
            case anf.Pack(items) | anf.ArrayOf(items):
                return out.pack(self.tags[x.type, 0], *map(place, items))
            case anf.Construct(case, payload):
                return out.pack(self.tags[x.type, case], *([] if payload is None else [place(payload)]))
            case anf.Project(value, position):
                return out.compute(part, place(value), out.constant(position))
            case anf.Payload(value):
                return out.compute(part, place(value), out.constant(0))
            case anf.IsCase(value, case):
                return out.compute(lambda v: (v[0] if type(v) is tuple else v).tag.case == case, place(value))
            case anf.Label() as label:
                return out.compute(partial(_label, label, span), CONTEXT, is_needed=True)
            case anf.Size(index):
                return out.compute(lambda context: len(index.cases or context.data.members[index.name]), CONTEXT)
            case anf.Table(rows, members):
                table = [Compound(self.tags[x.type, 0], row) for row in rows]
                sizes = [len(member.type.cases or ()) for member in members if isinstance(member.type, types.Index)]
                strides = [math.prod(sizes[:k]) for k in range(len(sizes))]
                return out.compute(
                    lambda _, *at: table[sum(map(operator.mul, at, strides))], CONTEXT, *map(place, members)
                )
            case anf.Item(array, position):
                return self._checked(item_of, place(array), place(position))
            case anf.Length(array):
                return out.compute(length_of, place(array))
            case anf.SameLength(left, right):
                return self._checked(same_length, *(out.compute(length_of, place(array)) for array in (left, right)))
            case anf.For() | anf.Fold():
                return self._loop(x, expression)
            case anf.Apply(function, argument):
                return self._apply(x, function, place(argument), is_tail)
            case anf.General(op, arguments):
                return self._general(x, op, arguments)
        raise AssertionError(expression)

    def _is_decided(self, atom: anf.Atom) -> bool:
        return isinstance(atom, anf.Const) or atom in self._decided

    def _require(self, value: anf.Atom, allowed: str, what: str) -> None:
        at, rule = self.place(value), (allowed, what, self._is_decided(value), self.out.span)
        self.out.weigh(lambda r: 0.0 if distributions.is_allowed(r[CONTEXT], r[at], *rule) else NEVER, at)

    def _checked(self, function: Callable[..., Value], *reads: int) -> int:
        span = self.out.span

        def checked(context: SharedState, *arguments: Value) -> Value:
            try:
                return function(*arguments)
            except Fault as fault:
                raise context.fault(str(fault), span) from None

        return self.out.compute(checked, CONTEXT, *reads, is_needed=True)

    def _primitive(self, op: str, arguments: Sequence[anf.Atom], type: types.Type) -> int:
        if op in ON_WHOLE_ARRAYS:
            return self._on_whole_arrays(op, arguments, type)
        function, reads = (ON_REALS if type == types.REAL else ON_OTHERS)[op], list(map(self.place, arguments))
        if arguments[0] in self._summed:
            return reads[0]
        if op in ("sum", "dot"):
            self.out.compute(_spend_on, CONTEXT, reads[0], is_needed=True)
        can_fail = op == "dot" or (op in ("/", "%", "int") and type == types.INT)
        return self._checked(function, *reads) if can_fail else self.out.compute(function, *reads)

    def _on_whole_arrays(self, op: str, arguments: Sequence[anf.Atom], type: types.Type) -> int:
        is_decided, reads, tags = self._is_decided(arguments[0]), list(map(self.place, arguments)), []
        while isinstance(type, types.Array):
            tags.append(self.tags[type, 0])
            type = type.item

        def listed(value: Value) -> Any:
            return list(map(listed, value.parts)) if isinstance(value, Compound) else value

        def packed(context: SharedState, value: Any, depth: int) -> Value:
            if depth == len(tags):
                return value
            return context.nodes.pack(tags[depth], tuple([packed(context, item, depth + 1) for item in value]))

        def compute(context: SharedState, *arrays: Value) -> Value:
            return packed(context, array_primitives.compute(op, list(map(listed, arrays)), is_decided), 0)

        self.out.compute(_spend_on, CONTEXT, reads[0], is_needed=True)
        return self._checked(compute, CONTEXT, *reads)

    def _loop(self, x: anf.Var, loop: anf.For | anf.Fold) -> int:
        """Items are gathered in a list, which costs the same at each turn. Of those only summed, the sum is kept."""
        out, span, count, link, tag = self.out, self.out.span, self.place(loop.count), object(), self.tags[x.type, 0]
        self._checked(count_of, count)
        out.compute(partial(_foresee, span), CONTEXT, count, is_needed=True)
        position = out.move(out.constant(0), self.place(loop.position))
        is_summed, is_real = x in self._summed, loop.body.value.type == types.REAL
        gathered = out.move(out.constant((0.0 if is_real else 0) if is_summed else None), out.register())
        if isinstance(loop, anf.Fold):
            state = out.move(self.place(loop.start), self.place(loop.state))
            out.pack(link, state, gathered, into=gathered)
        head, body, after = Segment(), Segment(), Segment()
        out.goto(head)
        out.enter(head)
        out.leave(Fork((out.compute(operator.lt, position, count),), (body, after), span))
        first = len(out.segments)
        out.enter(body)
        value, out.span = self.block(loop.body), span
        if is_summed:
            out.compute((ON_REALS if is_real else ON_OTHERS)["+"], gathered, value, into=gathered)
        else:
            out.pack(link, value, gathered, into=gathered)
        if isinstance(loop, anf.Fold):
            out.move(value, state)
        out.compute(operator.add, position, out.constant(1), into=position)
        if any(isinstance(segment.exit, Stop) for segment in out.segments[first:]):
            # No state starts the next turn before all have ended this one.
            out.stop("merge")
        out.goto(head)
        out.enter(after)
        if isinstance(loop, anf.Fold) and not loop.scan:
            return state
        return gathered if is_summed else out.compute(partial(_array, tag), CONTEXT, gathered)

    def _functions(self, binding: anf.Let | anf.LetRec) -> None:
        """A closure holds the free variables of its whole group. One that holds none is a constant."""
        out, is_recursive = self.out, isinstance(binding, anf.LetRec)
        lets = binding.functions if isinstance(binding, anf.LetRec) else (binding,)
        captured = list(dict.fromkeys(at for at in map(self.place, free(binding)) if at not in out.fixed))
        uses = self._uses_of(lets[0].variable)
        group = []
        for let in lets:
            parameters, body = _uncurried(let.expression)
            function = Procedure(let.span, (out.register(), *map(self.place, parameters)), is_recursive)
            group.append((self.place(let.variable), function, body))
            if parameters:
                self._known[let.variable] = _Known(self._stages(function), (self.place(let.variable),), {})

        def close() -> None:
            out.uses = uses
            for (target, function, _), let in zip(group, lets, strict=True):
                tag = self._known[let.variable].stages[0] if let.variable in self._known else function
                if self.graph:
                    tag.captured = [self.graph.usage([uses[register]]) for register in captured]
                if captured:
                    out.pack(tag, *captured, into=target)
                else:
                    out.constant(Compound(tag, ()), target)

        for _, function, body in group:
            # What is partly applied out here holds registers that the function has not captured.
            outside, self._known = self._known, {x: k for x, k in self._known.items() if len(k.registers) == 1}
            with out.inside(function):
                for position, register in enumerate(captured):
                    out.compute(part, function.parameters[0], out.constant(position), into=register)
                if is_recursive:
                    close()
                out.give(self.block(body, is_tail=True))
            self._known = outside
        close()
        if isinstance(lets[0].expression, anf.Delay):
            self._places[lets[0].variable] = memoisation.new_cell(out, group[0][0])

    def _stages(self, function: Procedure) -> list[Procedure]:
        """For `fun x -> fun y -> …`: the functions that take an argument each, and then the one that takes all."""
        out, arity = self.out, len(function.parameters) - 1
        if arity == 1:
            return [function, function]
        stages = [Procedure(function.span, (out.register(), out.register())) for _ in range(arity)]
        for taken, stage in enumerate(stages):
            with out.inside(stage):
                itself, argument = stage.parameters
                held = [out.compute(part, itself, out.constant(k)) for k in range(taken + 1)] if taken else [itself]
                if taken + 1 < arity:
                    out.give(out.pack(stages[taken + 1], *held, argument))
                else:
                    out.call(*held, argument, is_tail=True)
        stages[0].whole = function
        return [*stages, function]

    def _apply(self, x: anf.Var, function: anf.Atom, argument: int, is_tail: bool) -> int:
        known = self._known.get(function)
        registers = (*(known.registers if known else [self.place(function)]), argument)
        if known:
            # The earlier arguments are read again here. A register that is passed twice may be read whole.
            uses = {**self.out.uses, **known.uses}
            if len(known.registers) > 1 and argument in known.registers:
                uses.pop(argument, None)
            self.out.uses = uses
        if known and len(registers) < len(known.stages):
            self._known[x] = _Known(known.stages, registers, self.out.uses)
            return self.out.pack(known.stages[len(registers) - 1], *registers)
        return self.out.call(*registers, is_tail=is_tail, is_plain=not holds_cell(x.type, self._program))

    def _general(self, x: anf.Var, op: str, arguments: Sequence[anf.Atom]) -> int:
        out, reads, span = self.out, list(map(self.place, arguments)), self.out.span
        match op:
            case "gensym":
                return memoisation.new_cell(out, out.constant(None))
            case "force":
                if x.type not in self._forces:
                    self._forces[x.type] = out.constant(Compound(memoisation.force(out), ()))
                return out.call(self._forces[x.type], *reads)
            case "mem" | "memrec":
                return memoisation.memoised(out, reads[0], is_recursive=op == "memrec")
            case "dpmem":
                self._require(arguments[0], "positive", "the concentration of `dpmem`")
                return memoisation.restaurant(out, *reads)
        mean = Procedure(span, (out.register(), out.register(), out.register()))
        with out.inside(mean):
            out.give(out.call(mean.parameters[1], draws.sample(out, mean.parameters[2], False), is_tail=True))
        return draws.ask(out, "mean", out.constant(Compound(mean, ())), *reads)

    def _observed_draw(self, draw: ObservedDraw) -> int:
        out, distribution, seen = self.out, self.place(draw.source), self.place(draw.seen)
        for step in reversed(draw.steps):
            seen = draws.undo(out, step.op, step.position, seen, self.place(step.other))
        is_real = draw.let.variable.type == types.REAL
        return draws.observe_draw(out, distribution, draw.source in self._named, seen, is_real, draw.let.span)


def _uncurried(expression: anf.Expression) -> tuple[list[anf.Var], anf.Block]:
    assert isinstance(expression, anf.Lambda | anf.Delay | anf.Query)
    match expression:
        case anf.Lambda(parameter, anf.Block((anf.Let(x, anf.Lambda() as inner),), value)) if x is value:
            later, body = _uncurried(inner)
            return [parameter, *later], body
        case anf.Lambda(parameter, body):
            return [parameter], body
    return [], expression.body


def _label(label: anf.Label, span: Span, context: SharedState) -> int:
    index, text, members = label.index, label.text, context.data.members[label.index.name]
    if text not in members:
        if label.may_be_absent:
            return absent_position(text)
        raise DataError(f'the data has no `{index.name}` called "{text}"', span, did_you_mean(text, members))
    return members.index(text)


def _foresee(span: Span, context: SharedState, turns: int) -> None:
    """Each turn of a loop takes a step at least."""
    if turns > context.most_steps:
        raise limits.too_long(context.most_steps, span)


def _spend_on(context: SharedState, array: Compound) -> None:
    context.steps += len(array.parts) // 16


def _array(tag: Tag, context: SharedState, gathered: Value) -> Value:
    items = []
    while gathered is not None:
        items.append(part(gathered, 0))
        gathered = part(gathered, 1)
    context.steps += len(items)
    return context.nodes.pack(tag, tuple(reversed(items)))
