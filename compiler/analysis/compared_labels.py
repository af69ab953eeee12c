"""The labels that a program only compares for equality, and which the data may therefore lack.

Any other use of a member needs its position: picking an item, ordering, or being a result. So this follows each label
through the program, and with the labels each function, to know what a call may run. It does not tell apart the calls
of one function, nor the parts of a compound value, and so it may take a label for needed when it is not.
"""

from collections import defaultdict
from dataclasses import replace
from typing import TypeAlias

from funfer.compiler.ir import anf, types
from funfer.compiler.ir.anf_walk import blocks, operands, rebuilt, walk

_NEEDED = anf.Var("", types.UNIT)  # stands for every use that is more than a comparison

_Origin: TypeAlias = anf.Var  # the variable that a `Label` or a `Lambda` is bound to


def with_compared_labels(program: anf.Program) -> anf.Program:
    """The program, where each such label `may_be_absent`."""
    if all(index.cases is not None for index in program.indexes):
        return program
    lets = list(walk(*program.body.bindings))
    labels = {let.variable for let in lets if isinstance(let.expression, anf.Label)}
    compared = labels and labels - _Flow(lets, program.body.value).held[_NEEDED]

    def marked_let(let: anf.Let) -> anf.Let:
        if isinstance(let.expression, anf.Label):
            return replace(let, expression=replace(let.expression, may_be_absent=let.variable in compared))
        return replace(let, expression=rebuilt(let.expression, lambda atom: atom, marked))

    def marked(block: anf.Block) -> anf.Block:
        bindings = [
            marked_let(one) if isinstance(one, anf.Let) else anf.LetRec(tuple(map(marked_let, one.functions)))
            for one in block.bindings
        ]
        return anf.Block(tuple(bindings), block.value)

    return replace(program, body=marked(program.body)) if compared else program


class _Flow:
    """`held` has the labels and functions that may be in the value of each variable."""

    def __init__(self, lets: list[anf.Let], result: anf.Atom) -> None:
        self.held: defaultdict[anf.Atom, set[_Origin]] = defaultdict(set)
        self._targets: defaultdict[anf.Atom, list[anf.Var]] = defaultdict(list)
        self._calls: defaultdict[anf.Atom, list[tuple[anf.Atom, anf.Var]]] = defaultdict(list)
        self._functions: dict[_Origin, anf.Lambda] = {}
        self._arriving: list[tuple[_Origin, anf.Var]] = []
        for let in lets:
            self._note(let.variable, let.expression)
        self._connect(result, _NEEDED)
        while self._arriving:
            self._arrive(*self._arriving.pop())

    def _note(self, x: anf.Var, expression: anf.Expression) -> None:
        inner = [*operands(expression), *(block.value for block in blocks(expression))]
        match expression:
            case anf.Label():
                self._arriving.append((x, x))
            case anf.Lambda():
                self._functions[x] = expression
                self._arriving.append((x, x))
            case anf.Apply(function, argument):
                self._calls[function].append((argument, x))
            case anf.Primitive("=" | "<>") | anf.ObserveEqual() | anf.IsCase() | anf.Length() | anf.SameLength():
                pass
            case anf.Item(array, position):
                self._connect(array, x)
                self._connect(position, _NEEDED)
            case anf.Fold(state=state):
                for atom in inner:
                    self._connect(atom, state)
                self._connect(state, x)
            case anf.Pack() | anf.Project() | anf.Construct() | anf.Payload() | anf.ArrayOf() | anf.If() | anf.For():
                for atom in inner:
                    self._connect(atom, x)
            case _:
                for atom in inner:
                    self._connect(atom, _NEEDED)

    def _connect(self, source: anf.Atom, target: anf.Var) -> None:
        if isinstance(source, anf.Var):
            self._targets[source].append(target)
            self._arriving += [(origin, target) for origin in self.held[source]]

    def _arrive(self, origin: _Origin, at: anf.Var) -> None:
        is_other_scalar = isinstance(at.type, types.Base | types.Index) and at.type != origin.type
        if origin in self.held[at] or (is_other_scalar and at is not _NEEDED):
            return
        self.held[at].add(origin)
        self._arriving += [(origin, target) for target in self._targets[at]]
        if function := self._functions.get(origin):
            if at is _NEEDED:
                self._connect(function.body.value, _NEEDED)
            for argument, result in self._calls[at]:
                self._connect(argument, function.parameter)
                self._connect(function.body.value, result)
