"""The semantics of Fun, 𝓐[[M]]: a transformer of measures on the values of variables.

A variant is the compound of its case and any payload, and `()` is `true`. A distribution is the compound of its
sampler's number and its parameters; that of a query has one, the function of `()` that gives its body.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import cast

from funfer.backends.reference.calls import ARGUMENT, CLOSURE, RETURNED, Functions
from funfer.backends.reference.control import Meaning, add, branch, copy, drop, head, lookup, loop, sequence
from funfer.backends.reference.measure import Measure, State, Transformer, choose, compose, observe
from funfer.backends.reference.operations import (
    Decided,
    assign,
    compute,
    condition,
    draw,
    on_whole_arrays,
    require,
    same_length,
)
from funfer.backends.reference.queries import NestedQuery
from funfer.backends.reference.store import MemoStore
from funfer.backends.reference.terms import Value, apply, compound, equal, is_compound, parts
from funfer.compiler.ir import anf, types
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS
from funfer.compiler.lowering.lower import label_detail, table_of
from funfer.runtime.errors import Span

_UNIT = anf.Const(None, types.UNIT)


class Semantics:
    """`decided` holds the variables that constants and data alone decide, if that is known."""

    def __init__(self, variants: Mapping[str, types.Cases], decided: frozenset[anf.Var] | None = None) -> None:
        self._variants, self._decided = variants, decided
        self._functions = Functions()
        self._store = MemoStore(self._functions)
        # Each takes the variable to be drawn, and the one that holds the distribution.
        self._samplers: list[Callable[[Hashable, Hashable], Transformer]] = []
        self._spellings: dict[Hashable, int] = {}

    def block(self, block: anf.Block, targets: Sequence[Hashable], is_last: bool = False) -> Meaning:
        """A block `is_last` if its value is that of the function around it."""

        def step(binding: anf.Let | anf.LetRec) -> tuple[Meaning, Span]:
            if isinstance(binding, anf.LetRec):
                return self._closures(binding.functions), binding.functions[0].span
            ends = binding is block.bindings[-1] and binding.variable is block.value
            return self._let(binding, is_last and ends), binding.span

        return sequence(list(map(step, block.bindings)), [block.value], targets)

    def _let(self, let: anf.Let, is_last: bool) -> Meaning:
        x = let.variable
        match let.expression:
            case anf.Primitive("=", operands):
                return compute(x, operands, equal)
            case anf.Primitive("<>", operands):
                return compute(x, operands, lambda left, right: apply("not", equal(left, right)))
            case anf.Primitive(op, operands) if op in ON_WHOLE_ARRAYS:
                return on_whole_arrays(x, op, operands, self._is_decided(operands[0]))
            case anf.Primitive(op, operands):
                return assign(x, _base(x.type), op, operands)
            case anf.If(test, then, otherwise):
                return branch([x], test, *(partial(self.block, case, is_last=is_last) for case in (then, otherwise)))
            case anf.Distribution(family, parameters, arguments):
                spelling = family, parameters, tuple(map(self._is_decided, arguments))
                if spelling not in self._spellings:
                    self._spellings[spelling] = len(self._samplers)
                    self._samplers.append(partial(_draw, *spelling))
                return compute(x, arguments, partial(_pack, self._spellings[spelling]))
            case anf.LogDensity(family, parameters, arguments, value):
                return assign(x, "real", "log_density", [value, *arguments], (family, *parameters))
            case anf.Require(value, allowed, what):
                return _with_unit(x, require(value, allowed, what, self._is_decided(value)))
            case anf.Sample(distribution):
                return Meaning(self._sample(x, distribution), frozenset([distribution]), (x,))
            case anf.Observe(value):
                return _with_unit(x, condition(value, _base(value.type)))
            case anf.ObserveEqual(left, right):
                observation = self._observe_equal(left, right, left.type)
                return _with_unit(x, Meaning(observation, frozenset([left, right]), ()))
            case anf.Pack(items) | anf.ArrayOf(items):
                return compute(x, items, _pack if x.type != types.UNIT else lambda: True)
            case anf.Project(value, field):
                return compute(x, [value], lambda whole: parts(whole)[field])
            case anf.Construct(case, payload):
                return compute(x, [] if payload is None else [payload], partial(_pack, case))
            case anf.IsCase(value, case):
                return compute(x, [value], lambda v: apply("=", parts(v)[0] if is_compound(v) else v, case))
            case anf.Payload(value):
                return compute(x, [value], lambda variant: parts(variant)[1])
            case anf.Label():
                return assign(x, "int", "label", [], label_detail(let.expression))
            case anf.Size(index):
                cases = index.cases
                return compute(x, [], lambda: len(cases)) if cases else assign(x, "int", "size", [], (index.name,))
            case anf.Table(_, members):
                return assign(x, "real", "table", members, table_of(let.expression).detail)
            case anf.Item(array, position):
                return assign(x, "", "item", [array, position])
            case anf.Length(array):
                return assign(x, "int", "length", [array])
            case anf.SameLength(left, right):
                length = add([x], lambda state: [len(parts(lookup(left, state)))])
                return Meaning(compose(partial(_of_one_length, left, right), length), frozenset([left, right]), (x,))
            case anf.For(count, position, body):
                return loop([x], "for", count, position, ([], []), partial(self.block, body))
            case anf.Fold(count, position, state, start, body, scan):
                chain = [state], [start]
                return loop([x], "scan" if scan else "fold", count, position, chain, partial(self.block, body))
            case anf.Lambda():
                return self._closures([let])
            case anf.Apply(function, argument):
                call = self._functions.call(x, function, argument, is_last)
                return Meaning(call, frozenset([function, argument]), (x,))
            case anf.Delay(body):
                return self._of_thunk(let, body, partial(self._store.mem, x))
            case anf.Query(body):
                number = len(self._samplers)
                self._samplers.append(partial(self._sample_query, let.span))
                return self._of_thunk(let, body, lambda thunk: compute(x, [thunk], partial(_pack, number)))
            case anf.General(op, operands):
                return Meaning(self._general(x, op, operands, let.span), frozenset(operands), (x,))

    def _general(self, x: anf.Var, op: str, operands: Sequence[anf.Atom], span: Span) -> Transformer:
        match op, operands:
            case "force", [delayed]:
                return self._functions.call(x, delayed, _UNIT)
            case "mem", [function]:
                return self._store.mem(x, function).transformer
            case "memrec", [function]:
                return self._store.memrec(x, function).transformer
            case "dpmem", [alpha, function]:
                positive = require(alpha, "positive", "the concentration of `dpmem`", self._is_decided(alpha))
                return compose(positive.transformer, self._store.dpmem(x, alpha, function).transformer)
            case "expectation", [function, distribution]:
                body = compose(self._sample(ARGUMENT, distribution), self._functions.call(RETURNED, function, ARGUMENT))
                return NestedQuery(self._functions, operands, body, span).mean(x)
        return self._store.gensym(x).transformer

    def _is_decided(self, operand: anf.Atom) -> Decided:
        if self._decided is None:
            return "unsure"
        return "known" if isinstance(operand, anf.Const) or operand in self._decided else "random"

    def _sample(self, x: Hashable, distribution: Hashable) -> Transformer:
        return choose(head(distribution), lambda number: self._samplers[number](x, distribution))

    def _sample_query(self, span: Span, x: Hashable, query: Hashable) -> Transformer:
        thunk = add([CLOSURE], lambda state: parts(state[query])[1:])
        body = compose(thunk, self._functions.call(RETURNED, CLOSURE, _UNIT))
        return NestedQuery(self._functions, [query], body, span).sample(x)

    def _of_thunk(self, let: anf.Let, body: anf.Block, use: Callable[[Hashable], Meaning]) -> Meaning:
        """Gives `fun () -> body` to `use`."""
        thunk = anf.Var("", types.Function(types.UNIT, body.value.type))
        made = self._closures([anf.Let(thunk, anf.Lambda(anf.Var("", types.UNIT), body), let.span)])
        return Meaning(compose(made.transformer, use(thunk).transformer, drop([thunk])), made.reads, (let.variable,))

    def _observe_equal(self, left: Hashable, right: Hashable, type: types.Type) -> Transformer:
        def part(position: int, part_type: types.Type) -> Transformer:
            keys = object(), object()
            unpack = add(keys, lambda state: (parts(lookup(side, state))[position] for side in (left, right)))
            return compose(unpack, self._observe_equal(*keys, part_type), drop(keys))

        def payload(case: int) -> Transformer:
            payload_type = types.cases(cast(types.Variant, type), self._variants)[case][1]
            return part(1, payload_type) if payload_type else compose()

        match type:
            case types.Tuple(items):
                return compose(*(part(i, item) for i, item in enumerate(items)))
            case types.Record(fields):
                return compose(*(part(i, item) for i, (_, item) in enumerate(fields)))
            case types.Array(item):
                each = choose(
                    lambda state: len(parts(lookup(left, state))), lambda n: compose(*(part(i, item) for i in range(n)))
                )
                return compose(partial(_of_one_length, left, right), each)
            case types.Variant():
                return compose(part(0, types.INT), choose(head(left), payload))
        op = "-" if type == types.REAL else "="
        return observe(lambda state: apply(op, lookup(left, state), lookup(right, state)), type == types.REAL)

    def _closures(self, group: Sequence[anf.Let]) -> Meaning:
        """Functions that may call each other share what they capture, from which each rebuilds the others."""
        names = tuple(let.variable for let in group)
        lambdas = [cast(anf.Lambda, let.expression) for let in group]
        bodies = [self.block(function.body, [RETURNED], is_last=True) for function in lambdas]
        free = {v for body in bodies for v in body.reads} - {*names, *(function.parameter for function in lambdas)}
        captured = [variable for variable in free if isinstance(variable, anf.Var)]

        def closures(state: State) -> Iterator[Value]:
            return (_pack(number, *(state[variable] for variable in captured)) for number in numbers)

        enter = compose(add(captured, lambda state: parts(state[CLOSURE])[1:]), add(names, closures))
        numbers = [
            self._functions.define(compose(enter, copy([function.parameter], [ARGUMENT]), body.transformer))
            for function, body in zip(lambdas, bodies, strict=True)
        ]
        return Meaning(add(names, closures), frozenset(captured), names)


def _draw(
    family: str, names: Sequence[str], decided: Sequence[Decided], x: Hashable, distribution: Hashable
) -> Transformer:
    keys = [object() for _ in names]
    ranges = (
        require(key, FAMILIES[family].parameter(name).range, f"the `{name}` of `{family}`", by).transformer
        for key, name, by in zip(keys, names, decided, strict=True)
    )
    unpack = add(keys, lambda state: parts(lookup(distribution, state))[1:])
    together = "random" if "random" in decided else decided[0]
    return compose(unpack, *ranges, draw(x, family, names[-1], keys, together).transformer, drop(keys))


def _pack(*items: Value) -> Value:
    return compound(items)


def _base(type: types.Type) -> str:
    return type.name if isinstance(type, types.Base) else "int"


def _with_unit(x: anf.Var, observation: Meaning) -> Meaning:
    return Meaning(compose(observation.transformer, add([x], lambda _: [True])), observation.reads, (x,))


def _of_one_length(left: Hashable, right: Hashable, measure: Measure) -> Measure:
    return [run for run in measure if same_length(run, *(len(parts(lookup(a, run.state))) for a in (left, right)))]
