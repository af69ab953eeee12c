"""Running a density's setup on the data: once to count what it records, and once to record it."""

import numpy as np

from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.density import DensityProgram, Setup, TapeNumbers
from funfer.runtime.binder.bind import affordable, column_words, failed_check
from funfer.runtime.errors import InferenceError
from funfer.runtime.jit import Kernel
from funfer.runtime.native.structs import Ints, address
from funfer.runtime.schema import Data

MOST_WORDS = 2**27
_FIRST_HEAP = 2**16


def recorded(program: DensityProgram, setup: Kernel, data: Data, cut: int) -> tuple[list[Ints], Ints]:
    """The tapes, and the count of each one's words. The second tape of a map is empty, and its count is of the rows."""
    numbers = TapeNumbers(len(program.segments), len(program.stages), len(program.outputs))
    inputs = np.array(column_words(program.inputs, program.lookups, data), np.int64)
    run = Setup(inputs=inputs, cut=cut, rooms=np.zeros(numbers.count, np.int64))
    heap_words = _FIRST_HEAP
    while not _has_finished(setup, run, numbers.count, heap_words):
        if run.fault == BindFault.HEAP_FULL:
            heap_words = affordable(heap_words, run.found, bytes_each=8)
        elif run.fault == BindFault.BUFFER_FULL:
            raise too_large()
        else:
            raise failed_check(run, program.origins, program.lookups, data)

    run.rooms = run.counts.copy()
    for number, segment in enumerate(program.segments):
        if segment.kind == "map":
            run.rooms[numbers.of_segment(number) + 1] = 0
    tapes = [np.empty(room, np.int64) for room in run.rooms]
    run.tapes = np.array(list(map(address, tapes)), np.int64)
    has_finished = _has_finished(setup, run, numbers.count, heap_words)
    assert has_finished
    return tapes, run.counts


def _has_finished(setup: Kernel, run: Setup, tapes: int, heap_words: int) -> bool:
    run.counts, run.heap = np.zeros(tapes, np.int64), np.empty(heap_words, np.int64)
    run.words_left = MOST_WORDS
    run.end = address(run.heap) + 8 * heap_words
    return bool(setup(run))


def too_large() -> InferenceError:
    message = f"with this data the model's density reads over {MOST_WORDS:,} numbers, or sums over too many cases"
    return InferenceError(message, hint="use fewer rows, or `--engine ep`")
