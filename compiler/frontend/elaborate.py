"""From the typed syntax tree to ANF, with one copy of a polymorphic function for each type at which it is used."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from funfer.compiler.frontend import builtins, ordered, signatures
from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.distributions import Distributions, Made, factor
from funfer.compiler.frontend.emit import (
    UNIT,
    Binding,
    Branch,
    Code,
    Emitter,
    Inline,
    Value,
    constant,
    field_position,
    integer,
)
from funfer.compiler.frontend.ground import Grounding
from funfer.compiler.frontend.infer import Inference
from funfer.compiler.frontend.limits import Budget
from funfer.compiler.frontend.listed import QUERY, Spelling
from funfer.compiler.frontend.matching import Matching
from funfer.compiler.frontend.scope import Builtin, Definition, Meaning, PreludeFunction, Variable, VariantCase
from funfer.compiler.frontend.signatures import RECURSIVE_MEM
from funfer.compiler.frontend.slices import sliced
from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Const, Var
from funfer.compiler.ir.families import Family
from funfer.runtime.errors import CompileError, Span

_DEEPEST_OBSERVED_CALL = 4


@dataclass
class _Copy:
    choices: tuple[t.Type, ...]
    variables: dict[Variable, Var] = field(default_factory=dict)

    def of(self, variable: Variable, type: t.Type) -> Var:
        return self.variables.setdefault(variable, Var(variable.name, type))


@dataclass
class _Copies:
    """The copies of a definition that its scope has asked for, and the room where they will stand."""

    room: list[Binding]
    wanted: dict[tuple[int, ...], _Copy] = field(default_factory=dict)
    current: _Copy | None = None


class Elaboration:
    def __init__(self, inference: Inference, ground: Grounding, budget: Budget):
        self._inference, typing = inference, inference.typing
        self._typing, self._ground, self._budget = typing, ground, budget
        self.out = Emitter(ground.variants, budget)
        self.matching = Matching(self.out, typing)
        self._distributions = Distributions(self.out, ground, self._call_prelude)
        self._copies: dict[Definition, _Copies] = {}

    def atom(self, node: s.Expression) -> Atom:
        return self.out.atom(self._value(node))

    def _code(self, node: s.Expression) -> Code:
        return partial(self.atom, node)

    def _type(self, node: s.Node) -> t.Type:
        return self._ground.type(self._typing.terms[node], node.span)

    def _value(self, node: s.Expression) -> Value:
        out = self.out
        while isinstance(node, s.Group):
            node = node.inner
        self._budget.spend(1, node.span)
        if meaning := self._typing.meanings.get(node):
            return self._use(node, meaning)
        if node in self._typing.index_arguments:
            return Const(0, self._type(node))
        match node:
            case s.Literal():
                return self.matching.literal(node, self._type(node))
            case s.Apply() if node in self._typing.distributions:
                return self._distributions.value(self._made(node), node.span)
            case s.Apply(span) if node in self._typing.truncations:
                return self._truncated(node, lambda made: self._distributions.value(made, span))
            case s.Apply(span, function, arguments):
                callee = self._value(function)
                return out.call(callee, [self._value(argument) for argument in arguments], span)
            case s.Chain():
                return self._chain(node, len(node.operands))
            case s.Prefixed():
                return self._prefixed(node)
            case s.Tuple(span, items):
                return out.let(anf.Pack(tuple([self.atom(item) for item in items])), self._type(node), span)
            case s.Record():
                return self._record(node)
            case s.Network():
                return self._network(node)
            case s.Field(span, value, key):
                return self._field(self.atom(value), key, span)
            case s.Array(span, items):
                return out.let(anf.ArrayOf(tuple([self.atom(item) for item in items])), self._type(node), span)
            case s.List():
                return self._list(node)
            case s.Item(span, array, position):
                return out.item(self.atom(array), self.atom(position), span)
            case s.Slice(span, array, low, high):
                whole, first = self.atom(array), self.atom(low) if low else None
                return sliced(out, whole, first, self.atom(high) if high else None, span)
            case s.If(span, branches, otherwise):
                # The first test has the span of the whole `if`, and each later one that of its `elif` onwards.
                spans = [span, *(s.joined(test.span, span) for test, _ in branches[1:])]
                tests = [Branch(self._code(c), self._code(e), at) for (c, e), at in zip(branches, spans, strict=True)]
                return out.choose(tests, self._code(otherwise) if otherwise else constant(UNIT))
            case s.Match():
                return self._match(node)
            case s.Loop():
                collected = self._loop(node)
                return collected if node.collects else UNIT
            case s.Function():
                return self._function(node)
        assert isinstance(node, s.Block)
        return self.block(node.statements, self._code(node.value))

    def block(self, statements: Sequence[s.Statement], value: Code) -> Atom:
        """A function's uses all follow it, so writing the copies last function first needs no recursion."""
        definitions = []
        for statement in statements:
            self._budget.spend(1, statement.span)
            match statement:
                case s.Let() if definition := self._typing.definitions.get(statement):
                    self._copies[definition] = copies = _Copies([])
                    self.out.bindings.append(copies.room)
                    definitions.append(definition)
                case s.Let(_, [(pattern, expression)]) if pattern in self._typing.terms:
                    self._let(pattern, expression)
                case s.Let() | s.Data() | s.Index() | s.Types():
                    pass
                case _:
                    self.atom(statement)
        result = value()
        for definition in reversed(definitions):
            self._write_copies(definition)
        return result

    def _let(self, pattern: s.Pattern, expression: s.Expression) -> None:
        match pattern, s.bare(expression):
            case s.TuplePattern(_, patterns), s.Tuple(_, items):
                for part, item in zip(patterns, items, strict=True):
                    self._let(part, item)
            case _:
                self.matching.bind(pattern, self.out.named(self.matching.name(pattern), self._code(expression)))

    def _write_copies(self, definition: Definition) -> None:
        copies = self._copies[definition]
        for copy in copies.wanted.values():
            self._ground.choose(zip(definition.generics, copy.choices, strict=True))
            copies.current = copy
            functions = [
                anf.Let(copy.of(variable, self._type(node)), self.out.function(self._function(node)), node.span)
                for variable, node in definition.functions.items()
            ]
            copies.room += [anf.LetRec(tuple(functions))] if definition.recursive else functions

    def _use(self, node: s.Expression, meaning: Meaning) -> Value:
        out, span = self.out, node.span
        match meaning:
            case Variable(definition=None):
                return self.matching.atoms[meaning]
            case Variable(definition=Definition() as definition):
                copies = self._copies[definition]
                choices = tuple(self._ground.type(term, span) for term in self._typing.instances.get(node, ()))
                copy = copies.current or copies.wanted.setdefault(tuple(map(id, choices)), _Copy(choices))
                return copy.of(meaning, self._type(node))
            case PreludeFunction():
                return self._function(self._typing.prelude_copies[node])
            case Builtin("pi"):
                return Const(math.pi, t.REAL)
            case Builtin(name):
                names = ("",) * signatures.arity(name)
                return Inline(self._type(node), names, partial(self._builtin, name, span), span)
            case VariantCase(name, position, _, siblings) if siblings[name]:

                def construct(arguments: Sequence[Value], type: t.Type) -> Atom:
                    return out.let(anf.Construct(position, out.atom(arguments[0])), type, span)

                return Inline(self._type(node), ("",), construct, span)
            case VariantCase(_, position):
                type = self._type(node)
                is_member = isinstance(type, t.Index)
                return Const(position, type) if is_member else out.let(anf.Construct(position, None), type, span)
        assert isinstance(meaning, Family)
        return Inline(self._type(node), ("",), partial(self._family, meaning, span), span)

    def _builtin(self, name: str, span: Span, arguments: Sequence[Value], result: t.Type) -> Atom:
        if name in ("=", "<>"):
            self._check_comparable(arguments[0].type, span)
        function = result if name in ("mem", "dpmem", RECURSIVE_MEM) else None
        if isinstance(function, t.Function) and self._ground.holds(function.parameter, (t.Function, t.Dist)):
            called = "dpmem" if name == "dpmem" else "mem"
            message = f"`{called}` compares its arguments, and functions and distributions cannot be compared"
            raise CompileError(message, span, "pass a value that picks the function instead")
        distributions, atom = self._distributions, self.out.atom
        match name:
            case "factor":
                return factor(self.out, atom(arguments[0]), span)
            case "logDensity":
                log_density = partial(distributions.log_density, x=atom(arguments[1]), span=span)
                return distributions.by_family(atom(arguments[0]), span, log_density)
            case "expectation":
                arguments = atom(arguments[0]), distributions.for_engines(atom(arguments[1]), span)
        return builtins.spell(self.out, name, arguments, result, span)

    def _call_prelude(self, name: str, arguments: Sequence[Atom], span: Span) -> Atom:
        function = self._inference.prelude_function(name, [self._ground.term(x.type) for x in arguments], span)
        return self.out.apply(self._function(function), arguments, span)

    def _check_comparable(self, type: t.Type, span: Span) -> None:
        if self._ground.holds_function(type):
            hint = "compare what they give: call a function, `sample` a distribution, `force` a lazy value"
            raise CompileError("functions, distributions and lazy values cannot be compared", span, hint)

    def _family(self, family: Family, span: Span, arguments: Sequence[Value], result: t.Type) -> Atom:
        whole, names = self.out.atom(arguments[0]), tuple(parameter.name for parameter in family.parameters)
        atoms = [self.out.project(whole, n, span) for n in range(len(names))] if names[1:] else [whole]
        made = Made(Spelling(family.name, names), tuple(atoms), self._ground.drawn(result))
        return self._distributions.value(made, span)

    def _made(self, node: s.Apply) -> Made:
        family, arguments = self._typing.distributions[node]
        placed = {place: (parameter.name, self.atom(value)) for place, parameter, value in arguments}
        names, atoms = zip(*(placed[place] for place in sorted(placed)), strict=True)
        return Made(Spelling(family.name, names), atoms, self._ground.drawn(self._type(node)))

    def _truncated(self, node: s.Apply, use: Callable[[Made], Atom]) -> Atom:
        given = self._typing.truncations[node]

        def bounded(made: Made) -> Atom:
            return use(self._distributions.truncated(made, lower, upper, node.span))

        base = self.atom(given.distribution)
        lower, upper = (self.atom(bound) if bound else None for bound in (given.lower, given.upper))
        return self._distributions.by_family(base, node.span, bounded)

    def _sample(self, node: s.Prefixed, seen: Atom | None = None, observed_at: Span | None = None) -> Atom:
        """The draw, or the observation that it is `seen`."""
        source, distributions = s.bare(node.operand), self._distributions

        def use(made: Made) -> Atom:
            if seen:
                return distributions.observe(made, seen, observed_at or node.span)
            return distributions.draw(made, node.span, source.span)

        if isinstance(source, s.Apply) and source in self._typing.distributions:
            return use(self._made(source))
        if isinstance(source, s.Apply) and source in self._typing.truncations:
            return self._truncated(source, use)
        distribution = self.atom(source)
        if isinstance(distribution.type, t.Dist):
            return self.out.let(anf.Sample(distribution), self._type(node), node.span)
        return distributions.by_family(distribution, node.span, use)

    def _observer(self, node: s.Expression, span: Span, depth: int = 0) -> Callable[[Atom], Atom] | None:
        """Code that observes the expression's value, if that is a `sample`, perhaps at the end of a call or an `if`.

        A derived family is drawn in several steps, which no pass could later fuse with the observation.
        """
        match s.bare(node):
            case s.Prefixed(keyword="sample") as draw:
                return lambda seen: self._sample(draw, seen, span)
            case s.Block(statements=statements, value=value) if last := self._observer(value, span, depth):
                return lambda seen: self.block(statements, partial(last, seen))
            case s.If(at, [(test, then)], otherwise) if otherwise:
                yes, no = self._observer(then, span, depth), self._observer(otherwise, span, depth)
                if yes and no:
                    return lambda seen: self.out.branch(self.atom(test), partial(yes, seen), partial(no, seen), at)
            case s.Apply() as call if depth < _DEEPEST_OBSERVED_CALL:
                return self._observer_of_call(call, span, depth + 1)
        return None

    def _observer_of_call(self, call: s.Apply, span: Span, depth: int) -> Callable[[Atom], Atom] | None:
        callee = self._typing.meanings.get(call.function)
        if not (isinstance(callee, Variable) and (definition := callee.definition) and not definition.recursive):
            return None
        function = definition.functions[callee]
        body = self._observer(function.body, span, depth) if len(function.parameters) == len(call.arguments) else None
        if not body:
            return None

        def inlined(seen: Atom) -> Atom:
            arguments = [self.atom(argument) for argument in call.arguments]
            choices = [self._ground.type(term, span) for term in self._typing.instances.get(call.function, ())]
            self._ground.choose(zip(definition.generics, choices, strict=True))
            for pattern, argument in zip(function.parameters, arguments, strict=True):
                self.matching.bind(pattern, argument)
            return body(seen)

        return inlined

    def _observes_draw(self, chain: s.Chain, span: Span) -> bool:
        """Observes the equation if one side is a draw that may be of a derived family."""
        if not self._ground.listing.has_derived or len(chain.operands) != 2:
            return False
        for other, drawn in (chain.operands, chain.operands[::-1]):
            if observer := self._observer(drawn, span):
                seen = self.atom(other)
                self._check_comparable(seen.type, chain.span)
                observer(seen)
                return True
        return False

    def _function(self, node: s.Function) -> Inline:
        def spell(arguments: Sequence[Value], _: t.Type) -> Atom:
            for pattern, argument in zip(node.parameters, arguments, strict=True):
                self.matching.bind(pattern, self.out.atom(argument))
            return self.atom(node.body)

        return Inline(self._type(node), tuple(map(self.matching.name, node.parameters)), spell, node.span)

    def _chain(self, node: s.Chain, count: int) -> Value:
        """The value of the chain's first `count` operands."""
        out = self.out
        if node.operators[0].text in ("::", "@"):
            *heads, tail = [self.atom(operand) for operand in node.operands]
            for head, operand, word in reversed(list(zip(heads, node.operands, node.operators, strict=False))):
                tail = builtins.spell(out, word.text, [head, tail], tail.type, s.joined(operand.span, node.span))
            return tail
        if count == 2 and (comparison := self._comparison_with_written_member(node)):
            return comparison
        left = self._value(node.operands[0])
        for (operator, _), operand in zip(node.operators, node.operands[1:count], strict=False):
            span = s.joined(node.span, operand.span)
            if operator == "|>":
                left = out.call(self._value(operand), [left], span)
            elif operator in ("&&", "||"):
                left = (out.both if operator == "&&" else out.either)(out.atom(left), self._code(operand), span)
            else:
                if operator in ("=", "<>"):
                    self._check_comparable(left.type, span)
                left = out.primitive(operator, [out.atom(left), self.atom(operand)], span)
        return left

    def _comparison_with_written_member(self, node: s.Chain) -> Atom | None:
        """`day < "2024-03-01"` compares the numbers, so that the data need not have that day."""
        operator, operands = node.operators[0].text, [s.bare(operand) for operand in node.operands[:2]]
        written = next((operand for operand in operands if isinstance(operand, s.Literal)), None)
        index = self._type(written) if written and operator in ("<", "<=", ">", ">=", "=", "<>") else None
        if not (isinstance(index, t.Index) and index.order):
            return None
        numbers = [
            integer(ordered.written_number(operand, index))
            if isinstance(operand, s.Literal)
            else ordered.number_of(self.out, self.atom(operand), operand.span)
            for operand in operands
        ]
        return self.out.primitive(operator, numbers, node.span)

    def _prefixed(self, node: s.Prefixed) -> Atom:
        out, span = self.out, node.span
        match node.keyword:
            case "-":
                return out.primitive("negate", [self.atom(node.operand)], span)
            case "sample":
                return self._sample(node)
            case "observe":
                self.observe(node.operand, span)
                return UNIT
        body = out.block(self._code(node.operand), span)
        if node.keyword == "lazy":
            return out.let(anf.Delay(body), self._type(node), span)
        query = out.let(anf.Query(body), t.Dist(body.value.type), span)
        return self._distributions.value(Made(QUERY, (query,), body.value.type), span)

    def observe(self, condition: s.Expression, span: Span) -> None:
        match s.bare(condition):
            case s.Chain(_, operands, [s.Word("&&"), *_]):
                for operand in operands:
                    self.observe(operand, operand.span)
            case s.Chain(_, operands, [*_, s.Word("=")]) as chain:
                if self._observes_draw(chain, span):
                    return
                left = self.out.atom(self._chain(chain, len(operands) - 1))
                self._check_comparable(left.type, chain.span)
                self.out.let(anf.ObserveEqual(left, self.atom(operands[-1])), t.UNIT, span)
            case _:
                self.out.let(anf.Observe(self.atom(condition)), t.UNIT, span)

    def _record(self, node: s.Record) -> Atom:
        type, original = self._type(node), self.atom(node.original) if node.original else None
        assert isinstance(type, t.Record)
        given = {name.text: self.out.named(name.text, self._code(value)) for name, value in node.fields}
        items = [
            self.out.project(original, position, node.span) if original and name not in given else given[name]
            for position, (name, _) in enumerate(type.fields)
        ]
        return self.out.let(anf.Pack(tuple(items)), type, node.span)

    def _network(self, network: s.Network) -> Atom:
        out, record = self.out, self._type(network)
        assert isinstance(record, t.Record)
        indexes, drawn = dict(record.fields), dict[str, Atom]()
        for node in network.nodes:
            name, span = node.name.text, node.span
            index = indexes[name]
            assert isinstance(index, t.Index)
            table = anf.Table(node.rows, tuple(drawn[parent] for parent in node.parents))
            weights = out.let(table, t.Array(t.REAL, index), span)
            distribution = out.let(anf.Distribution("Categorical", ("weights",), (weights,)), t.Dist(index), span)
            drawn[name] = out.let(anf.Sample(distribution), index, span, name)
        return out.let(anf.Pack(tuple(drawn[name] for name in indexes)), record, network.span)

    def _field(self, value: Atom, key: str | int, span: Span) -> Atom:
        if isinstance(value.type, t.Array):
            return self.out.each(value, "", lambda item: self._field(item, key, span), span)
        return self.out.project(value, field_position(value.type, key), span)

    def _list(self, node: s.List) -> Atom:
        if isinstance(node.array, s.Loop):
            return builtins.list_of_array(self.out, self._loop(node.array), node.span)
        items = [self.atom(item) for item in node.array.items]
        tail = builtins.empty(self.out, self._type(node), node.span)
        for item in reversed(items):
            tail = builtins.cons(self.out, item, tail, node.span)
        return tail

    def _match(self, node: s.Match) -> Atom:
        subject = self.atom(node.subject)

        def within(pattern: s.Pattern, expression: s.Expression) -> Atom:
            self.matching.bind(pattern, subject)
            return self.atom(expression)

        def test(arm: s.Arm) -> Atom:
            holds = self.matching.test(arm.pattern, subject)
            return self.out.both(holds, partial(within, arm.pattern, arm.guard), arm.guard.span) if arm.guard else holds

        branches = []
        for arm in node.arms:
            branches.append(Branch(partial(test, arm), partial(within, arm.pattern, arm.body), node.span))
            if not arm.guard and not self.matching.refutable(arm.pattern):
                break
        return self.out.choose(branches[:-1], branches[-1].body)

    def _loop(self, node: s.Loop) -> Atom:
        out, span, name = self.out, node.span, self.matching.name(node.pattern)

        def body(item: Atom) -> Atom:
            self.matching.bind(node.pattern, item)
            value = self.atom(node.body)
            return value if node.collects else UNIT

        if term := self._typing.index_loops.get(node):
            index = self._ground.indexes[term.name]
            member = Var(name, index)
            return out.loop(out.size(index, node.source.span), member, partial(body, member), span)
        source = s.bare(node.source)
        if not isinstance(source, s.Range):
            return out.each(self.atom(source), name, body, span)
        low, high = self.atom(source.low), self.atom(source.high)
        count = self._count(low, high, source.span)
        if low == integer(0):
            position = Var(name, t.INT)
            return out.loop(count, position, partial(body, position), span)
        position = Var("", t.INT)
        shifted = anf.Primitive("+", (low, position))
        return out.loop(count, position, lambda: body(out.let(shifted, t.INT, node.pattern.span, name)), span)

    def _count(self, low: Atom, high: Atom, span: Span) -> Atom:
        """max(0, high − low + 1)"""
        out = self.out
        if isinstance(low, Const) and isinstance(high, Const):
            count = max(0, int(high.value or 0) - int(low.value or 0) + 1)
            if count >= 2**63:
                raise CompileError("this range has more items than an `int` can count", span, "shorten it")
            return integer(count)
        if low != integer(1):
            gap = high if low == integer(0) else out.primitive("-", [high, low], span)
            high = out.primitive("+", [gap, integer(1)], span)
        return out.primitive("max", [integer(0), high], span)
