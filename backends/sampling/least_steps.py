"""A lower bound on the steps of any run that reaches the program's end, so that a hopeless one is refused at once.

The program is evaluated with only its functions as values: anything else is unknown, a branch costs what its cheaper
arm does, and a recursive or unknown function costs one step. Each call is evaluated once for each function that it
is given, so forty definitions that each call the last one twice take forty evaluations, and not 2⁴⁰.
"""

from collections import ChainMap
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from funfer.compiler.ir import anf

# Past either of these, a call counts as one step, which keeps the bound true.
_MOST_BINDINGS, _DEEPEST = 50_000, 100


@dataclass(frozen=True, eq=False)
class _Closure:
    function: anf.Lambda
    scope: "_Scope"


_Scope: TypeAlias = MutableMapping[anf.Atom, _Closure | None]


class _Cost(NamedTuple):
    steps: int
    value: _Closure | None = None


def least_steps(program: anf.Program) -> int:
    return _Evaluation().block(program.body, {}, 0).steps


class _Evaluation:
    def __init__(self) -> None:
        self._calls: dict[tuple[_Closure, _Closure | None], _Cost] = {}
        self._bindings = 0

    def block(self, block: anf.Block, scope: _Scope, depth: int) -> _Cost:
        self._bindings += len(block.bindings)
        steps = 0
        for binding in block.bindings:
            if isinstance(binding, anf.Let):
                cost = self._expression(binding.expression, scope, depth + 1)
                scope[binding.variable] = cost.value
                steps += cost.steps
        return _Cost(steps, scope.get(block.value))

    def _expression(self, expression: anf.Expression, scope: _Scope, depth: int) -> _Cost:
        match expression:
            case anf.Lambda():
                return _Cost(0, _Closure(expression, scope))
            case anf.Apply(function, argument):
                return self._call(scope.get(function), scope.get(argument), depth)
            case anf.If(_, then, otherwise):
                return _Cost(min(self.block(arm, scope, depth).steps for arm in (then, otherwise)))
            case anf.For(count=anf.Const(int(count)), body=body) | anf.Fold(count=anf.Const(int(count)), body=body):
                return _Cost(max(count, 0) * (1 + self.block(body, scope, depth).steps))
        return _Cost(0)

    def _call(self, closure: _Closure | None, argument: _Closure | None, depth: int) -> _Cost:
        if closure is None:
            return _Cost(1)
        if (closure, argument) not in self._calls:
            if depth > _DEEPEST or self._bindings > _MOST_BINDINGS:
                return _Cost(1)
            scope: _Scope = ChainMap({closure.function.parameter: argument}, closure.scope)
            body = self.block(closure.function.body, scope, depth)
            self._calls[closure, argument] = _Cost(1 + body.steps, body.value)
        return self._calls[closure, argument]
