"""Nonlinear sites in the factorised store. Each is updated in turn, and its two inputs are taken as independent."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from funfer.backends.ep.nonlinear_tasks import FLATTEST, new_task, save_task, sites_in_use
from funfer.backends.ep.quadrature import tilt
from funfer.backends.ep.quadrature_moments import TiltedMoments
from funfer.backends.ep.rows import MeanAndVariance, Natural
from funfer.backends.llvm.arithmetic import maximum, minimum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.tilted_moments import log_site_at_mean
from funfer.runtime.abi.nonlinear import SiteUse

_FLATTEST_TERM = 1e-6 * FLATTEST  # the least precision of a term's cavity, as a fraction of its marginal's
_IMPROPER = 1.001  # a message with more than this multiple of the marginal's precision leaves an improper cavity


class _Term(NamedTuple):
    coefficient: Value
    marginal: Natural
    message: Natural
    cavity: MeanAndVariance


class _Input:
    """The form Σ aⱼ xⱼ of one of a site's rows. Making one works out its terms' cavities, in the memory `cavities`.

    `rows` is 1, or 0 for the second input of a site that has none, which then has no terms. `cavity_mean` is measured
    from `posterior_mean`. The cavity's variance is kept as its largest term and the others, so that any one term can be
    taken out without cancellation.
    """

    def __init__(self, code: Code, table: View, marginals: Pointer, row: Value, rows: Value, cavities: Pointer) -> None:
        self._code, self._table, self._marginals, self._cavities = code, table, marginals, cavities
        self._first = table.start[row]
        self.width = table.start[row + rows] - self._first
        posterior_mean, posterior_variance, cavity_mean, largest, others = (code.cell(0.0) for _ in range(5))
        for a, marginal, message, cavity in self._terms():
            mean = marginal.shift / marginal.precision
            precision, flattest = marginal.precision - message.precision, _FLATTEST_TERM * marginal.precision
            is_kept = precision > flattest
            cavity.variance = variance = 1.0 / is_kept.select(precision, flattest)
            cavity.mean = mean + is_kept.select(variance * (message.precision * mean - message.shift), 0.0)
            posterior_mean.value += a * mean
            posterior_variance.value += a * a / marginal.precision
            cavity_mean.value += a * (cavity.mean - mean)
            others.value += minimum(a * a * variance, largest.value)
            largest.value = maximum(a * a * variance, largest.value)
        self.posterior_mean, self.posterior_variance = posterior_mean.value, posterior_variance.value
        self._largest, self._others = largest.value, others.value
        self.cavity_mean, self.cavity_variance = cavity_mean.value, self._largest + self._others

    def _terms(self) -> Iterator[_Term]:
        table = self._table
        for j in self._code.range(self.width):
            k = self._first + j
            yield _Term(
                coefficient=table.coefficient[k],
                marginal=Natural.at(self._marginals, table.variable[k]),
                message=Natural.at(table.message, k),
                cavity=MeanAndVariance.at(self._cavities, j),
            )

    def send(self, tilted_mean: Value, tilted_variance: Value, damping: Value) -> None:
        """Updates each term's message as `Tilt` derives it. The mean is measured from the posterior's."""
        slope = (tilted_mean - self.cavity_mean) / self.cavity_variance
        remaining = tilted_variance / self.cavity_variance
        curvature = (1.0 - remaining) / self.cavity_variance
        for a, marginal, message, cavity in self._terms():
            rest_of_form = self._others + (self._largest - a * a * cavity.variance)
            gain = a / (remaining + curvature * rest_of_form)
            new_precision = curvature * a * gain
            new_shift = (curvature * a * cavity.mean + slope) * gain
            with self._code.when(abs(new_precision + new_shift) < math.inf):
                precision_change = damping * (new_precision - message.precision)
                shift_change = damping * (new_shift - message.shift)
                for natural in (message, marginal):
                    natural.precision += precision_change
                    natural.shift += shift_change

    def weigh(self, site: View) -> Value:
        """Σ log (marginal / cavity) at the posterior mean. It notes an improper cavity in the site."""
        total = self._code.cell(0.0)
        for _, marginal, message, cavity in self._terms():
            mean = marginal.shift / marginal.precision
            total.value += log_site_at_mean(marginal.precision, cavity.mean, cavity.variance, mean)
            site.is_improper |= (message.precision > _IMPROPER * marginal.precision).bits()
        return total.value


def sweep_nonlinear(code: Code, sweep: View, binding: View, shard: View, report: View) -> Value:
    """Does what the `NonlinearSweep` asks. Returns how many sites met an improper cavity."""
    improper = code.cell(0)
    for _, site in sites_in_use(code, binding, SiteUse.ALWAYS):
        code.leave_if(is_interrupted(code, every=64))
        report.log_weight[site.row] = _visit(code, sweep, binding, shard, site).bits(REAL)
        improper.value += site.is_improper
    return improper.value


@subroutine
def _visit(code: Code, sweep: View, binding: View, shard: View, site: View) -> Value:
    """Starts, weighs or updates one site. Weighing returns the bits of its term of the log evidence."""
    table, marginals = binding.nonlinear, shard.natural
    u = _Input(code, table, marginals, site.row, code.value(1), shard.scratch)
    with code.when(sweep.is_starting != 0):
        _start(code, site, u)
        code.leave()
    v = _Input(code, table, marginals, site.row + 1, (site.rows > 1).bits(), shard.scratch + 2 * u.width)
    task = new_task(code, binding, site, table, u.posterior_mean, v.posterior_mean)
    task.b_posterior_variance, task.b_mean, task.b_variance = u.posterior_variance, u.cavity_mean, u.cavity_variance
    task.a_posterior_variance, task.a_mean, task.a_variance = v.posterior_variance, v.cavity_mean, v.cavity_variance
    site.is_improper = 0
    save_task(code, binding, site, task)

    tilted = code.local(TiltedMoments)
    tilt(code, task, tilted)
    log_weight = tilted.log_mass + u.weigh(site) + v.weigh(site)
    with code.when(sweep.damping == 0.0):
        shard.row_precision[site.row] = 1.0 / tilted.yy - 1.0 / u.cavity_variance
        with code.when(site.rows > 1):
            shard.row_precision[site.row + 1] = 1.0 / tilted.xx - 1.0 / v.cavity_variance
        code.leave(log_weight.bits())
    with code.when(tilted.log_mass > -math.inf):
        u.send(tilted.y, tilted.yy, sweep.damping)
        v.send(tilted.x, tilted.xx, sweep.damping)
    return code.value(0)


def _start(code: Code, site: View, u: _Input) -> None:
    """A site that is a prior starts as N(u; 0, `start`), which shrinks the cavity's mean and variance alike."""
    with code.when(site.start > 0.0):
        shrunk = site.start / (site.start + u.cavity_variance)
        mean = shrunk * u.cavity_mean + (shrunk - 1.0) * u.posterior_mean
        u.send(mean, shrunk * u.cavity_variance, code.value(1.0))
