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
_MANY_REJECTIONS = 1000  # after so many, running out of steps is blamed on the query's observations
_PILOT_RUNS = 64


class Entry(Struct):
    """An estimate, in a cache whose key is the hash of what the query's body captures."""

    key: int  # odd, or 0 if the entry is empty
    value: int  # a mean, or the address of a pool's cumulative weights
    variance: float  # Σ w² / (Σ w)², which is 1 / the effective size of its runs


def _inner_context(code: Code, m: View, fault_site: Value) -> View:
    inner = new(code, m, RunContext, fault_site)
    inner.is_traced = 0
    inner.is_over = 0
    inner.parent = m.context
    return inner


def _release(m: View, top: Value) -> None:
    """Frees the heap above `top`, except for what has been made on behalf of an outer run."""
    m.top = (m.floor > top).select(m.floor, top)


@subroutine
def _attempt(code: Code, m: View, body: Value, inner: View, seed: Value, place: Value, depth: Value) -> Value:
    """One run of the body. If it dies of its own observations, its weight is zero and the outer run goes on."""
    outer = m.context
    was_suspended = outer.is_suspended
    outer.is_suspended = 1
    m.context = inner
    begin(inner, seed)
    value = call(code, m, body, 0, place, depth + 1)
    with code.when((m.status == RunStatus.RUNNING) & (inner.delayed != 0)):
        delayed.settle(code, m)
    m.context = outer
    outer.is_suspended = was_suspended

    with code.when((m.status == RunStatus.DEAD) & (m.loser == inner.address)):
        m.status = RunStatus.RUNNING
        inner.log_weight = -math.inf
    # Any other death is an outer run's. One without a fault site only rejects a step of the chain.
    is_borrowed = (m.status == RunStatus.DEAD) & (m.fault_site != 0)
    m.status = is_borrowed.select(RunStatus.BORROWED, m.status)
    return value


def _seed(m: View, number: Operand) -> Value:
    """All estimates share these, so each is the same at every call, wherever that is and whether or not it was kept."""
    return mix(mix(m.estimates.seed, 0), number)


@subroutine
def sample_query(code: Code, m: View, body: Value, fault_site: Value, place: Value, depth: Value) -> Value:
    seed = choose(code, m, SEED, place)
    inner = _inner_context(code, m, fault_site)
    value = code.cell(0)
    for is_pooled in code.either(m.estimates.is_pooled[fault_site] != 0):
        sample = _sample_from_pool if is_pooled else _sample_by_rejection
        value.value = sample(code, m, body, inner, seed, fault_site, place, depth)
    inner.is_over = 1
    return value.value


def _sample_from_pool(
    code: Code, m: View, body: Value, inner: View, seed: Value, fault_site: Value, place: Value, depth: Value
) -> Value:
    """Picks one of the pool's runs by weight, and makes it again."""
    top = m.top
    pool = go_on(code, m, _estimate(code, m, body, fault_site, code.value(False), place, depth))
    number = _pick_by_weight(code, words(pool).of(REAL), m.estimates.pool_size, fraction(seed))
    _release(m, top)
    return _attempt(code, m, body, inner, _seed(m, number), place, depth)


def _sample_by_rejection(
    code: Code, m: View, body: Value, inner: View, seed: Value, fault_site: Value, place: Value, depth: Value
) -> Value:
    """Accepts a run with its weight as the probability. That is at most 1 unless the run has met a density."""
    top = m.top
    attempts = code.cell(0)
    value = code.cell(0)
    with code.skippable() as accept_if, code.forever():
        run_seed = mix(seed, attempts.value)
        value.value = _attempt(code, m, body, inner, run_seed, mix(place, attempts.value), depth)
        with code.when((m.status == RunStatus.TOO_LONG) & (attempts.value > _MANY_REJECTIONS)):
            stop(code, m, RunStatus.FAULT, fault_site, attempts.value)
        require(code, m, go_on(code, m, inner.densities) == 0, RunStatus.WEIGHTED, fault_site)
        accept_if(inner.log_weight == 0.0)
        with code.when(inner.log_weight > -math.inf):
            accept_if(log(fraction(mix(run_seed, 0))) < inner.log_weight)
        _release(m, top)
        attempts.value += 1
    return code.value(value.value)


def expectation(code: Code, m: View, body: Value, fault_site: int, place: Value, depth: Value) -> Value:
    """Σ w x / Σ w, over runs of the body with the weights w and the values x."""
    top = m.top
    mean = go_on(code, m, _estimate(code, m, body, code.value(fault_site), code.value(True), place, depth))
    _release(m, top)
    return mean.bits(REAL)


def _pick_by_weight(code: Code, cumulative: Pointer, size: Value, level: Value) -> Value:
    """By bisection, the first position at which the cumulative weight exceeds this fraction of the total."""
    threshold = level * cumulative[size - 1]
    low, high = code.cell(0), code.cell(size - 1)
    with code.repeat(lambda: low.value < high.value):
        middle = (low.value + high.value) >> 1
        is_above = cumulative[middle] > threshold
        low.value = is_above.select(low.value, middle + 1)
        high.value = is_above.select(middle, high.value)
    return low.value


def _entry(estimates: View, key: Value) -> View:
    slot = (key >> 1) & (MEMO_ENTRIES - 1)
    return View(Entry, (estimates.memo + slot * size_of(Entry)).address)


@subroutine
def _key(code: Code, m: View, body: Value) -> Value:
    """The hash of what the body captures. It sets `saw_state` if that includes a lazy value or a `mem`."""
    m.estimates.is_hashing_state = 1
    m.estimates.saw_state = 0
    captured = code.call(View(NativeClosure, body).hasher, m, body)
    m.estimates.is_hashing_state = 0
    return captured | 1


@subroutine
def _estimate(code: Code, m: View, body: Value, fault_site: Value, is_mean: Value, place: Value, depth: Value) -> Value:
    """An `Entry`'s value, from the cache if it is there.

    The runs may fill in lazy values from outside, which changes the key. So an entry is kept under the key that its
    runs leave behind, and a few pilot runs are tried first, to see if they lead to a key that is known.
    """
    estimates = m.estimates
    key = code.cell(go_on(code, m, _key(code, m, body)))

    def is_missing() -> Value:
        return code.value(_entry(estimates, key.value).key != key.value)

    with code.when(is_missing() & (estimates.saw_state != 0)):
        inner = _inner_context(code, m, fault_site)
        for i in code.range(_PILOT_RUNS):
            go_on(code, m, _attempt(code, m, body, inner, _seed(m, i), mix(place, i), depth))
        key.value = go_on(code, m, _key(code, m, body))
    with code.when(is_missing()):
        size = is_mean.select(estimates.draws, estimates.pool_size)
        weights = allocate(code, m, size, fault_site).of(REAL)
        values = allocate(code, m, size, fault_site).of(REAL)
        go_on(code, m, _weigh_runs(code, m, body, fault_site, size, weights, values, place, depth))
        mean, variance = _accumulate(code, weights, values, size, is_mean)
        key.value = go_on(code, m, _key(code, m, body))
        entry = _entry(estimates, key.value)
        entry.key = key.value
        entry.variance = variance
        entry.value = is_mean.select(mean.bits(), weights.address)
        with code.when(~is_mean):
            _keep_pool(code, m, entry, weights, size)

    entry = _entry(estimates, key.value)
    estimates.count += 1
    estimates.variance += entry.variance
    value: Value = entry.value
    return value


def _accumulate(code: Code, weights: Pointer, values: Pointer, size: Value, is_mean: Value) -> tuple[Value, Value]:
    """Makes the weights cumulative, and gives Σ w x / Σ w and Σ w² / (Σ w)².

    The mean is taken about the first value that has any weight, so that the mean of a constant is exact.
    """
    total, total_of_squares = code.cell(0.0), code.cell(0.0)
    centre, weighted_deviations = code.cell(0.0), code.cell(0.0)
    for i in code.range(size):
        weight = weights[i]
        with code.when(is_mean & (weight > 0.0)):
            centre.value = (total.value == 0.0).select(values[i], centre.value)
            weighted_deviations.value += weight * (values[i] - centre.value)
        total.value += weight
        total_of_squares.value += weight * weight
        weights[i] = total.value
    mean = centre.value + weighted_deviations.value / total.value
    return mean, total_of_squares.value / (total.value * total.value)


def _keep_pool(code: Code, m: View, entry: View, cumulative: Pointer, size: Value) -> None:
    """Copies a pool off the heap, which the next run reuses. If pools are not kept, the entry serves only this call."""
    estimates = m.estimates
    for is_kept in code.either(estimates.room != 0):
        if is_kept:
            require(code, m, estimates.room - estimates.used >= size, RunStatus.NO_POOLS)
            copy = estimates.pools + estimates.used
            for i in code.range(size):
                copy[i] = cumulative[i]
            estimates.used += size
            entry.value = copy
        else:
            entry.key = 0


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
    """Fills in the weights and values of `size` runs. The greatest weight is 1. Each run has the whole limit of steps.

    An atom outweighs any density, so a run that has one for a density takes all weight from the runs before it.
    """
    inner = _inner_context(code, m, fault_site)
    outer_steps, top = m.steps, m.top
    # Of the runs that are not outweighed: the first, its counts of atoms and densities, and their greatest log weight.
    first, atoms, densities = code.cell(0), code.cell(0), code.cell(0)
    peak = code.cell(-math.inf)
    for i in code.range(size):
        value = _attempt(code, m, body, inner, _seed(m, i), mix(place, i), depth)
        values[i] = go_on(code, m, value).bits(REAL)
        is_outweighed = outweighs(atoms.value, densities.value, inner.atoms, inner.densities)
        log_weight = is_outweighed.select(-math.inf, inner.log_weight)
        weights[i] = log_weight
        with code.when(log_weight > -math.inf):
            outweighs_earlier = outweighs(inner.atoms, inner.densities, atoms.value, densities.value)
            with code.when((peak.value == -math.inf) | outweighs_earlier):
                first.value = i
                atoms.value = inner.atoms
                densities.value = inner.densities
                peak.value = log_weight
            peak.value = (log_weight > peak.value).select(log_weight, peak.value)
        m.work += m.steps - outer_steps
        m.steps = outer_steps
        _release(m, top)
    inner.is_over = 1
    with code.when(peak.value == -math.inf):
        stop(code, m, RunStatus.FAULT, fault_site, size)
    for i in code.range(size):
        weights[i] = (i < first.value).select(0.0, exp(weights[i] - peak.value))
