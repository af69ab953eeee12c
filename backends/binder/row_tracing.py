"""Following a model's inputs through its graph, to find those that are read only one row at a time.

Such an input is read only by loops over its rows, each repeat taking its own row:

    n = length games;  for i < n: (j = position(i, n); game = item(games, j); …)

Every value that tells something about the rows has a *role*, as `games`, `n`, `i` and `j` do here. Only the operations
in `RowTrace._role_of_output` may read such a value. Any other use entangles the rows, so that they cannot be split.
"""

from dataclasses import dataclass, replace
from typing import Literal

from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Plate, Subgraph, inner, read
from funfer.compiler.ir.imp import Operand
from funfer.runtime import schema
from funfer.runtime.abi.plan import Obstacle
from funfer.runtime.errors import Span

_CHAIN = "this passes a state from each row of `{}` to the next"
_WHOLE = "this uses `{}` other than one row at a time, in a loop over its rows"


@dataclass(frozen=True)
class _Role:
    """What a value is to the rows of an `input`. By `kind`:

    - `rows`: an array with an item for each row;
    - `count`: the number of rows, plus `offset`;
    - `position`: the position of the current row, plus `offset`;
    - `zero`: the position of the first row;
    - `first`: the first row, which may only be asked its length.
    """

    kind: Literal["rows", "count", "position", "zero", "first"]
    input: str
    offset: int = 0


class _Entangled(Exception):
    def __init__(self, role: _Role, span: Span, reason: str = _WHOLE) -> None:
        self.input = role.input
        self.obstacle = Obstacle(reason.format(role.input), span)


class RowTrace:
    """The uses of these inputs' rows. Each collection holds the names of inputs.

    `loops` are the plates over an input's rows, and `results` those with an item for each row. `length_checks` require
    two arrays of rows to be of one length. The model reads the lengths of the first row of an input that is `measured`.
    """

    def __init__(self, graph: Graph, inputs: list[imp.Input]) -> None:
        self.loops: dict[Plate, str] = {}
        self.length_checks: dict[Factor, str] = {}
        self.results: dict[str, str] = {}
        self.measured: set[str] = set()
        self._names = [given.declaration.name for given in inputs]
        # Pairs of inputs that are read at one position, or are required to be of one length.
        self._in_step: list[tuple[str, str]] = []
        self._roles: dict[Operand, _Role] = {
            location: _Role("rows", given.declaration.name) for given in inputs for location in given.locations
        }
        self._follow(graph.body, is_in_rows=False)
        for result, value in zip(graph.results, graph.body.values, strict=True):
            if role := self._roles.get(value):
                if role.kind != "rows":
                    raise _Entangled(role, result.span)
                self.results[result.name] = role.input

    def groups(self) -> list[tuple[str, ...]]:
        """The inputs whose rows go together. The groups, and the names in each, are in the order of declaration."""
        import networkx

        in_step: networkx.Graph[str] = networkx.Graph(self._in_step)
        in_step.add_nodes_from(self._names)
        place = {name: number for number, name in enumerate(self._names)}
        groups = [tuple(sorted(names, key=place.__getitem__)) for names in networkx.connected_components(in_step)]
        return sorted(groups, key=lambda names: place[names[0]])

    def _forbid(self, operands: tuple[Operand, ...], span: Span) -> None:
        for operand in operands:
            if operand in self._roles:
                raise _Entangled(self._roles[operand], span)

    def _follow(self, subgraph: Subgraph, is_in_rows: bool) -> None:
        for node in subgraph.nodes:
            if isinstance(node, Factor):
                has_role = any(operand in self._roles for operand in node.inputs)
                if has_role and (role := self._role_of_output(node)):
                    self._roles[node.outputs[0]] = role
                continue
            if isinstance(node, Plate) and node.count in self._roles:
                self._add_loop(node, is_in_rows)
            else:
                self._forbid(read(node), node.span)
            for case in inner(node):
                self._follow(case, is_in_rows or node in self.loops)
                self._forbid(case.values, node.span)

    def _add_loop(self, plate: Plate, is_in_rows: bool) -> None:
        count = self._roles[plate.count]
        if plate.repetition != "for":
            raise _Entangled(count, plate.span, _CHAIN)
        if is_in_rows or count.kind != "count" or count.offset != 0:
            raise _Entangled(count, plate.span)
        self.loops[plate] = count.input
        self._roles[plate.position] = replace(count, kind="position")
        for output in plate.outputs:
            self._roles[output] = replace(count, kind="rows")

    def _role_of_output(self, factor: Factor) -> _Role | None:
        """For a factor that reads a value with a role. `None` is an ordinary value, such as a cell of the row."""
        operands = [x.value if isinstance(x, imp.Constant) else self._roles.get(x) for x in factor.inputs]
        match factor.kind, operands:
            case "length", [_Role("rows") as rows]:
                return replace(rows, kind="count")

            # The range `0 .. n - 1` has max(0, n - 1 - 0 + 1) items, and its item is 0 + i.
            case "+", [_Role("count" | "position") as role, int(step)]:
                return replace(role, offset=role.offset + step)
            case "+", [int(step), _Role("count" | "position") as role]:
                return replace(role, offset=role.offset + step)
            case "-", [_Role("count" | "position") as role, int(step)]:
                return replace(role, offset=role.offset - step)
            case "max", [0, _Role("count", offset=0) as role]:
                return role

            # Reading the current row, perhaps of another input.
            case "same_length", [_Role("count", offset=0) as role, _Role("count", offset=0) as other]:
                self._in_step.append((role.input, other.input))
                self.length_checks[factor] = role.input
                return role
            case "position", [_Role("position", offset=0) as role, _Role("count", offset=0) as other]:
                self._in_step.append((role.input, other.input))
                return role
            case "item", [_Role("rows") as rows, _Role("position", offset=0) as position]:
                self._in_step.append((position.input, rows.input))
                return None

            # The length of `rows.[0]`, as for the number of a regression's weights.
            case "position", [0, _Role("count", offset=0) as role]:
                return replace(role, kind="zero")
            case "item", [_Role("rows") as role, _Role("zero")] if factor.inputs[0].type.rank > 1:
                self.measured.add(role.input)
                return replace(role, kind="first")
            case "length", [_Role("first")]:
                return None
        self._forbid(factor.inputs, factor.span)
        return None


def trace_rows(graph: Graph, entangled_before: dict[str, Obstacle]) -> tuple[RowTrace, dict[str, Obstacle]]:
    """The trace of the inputs that can be split, and for each of the other tables why it cannot.

    An input that proves to be entangled is an ordinary array, so the trace starts again without it.
    """
    obstacles = dict(entangled_before)
    while True:
        inputs = [given for given in graph.inputs if _has_rows(given) and given.declaration.name not in obstacles]
        try:
            return RowTrace(graph, inputs), obstacles
        except _Entangled as entangled:
            obstacles[entangled.input] = entangled.obstacle


def _has_rows(given: imp.Input) -> bool:
    """A row that holds an array over an open index would have to grow with it."""
    type = given.declaration.type
    return isinstance(type, schema.Array) and type.index is None and not _has_open_index(type)


def _has_open_index(type: schema.Type | None) -> bool:
    match type:
        case schema.Array(item, index):
            return (index is not None and index.cases is None) or _has_open_index(item)
        case schema.Tuple(items):
            return any(map(_has_open_index, items))
        case schema.Record(parts) | schema.Choice(_, parts):
            return any(_has_open_index(part) for _, part in parts)
    return False
