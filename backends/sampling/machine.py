"""The machine on which a compiled program runs: its state, its heap, and how a run stops.

Every value is one word. A tuple points at its items, an array at its length and then its items, and a variant at its
case and its payload. A function points at a `NativeClosure`, and a distribution at a `Drawable`. Nothing is freed
during a run; the next run starts the heap again.

A *place* in a run is the hash of the calls and repeats that lead there.

A run stops by setting `status` and returning, and each caller then returns too.
"""

import struct
from enum import IntEnum

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.sampling.fault_sites import UNDEFINED
from funfer.runtime.native.structs import Ints, Reals, Struct


class RunStatus(IntEnum):
    RUNNING = 0
    DEAD = 1  # the run has weight zero
    FAULT = 2
    TOO_DEEP = 3
    TOO_LONG = 4
    BORROWED = 5  # a query has reached what weighs the run outside it
    # The rest ask for a new start with other settings.
    WEIGHTED = 6  # a query met a density, and so cannot be sampled by rejection
    NO_HEAP = 7
    NO_TRACE = 8
    NO_OUTPUT = 9
    NO_POOLS = 10
    NO_STACK = 11


class RunContext(Struct):
    """The program's run, or a run of a query inside it."""

    random: int
    log_weight: float
    passed: int  # observations
    atoms: int
    densities: int
    delayed: int  # the latest delayed draw
    is_traced: int
    is_suspended: int  # while a query runs inside it
    is_over: int
    parent: int


class Trace(Struct):
    """The choices of one run, as `TracedChoice`s."""

    choices: Ints
    count: int


class TracedChoice(Struct):
    place: int
    value: int
    log_density: float


class Proposal(Struct):
    """How a run differs from the `old` one, and what it has found out."""

    old: Trace
    new: Trace
    room: int
    cursor: int  # where in the old trace the next choice probably is
    index: Ints
    mask: int  # of the index, or 0 while it is out of date
    target: int  # a `TracedChoice` of the old trace, to be moved by `step`, or to be drawn again if that is 0
    step: float
    has_walked: int
    redraw_threshold: int  # a choice is drawn again if the 63-bit hash of its place and `salt` is at most this
    salt: int
    log_ratio: float  # the terms of the acceptance ratio that come from the choices that are kept or moved


class Estimates(Struct):
    """What is known of queries and expectations, by the values that they capture."""

    seed: int
    draws: int  # for an expectation
    pool_size: int
    is_pooled: Ints  # by fault site
    memo: Ints
    kept: Ints  # the entries of the pools that are kept
    costs: Ints  # by a key's slot, the most work that an estimate took
    pools: Reals
    used: int
    room: int  # 0 if pools are not kept
    is_hashing_state: int
    saw_state: int
    count: int  # of their uses
    variance: float  # the sum over those of 1 / effective size


class Output(Struct):
    """A row for each run kept, and the words of the values that are reported as text."""

    rows: Ints
    used: int
    room: int
    count: int
    texts: Ints
    texts_used: int
    seen: Ints


class Machine(Struct):
    context: RunContext
    status: int
    fault_site: int
    found: int
    limit: int
    loser: int  # the context that died

    memory: Ints
    heap: int  # its address
    top: int
    end: int
    floor: int  # no query releases what lies below

    steps: int
    most_steps: int
    most_depth: int
    stack_bytes: int
    stack_end: int
    work: int  # the steps of all runs, but not those in `Estimates.costs`
    runs: int  # the number of this one

    inputs: Ints
    outermost: RunContext
    proposal: Proposal
    estimates: Estimates
    output: Output


class NativeClosure(Struct):
    """`code` takes the machine, the closure, an argument, a place and a depth. The captured words follow."""

    code: int
    hasher: int


class Drawable(Struct):
    """Closures that draw a value, and that observe one to be drawn. A query has no `score`."""

    draw: int
    score: int


def words(address: Value) -> Pointer:
    return Pointer.at(address, INT)


def length(array: Value) -> Value:
    return words(array)[0]


def reals(array: Value) -> Pointer:
    return words(array).of(REAL) + 1


def as_real(word: int) -> float:
    real: float = struct.unpack("d", struct.pack("q", word))[0]
    return real


def size_of(struct: type[Struct]) -> int:
    return len(struct.fields)


def stop(code: Code, m: View, status: Operand, fault_site: Operand = 0, found: Operand = 0, limit: Operand = 0) -> None:
    _halt(code, m, status, fault_site, code.value(found).bits(), limit)
    code.leave()


@subroutine
def _halt(_: Code, m: View, status: Operand, fault_site: Operand, found: Value, limit: Operand) -> None:
    m.status, m.fault_site, m.found, m.limit, m.loser = status, fault_site, found, limit, m.context


def require(code: Code, m: View, holds: Value, status: RunStatus, fault_site: Operand = 0) -> None:
    with code.when(~holds):
        stop(code, m, status, fault_site)


def go_on(code: Code, m: View, result: Value) -> Value:
    """The result of a call, unless that stopped the run."""
    code.leave_if(m.status != RunStatus.RUNNING)
    return result


def call(code: Code, m: View, closure: Value, argument: Operand, place: Value, depth: Operand) -> Value:
    return code.call(View(NativeClosure, closure).code, m, closure, argument, place, depth)


def spend(code: Code, m: View, steps: Operand, fault_site: Operand) -> None:
    require(code, m, m.most_steps - m.steps >= steps, RunStatus.TOO_LONG, fault_site)
    m.steps += steps


def stop_if_halted(code: Code, m: View, fault_site: Operand) -> None:
    """Another thread halts a machine by making `most_steps` negative. The load is volatile, so it stays in its loop."""
    field = words(m.address) + list(Machine.fields).index("most_steps")
    require(code, m, code.emit(INT, f"load volatile i64, ptr {field.name}") > 0, RunStatus.TOO_LONG, fault_site)


def descend(code: Code, m: View, fault_site: Operand, depth: Operand = 0) -> None:
    """Starts every function that may be recursive."""
    is_allowed = m.most_depth >= depth
    with code.when(~(is_allowed & (code.stack_pointer() > m.stack_end))):
        stop(code, m, is_allowed.select(RunStatus.NO_STACK, RunStatus.TOO_DEEP), fault_site)
    spend(code, m, 1, fault_site)


def allocate(code: Code, m: View, count: Operand, fault_site: Operand = 0) -> Pointer:
    top = m.top
    require(code, m, (m.end - top) >> 3 > count, RunStatus.NO_HEAP, fault_site)
    m.top = top + count * 8
    return words(top)


def new(code: Code, m: View, struct: type[Struct], fault_site: Operand = 0) -> View:
    return View(struct, allocate(code, m, size_of(struct), fault_site).address)


def new_array(code: Code, m: View, length: Operand, fault_site: Operand = 0) -> Pointer:
    array = allocate(code, m, length + 1, fault_site)
    array[0] = length
    return array


def begin(context: View, seed: Value) -> None:
    context.random = seed
    context.log_weight = 0.0
    context.passed = context.atoms = context.densities = context.delayed = context.is_suspended = 0


def outweighs(atoms: Value, densities: Value, other_atoms: Value, other_densities: Value) -> Value:
    """An atom outweighs any density."""
    return (atoms > other_atoms) & (densities < other_densities)


def observing(code: Code, m: View, fault_site: Operand) -> None:
    require(code, m, m.context.is_suspended == 0, RunStatus.BORROWED, fault_site)


def keep_if(code: Code, m: View, holds: Value, fault_site: Operand) -> None:
    observing(code, m, fault_site)
    require(code, m, holds, RunStatus.DEAD, fault_site)
    m.context.passed += 1


def weigh(code: Code, m: View, log_weight: Value, fault_site: Operand) -> None:
    require(code, m, log_weight < float("inf"), RunStatus.FAULT, fault_site + UNDEFINED)
    keep_if(code, m, log_weight > -float("inf"), fault_site)
    m.context.log_weight += log_weight
