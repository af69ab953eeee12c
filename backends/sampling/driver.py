"""Running the native loops: their memory, their threads, and the errors that stop them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from funfer.backends import limits, memory
from funfer.backends.sampling import entry
from funfer.backends.sampling.fault_sites import FaultSite
from funfer.backends.sampling.inputs import Inputs
from funfer.backends.sampling.least_steps import least_steps
from funfer.backends.sampling.machine import (
    Estimates,
    Machine,
    Output,
    RunContext,
    RunStatus,
    as_real,
    size_of,
)
from funfer.backends.sampling.nested import MEMO_ENTRIES, Entry
from funfer.backends.sampling.rows import SEEN
from funfer.backends.sampling.runs import Task
from funfer.backends.sampling.workspace import (
    GROWTH,
    MOST_OUTPUT,
    POOL_WORDS,
    STACK_MARGIN,
    Settings,
    Workspace,
    output_words,
    threads_that_fit,
)
from funfer.backends.sampling.writer import Unit
from funfer.backends.shapes import shapes
from funfer.compiler.ir import anf
from funfer.runtime import schema
from funfer.runtime.errors import CompileError, DataError, FunferError, InferenceError, did_you_mean
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.locks import cached_property
from funfer.runtime.native import threads
from funfer.runtime.options import Options
from funfer.runtime.progress import Show, progress

_STEPS = 100_000_000
_LEAST_HEAP_LIMIT = 2**24
_STACK_PER_CALL = 512
_SMALL_POOL, _FEWEST_INNER = 1000, 1000
_PATIENCE = 0.1  # seconds between looks at the threads
# So many rows foretell the size of the whole output to within a few per cent, which is well inside this factor.
_ROWS_TO_JUDGE, _CERTAIN_EXCESS = 10_000, 1.25


class Overflow(InferenceError):
    """The samples take too much memory."""


@dataclass(frozen=True)
class Finished:
    task: Task
    machine: Machine


class Native:
    """A program's machine code, made at first use. It serves both samplers."""

    def __init__(self, program: anf.Program) -> None:
        self.program = program
        self._library = Library(lambda _: self.written[1])

    @cached_property
    def written(self) -> tuple[Unit, str]:
        unit = Unit(self.program)
        return unit, entry.write(unit)

    @cached_property
    def least_steps(self) -> int:
        return least_steps(self.program)

    @property
    def kernel(self) -> Kernel:
        return self._library["sampler"]

    @property
    def compile_seconds(self) -> float:
        return self._library.seconds


@dataclass
class Session:
    """One call of an engine, which may run several rounds."""

    native: Native
    data: schema.Data
    options: Options
    engine: str
    _settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        self._most_steps, self._most_depth = self.options.max_steps or _STEPS, limits.most_depth(self.options)
        if self.native.least_steps > max(self._most_steps, _STEPS):  # fewer are soon run, which finds the line
            results = self.native.program.results
            message = f"every run of this program would pass the limit of {self._most_steps:,} steps"
            hint = "make fewer calls and repeats, or raise `--max-steps`"
            raise limits.Endless(message, results[0].span if results else None, hint)
        self._kernel, self._unit = self.native.kernel, self.native.written[0]
        declared = (given.declaration for given in self.native.program.inputs)
        self._inputs = Inputs(declared, self._unit.lookups, self.data)
        self.most_output = output_words()
        self._has_texts = any(shape.is_spelled for shape in shapes(self.native.program))

    def seeds(self, count: int) -> list[int]:
        """Unrelated words, even for neighbouring values of `--seed`."""
        return list(map(int, np.random.SeedSequence(self.options.seed).generate_state(count, np.uint64).view(np.int64)))

    def run(self, tasks: Callable[[int], Sequence[Task]], samples: int) -> list[Finished]:
        """`tasks` takes the number of threads. Every task starts again if one needs other settings."""
        with progress(self.options, self.engine) as show:
            while True:
                try:
                    outcome = self._attempt(tasks, samples, show)
                except MemoryError:
                    raise self._no_room() from None
                if not isinstance(outcome, Settings):
                    return outcome
                self._settings = outcome
                if outcome.thread_bytes > memory.physical_memory() // 2:
                    raise self._no_room()

    def _attempt(self, tasks: Callable[[int], Sequence[Task]], samples: int, show: Show) -> list[Finished] | Settings:
        thread_count = min(threads.allowed(self.options), threads_that_fit(self._settings))
        todo = tasks(thread_count)
        work = [Finished(task, self._machine(samples, self.most_output // len(todo))) for task in todo]
        self._execute(work, min(thread_count, len(work)), show)
        for one in work:
            if one.machine.status and one.machine.most_steps > 0:
                return self._mended(one.machine)
        if self._settings.pool_words and not work[0].task.is_chain and _words_of_all_pools(work) > POOL_WORDS:
            # One thread would have run out of room for them.
            return replace(self._settings, keeps_pools=False)
        return work

    def nothing_survives(self, work: Sequence[Finished], samples: int) -> InferenceError:
        task = max((one.task for one in work), key=lambda task: task.furthest)
        fault_site = self._unit.fault_sites[task.fault_site]
        message = (
            f"the observations have probability zero, or too little for {samples:,} samples: none gets past this point"
        )
        hint = "if they are only unlikely, raise `--samples`, use less data, or observe with some noise"
        return InferenceError(message, fault_site.span, _worded(fault_site, task.found, 0) or hint)

    def _machine(self, samples: int, output_words: int) -> Machine:
        """It has no workspace yet."""
        settings, inner = self._settings, max(samples, _FEWEST_INNER)
        is_pooled = np.zeros(len(self._unit.fault_sites), np.int64)
        is_pooled[list(settings.pooled)] = 1
        machine = Machine(
            most_steps=self._most_steps, most_depth=self._most_depth, inputs=self._inputs.words, outermost=RunContext()
        )
        machine.estimates = Estimates(
            seed=~self.options.seed,
            draws=inner,
            pool_size=inner if settings.keeps_pools else _SMALL_POOL,
            is_pooled=is_pooled,
            memo=np.zeros(MEMO_ENTRIES * size_of(Entry), np.int64),
            kept=np.zeros(MEMO_ENTRIES * size_of(Entry) if settings.pool_words else 0, np.int64),
            costs=np.zeros(MEMO_ENTRIES, np.int64),
            pools=np.empty(settings.pool_words),
            room=settings.pool_words,
        )
        machine.output = Output(
            rows=np.empty(output_words, np.int64),
            texts=np.empty(output_words if self._has_texts else 0, np.int64),
            room=output_words,
            seen=np.zeros(SEEN, np.int64),
        )
        return machine

    def _execute(self, work: Sequence[Finished], thread_count: int, show: Show) -> None:
        """On threads of their own, whose stacks are large. A task that stops ends the later ones."""

        def halt(some: Sequence[Finished]) -> None:
            for one in some:
                one.machine.most_steps = -1

        def perform(positions: range) -> None:
            for at in positions:
                self._kernel(work[at].machine, work[at].task)
                if work[at].machine.status:
                    halt(work[at + 1 :])

        workers = []
        for first in range(thread_count):
            workspace, positions = Workspace(self._settings), range(first, len(work), thread_count)
            for at in positions:
                workspace.lend_to(work[at].machine)
            workers.append(memory.Worker(partial(perform, positions)))
        total = sum(one.task.warm_up + one.task.stop - one.task.first for one in work)
        try:
            for worker in workers:
                worker.start(self._settings.stack_bytes + STACK_MARGIN)
            for worker in workers:
                while not worker.has_ended(_PATIENCE):
                    show(sum(one.task.done for one in work) / total, "sampling")
                    self._foresee_overflow(work)
        except BaseException:
            halt(work)
            raise
        finally:
            for worker in workers:
                worker.join()
        for one in work:
            Workspace.take_from(one.machine)

    def _foresee_overflow(self, work: Sequence[Finished]) -> None:
        """Independent runs fill the output at a steady rate, so they can be refused before it is full."""
        outputs = [one.machine.output for one in work]
        if work[0].task.is_chain or sum(output.count for output in outputs) < _ROWS_TO_JUDGE:
            return
        words = sum(output.used for output in outputs)
        # The threads go on meanwhile. This is read after the words, so that it errs on the safe side.
        share_done = sum(one.task.done for one in work) / sum(one.task.stop - one.task.first for one in work)
        if words > _CERTAIN_EXCESS * self.most_output * share_done:
            raise self._overflow(self._unit.fault_sites[0])

    def _overflow(self, fault_site: FaultSite) -> Overflow:
        message = f"the samples would hold more than {self.most_output:,} numbers"
        if self.most_output < MOST_OUTPUT:
            message += ", which is all that the limit on this process's memory allows"
        return Overflow(message, fault_site.span, "return less, or lower `--samples`")

    def _no_room(self) -> InferenceError:
        settings, first = self._settings, Settings()
        message = f"there is not enough memory for the {settings.thread_bytes // 10**6:,} MB that one run needs"
        if settings.stack_bytes > first.stack_bytes:
            remedy = "see that the recursion ends, and make it shallower or lower `--max-depth`"
        elif settings.heap_words > first.heap_words or settings.choices > first.choices:
            remedy = "see that the program ends, and lower the sizes of its arrays, or `--samples` if it has queries"
        else:
            remedy = "lower `--threads` or the size of the data"
        return limits.Endless(message, self._unit.fault_sites[0].span, f"{remedy}; or allow the process more memory")

    def _mended(self, machine: Machine) -> Settings:
        settings, fault_site = self._settings, self._unit.fault_sites[machine.fault_site]
        most_stack = math.ceil(self._most_depth * _STACK_PER_CALL / STACK_MARGIN) * STACK_MARGIN
        match machine.status:
            case RunStatus.WEIGHTED:
                return replace(settings, pooled=settings.pooled | {machine.fault_site})
            case RunStatus.NO_POOLS:
                return replace(settings, keeps_pools=False)
            case RunStatus.NO_STACK if settings.stack_bytes < most_stack:
                return replace(settings, stack_bytes=min(GROWTH * settings.stack_bytes, most_stack))
            case RunStatus.NO_HEAP if settings.heap_words < max(self._most_steps, _LEAST_HEAP_LIMIT):
                return replace(settings, heap_words=GROWTH * settings.heap_words)
            case RunStatus.NO_TRACE if settings.choices < self._most_steps // 8:
                return replace(settings, choices=GROWTH * settings.choices)
            case RunStatus.NO_HEAP | RunStatus.NO_TRACE:
                hint = "see that the program ends; if it does, raise `--max-steps`, with which this limit grows"
                what = "choices" if machine.status == RunStatus.NO_TRACE else "words of memory"
                most = settings.choices if machine.status == RunStatus.NO_TRACE else settings.heap_words
                raise limits.Endless(f"one run of the program needs more than {most:,} {what}", fault_site.span, hint)
            case RunStatus.NO_OUTPUT:
                raise self._overflow(fault_site)
            case RunStatus.BORROWED:
                message = "a `query` reaches this through a lazy or memoised value that was made outside it, and it "
                message += "changes the weight of the run"
                raise InferenceError(message, fault_site.span, "use that value before the `query`, or make it inside")
            case RunStatus.TOO_DEEP | RunStatus.NO_STACK:
                raise limits.too_deep(self._most_depth, fault_site.span)
            case RunStatus.TOO_LONG:
                raise limits.too_long(self._most_steps, fault_site.span)
        raise self._fault(fault_site, machine)

    def _fault(self, fault_site: FaultSite, machine: Machine) -> FunferError:
        if fault_site.label:
            index, label = fault_site.label
            return DataError(
                f'the data has no `{index}` called "{label}"',
                fault_site.span,
                did_you_mean(label, self.data.members[index]),
            )
        kind = InferenceError if fault_site.is_refusal else DataError if self.data.columns else CompileError
        return kind(_worded(fault_site, machine.found, machine.limit), fault_site.span, fault_site.hint)


def _words_of_all_pools(work: Sequence[Finished]) -> int:
    """A pool that several threads have made counts once."""
    keys = np.concatenate([one.machine.estimates.kept[:: size_of(Entry)] for one in work])
    return len(np.unique(keys[keys != 0])) * work[0].machine.estimates.pool_size


def _worded(fault_site: FaultSite, found: int, limit: int) -> str:
    return fault_site.message.format(found=as_real(found) if fault_site.is_real else found, limit=limit)
