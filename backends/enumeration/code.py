"""The form in which a program runs: segments of closures over one file of registers.

    exit ::= goto S | if r then S else S | weigh, then S | return r | stop
    stop ::= merge, then S | r = draw, then S | r = call f(r…), then S | r = ask f(r…), then S | tail call f(r…)

One state runs alone from a stop to the next. There it keeps only the registers that are still to be read, and is merged
with the states that are then equal to it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from operator import itemgetter
from typing import Any, Literal, TypeAlias

from funfer.backends.enumeration.usage import UNREAD, WHOLE, Place, Usage, UsageGraph
from funfer.backends.enumeration.values import Nodes, Value
from funfer.runtime.errors import CompileError, DataError, FunferError, Span
from funfer.runtime.schema import Data

Registers: TypeAlias = list[Any]
Reader: TypeAlias = Callable[[Registers], tuple[Value, ...]]
# The place in the `UsageGraph` at which each register is read. One that has no place may be read whole.
Uses: TypeAlias = Mapping[int, Place]
# Values with their log probabilities, and the log probability of the values that were left out.
WeightedValues: TypeAlias = tuple[Iterable[tuple[Value, float]], float]

# The registers that hold the state's heap, the `SharedState`, and the context's `Nodes.pack`.
HEAP, CONTEXT, PACK = range(3)


class SharedState:
    """What the operations of one run share.

    `met` says where some observed real had an atom, a density, or a `peak`: a density or a Jacobian above 1.
    """

    def __init__(self, data: Data, most_steps: int) -> None:
        self.most_steps = most_steps
        self.data, self.nodes, self.steps = data, Nodes(), 0
        self.met: dict[Literal["atom", "density", "peak"], Span] = {}
        self.distributions: dict[Value, Any] = {}

    def fault(self, message: str, span: Span, hint: str | None = None) -> FunferError:
        return (DataError if self.data.columns else CompileError)(message, span, hint)


@dataclass(frozen=True, slots=True)
class Operation:
    """One that `is_needed` runs even if nothing reads what it writes, since it can fail."""

    writes: Sequence[int]
    reads: Sequence[int]
    run: Callable[[Registers], None]
    is_needed: bool
    uses: Uses


@dataclass(eq=False, slots=True)
class Segment:
    operations: list[Operation] = field(default_factory=list)
    exit: Any = None
    exit_uses: Uses = field(default_factory=dict)
    runs: tuple[Callable[[Registers], None], ...] = ()


@dataclass(eq=False, slots=True)
class Procedure:
    """The tag of its closures. The first of the `parameters` receives the closure itself.

    A curried function's closure takes one argument, or else all that the `whole` takes.
    """

    span: Span
    parameters: tuple[int, ...]
    is_recursive: bool = False
    start: Segment = field(default_factory=Segment)
    whole: Procedure | None = None
    captured: Sequence[Usage] | None = None  # what it may read of each part of its closure, if that is known


@dataclass(frozen=True, eq=False, slots=True)
class Exit:
    reads: tuple[int, ...]
    ways: tuple[Segment, ...]
    span: Span


class Goto(Exit):
    pass


class Fork(Exit):
    """Takes the first way if the register is true."""


class Return(Exit):
    pass


@dataclass(frozen=True, eq=False, slots=True)
class Weigh(Exit):
    log_weight: Callable[[Registers], float]


class Demand(Exit):
    """Gives up a query until the run outside has made a call, whose closure and argument the register holds."""


@dataclass(frozen=True, eq=False, slots=True)
class Jump(Exit):
    """A tail call."""

    read: Reader


@dataclass(eq=False, slots=True)
class Stop:
    """Of the stops at which states wait, that of lowest `order` goes first. Its states hold the registers `kept`.

    A `draw` has `list_values(registers, budget)`. A `call` applies the closure that it reads first to what it reads
    next. So does an `ask` or a `mean`, as a run of its own; its second way is taken with a `Demand`, which a `supply`
    meets.
    """

    kind: Literal["merge", "draw", "call", "supply", "ask", "mean"]
    reads: tuple[int, ...]
    ways: tuple[Segment, ...]
    span: Span
    order: int
    target: int
    is_plain: bool = False
    list_values: Any = None
    kept: tuple[int, ...] = ()
    usages: tuple[Usage, ...] = ()  # of the registers that are kept
    read_kept: Any = None
    read: Any = None


def reader(registers: Sequence[int]) -> Reader:
    if len(registers) > 1:
        return itemgetter(*registers)
    if not registers:
        return lambda _: ()
    [only] = registers
    return lambda r: (r[only],)


def finish(segments: Sequence[Segment], fixed: set[int]) -> None:
    """Finds what each stop must keep, which no `fixed` register is, and drops the operations that nothing needs."""
    live: dict[Segment, set[int]] = {segment: set() for segment in segments}
    is_settled = False
    while not is_settled:
        is_settled = True
        for segment in reversed(segments):
            exit = segment.exit
            needed = set[int]().union(*(live[way] for way in exit.ways))
            if isinstance(exit, Stop):
                needed.discard(exit.target)
                exit.kept = tuple(sorted(needed.union(exit.reads if exit.kind == "draw" else ()) - fixed))
                exit.read_kept, exit.read = reader(exit.kept), reader(exit.reads)
            needed.update(exit.reads)
            runs = []
            for operation in reversed(segment.operations):
                if operation.is_needed or not needed.isdisjoint(operation.writes):
                    needed.difference_update(operation.writes)
                    needed.update(operation.reads)
                    runs.append(operation.run)
            segment.runs = tuple(reversed(runs))
            is_settled &= live[segment] == (needed := needed - fixed)
            live[segment] = needed


def find_usages(segments: Sequence[Segment], fixed: set[int], graph: UsageGraph) -> None:
    """Finds what may be read, after each stop, of the registers that it keeps. This comes after `finish`."""
    live: dict[Segment, dict[int, Usage]] = {segment: {} for segment in segments}
    usage_at = cache(lambda place: graph.usage([place]))

    def read(needed: dict[int, Usage], registers: Iterable[int], uses: Uses) -> None:
        for register in set(registers) - fixed:
            usage = usage_at(uses[register]) if register in uses else WHOLE
            needed[register] = needed.get(register, UNREAD) | usage

    is_settled = False
    while not is_settled:
        is_settled = True
        for segment in reversed(segments):
            exit = segment.exit
            needed: dict[int, Usage] = {}
            for way in exit.ways:
                for register, usage in live[way].items():
                    needed[register] = needed.get(register, UNREAD) | usage
            if isinstance(exit, Stop):
                needed.pop(exit.target, None)
                if exit.kind == "draw":
                    read(needed, exit.reads, segment.exit_uses)
                exit.usages = tuple(needed.get(register, UNREAD) for register in exit.kept)
            read(needed, exit.reads, segment.exit_uses)
            for operation in reversed(segment.operations):
                if operation.is_needed or not needed.keys().isdisjoint(operation.writes):
                    for register in operation.writes:
                        needed.pop(register, None)
                    read(needed, operation.reads, operation.uses)
            is_settled &= live[segment] == needed
            live[segment] = needed
