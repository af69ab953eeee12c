"""What the kernel of a forward program reads and writes."""

from funfer.runtime.abi import Buffer
from funfer.runtime.native.structs import Ints, Struct


class Generator(Struct):
    random: int  # the state of SplitMix64


class ForwardRun(Struct):
    """The kernel runs the program once for each of `count` draws of the unknowns, and returns 0 after a fault.

    `inputs` and the fields from `heap` on mean what they do in `Binding`. For each unknown, `unknowns` has the number
    of items in one draw, and then the addresses of the draws and of the offsets at each level.

    A run appends the items of each result to `values`, and the lengths of its arrays, level by level, to `lengths`. One
    in which a parameter is out of range has no weight: it appends nothing, and leaves 0 in `is_kept`.
    """

    inputs: Ints
    unknowns: Ints
    count: int
    context: Generator
    values: Buffer
    lengths: Buffer
    is_kept: Ints
    repeats: int  # of all the loops, as a measure of the work done
    lost_at: int  # the origin of the last run without weight

    heap: Ints
    top: int
    end: int
    fault: int
    origin: int
    found: int
    limit: int
    row: int
