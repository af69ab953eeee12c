"""Imp and factor graphs as text."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, Subgraph
from funfer.runtime.errors import printable


class Names:
    """Gives each location a name of its own, built on the user's."""

    def __init__(self) -> None:
        self._names: dict[imp.Location, str] = {}
        self._used: Counter[str] = Counter()

    def __call__(self, *operands: imp.Operand) -> str:
        return ", ".join(map(self._one, operands))

    def _one(self, operand: imp.Operand) -> str:
        if isinstance(operand, imp.Constant):
            return "[||]" if operand.type.rank else str(operand.value).lower()
        if operand not in self._names:
            self._used[operand.name] += 1
            count = self._used[operand.name]
            self._names[operand] = printable(operand.name) + ("" if operand.name and count == 1 else f"%{count}")
        return self._names[operand]

    def distribution(self, family: str, parameters: Sequence[str], operands: Sequence[imp.Operand]) -> str:
        return f"{family}({', '.join(f'{p} = {self(v)}' for p, v in zip(parameters, operands, strict=True))})"

    def operation(self, op: str, operands: Sequence[imp.Operand], detail: Sequence[str]) -> str:
        if op == "within":
            return f"{self(operands[1])} {detail[0]} {self(operands[0])} {detail[1]} {self(operands[2])}"
        if op == "table":
            return f"table({self(*operands)}) [| {'; '.join(detail[1:])} |]"
        if op == "item":
            return f"{self(operands[0])}.[{self(operands[1])}]"
        if len(operands) == 2 and not op[0].isalpha():
            return f"{self(operands[0])} {op} {self(operands[1])}"
        return f"{op}({', '.join([*map(printable, detail), *map(self, operands)])})"

    def factor(self, factor: Factor) -> str:
        match factor.kind:
            case "draw":
                return (
                    f"{self(*factor.outputs)} ~ {self.distribution(factor.detail[0], factor.detail[1:], factor.inputs)}"
                )
            case "density":
                value, *parameters = factor.inputs
                return f"observe {self(value)} ~ {self.distribution(factor.detail[0], factor.detail[1:], parameters)}"
            case "mass":
                lower, upper, *parameters = factor.inputs
                distribution = self.distribution(factor.detail[0], factor.detail[1:], parameters)
                return f"observe {self(lower)} < {distribution} < {self(upper)}"
            case "observe":
                return f"observe {self(*factor.inputs)}"
            case "require":
                return f"require {self(*factor.inputs)} {factor.detail[0]}"
        return f"{self(*factor.outputs)} = {self.operation(factor.kind, factor.inputs, factor.detail)}"

    def loop(self, loop: imp.Loop | Plate) -> str:
        states = "".join(
            f", {self(state)} = {self(start)}" for state, start in zip(loop.states, loop.starts, strict=True)
        )
        return f"{self(loop.position)} < {self(loop.count)}{states}"


def show_imp(program: imp.Program) -> str:
    names = Names()

    def block(body: imp.Block, targets: Sequence[str]) -> Iterator[str]:
        for statement in body.statements:
            match statement:
                case imp.Assign(target, op, operands, _, detail):
                    yield f"{names(target)} <- {names.operation(op, operands, detail)}"
                case imp.Draw(target, family, parameters, operands):
                    yield f"{names(target)} <~ {names.distribution(family, parameters, operands)}"
                case imp.Observe(operand):
                    yield f"observe {names(operand)}"
                case imp.Require(operand, range):
                    yield f"require {names(operand)} {range}"
                case imp.If(joined, condition, then, otherwise):
                    yield f"if {names(condition)} then"
                    yield from _indented(block(then, list(map(names, joined))))
                    yield "else"
                    yield from _indented(block(otherwise, list(map(names, joined))))
                case imp.Loop():
                    yield f"{statement.repetition} {names.loop(statement)} do"
                    yield from _indented(block(statement.body, _yielded(statement, statement.targets, names)))
                    yield from _finals(statement, statement.targets, names, "<-")
        yield from (f"{target} <- {names(value)}" for target, value in zip(targets, body.values, strict=True))

    return _page(program.inputs, names, block(program.body, _results(program.results)))


def show_graph(graph: Graph) -> str:
    """What the data decides is marked `known`; every other line is a factor."""
    names = Names()

    def mark(*operands: imp.Operand) -> str:
        return "factor " if graph.random.intersection(operands) else "known  "

    def subgraph(body: Subgraph, targets: Sequence[str]) -> Iterator[str]:
        for node in body.nodes:
            match node:
                case Factor():
                    yield (
                        "factor " if node.kind in ("density", "mass") else mark(*(node.outputs or node.inputs))
                    ) + names.factor(node)
                case Gate():
                    for case, outcome in ((node.then, ""), (node.otherwise, "not ")):
                        yield f"{'gate' if node.selector in graph.random else 'where'} {outcome}{names(node.selector)}"
                        yield from _indented(subgraph(case, list(map(names, node.outputs))))
                case Plate():
                    yield f"{'chain' if node.states else 'plate'} {names.loop(node)}"
                    yield from _indented(subgraph(node.body, _yielded(node, node.outputs, names)))
                    yield from _finals(node, node.outputs, names, "=")
        yield from (f"{target} = {names(value)}" for target, value in zip(targets, body.values, strict=True))

    return _page(graph.inputs, names, subgraph(graph.body, _results(graph.results)))


def _yielded(loop: imp.Loop | Plate, targets: Sequence[imp.Location], names: Names) -> list[str]:
    if loop.states:
        return [f"next {names(state)}" for state in loop.states]
    return [f"{names(target)}.[{names(loop.position)}]" for target in targets]


def _finals(loop: imp.Loop | Plate, targets: Sequence[imp.Location], names: Names, arrow: str) -> Iterator[str]:
    for target, state in zip(targets, loop.states, strict=False):
        yield f"{names(target)} {arrow} {'every' if loop.repetition == 'scan' else 'last'} {names(state)}"


def _results(results: Iterable[imp.Result]) -> list[str]:
    return [f"result {printable(result.name)}" for result in results]


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _page(inputs: Iterable[imp.Input], names: Names, body: Iterable[str]) -> str:
    declared = [f"data {names(location)} : {location.type}" for given in inputs for location in given.locations]
    return "".join(f"{line}\n" for line in [*declared, *body])
