"""From the setup's tapes to the tables that the gradient kernel reads.

The slots are the columns one after another, each padded to whole vectors, with those of the sinks last, and then the
constants. The coordinates are the draws' rows one after another, without padding.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.density import (
    DENSITY_LANES,
    ROW_BITS,
    DensityProgram,
    DrawSpec,
    Map,
    Reduction,
    SegmentSpec,
    TapeNumbers,
    TermSpec,
)
from funfer.runtime.abi.ragged import starts
from funfer.runtime.density.limits import Limits, impose
from funfer.runtime.density.tapes import MOST_WORDS, too_large
from funfer.runtime.native.structs import Ids, Ints, Reals, address

_ON_MATRICES = ("cholesky", "invert_lower", "solve")
_Item = TypeVar("_Item", bound=np.generic)


class Draw(NamedTuple):
    """Its coordinates, and the slots of its values. Those of its `scales` are there if its centring may be chosen."""

    spec: DrawSpec
    coordinates: slice
    values: slice
    scales: slice | None


class Term(NamedTuple):
    """The slots that hold it, with one for each time that the model meets it, and the row of data that each is of."""

    spec: TermSpec
    values: slice
    rows: Ints  # empty unless it has `tables`


class Output(NamedTuple):
    offsets: tuple[Ints, ...]
    slots: Ids


def _padded(count: int) -> int:
    return count + -count % DENSITY_LANES


def _padded_rows(count: int) -> Ints:
    """The rows, and then the last again until they fill whole vectors."""
    return np.minimum(np.arange(_padded(count)), count - 1)


def _in_blocks(rows: NDArray[_Item]) -> NDArray[_Item]:
    """For each vector of rows, a vector of each column."""
    return np.ascontiguousarray(rows.reshape(-1, DENSITY_LANES, rows.shape[1]).transpose(0, 2, 1))


class Layout:
    """It is only read once it is made, so threads may share it."""

    def __init__(self, program: DensityProgram, tapes: list[Ints], counts: Ints) -> None:
        self._program, self._tapes = program, tapes
        self._numbers = numbers = TapeNumbers(len(program.segments), len(program.stages), len(program.outputs))
        self.constants: Reals = tapes[numbers.CONSTANTS].view(np.float64)
        self._rows = [
            int(counts[numbers.of_segment(k) + (own.kind == "map")]) for k, own in enumerate(program.segments)
        ]
        self._first_columns = 1 + starts(np.array([segment.outputs for segment in program.segments], np.int64))
        self._place_columns()
        if self.slots > 2 * MOST_WORDS:  # which also keeps a slot's number within 32 bits
            raise too_large()
        self._impose_limits()

        self.draws: list[Draw] = []
        self.terms: list[Term] = []
        self.size = self.scratch_size = 0
        self._kept: list[object] = []  # the arrays that the tables point at
        self._tables = [
            self._map(number, segment) if segment.kind == "map" else self._reduction(number, segment)
            for number, segment in enumerate(program.segments)
        ]
        self._schedule()
        self.outputs = {own.name: self._output(k, own.rank) for k, own in enumerate(program.outputs)}
        self.work = self._work()
        del self._tapes

    def _work(self) -> float:
        """About how many nanoseconds a gradient takes."""
        work = 100.0 + 5.0 * len(self.steps) + 1.0 * self.slots
        serial = {number for stage in self._program.stages if stage.is_serial for number in stage.segments}
        for number, (segment, table) in enumerate(zip(self._program.segments, self._tables, strict=True)):
            if isinstance(table, Map):
                work += (6.0 if number in serial else 0.5) * _padded(table.count) * len(segment.is_active)
            elif segment.kind in _ON_MATRICES:
                work += 0.3 * float((np.diff(table.start) ** 1.5).sum())
            else:
                work += (0.3 if table.is_dense else 1.5) * int(table.start[-1])
        return work

    def _place_columns(self) -> None:
        lengths, is_sink = [], []
        for number, segment in enumerate(self._program.segments):
            items = len(self._tapes[self._numbers.of_segment(number) + 1])
            lengths += [_padded(items if segment.kind in _ON_MATRICES else self._rows[number])] * segment.outputs
            is_sink += [segment.is_sink] * segment.outputs
        order = np.argsort(is_sink, kind="stable")
        ends = starts(np.array(lengths, np.int64)[order])
        self.adjoint_count, self.first_constant = int(ends[is_sink.count(False)]), int(ends[-1])
        self._first_slots = np.append(self.first_constant, ends[np.argsort(order)])  # by column
        self.slots = _padded(self.first_constant + len(self.constants)) + DENSITY_LANES

    def _slots(self, named: Ints) -> Ids:
        return np.asarray(self._first_slots[named >> ROW_BITS] + (named & ((1 << ROW_BITS) - 1)), np.int32)

    def _inputs(self, number: int) -> Ints:
        """A map's tape, with a column for each input."""
        width = len(self._program.segments[number].is_active)
        return self._tapes[self._numbers.of_segment(number)].reshape(self._rows[number], width)

    def _impose_limits(self) -> None:
        program = self._program
        limits = {
            int(self._first_columns[number]) + draw.value: Limits(*(self._inputs(number)[:, k] for k in draw.limits))
            for number, segment in enumerate(program.segments)
            for draw in segment.draws
            if draw.limits
        }
        stage_of = {0: -1}  # by column
        for at, stage in enumerate(program.stages):
            for number in stage.segments:
                stage_of |= dict.fromkeys(range(*self._first_columns[number : number + 2]), at)

        def is_earlier(one: int, other: int) -> bool:
            if one >> ROW_BITS == other >> ROW_BITS:
                return one < other
            return stage_of[one >> ROW_BITS] < stage_of[other >> ROW_BITS]

        impose(self._tapes[self._numbers.ORDERS], limits, self.constants, is_earlier)

    def _map(self, number: int, segment: SegmentSpec) -> Map:
        rows = self._rows[number]
        words = self._inputs(number)[_padded_rows(rows)]
        columns, consecutive = [], []
        for column, is_active in zip(words.T, segment.is_active, strict=True):
            columns.append(self._slots(column) if is_active else np.ascontiguousarray(column))
            is_consecutive = is_active and rows > 0 and (np.diff(columns[-1][:rows]) == 1).all()
            consecutive.append(columns[-1][0] if is_consecutive else -1)
        self._kept += columns
        outputs = self._first_slots[self._first_columns[number] : self._first_columns[number + 1]]

        def slots_of(output: int) -> slice:
            return slice(int(outputs[output]), int(outputs[output]) + rows)

        coordinates = self.size + rows * np.arange(len(segment.draws))
        self.size += rows * len(segment.draws)
        for draw, first in zip(segment.draws, coordinates.tolist(), strict=True):
            scales = None if draw.scale is None else slots_of(draw.scale)
            self.draws.append(Draw(draw, slice(first, first + rows), slots_of(draw.value), scales))
        data_rows = self._tapes[self._numbers.of_segment(number) + 2]
        self.terms += [Term(term, slots_of(term.output), data_rows) for term in segment.terms]
        return Map(
            count=rows,
            columns=np.array(list(map(address, columns)), np.int64),
            consecutive=np.array(consecutive, np.int64),
            outputs=outputs,
            coordinates=coordinates,
        )

    def _reduction(self, number: int, segment: SegmentSpec) -> Reduction:
        tape = self._numbers.of_segment(number)
        lengths, items = self._tapes[tape], self._tapes[tape + 1].reshape(-1, len(segment.is_active))
        output = int(self._first_slots[self._first_columns[number]])
        table = Reduction(count=len(lengths), start=starts(lengths), slots=self._slots(items[:, 0]), output=output)
        is_serial = any(number in stage.segments and stage.is_serial for stage in self._program.stages)
        has_blocks = (
            not is_serial and table.count >= DENSITY_LANES // 2 and (lengths == lengths[0]).all() and lengths[0]
        )
        if segment.kind in _ON_MATRICES:
            self.scratch_size = max(self.scratch_size, 2 * int(lengths.max(initial=0)))
        elif segment.is_active == (True, True):
            table.other_slots = self._slots(items[:, 1])
        elif segment.kind == "dot":
            table.known = np.ascontiguousarray(items[:, 1]).view(np.float64)
            if has_blocks:
                self._make_dense(table, int(lengths[0]))
        elif segment.kind in ("sum", "logsumexp") and has_blocks:
            slots = table.slots.reshape(table.count, -1)
            table.slots, table.is_dense = _in_blocks(slots[_padded_rows(table.count)]), 1
            self.scratch_size = max(self.scratch_size, DENSITY_LANES * slots.shape[1])
        return table

    def _make_dense(self, table: Reduction, width: int) -> None:
        """If it is a design matrix times one vector."""
        slots = table.slots.reshape(table.count, width)
        if (slots == slots[0]).all():
            matrix = np.zeros((_padded(table.count), width))
            matrix[: table.count] = table.known.reshape(table.count, width)
            table.known, table.slots, table.is_dense = _in_blocks(matrix), slots[0].copy(), 1
            self.scratch_size = max(self.scratch_size, DENSITY_LANES * width)

    def _schedule(self) -> None:
        """The steps, as `Density` has them."""
        steps = [np.empty((0, 4), np.int64)]
        for at, stage in enumerate(self._program.stages):
            if stage.is_serial:
                steps.append(self._serial_steps(self._tapes[self._numbers.of_stage(at)], stage.segments))
            elif rows := self._rows[number := stage.segments[0]]:
                steps.append(np.array([[number, self._tables[number].address, 0, rows]], np.int64))
        every = np.concatenate(steps)
        is_sink, is_reporting = (
            np.array([getattr(segment, name) for segment in self._program.segments], bool)[every[:, 0]]
            for name in ("is_sink", "is_reporting")
        )
        forwards = every[~is_sink & ~is_reporting]
        self.steps = np.concatenate((forwards, every[is_sink], every[is_reporting]))
        self.forward_steps, self.step_count = len(forwards), len(forwards) + int(is_sink.sum())

    def _serial_steps(self, owners: Ints, segments: tuple[int, ...]) -> Ints:
        """One for each run of rows of the same segment."""
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        lengths = np.diff(firsts, append=len(owners))
        steps = np.empty((len(firsts), 4), np.int64)
        for number in segments:
            is_own = owners[firsts] == number
            rows = starts(lengths[is_own])
            steps[is_own] = np.column_stack(
                np.broadcast_arrays(number, self._tables[number].address, rows[:-1], rows[1:])
            )
        return steps

    def _output(self, number: int, rank: int) -> Output:
        tape = self._numbers.of_output(number)
        lengths, offsets, arrays = self._tapes[tape], [], 1
        for _ in range(rank):
            offsets.append(starts(lengths[:arrays]))
            lengths, arrays = lengths[arrays:], int(offsets[-1][-1])
        return Output(tuple(offsets), self._slots(self._tapes[tape + 1]))
