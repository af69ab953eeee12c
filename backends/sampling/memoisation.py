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
from funfer.backends.sampling.machine import NativeClosure, allocate, call, go_on, new, size_of, spend, words
from funfer.backends.sampling.query_ownership import on_behalf_of
from funfer.backends.sampling.variates import exponential
from funfer.runtime.native.structs import Struct

_FIRST_SLOTS = 8


class Memory(Struct):
    """It starts as a `NativeClosure` does. A lazy value has a `count` of 1 once `slots` holds its value.

    A function's `slots` are a hash table of `_Slot`s, with linear probing. Its size is `mask` + 1.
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


class _Slot(Struct):
    key: int  # odd, or 0 if the slot is empty
    value: int


def _nth_slot(slots: Value, position: Value) -> View:
    return View(_Slot, (words(slots) + size_of(_Slot) * position).address)


def remember(
    code: Code, m: View, function: Value, place: Value, entry: Operand, hasher: Value, fault_site: int
) -> View:
    memory = new(code, m, Memory, fault_site)
    memory.code = entry
    memory.hasher = hasher
    memory.place = place
    memory.owner = m.context
    memory.function = function
    memory.count = memory.mask = memory.is_being_hashed = 0
    return memory


def hashed(form: str, hash_value: Callable[[Value, Value], Value], code: Code, m: View, memory: View) -> Value:
    """As an argument of `mem`, its identity. For an estimate, also all that it holds and may yet make."""
    code.leave_if((m.estimates.is_hashing_state == 0) | (memory.is_being_hashed != 0), memory.place)
    m.estimates.saw_state = 1
    if form == "dpmem":
        return mix(mix(memory.place, m.runs), memory.count)

    def hash_function() -> Value:
        return go_on(code, m, code.call(View(NativeClosure, memory.function).hasher, m, memory.function))

    memory.is_being_hashed = 1
    total = code.cell(0)
    if form == "lazy":
        for is_made in code.either(memory.count != 0):
            total.value = hash_value(memory.place, memory.slots) if is_made else hash_function()
    else:
        # A sum, so that the order of the slots does not matter.
        total.value = hash_function()
        for i in code.range((memory.count == 0).select(0, memory.mask + 1)):
            slot = _nth_slot(memory.slots, i)
            with code.when(slot.key != 0):
                total.value += hash_value(slot.key, slot.value)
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
def _find(code: Code, memory: View, key: Value) -> Value:
    """The address of the key's slot, or of the empty one where it belongs."""
    slots = memory.slots
    position = code.cell((key >> 1) & memory.mask)

    def holds_another_key() -> Value:
        found: Value = _nth_slot(slots, position.value).key
        return (found != 0) & (found != key)

    with code.repeat(holds_another_key):
        position.value = (position.value + 1) & memory.mask
    return code.value(_nth_slot(slots, position.value).address)


def _leave_if_known(code: Code, memory: View, key: Value) -> None:
    with code.when(memory.count != 0):
        slot = View(_Slot, _find(code, memory, key | 1))
        code.leave_if(slot.key != 0, slot.value)


def _put(code: Code, memory: View, key: Value, value: Value) -> None:
    slot = View(_Slot, _find(code, memory, key))
    slot.key = key
    slot.value = value


def _grow(code: Code, m: View, memory: View) -> None:
    """Makes the first table, or one of twice the size."""
    old_slots = memory.slots
    old_size = (memory.mask == 0).select(0, memory.mask + 1)
    size = (old_size == 0).select(_FIRST_SLOTS, 2 * old_size)
    slots = allocate(code, m, size_of(_Slot) * size).address
    for i in code.range(size):
        _nth_slot(slots, i).key = 0
    memory.slots = slots
    memory.mask = size - 1
    for i in code.range(old_size):
        old = _nth_slot(old_slots, i)
        with code.when(old.key != 0):
            _put(code, memory, old.key, old.value)


@subroutine
def _insert(code: Code, m: View, memory: View, key: Value, value: Value) -> Value:
    with code.when(2 * memory.count >= memory.mask):
        _grow(code, m, memory)
    _put(code, memory, key | 1, value)
    memory.count += 1
    return value


@subroutine
def recall(code: Code, m: View, memory: View, key: Value, argument: Value, depth: Value, is_recursive: Value) -> Value:
    """If it `is_recursive`, the function takes the memory itself first."""
    _leave_if_known(code, memory, key)
    with on_behalf_of(code, m, memory.owner):
        function = code.cell(memory.function)
        with code.when(is_recursive != 0):
            function.value = go_on(code, m, call(code, m, memory.function, memory.address, memory.place, depth))
        value = go_on(code, m, call(code, m, function.value, argument, mix(memory.place, key), depth))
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


def _stick_hazard(code: Code, m: View, memory: Value, key: Value, k: Value) -> Value:
    return go_on(code, m, _hazard(code, m, View(Memory, memory), mix(key, ~k))).bits(REAL)


def _pick_stick(code: Code, m: View, memory: Value, key: Value) -> Value:
    """The first k at which the sum of the hazards h₀ … hₖ reaches a standard exponential draw."""
    remaining = code.cell(exponential(m))
    k = code.cell(-1)
    with code.repeat(lambda: remaining.value > 0.0):
        k.value += 1
        remaining.value -= _stick_hazard(code, m, memory, key, k.value)
    return k.value


def _stick_log_probability(code: Code, m: View, k: Value, memory: Value, key: Value) -> Value:
    """P(k) = vₖ ∏ (1 − vⱼ) = (1 − exp(−hₖ)) exp(−Σ hⱼ), over j < k."""
    earlier_hazards = code.cell(0.0)
    for j in code.range(k):
        earlier_hazards.value += _stick_hazard(code, m, memory, key, j)
    stick = code.value(-expm1(-_stick_hazard(code, m, memory, key, k)))
    return (k >= 0).select(log(stick) - earlier_hazards.value, -math.inf)


_ATOM = ChoiceDistribution("atom", INT, _pick_stick, _stick_log_probability, None)


@subroutine
def draw_atom(code: Code, m: View, memory: View, key: Value, argument: Value, place: Value, depth: Value) -> Value:
    """By breaking sticks. They and the atoms are the owner's, while the choice among them is the caller's."""
    k = choose(code, m, _ATOM, mix(place, key), memory.address, key)
    return recall(code, m, memory, mix(key, k), argument, depth, code.value(0))
