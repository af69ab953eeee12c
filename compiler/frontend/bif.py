"""Bayesian networks in the interchange format BIF.

    network NAME { property …; }
    variable NAME { type discrete [ n ] { STATE, … }; }
    probability ( NAME | PARENT, … ) { (STATE, …) p, …;  default p, …;  table p, …; }

Commas and the bar may be left out, any name may be quoted, and comments are as in C. In a `table` the node's own state
changes slowest, and its last parent's fastest.
"""

import graphlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.bif_scanner import Scanner
from funfer.compiler.frontend.limits import MAX_NODES, MAX_PARENTS, MAX_PROBABILITIES
from funfer.runtime.errors import CompileError, Source, Span, did_you_mean

_DEFAULT = -1


@dataclass
class _Variable:
    name: s.Word
    states: dict[str, int]


@dataclass
class _Entry:
    """`kind` is `table`, `default`, or `row` for one that lists its parents' `states`."""

    kind: str
    states: list[list[s.Word]]
    numbers: list[float]
    span: Span


@dataclass
class _Probability:
    """`family` is the node and then its parents."""

    family: list[list[s.Word]]
    span: Span
    entries: list[_Entry] = field(default_factory=list)


def parse_network(source: Source) -> s.Block:
    variables, blocks = _blocks(Scanner(source))
    nodes: dict[str, s.Conditional] = {}
    room = MAX_PROBABILITIES
    for block in blocks:
        family = _family(block, variables)
        name = family[0].name.text
        if name in nodes:
            raise CompileError(f"`{name}` already has a table, on line {nodes[name].span.line}", block.span)
        room -= math.prod(len(member.states) for member in family)
        if room < 0:
            raise CompileError(f"a network may have at most {MAX_PROBABILITIES:,} probabilities", block.span)
        parents = tuple(parent.name.text for parent in family[1:])
        nodes[name] = s.Conditional(block.span, family[0].name, tuple(family[0].states), parents, _rows(block, family))
    for name, variable in variables.items():
        if name not in nodes:
            hint = f"add `probability ( {name} ) {{ … }}`, or check that the file is complete"
            raise CompileError(f"`{name}` has no table", variable.name.span, hint)
    whole = Span(source, 0, len(source.text))
    if not nodes:
        raise CompileError("this network has no variables", whole)
    return s.Block(whole, (), s.Network(whole, tuple(variables), _parents_first(nodes)))


def _blocks(scanner: Scanner) -> tuple[dict[str, _Variable], list[_Probability]]:
    variables: dict[str, _Variable] = {}
    blocks = []
    while not scanner.is_done():
        keyword = scanner.keyword("network", "variable", "probability")
        if keyword.text == "network":
            scanner.skip_to_brace()
            for _ in _statements(scanner):
                scanner.keyword("property")
        elif keyword.text == "probability":
            blocks.append(_probability(scanner, keyword))
        else:
            variable = _variable(scanner)
            name, span = variable.name
            if variables.setdefault(name, variable) is not variable:
                raise CompileError(f"`{name}` is already declared, on line {variables[name].name.span.line}", span)
            if len(variables) > MAX_NODES:
                raise CompileError(f"a network may have at most {MAX_NODES:,} variables", span)
        scanner.take(";")
    return variables, blocks


def _statements(scanner: Scanner) -> Iterator[None]:
    """Stops at the start of each statement between braces that is no property."""
    scanner.expect("{")
    while not scanner.take("}"):
        if not (scanner.take(";") or scanner.take_property()):
            yield


def _variable(scanner: Scanner) -> _Variable:
    variable = _Variable(_joined(scanner.words("the variable's name")), {})
    name, states = variable.name.text, variable.states
    for _ in _statements(scanner):
        keyword = scanner.keyword("type", "property")
        if states:
            raise CompileError(f"`{name}` already has a type", keyword.span)
        scanner.keyword("discrete")
        count = scanner.count()
        scanner.expect("{")
        groups = scanner.names("a state", "}")
        for state in _separated(groups, count):
            if state.text in states:
                raise CompileError(f"`{name}` has the state `{state.text}` twice", state.span)
            states[state.text] = len(states)
        if len(states) != count:
            raise CompileError(f"`{name}` is declared with {count} states, but lists {len(states)}", keyword.span)
    if not states:
        raise CompileError(f"`{name}` has no states", variable.name.span, "add `type discrete [ 2 ] { yes, no };`")
    return variable


def _probability(scanner: Scanner, keyword: s.Word) -> _Probability:
    scanner.expect("(")
    family = [scanner.words("a variable")]
    if scanner.take("|") or scanner.take(","):
        family += [] if scanner.take(")") else scanner.names("a parent", ")")
    else:
        scanner.expect(")")
    block = _Probability(family, scanner.since(keyword.span.start))
    for _ in _statements(scanner):
        start = scanner.position
        if scanner.take("("):
            kind, states = "row", scanner.names("a parent's state", ")")
        else:
            kind, states = scanner.keyword("table", "default", "(").text, []
        block.entries.append(_Entry(kind, states, scanner.probabilities(), scanner.since(start)))
    return block


def _joined(words: list[s.Word]) -> s.Word:
    if len(words) == 1:
        return words[0]
    return s.Word(" ".join(word.text for word in words), s.joined(words[0].span, words[-1].span))


def _separated(groups: list[list[s.Word]], count: int) -> list[s.Word]:
    """A space is part of a name if the commas alone give the right number of names."""
    words = [word for group in groups for word in group]
    is_spaced = len(groups) != count and (len(groups) == 1 or len(words) == count)
    return words if is_spaced else [_joined(group) for group in groups]


def _family(block: _Probability, variables: dict[str, _Variable]) -> list[_Variable]:
    family: dict[str, _Variable] = {}
    for group in block.family:
        for name, span in [_joined(group)] if _joined(group).text in variables else group:
            if name not in variables:
                raise CompileError(f"there is no variable `{name}`", span, did_you_mean(name, variables))
            if name in family:
                is_own = name == next(iter(family))
                raise CompileError(f"`{name}` is {'its own parent' if is_own else 'a parent twice'}", span)
            family[name] = variables[name]
    if len(family) > 1 + MAX_PARENTS:
        raise CompileError(f"a variable may have at most {MAX_PARENTS} parents", block.span)
    return list(family.values())


def _rows(block: _Probability, family: list[_Variable]) -> tuple[tuple[float, ...], ...]:
    """With the first parent's state changing fastest."""
    node, *parents = family
    name, width = node.name.text, len(node.states)
    cases = [0]  # in the order of a `table`
    for parent in parents:
        stride = len(cases)
        cases = [case + k * stride for case in cases for k in parent.states.values()]
    rows: dict[int, tuple[float, ...]] = {}
    for entry in block.entries:
        own = cases if entry.kind == "table" else [_DEFAULT if entry.kind == "default" else _case(entry, parents)]
        if len(entry.numbers) != width * len(own):
            message = f"`{name}` needs {width * len(own):,} probabilities here, but has {len(entry.numbers):,}"
            raise CompileError(message, entry.span)
        for position, case in enumerate(own):
            if case in rows:
                raise CompileError(f"`{name}` already has a {_described(case, parents)}", entry.span)
            row = entry.numbers[position :: len(own)]
            if not 0.0 < (total := sum(row)) < math.inf:
                message = f"the {_described(case, parents)} of `{name}` sums to {total:g}"
                raise CompileError(message, entry.span, "each row is divided by its sum")
            rows[case] = tuple([number / total for number in row])
    for case in () if _DEFAULT in rows else cases:
        if case not in rows:
            raise CompileError(
                f"`{name}` has no {_described(case, parents)}", block.span, "add one, or a `default` row"
            )
    return tuple(rows.get(case) or rows[_DEFAULT] for case in range(len(cases)))


def _described(case: int, parents: list[_Variable]) -> str:
    if case == _DEFAULT:
        return "default row"
    states = []
    for parent in parents:
        case, position = divmod(case, len(parent.states))
        states.append(list(parent.states)[position])
    return f"row for ({', '.join(states)})" if states else "row"


def _case(entry: _Entry, parents: list[_Variable]) -> int:
    states = _separated(entry.states, len(parents))
    if len(states) != len(parents):
        message = f"a row names one state for each parent, so {len(parents)} here, but this names {len(states)}"
        raise CompileError(message, entry.span)
    case, stride = 0, 1
    for (state, span), parent in zip(states, parents, strict=True):
        if state not in parent.states:
            raise CompileError(f"`{parent.name.text}` has no state `{state}`", span, did_you_mean(state, parent.states))
        case, stride = case + stride * parent.states[state], stride * len(parent.states)
    return case


def _parents_first(nodes: dict[str, s.Conditional]) -> tuple[s.Conditional, ...]:
    sorter = graphlib.TopologicalSorter({name: node.parents for name, node in nodes.items()})
    try:
        return tuple(nodes[name] for name in sorter.static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        shown = " -> ".join(cycle if len(cycle) <= 12 else [*cycle[:10], "…", cycle[-1]])
        raise CompileError(f"the network has a cycle: {shown}", nodes[cycle[0]].span) from None
