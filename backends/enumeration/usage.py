"""Which parts of a value the rest of a program may read.

The analysis is a graph. A `Place` is a variable, or one use of it. An edge says that a value flows from one place to
another, or that one of its parts does. So the graph is an automaton, and the paths of parts that it accepts from a
place include every path that can be read of a value there. For

    match force stream with | Cons (head, _) -> head

they are `FORCED`, its payload, and the payload's first item. Nothing reads the tail.

What is put into a compound flows on to wherever that part is taken out, and an argument to the parameter of each
function that may be called. Those edges are found by following every `_Origin` of a compound or a function through the
graph, as in Shivers's 0-CFA. All calls of one function share its places.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from funfer.compiler.ir import anf
from funfer.compiler.ir.anf_walk import free, lets_of, operands, walk

# A part of a tuple, a record or a variant is labelled by its case and its position. The other labels are these.
ITEM, FORCED, _DRAWN, _RESULT = "item", "forced", "drawn", "result"
_SHAPE = "shape"  # a variant's case or an array's length, which leads no further
_MOST_COMPARED = 200  # states of the automaton, beyond which a usage is not recognised as whole


@dataclass(eq=False)
class Place:
    flows_to: set[Place] = field(default_factory=set)
    parts: list[tuple[Hashable, Place]] = field(default_factory=list)  # each label that is read, and where it goes
    arguments: list[Place] = field(default_factory=list)  # to which a function here is applied
    origins: set[_Origin] = field(default_factory=set)


@dataclass(eq=False)
class _Origin:
    """An expression that makes a compound or a closure."""

    parts: Sequence[tuple[Hashable, Place]] = ()
    captured: Sequence[Place] = ()
    parameter: Place | None = None


_Scope: TypeAlias = ChainMap[anf.Atom, Place]


class Usage:
    """A state of the deterministic automaton: what may be read of a value. There is one for each set of places."""

    __slots__ = ("_graph", "_parts", "_places", "_unions")

    def __init__(self, graph: UsageGraph | None, places: frozenset[Place]) -> None:
        self._graph = graph
        self._places = places
        self._parts: dict[Hashable, Usage] = {}
        self._unions: dict[Usage, Usage] = {}

    def of_part(self, label: Hashable) -> Usage:
        if self._graph is None:
            return self
        if label not in self._parts:
            self._parts[label] = self._graph.usage(_targets(self._places, label))
        return self._parts[label]

    def __or__(self, other: Usage) -> Usage:
        if self is WHOLE or other is WHOLE:
            return WHOLE
        if self is other or other is UNREAD:
            return self
        if self._graph is None:
            return other
        if other not in self._unions:
            self._unions[other] = self._graph.usage(self._places | other._places)
        return self._unions[other]


WHOLE, UNREAD = Usage(None, frozenset()), Usage(None, frozenset())


def _targets(places: Iterable[Place], label: Hashable) -> list[Place]:
    """Where the part with this label goes."""
    return [target for place in places for read, target in place.parts if read == label]


def has_mutable_cells(program: anf.Program) -> bool:
    expressions = (let.expression for let in walk(*program.body.bindings))
    return any(
        isinstance(expression, anf.Delay)
        or (isinstance(expression, anf.General) and expression.op in ("mem", "memrec", "dpmem"))
        for expression in expressions
    )


class UsageGraph:
    """`uses` has, for each variable, the places of the operands or captured variables of its definition."""

    def __init__(self, program: anf.Program) -> None:
        self.uses: dict[anf.Var, dict[anf.Atom, Place]] = {}
        self._whole = Place()  # all of a value that flows here is read
        self._block_values: dict[int, Place] = {}
        self._pending: list[tuple[Place, _Origin]] = []
        self._usages: dict[frozenset[Place], Usage] = {frozenset(): UNREAD}
        self._flow(self._block(program.body, ChainMap()), self._whole)
        self._follow_origins()

    def value_of(self, block: anf.Block) -> Place:
        return self._block_values[id(block)]

    def usage(self, places: Iterable[Place]) -> Usage:
        """Of a value that is at all these places."""
        readers = self._readers(places)
        if readers not in self._usages:
            self._usages[readers] = WHOLE if self._read_everything(readers) else Usage(self, readers)
        return self._usages[readers]

    def _readers(self, places: Iterable[Place]) -> frozenset[Place]:
        """The places to which a value flows from these, and at which something of it is read."""
        reached = set(places)
        pending = list(reached)
        while pending:
            further = pending.pop().flows_to - reached
            reached |= further
            pending += further
        if self._whole in reached:
            return frozenset([self._whole])
        return frozenset(place for place in reached if place.parts)

    def _read_everything(self, readers: frozenset[Place]) -> bool:
        """Whether they leave no part unread, as a walk along a list does. Then trimming would only cost time."""
        seen, pending = {readers}, [readers]
        while pending:
            readers = pending.pop()
            if not readers or len(seen) > _MOST_COMPARED:
                return False
            if self._whole in readers:
                continue
            origins = {origin for place in readers for origin in place.origins}
            labels = {label for origin in origins for label, _ in origin.parts} - {_RESULT, _DRAWN}
            inner = {self._readers(_targets(readers, label)) for label in labels}
            inner |= {self._readers([captured]) for origin in origins for captured in origin.captured}
            pending += inner - seen
            seen |= inner
        return True

    def _flow(self, source: Place, target: Place) -> None:
        if target not in source.flows_to:
            source.flows_to.add(target)
            self._pending += [(target, origin) for origin in source.origins]

    def _follow_origins(self) -> None:
        while self._pending:
            place, origin = self._pending.pop()
            if origin in place.origins:
                continue
            place.origins.add(origin)
            self._pending += [(target, origin) for target in place.flows_to]
            if place is self._whole:
                for held in (*(part for _, part in origin.parts), *origin.captured):
                    self._flow(held, self._whole)
            for label, target in place.parts:
                for own_label, part in origin.parts:
                    if own_label == label:
                        self._flow(part, target)
            if origin.parameter:
                for argument in place.arguments:
                    self._flow(argument, origin.parameter)

    def _use(self, atom: anf.Atom, scope: _Scope) -> Place:
        """Constants and inputs come from no place."""
        use = Place()
        if atom in scope:
            self._flow(scope[atom], use)
        return use

    def _block(self, block: anf.Block, scope: _Scope) -> Place:
        for binding in block.bindings:
            lets = lets_of(binding)
            scope.update({let.variable: Place() for let in lets})
            if isinstance(lets[0].expression, anf.Lambda | anf.Delay | anf.Query):
                self._closures(binding, scope)
            else:
                self._let(lets[0], scope)
        value = self._block_values.setdefault(id(block), Place())
        self._flow(self._use(block.value, scope), value)
        return value

    def _closures(self, binding: anf.Let | anf.LetRec, scope: _Scope) -> None:
        """The uses inside flow from the captured copy, so they count only while the closure is held."""
        captured: dict[anf.Atom, Place] = {variable: self._use(variable, scope) for variable in free(binding)}
        inside = scope.new_child(dict(captured))
        for let in lets_of(binding):
            self.uses[let.variable] = captured
            closure, parameter = let.expression, None
            assert isinstance(closure, anf.Lambda | anf.Delay | anf.Query)
            if isinstance(closure, anf.Lambda):
                label = _RESULT
                parameter = inside[closure.parameter] = Place()
            else:
                label = FORCED if isinstance(closure, anf.Delay) else _DRAWN
            parts = [(label, self._block(closure.body, inside))]
            self._pending.append((scope[let.variable], _Origin(parts, list(captured.values()), parameter)))

    def _let(self, let: anf.Let, scope: _Scope) -> None:
        x = scope[let.variable]
        use = self.uses[let.variable] = {atom: self._use(atom, scope) for atom in operands(let.expression)}

        def make(parts: Sequence[tuple[Hashable, Place]]) -> None:
            self._pending.append((x, _Origin(parts)))

        def read_whole(*atoms: anf.Atom) -> None:
            for atom in atoms:
                self._flow(use[atom], self._whole)

        match let.expression:
            case anf.Pack(items):
                make([((0, position), use[item]) for position, item in enumerate(items)])
            case anf.Construct(case, payload):
                make([] if payload is None else [((case, 0), use[payload])])
            case anf.ArrayOf(items):
                make([(ITEM, place) for place in use.values()])
            case anf.Project(value, position):
                use[value].parts.append(((0, position), x))
            case anf.Payload(value, case):
                use[value].parts.append(((case, 0), x))
            case anf.Item(array, index):
                use[array].parts.append((ITEM, x))
                read_whole(index)
            case anf.IsCase() | anf.Length() | anf.SameLength():
                for place in use.values():
                    place.parts.append((_SHAPE, x))
            case anf.If(condition, then, otherwise):
                read_whole(condition)
                self._flow(self._block(then, scope), x)
                self._flow(self._block(otherwise, scope), x)
            case anf.For(count, _, body):
                read_whole(count)
                make([(ITEM, self._block(body, scope))])
            case anf.Fold(count, _, state, start, body, scan):
                read_whole(count)
                scope[state] = Place()
                self._flow(use[start], scope[state])
                self._flow(self._block(body, scope), scope[state])
                if scan:
                    make([(ITEM, scope[state])])
                else:
                    self._flow(scope[state], x)
            case anf.Apply(function, argument):
                use[function].arguments.append(use[argument])
                use[function].parts.append((_RESULT, x))
            case anf.Sample(distribution):
                use[distribution].parts.append((_DRAWN, x))
            case anf.General("force", (promise,)):
                use[promise].parts.append((FORCED, x))
            case anf.General("expectation", (function, distribution)):
                drawn = Place()
                use[distribution].parts.append((_DRAWN, drawn))
                use[function].arguments.append(drawn)
                use[function].parts.append((_RESULT, self._whole))
            case anf.General("mem" | "dpmem", (*concentration, function)):
                # A call goes to the function, and its argument is also compared with those in the table.
                read_whole(*concentration)
                self._flow(use[function], x)
                self._pending.append((x, _Origin(parameter=self._whole)))
            case anf.General("memrec", (function,)):
                # The function is given this value, and a call goes to the closure that it returns.
                read_whole(function)
                use[function].arguments.append(x)
                use[function].parts.append((_RESULT, x))
                self._pending.append((x, _Origin(parameter=self._whole)))
            case _:
                read_whole(*use)
