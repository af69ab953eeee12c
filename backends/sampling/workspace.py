"""The memory of the native loops.

Room that is not touched costs no memory, but it does cost address space, which may be limited. So a thread starts with
little, and the sampling starts again with eight times as much of whatever ran out. Where the room of all the threads
would not fit, there are fewer threads, which changes no answer.
"""

from dataclasses import dataclass

import numpy as np

from funfer.backends import memory
from funfer.backends.sampling.machine import Machine, Proposal, Trace, TracedChoice, size_of
from funfer.runtime.native.structs import address

MOST_OUTPUT = 2**27
POOL_WORDS = 2**23
GROWTH = 8

STACK_MARGIN = 2**24  # for the frames between two checks of the stack
_THREAD_OVERHEAD = 2**26 + 2**23  # glibc's arena for the thread's `malloc`, and the tables of a machine
_OUTPUT_COPIES = 8  # summarising the samples takes up to so many times their own room


@dataclass(frozen=True)
class Settings:
    """What is found out by running."""

    stack_bytes: int = 2**24
    heap_words: int = 2**21
    choices: int = 2**18
    pooled: frozenset[int] = frozenset()
    keeps_pools: bool = True

    @property
    def pool_words(self) -> int:
        return POOL_WORDS if self.pooled and self.keeps_pools else 0

    @property
    def thread_bytes(self) -> int:
        trace_words = self.choices * (2 * size_of(TracedChoice) + 2)
        words = self.heap_words + trace_words + self.pool_words
        return 8 * words + self.stack_bytes + STACK_MARGIN + _THREAD_OVERHEAD


def output_words() -> int:
    """How many numbers may be kept from all the samples."""
    return min(MOST_OUTPUT, memory.spare_address_space() // (8 * _OUTPUT_COPIES))


def threads_that_fit(settings: Settings) -> int:
    """They take at most a third of what is spare, since the C library keeps some of it after they have ended."""
    spare = min(memory.spare_address_space(), memory.physical_memory())
    return max(1, spare // 3 // settings.thread_bytes)


class Workspace:
    """The heap and the traces of one thread, which serve each of its tasks in turn."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._heap = np.empty(settings.heap_words, np.int64)
        self._traces = [np.empty(settings.choices * size_of(TracedChoice), np.int64) for _ in range(2)]
        self._index = np.empty(2 * settings.choices, np.int64)

    def lend_to(self, machine: Machine) -> None:
        machine.stack_bytes = self._settings.stack_bytes
        machine.memory = self._heap
        machine.heap = address(self._heap)
        machine.end = machine.heap + self._heap.nbytes
        old, new = (Trace(choices=choices) for choices in self._traces)
        machine.proposal = Proposal(old=old, new=new, room=self._settings.choices, index=self._index)

    @staticmethod
    def take_from(machine: Machine) -> None:
        """A finished machine is kept for its output, and must not keep the workspace alive."""
        machine.memory = np.empty(0, np.int64)
        machine.proposal = Proposal()
