"""The semantics of Fun, 𝓐[[M]]: a transformer of measures on the values of variables.

A variant is the compound of its case and any payload. A function is the compound of its number and the values that it
captured, and a distribution that of its spelling's number and its parameters. `()` is `true`.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import cast

from funfer.backends.reference.control import Meaning, add, branch, drop, lookup, loop, sequence
from funfer.backends.reference.measure import Measure, Reader, State, Transformer, choose, compose, observe, pure
from funfer.backends.reference.operations import assign, compute, condition, draw, require, same_length
from funfer.backends.reference.terms import Value, apply, compound, is_compound, parts
from funfer.compiler import anf, types
from funfer.compiler.distributions import FAMILIES
from funfer.compiler.lower import table_of
from funfer.runtime.errors import InferenceError

# The keys under which a running function finds its closure, its caller's state and the place for its value.
_CLOSURE, _CALLER, _RETURNED = object(), object(), object()


class Semantics:
    def __init__(self, variants: Mapping[str, types.Cases]) -> None:
        self._variants = variants
        self._functions: list[tuple[anf.Var, Transformer]] = []
        self._spellings: list[tuple[str, tuple[str, ...]]] = []

    def block(self, block: anf.Block, targets: Sequence[Hashable]) -> Meaning:
        steps = [
            (self._closures(binding.functions), binding.functions[0].span)
            if isinstance(binding, anf.LetRec)
            else (self._let(binding), binding.span)
            for binding in block.bindings
        ]
        return sequence(steps, [block.value], targets)

    def _let(self, let: anf.Let) -> Meaning:
        x = let.variable
        match let.expression:
            case anf.Primitive("=", operands):
                return compute(x, operands, _equal)
            case anf.Primitive("<>", operands):
                return compute(x, operands, lambda left, right: apply("not", _equal(left, right)))
            case anf.Primitive(op, operands):
                return assign(x, _base(x.type), op, operands)
            case anf.If(test, then, otherwise):
                return branch([x], test, partial(self.block, then), partial(self.block, otherwise))
            case anf.Distribution(family, parameters, arguments):
                if (family, parameters) not in self._spellings:
                    self._spellings.append((family, parameters))
                return compute(x, arguments, partial(_pack, self._spellings.index((family, parameters))))
            case anf.Sample(distribution):
                sample = choose(_head(distribution), partial(self._sample, x, distribution))
                return Meaning(sample, frozenset([distribution]), (x,))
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
            case anf.Label(index, text):
                return assign(x, "int", "label", [], (index.name, text))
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
                call = choose(_head(function), lambda number: partial(self._call, number, x, function, argument))
                return Meaning(call, frozenset([function, argument]), (x,))
        raise InferenceError("the reference engine runs only first-order programs", let.span)

    def _sample(self, x: anf.Var, distribution: anf.Atom, number: int) -> Transformer:
        family, names = self._spellings[number]
        keys = [object() for _ in names]
        ranges = (
            require(key, FAMILIES[family].parameter(name).range, f"the `{name}` of `{family}`", "unsure").transformer
            for key, name in zip(keys, names, strict=True)
        )
        unpack = add(keys, lambda state: parts(lookup(distribution, state))[1:])
        return compose(unpack, *ranges, draw(x, family, names[-1], keys, "unsure").transformer, drop(keys))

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
                return compose(part(0, types.INT), choose(_head(left), payload))
        op = "-" if type == types.REAL else "="
        return observe(lambda state: apply(op, lookup(left, state), lookup(right, state)), type == types.REAL)

    def _closures(self, group: Sequence[anf.Let]) -> Meaning:
        """Functions that may call each other share what they capture, from which each rebuilds the others."""
        names = tuple(let.variable for let in group)
        lambdas = [cast(anf.Lambda, let.expression) for let in group]
        bodies = [self.block(function.body, [_RETURNED]) for function in lambdas]
        free = {v for body in bodies for v in body.reads} - {*names, *(function.parameter for function in lambdas)}
        captured = [variable for variable in free if isinstance(variable, anf.Var)]
        numbers = range(len(self._functions), len(self._functions) + len(group))

        def closures(state: State) -> Iterator[Value]:
            return (_pack(number, *(state[variable] for variable in captured)) for number in numbers)

        enter = compose(add(captured, lambda state: parts(state[_CLOSURE])[1:]), add(names, closures))
        self._functions += [(f.parameter, compose(enter, b.transformer)) for f, b in zip(lambdas, bodies, strict=True)]
        return Meaning(add(names, closures), frozenset(captured), names)

    def _call(self, number: int, x: anf.Var, function: anf.Atom, argument: anf.Atom, measure: Measure) -> Measure:
        parameter, body = self._functions[number]
        saved = list(measure[0].state)

        def push(state: State) -> State:
            caller = compound(state[variable] for variable in saved)
            return {_CALLER: caller, _CLOSURE: lookup(function, state), parameter: lookup(argument, state)}

        def pop(state: State) -> State:
            return {**dict(zip(saved, parts(state[_CALLER]), strict=True)), x: state[_RETURNED]}

        return pure(pop)(body(pure(push)(measure)))


def component(value: Value, type: types.Type, path: Sequence[int]) -> Value:
    """The result that `anf.Result.path` leads to."""
    match type:
        case types.Array(item):
            return compound(component(part, item, path) for part in parts(value))
        case types.Tuple(items):
            return component(parts(value)[path[0]], items[path[0]], path[1:])
        case types.Record(fields):
            return component(parts(value)[path[0]], fields[path[0]][1], path[1:])
    return value


def _pack(*items: Value) -> Value:
    return compound(items)


def _head(operand: Hashable) -> Reader:
    return lambda state: parts(lookup(operand, state))[0]


def _base(type: types.Type) -> str:
    return type.name if isinstance(type, types.Base) else "int"


def _with_unit(x: anf.Var, observation: Meaning) -> Meaning:
    return Meaning(compose(observation.transformer, add([x], lambda _: [True])), observation.reads, (x,))


def _of_one_length(left: Hashable, right: Hashable, measure: Measure) -> Measure:
    return [run for run in measure if same_length(run, *(len(parts(lookup(a, run.state))) for a in (left, right)))]


def _equal(left: Value, right: Value) -> Value:
    if not is_compound(left):
        return apply("=", left, right)
    equal: Value = len(parts(left)) == len(parts(right))
    for a, b in zip(parts(left), parts(right), strict=False):
        # Variants of different cases differ in their first part, and their payloads cannot be compared.
        equal = equal and apply("and", equal, _equal(a, b))
    return equal
