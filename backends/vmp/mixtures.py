"""Kernels that sum out each row's own choice, and keep only the statistics, as `layout.variational.Blend` describes."""

import math

from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.arithmetic import maximum, multiply_add, nearest, polynomial, power_of_two
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Value, View
from funfer.backends.numerics.coefficients import EXP2
from funfer.backends.numerics.special import log
from funfer.runtime.abi import LANES
from funfer.runtime.abi.vmp import MixtureRun

_LINE = 8  # words in a cache line
_AHEAD = 128  # rows
_LEAST = 2.0**-400  # of the largest weight, so that the product of two is still a number


def _exp_below_one(x: Value) -> Value:
    """To 2e-13, and never quite 0."""
    exponent = maximum(x * (1 / math.log(2)), math.log2(_LEAST))
    whole = nearest(exponent)
    return x.code.value(polynomial(EXP2, exponent - whole) * power_of_two(whole))


def features(code: Code, blend: View) -> None:
    """Each part's log density is linear in a row's features. A vector holds `LANES` rows."""
    parts, count, stride = blend.parts, blend.features, blend.stride
    chances, sums = blend.work.lanes(LANES), blend.work.lanes(LANES) + parts
    own, zero = sums + parts * (count + 1), code.value(0.0, blend.work.lanes(LANES).item)
    log_mass, slopes = code.cell(zero), blend.slopes
    for k in code.range(parts * (count + 1)):
        sums[k] = 0.0
    for number in code.range(blend.runs.count // len(MixtureRun.fields)):
        run = records(blend.runs, MixtureRun, number)
        first, rows, width, weights = run.first, run.rows, run.width, blend.expected + run.weights
        for done in code.range(0, rows, LANES):
            for d in code.range(count):
                own[d] = (blend.values + (d * stride + first + done)).lanes(LANES)[0]
            top, total = code.cell(zero - math.inf), code.cell(zero)
            for k in code.range(width):
                logit = code.cell(zero + (weights[k] + slopes[k * (count + 1)]))
                for d in code.range(count):
                    logit.value = multiply_add(slopes[k * (count + 1) + 1 + d], own[d], logit.value)
                chances[k], top.value = logit.value, maximum(logit.value, top.value)
            for k in code.range(width):
                chances[k] = chance = _exp_below_one(chances[k] - top.value)
                total.value += chance
            is_row = code.vector(range(LANES)) < (rows - done).to(REAL)
            share = is_row.select(1.0 / total.value, 0.0)
            log_mass.value += is_row.select(top.value + log(total.value), 0.0)
            for k in code.range(width):
                chance, at = chances[k] * share, sums + k * (count + 1)
                at[0] += chance
                for d in code.range(count):
                    at[1 + d] = multiply_add(chance, own[d], at[1 + d])
        for k in code.range(width):
            taken, sums[k * (count + 1)] = sums[k * (count + 1)].total(), 0.0
            blend.counts[run.weights + k] += taken
            blend.sums[k * (count + 1)] += taken
    for k in code.range(parts * (count + 1)):
        blend.sums[k] += sums[k].total()
    blend.log_mass = log_mass.value.total()


def merge(code: Code, blend: View) -> None:
    """Keeps each position once in each run, with its number of rows in `values`. `sums` is zeros, to work in."""
    chosen, last, kept = blend.positions, blend.sums.of(INT), code.cell(-1)
    for number in code.range(blend.runs.count // len(MixtureRun.fields)):
        run = records(blend.runs, MixtureRun, number)
        kept.value = first = (number == 0).select(run.first, kept.value)
        for row in code.range(run.first, run.first + run.rows):
            position = chosen[row]
            is_new = last[position] <= first
            place = is_new.select(kept.value, last[position] - 1)
            chosen[place], last[position] = position, place + 1
            blend.values[place] += 1.0
            kept.value += is_new.bits()
        run.first, run.rows = first, kept.value - first


def _totals(vectors: list[Value]) -> Value:
    """Of as many vectors as each has lanes: a vector of their sums."""
    even, odd = (list(range(k, 2 * len(vectors), 2)) for k in (0, 1))
    while len(vectors) > 1:
        vectors = [a.shuffle(even, b) + a.shuffle(odd, b) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def positions(lanes: int, code: Code, blend: View) -> None:
    """A row is a position, and `slopes` has a row of weights for each, one per part. `lanes` parts are done at a time.

    `sums` gets each position's expected counts, but for the factor of its own weight.
    """
    vector = math.gcd(lanes, _LINE)
    stride, own, totals = blend.stride // vector, range(lanes // vector), code.scratch(REAL, LANES)
    weights, sums, mix, chosen = *(a.lanes(vector) for a in (blend.slopes, blend.sums, blend.work)), blend.positions
    taken, log_mass = mix + stride, code.cell(code.value(0.0, totals.lanes(LANES).item))
    parts = code.scratch(mix.item, LANES)
    for i in code.range(LANES):
        parts[i] = totals[i] = 0.0
    for number in code.range(blend.runs.count // len(MixtureRun.fields)):
        run, top = records(blend.runs, MixtureRun, number), code.cell(-math.inf)
        first, rows, width, work = run.first, run.rows, run.width, blend.work
        expected, chosen_counts = blend.expected + run.weights, blend.counts + run.weights
        for part in code.range(0, width, _LINE):
            (expected + (part + 2 * width)).prefetch()
            (chosen_counts + (part + width)).prefetch()
        for part in code.range(width):
            work[part] = expected[part]
            top.value = maximum(work[part], top.value)
        for c in code.range(stride):
            is_part = code.vector(range(vector)) < (width - c * vector).to(REAL)
            mix[c], taken[c] = is_part.select(_exp_below_one(is_part.select(mix[c] - top.value, 0.0)), 0.0), 0.0
        # The divisions and logarithms of a batch of rows are done together.
        for done in code.range(0, rows, LANES):
            batch, at = (rows - done < LANES).select(rows - done, LANES), chosen + (first + done)
            is_row = code.vector(range(LANES)) < batch.to(REAL)
            repeats = is_row.select((blend.values + (first + done)).lanes(LANES)[0], 0.0)
            for line in range(_AHEAD, _AHEAD + LANES, _LINE):
                (at + line).prefetch()
                (blend.values + (first + done + line)).prefetch()
            for c in code.range(0, stride, len(own)):
                shares = [mix[c + k] for k in own]
                for i in code.range(batch):
                    place = at[i] * stride + c
                    products = [shares[k] * weights[place + k] for k in own]
                    for k in own[:: _LINE // vector]:
                        (sums + (place + k)).prefetch()
                    parts[i] = sum(products, parts[i])
            for i in code.range(0, batch, vector):
                (totals + i).lanes(vector)[0] = _totals([parts[i + k] for k in range(vector)])
                for k in range(vector):
                    parts[i + k] = 0.0
            total = is_row.select(totals.lanes(LANES)[0], 1.0)
            log_mass.value += repeats * (log(total) + top.value)
            totals.lanes(LANES)[0] = repeats / total
            for c in code.range(0, stride, len(own)):
                shares, counts = [mix[c + k] for k in own], [code.cell(taken[c + k]) for k in own]
                for i in code.range(batch):
                    place, scale = at[i] * stride + c, totals[i]
                    for k in own:
                        counts[k].value = multiply_add(weights[place + k], scale, counts[k].value)
                        sums[place + k] = multiply_add(shares[k], scale, sums[place + k])
                for k in own:
                    taken[c + k] = counts[k].value
        for part in code.range(width):
            chosen_counts[part] += work[part] * taken.of(REAL)[part]
    blend.log_mass = log_mass.value.total()
