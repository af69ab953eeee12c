"""What constants and data alone decide in a program that may not be first-order."""

from collections import defaultdict
from collections.abc import Hashable

from funfer.compiler.analysis.dependence import reachable
from funfer.compiler.ir import anf
from funfer.compiler.ir.anf_walk import binders, blocks, operands, walk


def decided(program: anf.Program) -> frozenset[anf.Var]:
    """Nothing is followed through a call, so the answer is sharpest after inlining."""
    affects: defaultdict[Hashable, list[Hashable]] = defaultdict(list)
    unknown: list[Hashable] = []
    variables = [given.variable for given in program.inputs]
    for let in walk(*program.body.bindings):
        x, expression = let.variable, let.expression
        variables += [x, *binders(expression)]
        sources: list[Hashable] = [*operands(expression), *(block.value for block in blocks(expression))]
        match expression:
            case anf.Sample() | anf.Apply() | anf.General() | anf.Query():
                unknown.append(x)
            case anf.Lambda(parameter):
                unknown.append(parameter)
            case anf.Length() | anf.SameLength():
                sources = [_length(array) for array in sources]
            case anf.Fold(_, _, state, start, body):
                affects[start].append(state)
                affects[body.value].append(state)
        for source in sources:
            affects[source].append(x)
        for variable in binders(expression):
            affects[variable].append(_length(variable))
        # An array of draws has a known length.
        match expression:
            case anf.For(count, position) | anf.Fold(count, position, scan=True):
                affects[count] += [position, _length(x)]
            case anf.ArrayOf():
                pass
            case _:
                affects[x].append(_length(x))
    random = reachable(unknown, affects)
    return frozenset(variable for variable in variables if variable not in random)


def _length(array: Hashable) -> Hashable:
    return "length", array
