"""Kernels of the factorised store, which keeps one Gaussian per variable and one message per term.

Each is written for any number of lanes. The rows of a block are updated from the same marginals, and their changes are
then added lane by lane, so that two lanes may hit one variable.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from funfer.backends.llvm.arithmetic import Real, multiply_add, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.tilted_moments import FLATTEST, RULES, Tilt, log_site_at_mean
from funfer.runtime.abi.binding import PARAMETERS

_NO_PRECISION = 1e-250
_AHEAD = 12  # terms


def _pair(pairs: Pointer, id: Value, lanes: int) -> Pointer:
    """Packed ids are doubled, since an address can scale an index by 8 but not by 16."""
    return pairs + id if lanes == 1 else (pairs.of(REAL) + id).lanes(2)


def _gather(pairs: Pointer, variables: Pointer, lanes: int) -> tuple[Value, Value]:
    """One 16-byte load per lane, which is faster than two gather instructions."""
    if lanes == 1:
        pair = pairs[variables[0]]
        return pair.lane(0), pair.lane(1)
    halves = []
    for odd in (0, 1):
        parts = [_pair(pairs, variables[lane], lanes)[0] for lane in range(odd, lanes, 2)]
        while len(parts) > 1:
            both = list(range(2 * parts[0].type.lanes))
            parts = [first.shuffle(both, second) for first, second in zip(parts[::2], parts[1::2], strict=True)]
        halves += parts
    # Even and odd lanes were loaded apart, so this moves nothing across the halves of a register.
    first, second = ([lane + k + half for lane in range(0, lanes, 2) for half in (0, lanes)] for k in (0, 1))
    return halves[0].shuffle(first, halves[1]), halves[0].shuffle(second, halves[1])


def _scatter_add(pairs: Pointer, variables: Pointer, first: Value, second: Value) -> None:
    """The ids are read ahead of the stores, since some CPUs let no load pass a store whose address is unknown."""
    lanes = first.type.lanes
    if lanes == 1:
        pairs[variables[0]] += first.beside(second)
        return
    for group in range(0, lanes, 8):
        ids = [variables[lane] for lane in range(group, group + 8)]
        # Pairing the even lanes, and then the odd ones, is one instruction each. The fence keeps LLVM from undoing it.
        for odd in (0, 1):
            paired = first.shuffle(
                [group + lane + odd + half for lane in range(0, 8, 2) for half in (0, lanes)], second
            )
            paired = first.code.intrinsic("arithmetic.fence", paired)
            for k in range(4):
                _pair(pairs, ids[2 * k + odd], lanes)[0] += paired.shuffle([2 * k, 2 * k + 1])


def _fetch_ahead(message: Pointer, variables: Pointer) -> None:
    """Best done away from the gathers, whose own misses fill the CPU's queue."""
    if (lanes := message.item.lanes) > 1:
        for line in range(0, 2 * lanes, 8):
            ((message + 2 * _AHEAD).of(REAL) + line).prefetch(is_streamed=True)
        for line in range(0, lanes, 16):
            (variables + (2 * _AHEAD * lanes + line)).prefetch()


@dataclass(frozen=True)
class _Term:
    """One term in every lane of a block, and where its cavity is kept while the block is updated."""

    variables: Pointer
    coefficient: Value
    message: Pointer
    cavity: Pointer


class _Rows:
    def __init__(self, code: Code, name: str, lanes: int, table: View, marginals: View) -> None:
        self.code, self.name, self.lanes = code, name, lanes
        self.start, self.variable = table.start, table.variable
        self.coefficient, self.parameter = table.coefficient.lanes(lanes), table.parameter.lanes(lanes)
        self.message, self.scratch = table.message.lanes(lanes), marginals.scratch.lanes(lanes)
        self.natural = marginals.natural.lanes(2)
        self.coefficient_at, self.parameter_at = table.coefficient_at, table.parameter_at

    def _vector(self, vectors: Pointer, at: Pointer, k: Value) -> Value:
        return vectors[k if self.lanes == 1 else at[k]]

    def terms(self, block: Value) -> Iterator[_Term]:
        first = self.start[block]
        for k in self.code.range(first, self.start[block + 1]):
            cavity = self.scratch + 2 * (k - first)
            coefficient = self._vector(self.coefficient, self.coefficient_at, k)
            yield _Term(self.variable + k * self.lanes, coefficient, self.message + 2 * k, cavity)

    def zero(self) -> Value:
        return self.code.value(0.0, self.scratch.item)

    def tilt(self, block: Value) -> tuple[Tilt, Value, Value, Value, Value]:
        """Applies the rule to the cavities. Also returns the form's mean, and its variance in three parts.

        These are the noise, the largest term's share and the other terms'. Keeping the largest apart lets any one term
        be taken out of the sum again without cancellation.
        """
        width = len(PARAMETERS[self.name])
        noise, *parameters = (self._vector(self.parameter, self.parameter_at, block * width + k) for k in range(width))
        mean, largest, others = (self.code.cell(self.zero()) for _ in range(3))
        for term in self.terms(block):
            precision, shift = _gather(self.natural, term.variables, self.lanes)
            flattest, left = multiply_add(precision, FLATTEST, _NO_PRECISION), precision - term.message[0]
            # A link is Gaussian, so it can take a cavity of negative precision, which a mixture may send.
            is_kept = (abs(left) if self.name == "link" else left) > flattest
            term.cavity[1] = variance = 1.0 / is_kept.select(left, flattest)
            term.cavity[0] = centre = variance * where(is_kept, shift - term.message[1], FLATTEST * shift)
            share = term.coefficient * term.coefficient * variance
            mean.value = multiply_add(term.coefficient, centre, mean.value)
            is_larger = abs(share) > abs(largest.value) if self.name == "link" else share > largest.value
            others.value += is_larger.select(largest.value, share)
            largest.value = is_larger.select(share, largest.value)
        tilt = RULES[self.name](mean.value, noise + others.value + largest.value, *parameters)
        return tilt, mean.value, noise, largest.value, others.value


def sweep(name: str, lanes: int, code: Code, table: View, marginals: View) -> None:
    rows, backward = _Rows(code, name, lanes, table, marginals), marginals.backward != 0
    first, stop = marginals.first, marginals.stop
    damping = marginals.damping.broadcast(lanes)
    for step in code.range(first, stop):
        block = backward.select(first + stop - 1 - step, step)
        tilt, _, noise, largest, others = rows.tilt(block)
        for term in rows.terms(block):
            _fetch_ahead(term.message, term.variables)
            a, mean, variance = term.coefficient, term.cavity[0], term.cavity[1]
            rest = noise + others + (largest - a * a * variance)
            gain = a / multiply_add(tilt.curvature, rest, tilt.remaining)
            pull = tilt.curvature * a
            fresh = pull * gain, multiply_add(pull, mean, tilt.slope) * gain
            changes = [damping * (value - term.message[k]) for k, value in enumerate(fresh)]
            for k, change in enumerate(changes):
                term.message[k] += change
            _scatter_add(rows.natural, term.variables, *changes)


def weigh(name: str, lanes: int, code: Code, table: View, marginals: View, report: View) -> Value:
    """Sums the rows' terms of the log evidence. Returns how many blocks met an improper cavity."""
    rows, improper = _Rows(code, name, lanes, table, marginals), code.cell(0)
    log_weight = code.cell(rows.zero())
    for block in code.range(marginals.first, marginals.stop):
        tilt, mean, _, largest, others = rows.tilt(block)
        total = code.cell(rows.zero() + tilt.log_mass)
        for term in rows.terms(block):
            _fetch_ahead(term.message, term.variables)
            precision, shift = _gather(rows.natural, term.variables, lanes)
            total.value += log_site_at_mean(precision, term.cavity[0], term.cavity[1], shift / precision)
            if name != "link":
                improper.value += (term.message[0] > 1.000001 * precision).any().bits()
        own = where(True if lanes == 1 else table.order.lanes(lanes)[block] >= 0, total.value, 0.0)
        log_weight.value += own
        with code.when(marginals.is_reporting != 0):
            report.mean.lanes(lanes)[block], report.variance.lanes(lanes)[block] = mean, largest + others
            report.log_weight.lanes(lanes)[block] = own
    marginals.log_weight = log_weight.value.total()
    return improper.value


def translate(lanes: int, code: Code, table: View, marginals: View) -> None:
    """Moves the mean of every message by its variable's `step`."""
    message, variable, step = table.message.lanes(lanes), table.variable, marginals.step
    steps = code.scratch(REAL, lanes)
    for k in code.range(table.start[marginals.first], table.start[marginals.stop]):
        for lane in range(lanes):
            steps[lane] = step[variable[k * lanes + lane] >> int(lanes > 1)]
        _fetch_ahead(message + 2 * k, variable + k * lanes)
        message[2 * k + 1] = multiply_add(message[2 * k], steps.lanes(lanes)[0], message[2 * k + 1])


def forms(code: Code, table: View, marginals: View, report: View) -> None:
    """Reports the posterior of each row's form."""
    natural = marginals.natural
    for row in code.range(table.count):
        mean, variance = code.cell(0.0, REAL), code.cell(0.0, REAL)
        for k in code.range(table.start[row], table.start[row + 1]):
            at = natural + 2 * table.variable[k]
            scaled: Real = table.coefficient[k] / at[0]
            mean.value += scaled * at[1]
            variance.value += scaled * table.coefficient[k]
        report.mean[row], report.variance[row] = mean.value, variance.value
