"""Values that are made at most once: those of `lazy`, `mem` and `dpmem`.

An argument is known by its hash. What is made gets a place of its own, so its choices are found again in the next run
whoever asks first.
"""

import math
from collections.abc import Callable

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import INT, REAL, Operand, Value, View
from funfer.backends.numerics.libm import log
from funfer.backends.numerics.special import expm1
from funfer.backends.sampling.choices import ChoiceDistribution, choose
from funfer.backends.sampling.distributions import EXPONENTIAL
from funfer.backends.sampling.machine import NativeClosure, allocate, call, go_on, new, spend, words
from funfer.backends.sampling.query_ownership import on_behalf_of
from funfer.backends.sampling.variates import exponential
from funfer.runtime.native.structs import Struct

_FIRST_SLOTS = 8


class Memory(Struct):
    """It starts as a `NativeClosure` does. A lazy value has a `count` of 1 once `slots` holds its value.

    A function's `slots` are pairs of a key, which is never 0, and a value.
    """

    code: int
    hasher: int
    place: int
    owner: int
    function: int
    count: int
    slots: int
    mask: int
    concentration: float
    is_being_hashed: int


def remember(
    code: Code, m: View, function: Value, place: Value, entry: Operand, hasher: Value, fault_site: int
) -> View:
    memory = new(code, m, Memory, fault_site)
    memory.code, memory.hasher, memory.place, memory.owner = entry, hasher, place, m.context
    memory.function, memory.count, memory.mask, memory.is_being_hashed = function, 0, 0, 0
    return memory


def hashed(form: str, hash_value: Callable[[Value, Value], Value], code: Code, m: View, memory: View) -> Value:
    """As an argument of `mem`, its identity. For an estimate, also all that it holds and may yet make."""
    code.leave_if((m.estimates.is_hashing_state == 0) | (memory.is_being_hashed != 0), memory.place)
    m.estimates.saw_state = 1
    if form == "dpmem":
        return mix(mix(memory.place, m.runs), memory.count)
    memory.is_being_hashed, total = 1, code.cell(0)
    for is_complete in code.either(memory.count != 0) if form == "lazy" else [False]:
        if is_complete:
            total.value = hash_value(memory.place, memory.slots)
        else:
            total.value = go_on(code, m, code.call(View(NativeClosure, memory.function).hasher, m, memory.function))
    if form == "mem":
        slots = words(memory.slots)
        for i in code.range((memory.count == 0).select(0, memory.mask + 1)):
            with code.when(slots[2 * i] != 0):
                total.value += hash_value(slots[2 * i], slots[2 * i + 1])
    memory.is_being_hashed = 0
    return mix(memory.place, total.value)


@subroutine
def force(code: Code, m: View, memory: View, depth: Value) -> Value:
    with code.when(memory.count == 0), on_behalf_of(code, m, memory.owner):
        memory.slots = go_on(code, m, call(code, m, memory.function, 0, memory.place, depth))
        memory.count = 1
    value: Value = memory.slots
    return value


@subroutine
def _slot(code: Code, memory: View, key: Value) -> Value:
    """The address of the key's pair, or of the empty one where it belongs."""
    at, slots = code.cell((key >> 1) & memory.mask), words(memory.slots)
    with code.repeat(lambda: (slots[2 * at.value] != 0) & (slots[2 * at.value] != key)):
        at.value = (at.value + 1) & memory.mask
    return code.value((slots + 2 * at.value).address)


def _leave_if_known(code: Code, memory: View, key: Value) -> None:
    with code.when(memory.count != 0):
        pair = words(_slot(code, memory, key | 1))
        code.leave_if(pair[0] != 0, pair[1])


@subroutine
def _insert(code: Code, m: View, memory: View, key: Value, value: Value) -> Value:
    with code.when(2 * memory.count >= memory.mask):
        old, size = words(memory.slots), memory.mask + 1
        room = (size == 1).select(_FIRST_SLOTS, 2 * size)
        slots = allocate(code, m, 2 * room)
        for i in code.range(room):
            slots[2 * i] = 0
        memory.slots, memory.mask = slots, room - 1
        for i in code.range((size == 1).select(0, size)):
            with code.when(old[2 * i] != 0):
                pair = words(_slot(code, memory, old[2 * i]))
                pair[0], pair[1] = old[2 * i], old[2 * i + 1]
    pair = words(_slot(code, memory, key | 1))
    pair[0], pair[1] = key | 1, value
    memory.count += 1
    return value


@subroutine
def recall(code: Code, m: View, memory: View, key: Value, argument: Value, depth: Value) -> Value:
    _leave_if_known(code, memory, key)
    with on_behalf_of(code, m, memory.owner):
        value = go_on(code, m, call(code, m, memory.function, argument, mix(memory.place, key), depth))
        go_on(code, m, _insert(code, m, memory, key, value))
    return value


@subroutine
def _hazard(code: Code, m: View, memory: View, key: Value) -> Value:
    """−log(1 − v) for a stick v ~ Beta(1, α), which is Exponential(α)."""
    spend(code, m, 1, 0)
    _leave_if_known(code, memory, key)
    with on_behalf_of(code, m, memory.owner):
        hazard = choose(code, m, EXPONENTIAL, mix(memory.place, key), memory.concentration).bits()
        go_on(code, m, _insert(code, m, memory, key, hazard))
    return hazard


def _stick(code: Code, m: View, memory: Value, key: Value, k: Value) -> Value:
    return go_on(code, m, _hazard(code, m, View(Memory, memory), mix(key, ~k))).bits(REAL)


def _walk(code: Code, m: View, memory: Value, key: Value) -> Value:
    left, k = code.cell(exponential(m)), code.cell(-1)
    with code.repeat(lambda: left.value > 0.0):
        k.value += 1
        left.value -= _stick(code, m, memory, key, k.value)
    return k.value


def _walk_density(code: Code, m: View, k: Value, memory: Value, key: Value) -> Value:
    passed = code.cell(0.0)
    for j in code.range(k):
        passed.value += _stick(code, m, memory, key, j)
    return (k >= 0).select(log(code.value(-expm1(-_stick(code, m, memory, key, k)))) - passed.value, -math.inf)


_ATOM = ChoiceDistribution("atom", INT, _walk, _walk_density, None)


@subroutine
def draw_atom(code: Code, m: View, memory: View, key: Value, argument: Value, place: Value, depth: Value) -> Value:
    """By breaking sticks. They and the atoms are the owner's, while the choice among them is the caller's."""
    k = choose(code, m, _ATOM, mix(place, key), memory.address, key)
    return recall(code, m, memory, mix(key, k), argument, depth)
