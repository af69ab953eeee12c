"""The sites of a store that keeps covariances: one message per row, all updated from one posterior.

`report` arrives holding the posterior of each row's form u, in arrays padded to whole vectors. If that is N(m, v), and
the message has the precision τ and the shift ν, the cavity has the variance v′ = v / (1 − τ v) and the mean
m + v′ (τ m − ν). These kernels know nothing of how the posterior is stored.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from funfer.backends.ep import nonlinear_update
from funfer.backends.ep.nonlinear_tasks import inverse_or_zero, sites_in_use
from funfer.backends.ep.rows import Natural, parameter, terms
from funfer.backends.llvm.arithmetic import Real, maximum, multiply_add, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import REAL, Operand, Pointer, Type, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.numerics.tilted_moments import FLATTEST, LOG_TWO_PI, RULES, Tilt, log_site_at_mean
from funfer.runtime.abi import LANES
from funfer.runtime.abi.binding import PARAMETERS
from funfer.runtime.abi.nonlinear import SiteUse

_POINT = 1e-250  # the variance that stands in for none
_IMPROPER = 1.001  # a message with more than this multiple of the posterior's precision leaves an improper cavity
_VAGUE = 4.0  # a nonlinear site's input with more prior variance than this gets a first guess
_LEAST_CURVATURE = 0.1  # of a guess, as a fraction of the precision that it was made under


# Conjugate rows


def fix_conjugate(name: str, code: Code, table: View) -> Value:
    """Sets the rows' messages, which never change. Returns how many have no noise; their shift is their target."""
    noiseless = code.cell(0)
    for row in code.range(table.count):
        message, precision = Natural.at(table.message, row), 1.0 / parameter(table, name, row, "noise")
        message.precision = precision
        message.shift = parameter(table, name, row, "target") * (precision < math.inf).select(precision, 1.0)
        noiseless.value += (precision == math.inf).bits()
    return noiseless.value


def _conjugate_terms(
    name: str, code: Code, table: View, variables: View, report: View
) -> Iterator[tuple[Value, Value]]:
    """Loops over each row and its term of the log evidence.

    That is its log density at the posterior mean, plus its change of volume, which is in `log_weight`. A change of +∞
    marks an exact row that already held. That is an atom, and is worth 1.
    """
    means = variables.mean + -1
    last_noise, precision, log_normaliser = code.cell(math.nan), code.cell(0.0), code.cell(0.0)
    for row in code.range(table.count):
        noise, log_volume = parameter(table, name, row, "noise"), report.log_weight[row]
        with code.when(~(noise == last_noise.value)):
            last_noise.value, precision.value, log_normaliser.value = noise, 1.0 / noise, LOG_TWO_PI + log(noise)
        mean = code.cell(0.0)
        for variable, a in terms(code, table, row):
            mean.value += a * means[variable]
        miss = parameter(table, name, row, "target") - mean.value
        if_noisy = -0.5 * (log_normaliser.value + miss * miss * precision.value)
        if_noiseless = parameter(table, name, row, "log_scale") if name == "exact" else 0.0
        log_density = (precision.value < math.inf).select(if_noisy, if_noiseless)
        yield row, (log_volume == math.inf).select(0.0, log_volume + log_density)


def total_conjugate(name: str, code: Code, table: View, variables: View, report: View, out: View) -> None:
    total = code.cell(0.0)
    for _, log_weight in _conjugate_terms(name, code, table, variables, report):
        total.value += log_weight
    out.value = total.value


def weigh_conjugate(name: str, code: Code, table: View, variables: View, report: View) -> None:
    for row, log_weight in _conjugate_terms(name, code, table, variables, report):
        report.log_weight[row] = log_weight


# Truncations, a vector of rows at a time


class _TiltedBlock(NamedTuple):
    tilt: Tilt
    cavity_mean: Real
    cavity_variance: Real  # of the form, without the noise
    noise: Value


def _blocks(table: View) -> Value:
    blocks: Value = (table.count + (LANES - 1)) // LANES
    return blocks


def _columns(rows: Pointer, block: Value, width: int) -> list[Value]:
    """Loads a block of rows of `width` numbers each, as a vector per column."""
    whole = (rows + block * LANES * width).of(Type(REAL.scalar, LANES * width))[0]
    return [whole.shuffle(list(range(k, LANES * width, width))) for k in range(width)]


def _tilt(name: str, table: View, report: View, block: Value) -> _TiltedBlock:
    noise, *parameters = _columns(table.parameter, block, len(PARAMETERS[name]))
    precision, shift = _columns(table.message, block, 2)
    mean, variance = report.mean.lanes(LANES)[block], maximum(report.variance.lanes(LANES)[block], _POINT)
    cavity_fraction = 1.0 - precision * variance  # of the posterior's precision
    cavity_variance = variance / maximum(cavity_fraction, FLATTEST)
    cavity_mean = mean + where(cavity_fraction > FLATTEST, cavity_variance * (precision * mean - shift), 0.0)
    tilt = RULES[name](cavity_mean, cavity_variance + noise, *parameters)
    return _TiltedBlock(tilt, cavity_mean, cavity_variance, noise)


def update_truncated(name: str, code: Code, sweep: View, table: View, report: View) -> None:
    """Moves each message towards the one that `Tilt` derives, in which the rest of the form is the row's noise."""
    interleaved = [lane + half for lane in range(LANES) for half in (0, LANES)]
    for block in code.range(_blocks(table)):
        tilt, cavity_mean, cavity_variance, noise = _tilt(name, table, report, block)
        # A form that exact observations have fixed learns nothing more, so its message stays flat.
        gain = where(cavity_variance > _POINT, 1.0 / multiply_add(tilt.curvature, noise, tilt.remaining), 0.0)
        new_precision = tilt.curvature * gain
        new_shift = multiply_add(tilt.curvature, cavity_mean, tilt.slope) * gain
        old_precision, old_shift = _columns(table.message, block, 2)
        precision = old_precision + sweep.damping * (new_precision - old_precision)
        shift = old_shift + sweep.damping * (new_shift - old_shift)
        table.message.lanes(2 * LANES)[block] = precision.shuffle(interleaved, shift)


def weigh_truncated(name: str, code: Code, table: View, report: View) -> Operand:
    """Replaces the posteriors by the cavities, and adds each row's term of the log evidence.

    Returns how many blocks met an improper cavity.
    """
    improper = code.cell(0)
    for block in code.range(_blocks(table)):
        tilt, cavity_mean, cavity_variance, _ = _tilt(name, table, report, block)
        means, variances = report.mean.lanes(LANES), report.variance.lanes(LANES)
        precision, _ = _columns(table.message, block, 2)
        improper.value += (precision * variances[block] > _IMPROPER).any().bits()
        at_mean = log_site_at_mean(1.0 / maximum(variances[block], _POINT), cavity_mean, cavity_variance, means[block])
        report.log_weight.lanes(LANES)[block] += tilt.log_mass + at_mean
        means[block], variances[block] = cavity_mean, cavity_variance
    return improper.value


# Nonlinear sites


def sweep_nonlinear(code: Code, sweep: View, binding: View, report: View) -> Value:
    """Does what the `NonlinearSweep` asks. Returns how many sites met an improper cavity, or were given a guess."""
    table, improper = binding.nonlinear, code.cell(0)
    with code.when(sweep.is_guessing != 0):
        code.leave(_guess(code, binding, report))
    for _, site in sites_in_use(code, binding, SiteUse.ALWAYS):
        code.leave_if(is_interrupted(code, every=64))
        messages = table.message + 2 * site.row
        for is_starting in code.either(sweep.is_starting != 0):
            if is_starting:
                Natural(messages).precision = inverse_or_zero(site.start)
            else:
                means, variances = report.mean + site.row, report.variance + site.row
                log_weight = nonlinear_update.update(
                    code, binding, site, table, means, variances, messages, sweep.damping
                )
                report.log_weight[site.row] += (sweep.damping == 0.0).select(log_weight, 0.0)
                improper.value += site.is_improper
    return improper.value


def rebalance_nonlinear(code: Code, binding: View, report: View) -> Value:
    """Returns how many sites have had their third row changed, whose report is then out of date."""
    table, changed = binding.nonlinear, code.cell(0)
    for _, site in sites_in_use(code, binding, SiteUse.ALWAYS):
        variances, messages = report.variance + site.row, table.message + 2 * site.row
        changed.value += nonlinear_update.rebalance_with_messages(code, site, table, variances, messages).bits()
    return changed.value


def _guess(code: Code, binding: View, report: View) -> Value:
    """Gives first messages to the sites whose inputs are vague, and returns how many.

    From a vague prior, updates in parallel overshoot as Newton's method does, and a scale's logarithm overflows. So a
    likelihood starts as it looks where its input is near 0, if it is curved there, and a scale starts near its mean.
    """
    table, guessed = binding.nonlinear, code.cell(0)
    assumed_mean, assumed_variance = code.scratch(REAL, 1), code.scratch(REAL, 1)
    for _, site in sites_in_use(code, binding, SiteUse.ALWAYS):
        code.leave_if(is_interrupted(code, every=64))
        is_likelihood_of_one_input = (site.rows == 1) & (site.start == 0.0)
        with code.when(is_likelihood_of_one_input & (report.variance[site.row] > _VAGUE)):
            assumed_mean[0], assumed_variance[0] = -parameter(table, "nonlinear", site.row, "offset"), _VAGUE
            messages = table.message + 2 * site.row
            nonlinear_update.update(code, binding, site, table, assumed_mean, assumed_variance, messages, 1.0)
            message = Natural(messages)
            is_curved = message.precision * _VAGUE > _LEAST_CURVATURE
            message.precision = is_curved.select(message.precision, 0.0)
            message.shift = is_curved.select(message.shift, 0.0)
            guessed.value += is_curved.bits()
        scale_row = site.row + 1
        with code.when((site.rows > 1) & (site.is_scaled != 0)), code.when(report.variance[scale_row] > _VAGUE):
            message = Natural.at(table.message, scale_row)
            message.precision, message.shift = 1.0, report.mean[scale_row]
            guessed.value += 1
    return guessed.value
