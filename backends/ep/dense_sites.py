"""The sites of the joint store, which keeps one message per row and updates them all from one factorisation.

`report` arrives holding the posterior of each row's form, in arrays padded to whole vectors.
"""

import math

from funfer.backends.llvm.arithmetic import Real, maximum, multiply_add, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Operand, Pointer, Type, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import FLATTEST, LOG_TWO_PI, RULES, Tilt, log_site_at_mean
from funfer.runtime.abi import LANES
from funfer.runtime.abi.binding import PARAMETERS

_POINT = 1e-250  # the variance that stands in for none


def _columns(rows: Pointer, block: Value, width: int) -> list[Value]:
    whole = (rows + block * LANES * width).of(Type(REAL.scalar, LANES * width))[0]
    return [whole.shuffle(list(range(k, LANES * width, width))) for k in range(width)]


def _tilt(name: str, table: View, report: View, block: Value) -> tuple[Tilt, Real, Real, Value]:
    """Applies the rule to the cavities, and also returns their means and variances, and the noise."""
    noise, *parameters = _columns(table.parameter, block, len(PARAMETERS[name]))
    precision, shift = _columns(table.message, block, 2)
    mean, variance = report.mean.lanes(LANES)[block], maximum(report.variance.lanes(LANES)[block], _POINT)
    left = 1.0 - precision * variance
    cavity_variance = variance / maximum(left, FLATTEST)
    cavity_mean = mean + where(left > FLATTEST, cavity_variance * (precision * mean - shift), 0.0)
    return RULES[name](cavity_mean, cavity_variance + noise, *parameters), cavity_mean, cavity_variance, noise


def _blocks(table: View) -> Value:
    blocks: Value = (table.count + (LANES - 1)) // LANES
    return blocks


def update(name: str, code: Code, dense: View, table: View, report: View) -> None:
    """A form that exact observations have fixed learns nothing more, so its site stays flat."""
    for block in code.range(_blocks(table)):
        tilt, mean, variance, noise = _tilt(name, table, report, block)
        gain = where(variance > _POINT, 1.0 / multiply_add(tilt.curvature, noise, tilt.remaining), 0.0)
        fresh = tilt.curvature * gain, multiply_add(tilt.curvature, mean, tilt.slope) * gain
        old = _columns(table.message, block, 2)
        precision, shift = (was + dense.damping * (now - was) for was, now in zip(old, fresh, strict=True))
        interleaved = [lane + half for lane in range(LANES) for half in (0, LANES)]
        table.message.lanes(2 * LANES)[block] = precision.shuffle(interleaved, shift)


def weigh(name: str, code: Code, table: View, report: View) -> Operand:
    """Replaces the posteriors by the cavities, and adds each row's term of the log evidence.

    Returns how many blocks met an improper cavity.
    """
    improper = code.cell(0)
    for block in code.range(_blocks(table)):
        tilt, mean, variance, _ = _tilt(name, table, report, block)
        means, variances = report.mean.lanes(LANES), report.variance.lanes(LANES)
        improper.value += (_columns(table.message, block, 2)[0] * variances[block] > 1.001).any().bits()
        site = log_site_at_mean(1.0 / maximum(variances[block], _POINT), mean, variance, means[block])
        report.log_weight.lanes(LANES)[block] += tilt.log_mass + site
        means[block], variances[block] = mean, variance
    return improper.value


def fix(name: str, code: Code, table: View) -> Value:
    """Sets the messages of conjugate rows, which never change. Returns how many are exact."""
    exact = code.cell(0)
    for row in code.range(table.count):
        at = table.parameter + row * len(PARAMETERS[name])
        precision = 1.0 / at[0]
        table.message[2 * row] = precision
        table.message[2 * row + 1] = at[1] * (precision < math.inf).select(precision, 1.0)
        exact.value += (precision == math.inf).bits()
    return exact.value


def weigh_fixed(name: str, code: Code, table: View, report: View) -> None:
    """Adds each conjugate row's density at the posterior mean. An exact row that already held is an atom, worth 1."""
    for row in code.range(table.count):
        at = table.parameter + row * len(PARAMETERS[name])
        miss, volume = at[1] - report.mean[row], report.log_weight[row]
        density = -0.5 * (LOG_TWO_PI + log(at[0]) + miss * miss / at[0])
        exact = at[2] if name == "exact" else 0.0
        report.log_weight[row] = (volume == math.inf).select(
            0.0, volume + (1.0 / at[0] < math.inf).select(density, exact)
        )
