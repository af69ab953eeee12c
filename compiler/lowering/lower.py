"""From typed ANF to Imp: functions are inlined, and compound values spread over locations."""

from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from typing import cast

from funfer.compiler.ir import anf, imp, types
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.lowering import leaves as layout
from funfer.compiler.lowering.builder import Builder, NotFirstOrder, TooMuchInlining
from funfer.compiler.lowering.leaves import Closure, Distributions, Scope, Value
from funfer.runtime import schema
from funfer.runtime.errors import Span

MAX_DEPTH = 120


def lower(program: anf.Program) -> imp.Program:
    lowering = _Lowering(program)
    scope: Scope = ChainMap()
    inputs = []
    for given in program.inputs:
        leaves = schema.leaves(given.declaration.type, (given.declaration.name,))
        locations = tuple(imp.Location(".".join(leaf.path), imp.Type(_base(leaf.type), leaf.rank)) for leaf in leaves)
        scope[given.variable] = layout.with_leaves(lowering.zeros(given.variable.type), locations)
        inputs.append(imp.Input(given.declaration, locations, given.span))
    try:
        value = lowering.block(program.body, scope)
    except TooMuchInlining:
        # A function of several arguments has returned before it calls itself, so its recursion shows only now.
        if lowering.recursion is None:
            raise
        raise NotFirstOrder("this call is recursive", lowering.recursion) from None
    results = tuple(_result(program, result) for result in program.results)
    body = imp.Block(tuple(lowering.out.statements), tuple(_leaf(value, result.path) for result in program.results))
    return imp.Program(program.source, tuple(inputs), body, results)


class _Lowering:
    def __init__(self, program: anf.Program) -> None:
        self.variants = program.variants
        self.out = Builder(Span(program.source, 0, 0))
        self._depth = 0
        self._running: list[Closure] = []
        self.recursion: Span | None = None

    def block(self, block: anf.Block, scope: Scope, name: str = "") -> Value:
        """`name` is given to the block's value, unless it has its own."""
        self._depth += 1
        self.out.spend(len(block.bindings) + 1)
        if self._depth > MAX_DEPTH:
            raise TooMuchInlining(f"{MAX_DEPTH} nested calls and branches", self.out.span)
        for binding in block.bindings:
            if isinstance(binding, anf.LetRec):
                for let in binding.functions:
                    scope[let.variable] = Closure(cast(anf.Lambda, let.expression), scope, recursive=True)
            else:
                self.out.span = binding.span
                self.out.name = binding.variable.name or (name if binding.variable is block.value else "")
                scope[binding.variable] = self._expression(binding.expression, binding.variable.type, scope)
        self._depth -= 1
        return _atom(block.value, scope)

    def _expression(self, expression: anf.Expression, type: types.Type, scope: Scope) -> Value:
        out, name = self.out, self.out.name

        def operand(atom: anf.Atom) -> imp.Operand:
            return cast(imp.Operand, _atom(atom, scope))

        def parts(atom: anf.Atom) -> tuple[Value, ...]:
            return cast(tuple[Value, ...], _atom(atom, scope))

        def inside(block: anf.Block, variables: Sequence[anf.Var], *values: Value) -> Value:
            scope.update(zip(variables, values, strict=True))
            return self.block(block, scope, name)

        match expression:
            case anf.Primitive("=" | "<>" as op, (left, right)):
                equal = self._equal(_atom(left, scope), _atom(right, scope))
                return equal if op == "=" else out.assign("not", equal)
            case anf.Primitive(op, arguments):
                return out.assign(op, *map(operand, arguments))
            case anf.If(condition, then, otherwise):
                return out.branch(operand(condition), partial(inside, then, ()), partial(inside, otherwise, ()))
            case anf.Distribution(family, parameters, arguments):
                return Distributions(_int(0), ((family, parameters),), (tuple(map(operand, arguments)),))
            case anf.LogDensity(family, parameters, arguments, value):
                return out.assign("log_density", *map(operand, (value, *arguments)), detail=(family, *parameters))
            case anf.Require(value, allowed, what):
                out.statements.append(imp.Require(operand(value), allowed, what, out.span))
                return imp.TRUE
            case anf.Sample(distribution):
                return self._sample(cast(Distributions, _atom(distribution, scope)))
            case anf.Observe(value):
                out.observe(operand(value))
                return imp.TRUE
            case anf.ObserveEqual(left, right):
                return self._observe_equal(_atom(left, scope), _atom(right, scope), left.type)
            case anf.Pack(items):
                return tuple(_atom(item, scope) for item in items) or imp.TRUE
            case anf.Project(value, position):
                return parts(value)[position]
            case anf.Construct(case, payload):
                _, *payloads = cast(tuple[Value, ...], self.zeros(type))
                payloads[case] = () if payload is None else _atom(payload, scope)
                return (_int(case), *payloads)
            case anf.IsCase(value, case):
                label, _ = types.cases(cast(types.Variant, value.type), self.variants)[case]
                which = next(layout.leaves(_atom(value, scope)))
                if isinstance(which, imp.Constant) and types.is_distribution(value.type):
                    return imp.Constant(which.value == case, imp.BOOL)
                return out.assign("=", which, imp.Constant(case, imp.INT, label))
            case anf.Payload(value, case):
                return parts(value)[1 + case]
            case anf.Label():
                return out.assign("label", detail=label_detail(expression))
            case anf.Size(index):
                return out.assign("size", detail=(index.name,)) if index.cases is None else _int(len(index.cases))
            case anf.ArrayOf(items):
                return out.array([_atom(item, scope) for item in items]) if items else self.zeros(type)
            case anf.Table(_, members):
                return out.assign("table", *map(operand, members), detail=table_of(expression).detail)
            case anf.Item(array, position):
                return out.item(_atom(array, scope), operand(position))
            case anf.Length(array):
                return out.length(_atom(array, scope))
            case anf.SameLength(left, right):
                return out.assign("same_length", out.length(_atom(left, scope)), out.length(_atom(right, scope)))
            case anf.For(count, position, body):
                return out.comprehension(operand(count), position.name, partial(inside, body, [position]))
            case anf.Fold(count, position, state, start, body, scan):
                step, names = partial(inside, body, [position, state]), (position.name, state.name)
                return out.chain("scan" if scan else "fold", operand(count), names, _atom(start, scope), step)
            case anf.Lambda():
                return Closure(expression, scope, name=name)
            case anf.Apply(function, argument):
                return self._inline(cast(Closure, _atom(function, scope)), _atom(argument, scope))
            case anf.General(op):
                raise NotFirstOrder(f"`{'mem' if op == 'memrec' else op}` is used here", out.span)
        raise NotFirstOrder(f"`{'lazy' if isinstance(expression, anf.Delay) else 'query'}` is used here", out.span)

    def _inline(self, closure: Closure, argument: Value) -> Value:
        if closure.recursive and closure in self._running:
            raise NotFirstOrder("this call is recursive", self.out.span)
        if closure.recursive and any(inner.function is _innermost(closure.function) for inner in self._running):
            self.recursion = self.out.span
        self._running.append(closure)
        scope = closure.scope.new_child({closure.function.parameter: argument})
        value = self.block(closure.function.body, scope, self.out.name or closure.name)
        self._running.pop()
        return value

    def zeros(self, type: types.Type, rank: int = 0, within: tuple[types.Variant, ...] = ()) -> Value:
        self.out.spend(1)
        match type:
            case types.Base("unit" | "bool" | "int" | "real" as name):
                return layout.zero(imp.Type("bool" if name == "unit" else name, rank))
            case types.Index():
                return layout.zero(imp.Type("int", rank))
            case types.Tuple() | types.Record():
                return tuple(self.zeros(part, rank, within) for part in types.components(type))
            case types.Array(item):
                return self.zeros(item, rank + 1, within)
            case types.Variant() if type not in within:
                payloads = (payload for _, payload in types.cases(type, self.variants))
                zeros = (() if payload is None else self.zeros(payload, rank, (*within, type)) for payload in payloads)
                return (layout.zero(imp.Type("int", rank)), *zeros)
            case types.Variant(name):
                raise NotFirstOrder(f"`{name}` is a recursive type", self.out.span)
        raise NotFirstOrder("a function, distribution, symbol or lazy value is stored here", self.out.span)

    def _sample(self, choice: Distributions) -> Value:
        def among(first: int, stop: int) -> Value:
            if stop - first == 1:
                return self._draw(*choice.parameterisations[first], list(layout.leaves(choice.arguments[first])))
            middle = (first + stop) // 2
            before = self.out.assign("<", choice.which, _int(middle))
            return self.out.branch(before, lambda: among(first, middle), lambda: among(middle, stop))

        return among(0, len(choice.parameterisations))

    def _draw(self, family: str, parameters: tuple[str, ...], operands: list[imp.Operand]) -> imp.Operand:
        out = self.out
        name, out.name = out.name, ""
        for parameter, operand in zip(parameters, operands, strict=True):
            allowed = FAMILIES[family].parameter(parameter).range
            out.statements.append(imp.Require(operand, allowed, f"the `{parameter}` of `{family}`", out.span))
        last = operands[-1]
        spelled, last = FAMILIES[family].converted(
            parameters[-1], last, lambda x: out.assign("*", x, x), lambda x: out.assign("/", imp.ONE, x)
        )
        target = imp.Location(name, imp.drawn_type(family))
        out.statements.append(imp.Draw(target, family, (*parameters[:-1], spelled), (*operands[:-1], last), out.span))
        return target

    def _equal(self, left: Value, right: Value) -> imp.Operand:
        """Leaf by leaf. The unused payloads of variants are zeros, so they need no care."""
        out = self.out

        def both(so_far: Value, a: imp.Operand, b: imp.Operand) -> imp.Operand:
            return cast(imp.Operand, out.branch(cast(imp.Operand, so_far), lambda: same(a, b), lambda: imp.FALSE))

        def same(a: imp.Operand, b: imp.Operand) -> Value:
            if not a.type.rank:
                return out.assign("=", a, b)

            def step(i: imp.Operand, so_far: Value) -> Value:
                return both(so_far, *layout.leaves((out.item(a, i), out.item(b, i))))

            lengths = out.assign("=", out.length(a), out.length(b))
            return out.branch(
                lengths, lambda: out.chain("fold", out.length(a), ("", ""), imp.TRUE, step), lambda: imp.FALSE
            )

        equal: imp.Operand = imp.TRUE
        for a, b in zip(layout.leaves(left), layout.leaves(right), strict=True):
            equal = both(equal, a, b)
        return equal

    def _observe_equal(self, left: Value, right: Value, type: types.Type) -> Value:
        out = self.out
        lefts, rights = cast(tuple[Value, ...], left), cast(tuple[Value, ...], right)
        match type:
            case types.Base("real"):
                out.observe(out.assign("-", *layout.leaves((left, right))))
            case types.Base() | types.Index():
                out.observe(self._equal(left, right))
            case types.Tuple() | types.Record():
                for a, b, part in zip(lefts, rights, types.components(type), strict=True):
                    self._observe_equal(a, b, part)
            case types.Array(item):
                count = out.assign("same_length", out.length(left), out.length(right))
                out.comprehension(count, "", lambda i: self._observe_equal(out.item(left, i), out.item(right, i), item))
            case types.Variant():
                out.observe(self._equal(lefts[0], rights[0]))
                for case, (_, payload) in enumerate(types.cases(type, self.variants)):
                    if payload is not None:
                        observe = partial(self._observe_equal, lefts[1 + case], rights[1 + case], payload)
                        out.branch(self._equal(lefts[0], _int(case)), observe, lambda: imp.TRUE)
        return imp.TRUE


def _innermost(function: anf.Lambda) -> anf.Lambda:
    """The function that takes the last of its arguments."""
    match function.body.bindings:
        case [*_, anf.Let(variable, anf.Lambda() as rest)] if variable is function.body.value:
            return _innermost(rest)
    return function


def label_detail(label: anf.Label) -> tuple[str, ...]:
    return (label.index.name, label.text, *([imp.MAY_BE_ABSENT] if label.may_be_absent else []))


def table_of(table: anf.Table) -> imp.Table:
    return imp.Table(tuple(len(cast(types.Index, member.type).cases or ()) for member in table.members), table.rows)


def _atom(atom: anf.Atom, scope: Scope) -> Value:
    if isinstance(atom, anf.Var):
        return scope[atom]
    if atom.value is None:
        return imp.TRUE
    if isinstance(atom.type, types.Index) and atom.type.cases:
        return imp.Constant(atom.value, imp.INT, atom.type.cases[int(atom.value)])
    base = {types.BOOL: imp.BOOL, types.REAL: imp.REAL}.get(cast(types.Base, atom.type), imp.INT)
    return imp.Constant(atom.value, base)


def _int(value: int) -> imp.Constant:
    return imp.Constant(value, imp.INT)


def _base(type: schema.Scalar | schema.Index) -> imp.Base:
    if isinstance(type, schema.Index):
        return "int"
    return "bool" if type.name == "unit" else type.name


def _result(program: anf.Program, result: anf.Result) -> imp.Result:
    match program.shape(result):
        case types.Base("bool" | "int" | "real" as name), axes:
            return imp.Result(result.name, schema.Scalar(name), axes, result.span)
        case types.Index() as index, axes:
            return imp.Result(result.name, index, axes, result.span)
    raise NotFirstOrder(f"the result `{result.name}` is a variant with payloads", result.span)


def _leaf(value: Value, path: tuple[int, ...]) -> imp.Operand:
    for position in path:
        value = cast(tuple[Value, ...], value)[position]
    return cast(imp.Operand, value)
