"""Writing segments, in the order in which they run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from funfer.backends.enumeration.code import (
    PACK,
    Fork,
    Goto,
    Jump,
    Operation,
    Procedure,
    Registers,
    Return,
    Segment,
    Stop,
    Uses,
    Weigh,
    reader,
)
from funfer.backends.enumeration.values import Value
from funfer.runtime.errors import Span


class SegmentWriter:
    """`registers` holds the constants. They and the inputs are `fixed`: no state carries them.

    What is written next reads its registers at the places in `uses`.
    """

    def __init__(self, span: Span) -> None:
        self.registers: Registers = [None] * (PACK + 1)
        self.fixed = set(range(PACK + 1))
        self.segments: list[Segment] = []
        self.span, self.segment = span, Segment()
        self.uses: Uses = {}

    def register(self) -> int:
        self.registers.append(None)
        return len(self.registers) - 1

    def constant(self, value: Value, register: int | None = None) -> int:
        register = register or self.register()
        self.registers[register] = value
        self.fixed.add(register)
        return register

    def enter(self, segment: Segment) -> None:
        self.segments.append(segment)
        self.segment = segment

    def leave(self, exit: object) -> None:
        """Does nothing after a tail call."""
        if self.segment.exit is None:
            self.segment.exit = exit
            self.segment.exit_uses = self.uses

    def emit(
        self, writes: Sequence[int], reads: Sequence[int], run: Callable[[Registers], None], is_needed: bool = False
    ) -> None:
        self.segment.operations.append(Operation(writes, reads, run, is_needed, self.uses))

    def compute(
        self, function: Callable[..., Value], *reads: int, into: int | None = None, is_needed: bool = False
    ) -> int:
        target, read, a, b = into or self.register(), reader(reads), reads[0], reads[-1]

        def unary(r: Registers) -> None:
            r[target] = function(r[a])

        def binary(r: Registers) -> None:
            r[target] = function(r[a], r[b])

        def general(r: Registers) -> None:
            r[target] = function(*read(r))

        self.emit([target], reads, {1: unary, 2: binary}.get(len(reads), general), is_needed)
        return target

    def move(self, source: int, target: int) -> int:
        def run(r: Registers) -> None:
            r[target] = r[source]

        self.emit([target], [source], run)
        return target

    def pack(self, tag: object, *items: int, into: int | None = None) -> int:
        target, read = into or self.register(), reader(items)

        def run(r: Registers) -> None:
            r[target] = r[PACK](tag, read(r))

        self.emit([target], items, run)
        return target

    def goto(self, segment: Segment) -> None:
        self.leave(Goto((), (segment,), self.span))

    def choose(self, condition: int, then: Callable[[], int], otherwise: Callable[[], int]) -> int:
        target, ways, after = self.register(), (Segment(), Segment()), Segment()
        self.leave(Fork((condition,), ways, self.span))
        for way, arm in zip(ways, (then, otherwise), strict=True):
            self.enter(way)
            self.move(arm(), target)
            self.goto(after)
        self.enter(after)
        return target

    def weigh(self, log_weight: Callable[[Registers], float], *reads: int) -> None:
        self.leave(Weigh(reads, (after := Segment(),), self.span, log_weight))
        self.enter(after)

    def stop(
        self,
        kind: Literal["merge", "draw", "call", "supply", "ask", "mean"],
        *reads: int,
        other_ways: tuple[Segment, ...] = (),
        is_plain: bool = False,
        list_values: Any = None,
    ) -> int:
        target, after = self.register(), Segment()
        self.leave(
            Stop(kind, reads, (after, *other_ways), self.span, len(self.segments), target, is_plain, list_values)
        )
        self.enter(after)
        return target

    def call(self, *reads: int, is_tail: bool = False, is_plain: bool = False) -> int:
        if not is_tail:
            return self.stop("call", *reads, is_plain=is_plain)
        self.leave(Jump(reads, (), self.span, reader(reads)))
        return self.register()

    def give(self, value: int) -> None:
        self.leave(Return((value,), (), self.span))

    @contextmanager
    def inside(self, function: Procedure) -> Iterator[None]:
        outside = self.segment, self.span, self.uses
        self.enter(function.start)
        yield
        self.segment, self.span, self.uses = outside
