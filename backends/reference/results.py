"""The results of a program of Fun, taken from its value."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

from funfer.backends.reference.control import Meaning, add, reader
from funfer.backends.reference.measure import Measure, Run, choose, gather, settle
from funfer.backends.reference.terms import Term, Value, compound, parts
from funfer.backends.shapes import Shape, spell
from funfer.compiler.ir import anf, types
from funfer.runtime import schema
from funfer.runtime.errors import InferenceError, Span


class ReportedResult(NamedTuple):
    """As `imp.Result`. An item that is reported as text has no `type`: it is the compound of what `spell` takes."""

    name: str
    type: schema.Scalar | schema.Index | None
    axes: tuple[schema.Index | None, ...]
    span: Span
    spell: Callable[[Iterator[Any]], str] | None = None


def described(shape: Shape, program: anf.Program, data: schema.Data) -> ReportedResult:
    if shape.is_spelled:
        text = partial(spell, type=shape.type, program=program, data=data)
        return ReportedResult(shape.name, None, shape.axes, shape.span, text)
    type = shape.type if isinstance(shape.type, types.Index) else schema.Scalar(cast(Any, shape.type).name)
    return ReportedResult(shape.name, type, shape.axes, shape.span)


def extract(target: Hashable, whole: Hashable, shape: Shape, program: anf.Program) -> Meaning:
    def component(value: Value, type: types.Type, path: Sequence[int], leaf: Callable[[Value], Value]) -> Value:
        if isinstance(type, types.Array):
            return compound(component(item, type.item, path, leaf) for item in parts(value))
        if isinstance(type, types.Tuple | types.Record):
            return component(parts(value)[path[0]], types.component(type, path[0]), path[1:], leaf)
        return leaf(value)

    def with_result(run: Run, leaf: Callable[[Value], Value]) -> Run:
        result = component(run.state[whole], program.body.value.type, shape.path, leaf)
        return run._replace(state={**run.state, target: result})

    def spelled(run: Run, known: dict[Value, Value]) -> Iterator[Run]:
        """Text has no place for a draw, so the run is split by the value of each scalar that depends on one."""
        unknown: list[Term] = []

        def words(item: Value) -> Value:
            found = list(_words(item, shape.type, program))
            run.evaluation.spend(len(found) // 8)
            for word, type in found:
                if isinstance(word, Term) and type == types.REAL:
                    hint = "return its reals in a tuple, a record or an array"
                    raise InferenceError(f"the result `{shape.name}` has no list of values", shape.span, hint)
                unknown.extend([word] if isinstance(word, Term) and word not in known else [])
            return compound(known.get(word, word) if isinstance(word, Term) else word for word, _ in found)

        result = with_result(run, words)
        if not unknown:
            yield result
            return
        for part in choose(lambda _: unknown[0], lambda value: add([target], lambda _: [value]))([run]):
            yield from spelled(part._replace(state=run.state), {**known, unknown[0]: part.state[target]})

    def transform(measure: Measure) -> Measure:
        if shape.is_spelled:
            return gather(part for run in settle(reader(whole))(measure) for part in spelled(run, {}))
        return [with_result(run, lambda item: item) for run in measure]

    return Meaning(transform, frozenset([whole]), (target,))


def _words(value: Value, type: types.Type, program: anf.Program) -> Iterator[tuple[Value, types.Type]]:
    pending = [(value, type)]
    while pending:
        value, type = pending.pop()
        match type:
            case types.Tuple() | types.Record():
                pending += reversed(list(zip(parts(value), types.components(type), strict=True)))
            case types.Array(item):
                yield len(parts(value)), types.INT
                pending += [(part, item) for part in reversed(parts(value))]
            case types.Variant():
                yield parts(value)[0], types.INT
                if payload := types.cases(type, program.variants)[cast(int, parts(value)[0])][1]:
                    pending.append((parts(value)[1], payload))
            case _ if type != types.UNIT:
                yield value, type
