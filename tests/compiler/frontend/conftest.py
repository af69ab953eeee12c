import math
import operator
from collections import ChainMap

import pytest

from funfer.compiler.analysis.anf_check import check
from funfer.compiler.frontend import source_from_text, to_anf
from funfer.compiler.ir import anf
from funfer.compiler.ir.anf_text import show
from funfer.runtime.errors import CompileError

OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a / b if isinstance(a, float) else int(a / b),
    "%": lambda a, b: type(a)(math.fmod(a, b)),
    "**": operator.pow,
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "negate": operator.neg,
    "not": operator.not_,
    "real": float,
    "sqrt": math.sqrt,
    "dot": lambda a, b: sum(map(operator.mul, a, b)),
    **{function.__name__: function for function in (abs, min, max, int, sum)},
}


class Run:
    """Runs a program that draws nothing, and lists its observations. A variant's value is `(case, payload)`."""

    def __init__(self, program):
        self.observed, self.distributions = [], []
        inputs = {input.variable: input.declaration.default for input in program.inputs}
        self.value = self.block(program.body, ChainMap(), inputs)

    def block(self, block, outer, bound=()):
        scope = outer.new_child(dict(bound))
        for binding in block.bindings:
            for let in binding.functions if isinstance(binding, anf.LetRec) else [binding]:
                scope[let.variable] = self.expression(let.expression, scope)
        return block.value.value if isinstance(block.value, anf.Const) else scope[block.value]

    def expression(self, expression, scope):
        def get(atom):
            return atom.value if isinstance(atom, anf.Const) else scope[atom]

        match expression:
            case anf.Primitive(op, arguments):
                return OPERATIONS[op](*map(get, arguments))
            case anf.If(condition, then, otherwise):
                return self.block(then if get(condition) else otherwise, scope)
            case anf.Distribution(family, parameters, arguments):
                return self.distributions.append((family, *zip(parameters, map(get, arguments), strict=True)))
            case anf.Observe(value):
                return self.observed.append(get(value))
            case anf.ObserveEqual(left, right):
                return self.observed.append((get(left), get(right)))
            case anf.Pack(items):
                return tuple(map(get, items))
            case anf.ArrayOf(items):
                return list(map(get, items))
            case anf.Project(value, position):
                return get(value)[position]
            case anf.Item(array, position):
                assert get(position) >= 0
                return get(array)[get(position)]
            case anf.Construct(case, payload):
                return case, payload and get(payload)
            case anf.IsCase(value, case):
                return get(value)[0] == case
            case anf.Payload(value, case):
                assert get(value)[0] == case
                return get(value)[1]
            case anf.Size(index):
                return len(index.cases)
            case anf.Length(array) | anf.SameLength(array):
                return len(get(array))
            case anf.For(count, position, body):
                assert get(count) >= 0
                return [self.block(body, scope, {position: n}) for n in range(get(count))]
            case anf.Fold(count, position, state, start, body, scan):
                states = [get(start)]
                for n in range(get(count)):
                    states.append(self.block(body, scope, {position: n, state: states[-1]}))
                return states if scan else states[-1]
            case anf.Lambda(parameter, body):
                return lambda argument: self.block(body, scope, {parameter: argument})
            case anf.Apply(function, argument):
                return get(function)(get(argument))
            case anf.Delay(body):
                return lambda: self.block(body, scope)
            case anf.General("force", [delayed]):
                return get(delayed)()
        raise NotImplementedError(expression)


def _compiled(text, **queries):
    program = to_anf(source_from_text(text, "m.fun"), **queries)
    check(program)
    show(program)
    return program


def _refused(text, **queries):
    with pytest.raises(CompileError) as caught:
        _compiled(text, **queries)
    return caught.value


@pytest.fixture(scope="session")
def compiled():
    return _compiled


@pytest.fixture(scope="session")
def refused():
    return _refused


@pytest.fixture(scope="session")
def run():
    return lambda text, **queries: Run(_compiled(text, **queries))
