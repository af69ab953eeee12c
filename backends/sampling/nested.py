"""`query` and `expectation`: runs inside a run.

A query is sampled by rejection, which is exact. One that observes a density has no bound on its weights, and is sampled
from a *pool* of weighted runs instead. A pool keeps only the weights, since a run can be made again from its seed.

To the outer run, a draw from a query is one choice, whose value is a seed.
"""

import math

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.libm import exp, log
from funfer.backends.sampling import delayed
from funfer.backends.sampling.choices import choose
from funfer.backends.sampling.distributions import SEED
from funfer.backends.sampling.machine import (
    NativeClosure,
    RunContext,
    RunStatus,
    allocate,
    begin,
    call,
    go_on,
    new,
    outweighs,
    require,
    size_of,
    stop,
    words,
)
from funfer.backends.sampling.variates import fraction
from funfer.runtime.native.structs import Struct

MEMO_ENTRIES = 2**14
_MANY_REJECTIONS, _PILOT_RUNS = 1000, 64


class Entry(Struct):
    """`value` is a mean, or the address of a pool's cumulative weights."""

    key: int
    value: int
    variance: float


def _inner(code: Code, m: View, fault_site: Value) -> View:
    inner = new(code, m, RunContext, fault_site)
    inner.is_traced, inner.is_over, inner.parent = 0, 0, m.context
    return inner


def _release(m: View, top: Value) -> None:
    m.top = (m.floor > top).select(m.floor, top)


@subroutine
def _attempt(code: Code, m: View, body: Value, inner: View, seed: Value, place: Value, depth: Value) -> Value:
    outer = m.context
    was_suspended, outer.is_suspended, m.context = outer.is_suspended, 1, inner
    begin(inner, seed)
    value = call(code, m, body, 0, place, depth + 1)
    with code.when((m.status == RunStatus.RUNNING) & (inner.delayed != 0)):
        delayed.settle(code, m)
    m.context, outer.is_suspended = outer, was_suspended
    with code.when((m.status == RunStatus.DEAD) & (m.loser == inner.address)):
        m.status, inner.log_weight = RunStatus.RUNNING, -math.inf
    # A death without a fault site only rejects a step of the chain.
    m.status = ((m.status == RunStatus.DEAD) & (m.fault_site != 0)).select(RunStatus.BORROWED, m.status)
    return value


def _seed(m: View, number: Operand) -> Value:
    """All estimates share these, so each is the same at every call, wherever that is and whether or not it was kept."""
    return mix(mix(m.estimates.seed, 0), number)


@subroutine
def sample_query(code: Code, m: View, body: Value, fault_site: Value, place: Value, depth: Value) -> Value:
    seed, inner = choose(code, m, SEED, place), _inner(code, m, fault_site)
    top, attempts, value = m.top, code.cell(0), code.cell(0)
    for is_pooled in code.either(m.estimates.is_pooled[fault_site] != 0):
        if is_pooled:
            pool = words(go_on(code, m, _estimate(code, m, body, fault_site, code.value(False), place, depth))).of(REAL)
            number = _position(code, pool, m.estimates.pool_size, fraction(seed))
            _release(m, top)
            value.value = _attempt(code, m, body, inner, _seed(m, number), place, depth)
            continue
        with code.skippable() as skip_if, code.forever():
            own = mix(seed, attempts.value)
            value.value = _attempt(code, m, body, inner, own, mix(place, attempts.value), depth)
            with code.when((m.status == RunStatus.TOO_LONG) & (attempts.value > _MANY_REJECTIONS)):
                stop(code, m, RunStatus.FAULT, fault_site, attempts.value)
            require(code, m, go_on(code, m, inner.densities) == 0, RunStatus.WEIGHTED, fault_site)
            skip_if(inner.log_weight == 0.0)
            with code.when(inner.log_weight > -math.inf):
                skip_if(log(fraction(mix(own, 0))) < inner.log_weight)
            _release(m, top)
            attempts.value += 1
    inner.is_over = 1
    return value.value


def expectation(code: Code, m: View, body: Value, fault_site: int, place: Value, depth: Value) -> Value:
    top = m.top
    mean = go_on(code, m, _estimate(code, m, body, code.value(fault_site), code.value(True), place, depth))
    _release(m, top)
    return mean.bits(REAL)


def _position(code: Code, cumulative: Pointer, size: Value, level: Value) -> Value:
    low, high, wanted = code.cell(0), code.cell(size - 1), level * cumulative[size - 1]
    with code.repeat(lambda: low.value < high.value):
        middle = (low.value + high.value) >> 1
        is_above = cumulative[middle] > wanted
        low.value, high.value = is_above.select(low.value, middle + 1), is_above.select(middle, high.value)
    return low.value


def _entry(known: View, key: Value) -> View:
    return View(Entry, (known.memo + ((key >> 1) & MEMO_ENTRIES - 1) * size_of(Entry)).address)


@subroutine
def _key(code: Code, m: View, body: Value) -> Value:
    m.estimates.is_hashing_state, m.estimates.saw_state = 1, 0
    captured = code.call(View(NativeClosure, body).hasher, m, body)
    m.estimates.is_hashing_state = 0
    return captured | 1


@subroutine
def _estimate(code: Code, m: View, body: Value, fault_site: Value, is_mean: Value, place: Value, depth: Value) -> Value:
    """An `Entry`'s value. The runs may fill in lazy values from outside, so it is kept by what they leave behind."""
    known = m.estimates
    key = code.cell(go_on(code, m, _key(code, m, body)))
    with code.when((_entry(known, key.value).key != key.value) & (known.saw_state != 0)):
        inner = _inner(code, m, fault_site)
        for i in code.range(_PILOT_RUNS):
            go_on(code, m, _attempt(code, m, body, inner, _seed(m, i), mix(place, i), depth))
        key.value = go_on(code, m, _key(code, m, body))
    with code.when(_entry(known, key.value).key != key.value):
        size = is_mean.select(known.draws, known.pool_size)
        weights, values = (allocate(code, m, size, fault_site).of(REAL) for _ in range(2))
        go_on(code, m, _weigh_runs(code, m, body, fault_site, size, weights, values, place, depth))
        total, squares, shift, centre = code.cell(0.0), code.cell(0.0), code.cell(0.0), code.cell(0.0)
        for i in code.range(size):
            weight = weights[i]
            with code.when(is_mean & (weight > 0.0)):
                centre.value = (total.value == 0.0).select(values[i], centre.value)
                shift.value += weight * (values[i] - centre.value)
            total.value += weight
            squares.value += weight * weight
            weights[i] = total.value
        key.value = go_on(code, m, _key(code, m, body))
        entry = _entry(known, key.value)
        entry.key, entry.variance = key.value, squares.value / (total.value * total.value)
        entry.value = is_mean.select((centre.value + shift.value / total.value).bits(), weights.address)
        with code.when(~is_mean):
            for is_kept in code.either(known.room != 0):
                if is_kept:
                    require(code, m, known.room - known.used >= size, RunStatus.NO_POOLS)
                    entry.value = kept = known.pools + known.used
                    for i in code.range(size):
                        kept[i] = weights[i]
                    known.used += size
                else:
                    entry.key = 0
    entry = _entry(known, key.value)
    known.count += 1
    known.variance += entry.variance
    value: Value = entry.value
    return value


@subroutine
def _weigh_runs(
    code: Code,
    m: View,
    body: Value,
    fault_site: Value,
    size: Value,
    weights: Pointer,
    values: Pointer,
    place: Value,
    depth: Value,
) -> None:
    """The greatest weight is 1. Each run has the whole limit of steps."""
    inner, steps = _inner(code, m, fault_site), m.steps
    top, peak, first, atoms, densities = m.top, code.cell(-math.inf), code.cell(0), code.cell(0), code.cell(0)
    for i in code.range(size):
        value = _attempt(code, m, body, inner, _seed(m, i), mix(place, i), depth)
        values[i] = go_on(code, m, value).bits(REAL)
        is_outweighed = outweighs(atoms.value, densities.value, inner.atoms, inner.densities)
        weights[i] = log_weight = is_outweighed.select(-math.inf, inner.log_weight)
        with code.when(log_weight > -math.inf):
            with code.when(
                (peak.value == -math.inf) | outweighs(inner.atoms, inner.densities, atoms.value, densities.value)
            ):
                peak.value, first.value, atoms.value, densities.value = log_weight, i, inner.atoms, inner.densities
            peak.value = (log_weight > peak.value).select(log_weight, peak.value)
        m.work, m.steps = m.work + m.steps - steps, steps
        _release(m, top)
    inner.is_over = 1
    with code.when(peak.value == -math.inf):
        stop(code, m, RunStatus.FAULT, fault_site, size)
    for i in code.range(size):
        weights[i] = (i < first.value).select(0.0, exp(weights[i] - peak.value))
