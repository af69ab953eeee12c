"""Running the native loops: their memory, their threads, and the errors that stop them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from funfer.backends import limits
from funfer.backends.sampling import entry
from funfer.backends.sampling.fault_sites import FaultSite
from funfer.backends.sampling.inputs import Inputs
from funfer.backends.sampling.machine import (
    Estimates,
    Machine,
    Output,
    Proposal,
    RunContext,
    RunStatus,
    Trace,
    TracedChoice,
    as_real,
    size_of,
)
from funfer.backends.sampling.nested import MEMO_ENTRIES, Entry
from funfer.backends.sampling.rows import SEEN
from funfer.backends.sampling.runs import Task
from funfer.backends.sampling.writer import Unit
from funfer.compiler.ir import anf
from funfer.runtime import schema
from funfer.runtime.errors import CompileError, DataError, FunferError, InferenceError, did_you_mean
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.locks import cached_property, fork_waits_for
from funfer.runtime.native import threads
from funfer.runtime.native.structs import address
from funfer.runtime.options import Options
from funfer.runtime.progress import Show, progress

MOST_OUTPUT = 2**27
_STEPS = 100_000_000
_STACK_PER_CALL, _STACK_MARGIN, _MOST_STACK = 512, 2**24, 2**36
_POOL_WORDS, _SMALL_POOL, _FEWEST_INNER = 2**23, 1000, 1000
_STACK_LOCK = fork_waits_for(threading.Lock())


class Overflow(InferenceError):
    """The samples take too much memory."""


@dataclass(frozen=True)
class _Settings:
    """What is found out by running. Room that is not touched costs no memory."""

    heap_words: int = 2**24
    choices: int = 2**18
    pooled: frozenset[int] = frozenset()
    keeps_pools: bool = True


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
    _settings: _Settings = field(default_factory=_Settings)

    def __post_init__(self) -> None:
        self._kernel, self._unit = self.native.kernel, self.native.written[0]
        declared = (given.declaration for given in self.native.program.inputs)
        self._inputs = Inputs(declared, self._unit.lookups, self.data)
        self._most_steps, self._most_depth = self.options.max_steps or _STEPS, limits.most_depth(self.options)

    def seeds(self, count: int) -> list[int]:
        """Unrelated words, even for neighbouring values of `--seed`."""
        return list(map(int, np.random.SeedSequence(self.options.seed).generate_state(count, np.uint64).view(np.int64)))

    def run(self, tasks: Callable[[], Sequence[Task]], samples: int) -> list[Finished]:
        """Every task starts again if one needs other settings."""
        with progress(self.options, self.engine) as show:
            while True:
                todo = tasks()
                work = [Finished(task, self._machine(samples, MOST_OUTPUT // len(todo))) for task in todo]
                self._execute(work, show)
                stopped = [one.machine for one in work if one.machine.status and one.machine.most_steps > 0]
                if not stopped:
                    return work
                self._settings = self._mended(stopped[0])

    def nothing_survives(self, work: Sequence[Finished], samples: int) -> InferenceError:
        task = max((one.task for one in work), key=lambda task: task.furthest)
        fault_site = self._unit.fault_sites[task.fault_site]
        message = (
            f"the observations have probability zero, or too little for {samples:,} samples: none gets past this point"
        )
        hint = "if they are only unlikely, raise `--samples`, use less data, or observe with some noise"
        return InferenceError(message, fault_site.span, _worded(fault_site, task.found, 0) or hint)

    def _machine(self, samples: int, output_words: int) -> Machine:
        settings, inner = self._settings, max(samples, _FEWEST_INNER)
        heap = np.empty(settings.heap_words, np.int64)
        old, new = (Trace(choices=np.empty(settings.choices * size_of(TracedChoice), np.int64)) for _ in range(2))
        is_pooled = np.zeros(len(self._unit.fault_sites), np.int64)
        is_pooled[list(settings.pooled)] = 1
        pool_words = _POOL_WORDS if settings.keeps_pools else 0
        machine = Machine(
            memory=heap,
            heap=address(heap),
            end=address(heap) + heap.nbytes,
            most_steps=self._most_steps,
            most_depth=self._most_depth,
            stack_bytes=self._stack_bytes,
            inputs=self._inputs.words,
            outermost=RunContext(),
            proposal=Proposal(old=old, new=new, room=settings.choices, index=np.empty(2 * settings.choices, np.int64)),
        )
        machine.estimates = Estimates(
            seed=~self.options.seed,
            draws=inner,
            pool_size=inner if settings.keeps_pools else _SMALL_POOL,
            is_pooled=is_pooled,
            memo=np.zeros(MEMO_ENTRIES * size_of(Entry), np.int64),
            pools=np.empty(pool_words),
            room=pool_words,
        )
        rows, texts = (np.empty(output_words, np.int64) for _ in range(2))
        machine.output = Output(rows=rows, texts=texts, room=output_words, seen=np.zeros(SEEN, np.int64))
        return machine

    @property
    def _stack_bytes(self) -> int:
        return min(-(-self._most_depth * _STACK_PER_CALL // _STACK_MARGIN) * _STACK_MARGIN, _MOST_STACK)

    def _execute(self, work: Sequence[Finished], show: Show) -> None:
        """On threads of their own, whose stacks are large. A task that stops ends the later ones."""

        def halt(some: Sequence[Finished]) -> None:
            for one in some:
                one.machine.most_steps = -1

        def perform(positions: range) -> None:
            for at in positions:
                self._kernel(work[at].machine, work[at].task)
                if work[at].machine.status:
                    halt(work[at + 1 :])

        count = min(threads.allowed(self.options), len(work))
        workers = [threading.Thread(target=perform, args=[range(i, len(work), count)]) for i in range(count)]
        total = sum(one.task.warm_up + one.task.stop - one.task.first for one in work)
        try:
            self._start(workers)
            for worker in workers:
                while worker.is_alive():
                    worker.join(0.1)
                    show(sum(one.task.done for one in work) / total, "sampling")
        except BaseException:
            halt(work)
            for worker in filter(threading.Thread.is_alive, workers):
                worker.join()
            raise

    def _start(self, workers: Sequence[threading.Thread]) -> None:
        with _STACK_LOCK:
            usual = threading.stack_size(self._stack_bytes + _STACK_MARGIN)
            try:
                for worker in workers:
                    worker.start()
            except RuntimeError:
                message = f"this machine cannot reserve a stack for {self._most_depth:,} nested calls"
                raise InferenceError(message, hint="lower `--max-depth`") from None
            finally:
                threading.stack_size(usual)

    def _mended(self, machine: Machine) -> _Settings:
        settings, fault_site = self._settings, self._unit.fault_sites[machine.fault_site]
        match machine.status:
            case RunStatus.WEIGHTED:
                return replace(settings, pooled=settings.pooled | {machine.fault_site})
            case RunStatus.NO_POOLS:
                return replace(settings, keeps_pools=False)
            case RunStatus.NO_HEAP if settings.heap_words < self._most_steps:
                return replace(settings, heap_words=8 * settings.heap_words)
            case RunStatus.NO_TRACE if settings.choices < self._most_steps // 8:
                return replace(settings, choices=8 * settings.choices)
            case RunStatus.NO_HEAP | RunStatus.NO_TRACE:
                hint = "see that the program ends; if it does, raise `--max-steps`, with which this limit grows"
                what = "choices" if machine.status == RunStatus.NO_TRACE else "words of memory"
                most = settings.choices if machine.status == RunStatus.NO_TRACE else settings.heap_words
                raise limits.Endless(f"one run of the program needs more than {most:,} {what}", fault_site.span, hint)
            case RunStatus.NO_OUTPUT:
                message = f"the samples would hold more than {MOST_OUTPUT:,} numbers"
                raise Overflow(message, fault_site.span, "return less, or lower `--samples`")
            case RunStatus.BORROWED:
                message = "a `query` reaches this through a lazy or memoised value that was made outside it, and it "
                message += "changes the weight of the run"
                raise InferenceError(message, fault_site.span, "use that value before the `query`, or make it inside")
            case RunStatus.TOO_DEEP:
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


def _worded(fault_site: FaultSite, found: int, limit: int) -> str:
    return fault_site.message.format(found=as_real(found) if fault_site.is_real else found, limit=limit)
