"""Binding-time analysis of ANF: the variables that constants and data alone decide.

The program need not be first-order. Nothing is followed through a call, whose result and parameter count as unknown,
so the answer is sharpest after inlining. An array's length is followed apart from its items, since an array of draws
has a known length.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from funfer.compiler.analysis.labelled_graph import LabelledGraph
from funfer.compiler.ir import anf
from funfer.compiler.ir.anf_walk import binders, blocks, operands, walk

_AFFECTS = "affects"


class _Length(NamedTuple):
    array: anf.Atom


_Vertex: TypeAlias = anf.Atom | _Length


def decided(program: anf.Program) -> frozenset[anf.Var]:
    lets = list(walk(*program.body.bindings))
    variables = [given.variable for given in program.inputs]
    unknown: list[anf.Var] = []
    for let in lets:
        variables += [let.variable, *binders(let.expression)]
        match let.expression:
            case anf.Sample() | anf.Apply() | anf.General() | anf.Query():
                unknown.append(let.variable)
            case anf.Lambda(parameter):
                unknown.append(parameter)
    graph = LabelledGraph((source, target, _AFFECTS) for let in lets for source, target in _influences(let))
    undecided = graph.descendants(unknown, {_AFFECTS})
    return frozenset(variable for variable in variables if variable not in undecided)


def _influences(let: anf.Let) -> Iterator[tuple[_Vertex, _Vertex]]:
    """Each (source, target) where the target is unknown if the source is."""
    result, expression = let.variable, let.expression
    reads_only_lengths = isinstance(expression, anf.Length | anf.SameLength)
    for source in (*operands(expression), *(block.value for block in blocks(expression))):
        yield _Length(source) if reads_only_lengths else source, result
    if isinstance(expression, anf.Fold):
        yield expression.start, expression.state
        yield expression.body.value, expression.state
    for variable in binders(expression):
        yield variable, _Length(variable)
    match expression:
        case anf.For(count, position) | anf.Fold(count, position, scan=True):
            yield count, position
            yield count, _Length(result)
        case anf.ArrayOf():
            pass  # its length is written in the program
        case _:
            yield result, _Length(result)
