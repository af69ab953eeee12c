"""`query` and `expectation`: runs inside a run.

A query is sampled by rejection, which is exact. One that observes a density has no bound on its weights, and is sampled
from a *pool* of weighted runs instead. A pool keeps only the weights, since a run can be made again from its seed.

To the outer run, a draw from a query is one choice, whose value is a seed.

Each thread caches the estimates that it has made. Nothing reported depends on what its cache held, and so on how
the runs were shared among threads: an estimate is the same wherever it is made, and its work and error are accounted
for in ways that do not count how often that was.
"""

import math
from typing import NamedTuple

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
from funfer.backends.sampling.variates import floor, fraction
from funfer.runtime.native.structs import Struct

MEMO_ENTRIES = 2**14
_MANY_REJECTIONS = 1000  # after so many, running out of steps is blamed on the query's observations
_PILOT_RUNS = 64
# An entry's variance is a multiple of this, so that sums of variances are exact, in any order.
_VARIANCE_UNIT = 2.0**-32


class Entry(Struct):
    """An estimate, in a cache whose key is the hash of what the query's body captures."""

    key: int  # odd, or 0 if the entry is empty
    value: int  # a mean, or the address of a pool's cumulative weights
    variance: float  # Σ w² / (Σ w)², which is 1 / the effective size of its runs, plus the mean of those that they used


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


def _slot(key: Value) -> Value:
    return (key >> 1) & (MEMO_ENTRIES - 1)


@subroutine
def _entry(code: Code, estimates: View, key: Value, is_kept: Value) -> Value:
    """The address of the key's entry, or of the one that it would take.

    A pool that `is_kept` is never displaced, and is found by linear probing. There are more entries than pools.
    """
    code.leave_if(~is_kept, (estimates.memo + _slot(key) * size_of(Entry)).address)
    slot = code.cell(_slot(key))

    def entry() -> View:
        return View(Entry, (estimates.kept + slot.value * size_of(Entry)).address)

    with code.repeat(lambda: (entry().key != 0) & (entry().key != key)):
        slot.value = (slot.value + 1) & (MEMO_ENTRIES - 1)
    return entry().address


class _Accounts(NamedTuple):
    """The machine's totals, which are set aside while an estimate is made."""

    steps: Value
    work: Value
    uses: Value
    variance: Value


def _exchange_accounts(m: View, accounts: _Accounts) -> _Accounts:
    """Gives the machine these totals, and returns those that it had."""
    had = _Accounts(m.steps, m.work, m.estimates.count, m.estimates.variance)
    m.steps, m.work, m.estimates.count, m.estimates.variance = accounts
    return had


def _open_accounts(code: Code, m: View) -> _Accounts:
    return _exchange_accounts(m, _Accounts(m.steps, code.value(0), code.value(0), code.value(0.0)))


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
    is_kept = ~is_mean & (estimates.room != 0)
    key = code.cell(go_on(code, m, _key(code, m, body)))

    def entry() -> View:
        return View(Entry, _entry(code, estimates, key.value, is_kept))

    with code.when((entry().key != key.value) & (estimates.saw_state != 0)):
        outer = _open_accounts(code, m)
        inner = _inner_context(code, m, fault_site)
        for i in code.range(_PILOT_RUNS):
            go_on(code, m, _attempt(code, m, body, inner, _seed(m, i), mix(place, i), depth))
        first_key, key.value = key.value, go_on(code, m, _key(code, m, body))
        pilots = _exchange_accounts(m, outer)
        with code.when(key.value != first_key):  # no cache could have spared them
            m.work += pilots.work + pilots.steps - outer.steps

    with code.when(entry().key != key.value):
        outer = _open_accounts(code, m)
        size = is_mean.select(estimates.draws, estimates.pool_size)
        weights = allocate(code, m, size, fault_site).of(REAL)
        values = allocate(code, m, size, fault_site).of(REAL)
        go_on(code, m, _weigh_runs(code, m, body, fault_site, size, weights, values, place, depth))
        mean, variance = _accumulate(code, weights, values, size, is_mean)
        first_key, key.value = key.value, go_on(code, m, _key(code, m, body))
        own = _exchange_accounts(m, outer)

        made = entry()
        with code.when(made.key != key.value):
            made.value = is_mean.select(mean.bits(), weights.address)
            with code.when(is_kept):
                made.value = _keep_pool(code, m, weights, size)
        variance += own.variance / (own.uses > 0).select(own.uses, 1).to(REAL)
        made.variance = floor(variance / _VARIANCE_UNIT + 0.5) * _VARIANCE_UNIT
        # A pool that is not kept lies on the heap, so its entry serves only this call.
        is_cached = is_mean | is_kept
        made.key = is_cached.select(key.value, 0)
        with code.when(is_cached & (own.work > estimates.costs[_slot(key.value)])):
            estimates.costs[_slot(key.value)] = own.work
        with code.when(~is_cached | (key.value != first_key)):  # no cache could have spared it
            m.work += own.work

    found = entry()
    estimates.count += 1
    estimates.variance += found.variance
    value: Value = found.value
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


def _keep_pool(code: Code, m: View, cumulative: Pointer, size: Value) -> Pointer:
    """Copies a pool off the heap, which the next run reuses."""
    estimates = m.estimates
    require(code, m, estimates.room - estimates.used >= size, RunStatus.NO_POOLS)
    copy: Pointer = estimates.pools + estimates.used
    for i in code.range(size):
        copy[i] = cumulative[i]
    estimates.used += size
    return copy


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
