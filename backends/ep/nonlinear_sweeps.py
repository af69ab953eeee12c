"""The kernels that run through the curves: for each store, and for the results."""

import math
from collections.abc import Iterator

from funfer.backends.ep import nonlinear_sites
from funfer.backends.ep.nonlinear_sites import FLATTEST, inverse, site_at
from funfer.backends.ep.quadrature import Tilted, tilt
from funfer.backends.llvm.arithmetic import maximum, minimum, sqrt
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.tilted_moments import log_site_at_mean
from funfer.runtime.abi.nonlinear import NODES, NonlinearSite, QuadratureTask, SiteUse

_VAGUE, _LEAST_CURVED = 4.0, 0.1
_OVERLAP = 0.1
_TRUSTED = 2.5  # sds


def _sites(code: Code, binding: View, use: SiteUse, backward: Operand = 0) -> Iterator[tuple[Value, View]]:
    count = binding.nonlinear_sites.count // len(NonlinearSite.fields)
    for step in code.range(count):
        number = (code.value(backward) != 0).select(count - 1 - step, step)
        with code.when(site_at(binding, number).use == int(use)):
            yield number, site_at(binding, number)


def _guess(code: Code, binding: View, report: View) -> Value:
    """Returns how many sites it gave a message.

    From a vague prior, updates in parallel overshoot as Newton's method does, and a scale's logarithm overflows. So a
    likelihood starts as it looks where its input is near 0, if it is curved there, and a scale starts near its mean.
    """
    table, guessed, near = binding.nonlinear, code.cell(0), code.scratch(REAL, 2)
    for _, site in _sites(code, binding, SiteUse.ALWAYS):
        message, variance = table.message + 2 * site.row, report.variance + site.row
        with code.when((site.rows == 1) & (site.start == 0.0) & (variance[0] > _VAGUE)):
            near[0], near[1] = -table.parameter[2 * site.row + 1], _VAGUE
            nonlinear_sites.refresh(code, binding, site, table, near, near + 1, message, 1.0)
            is_curved = message[0] * _VAGUE > _LEAST_CURVED
            message[0], message[1] = is_curved.select(message[0], 0.0), is_curved.select(message[1], 0.0)
            guessed.value += is_curved.bits()
        with code.when((site.rows > 1) & (site.is_scaled != 0)), code.when(variance[1] > _VAGUE):
            message[2], message[3] = 1.0, report.mean[site.row + 1]
            guessed.value += 1
    return guessed.value


def joint(code: Code, sweep: View, binding: View, report: View) -> Value:
    """Starts, updates or weighs the sites, as `layout.curves.Sweep` says. Returns how many met an improper cavity."""
    table, improper = binding.nonlinear, code.cell(0)
    with code.when(sweep.is_guessing != 0):
        code.leave(_guess(code, binding, report))
    for _, site in _sites(code, binding, SiteUse.ALWAYS):
        message = table.message + 2 * site.row
        for is_starting in code.either(sweep.is_starting != 0):
            if is_starting:
                message[0] = inverse(site.start)
                continue
            mean, variance = report.mean + site.row, report.variance + site.row
            log_weight = nonlinear_sites.refresh(code, binding, site, table, mean, variance, message, sweep.damping)
            report.log_weight[site.row] += (sweep.damping == 0.0).select(log_weight, 0.0)
            improper.value += site.is_improper
    return improper.value


class _Input:
    """One row of a site in the factorised store. `cavities` gets a mean and a variance per term."""

    def __init__(self, code: Code, table: View, natural: Pointer, row: Value, count: Value, cavities: Pointer) -> None:
        self.code, self.table, self.natural, self.cavities = code, table, natural, cavities
        self.first = table.start[row]
        self.count = count * (table.start[row + count] - self.first)
        mean, base, shift, largest, others = (code.cell(0.0) for _ in range(5))
        for a, marginal, message, cavity in self._terms():
            left = marginal[0] - message[0]
            is_kept, centre = left > 1e-6 * FLATTEST * marginal[0], marginal[1] / marginal[0]
            cavity[1] = variance = 1.0 / is_kept.select(left, 1e-6 * FLATTEST * marginal[0])
            cavity[0] = centre + is_kept.select(variance * (message[0] * centre - message[1]), 0.0)
            mean.value += a * centre
            base.value += a * a / marginal[0]
            shift.value += a * (cavity[0] - centre)
            others.value += minimum(a * a * variance, largest.value)
            largest.value = maximum(a * a * variance, largest.value)
        self.mean, self.base, self.shift = mean.value, base.value, shift.value
        self.largest, self.others, self.variance = largest.value, others.value, largest.value + others.value

    def _terms(self) -> Iterator[tuple[Value, Pointer, Pointer, Pointer]]:
        table = self.table
        for j in self.code.range(self.count):
            k = self.first + j
            yield (
                table.coefficient[k],
                self.natural + 2 * table.variable[k],
                table.message + 2 * k,
                self.cavities + 2 * j,
            )

    def send(self, mean: Value, variance: Value, damping: Value) -> None:
        """Given the tilted moments, with the mean measured from the posterior's."""
        remaining, slope = variance / self.variance, (mean - self.shift) / self.variance
        curvature = (1.0 - remaining) / self.variance
        for a, marginal, message, cavity in self._terms():
            gain = a / (remaining + curvature * (self.others + (self.largest - a * a * cavity[1])))
            fresh = curvature * a * gain, (curvature * a * cavity[0] + slope) * gain
            with self.code.when(abs(fresh[0] + fresh[1]) < math.inf):
                for k, value in enumerate(fresh):
                    change = damping * (value - message[k])
                    message[k] += change
                    marginal[k] += change

    def weigh(self, site: View) -> Value:
        total = self.code.cell(0.0)
        for _, marginal, message, cavity in self._terms():
            total.value += log_site_at_mean(marginal[0], cavity[0], cavity[1], marginal[1] / marginal[0])
            site.is_improper |= (message[0] > 1.001 * marginal[0]).bits()
        return total.value


@subroutine
def _update(code: Code, sweep: View, binding: View, marginals: View, site: View) -> Value:
    table, natural = binding.nonlinear, marginals.natural
    u = _Input(code, table, natural, site.row, code.value(1), marginals.scratch)
    with code.when(sweep.is_starting != 0):
        with code.when(site.start > 0.0):
            share = site.start / (site.start + u.variance)
            u.send(share * u.shift + (share - 1.0) * u.mean, share * u.variance, code.value(1.0))
        code.leave()
    v = _Input(code, table, natural, site.row + 1, (site.rows > 1).bits(), marginals.scratch + 2 * u.count)
    task, tilted = nonlinear_sites.new_task(code, binding, site, table, (u.mean, v.mean)), code.local(Tilted)
    task.b_base, task.b_mean, task.b_variance = u.base, u.shift, u.variance
    task.a_base, task.a_mean, task.a_variance = v.base, v.shift, v.variance
    site.is_improper = 0
    nonlinear_sites.remember(code, binding, site, task)
    tilt(code, task, tilted)
    code.leave_if(sweep.damping == 0.0, (tilted.log_mass + u.weigh(site) + v.weigh(site)).bits())
    with code.when(tilted.log_mass > -math.inf):
        u.send(tilted.y, tilted.yy, sweep.damping)
        v.send(tilted.x, tilted.xx, sweep.damping)
    return code.value(0)


def factorised(code: Code, sweep: View, binding: View, marginals: View, report: View) -> Value:
    """As `joint`, but each site in turn. Its two inputs are taken as independent."""
    improper = code.cell(0)
    for _, site in _sites(code, binding, SiteUse.ALWAYS):
        report.log_weight[site.row] = _update(code, sweep, binding, marginals, site).bits(REAL)
        improper.value += site.is_improper
    return improper.value


def _alone(code: Code, table: View, row: Value) -> Iterator[tuple[Value, Value]]:
    """The row's variable and its coefficient, if that is all it has."""
    first = table.start[row]
    with code.when((table.start[row + 1] == first + 1) & (table.parameter[2 * row] == 0.0)):
        yield table.variable[first], table.coefficient[first]


def _divide_out(code: Code, task: View) -> None:
    """Makes a quantity's cavity what is left without the messages of the curves that it lists.

    Where those curves share other variables their messages overlap, and what is left may even be negative.
    It is then trusted only near the posterior, as is the way that each curve's other input leans on the variable.
    """
    at, precision, shift = code.cell(task.next), code.cell(1.0), code.cell(0.0)
    with code.repeat(lambda: at.value != 0):
        other = View(QuadratureTask, at.value)
        is_outer = other.is_outer != 0
        base, variance = (
            is_outer.select(other.a_base, other.b_base),
            is_outer.select(other.a_variance, other.b_variance),
        )
        precision.value -= 1.0 - base / variance
        shift.value += is_outer.select(other.a_mean, other.b_mean) / variance * other.gain / task.gain
        other.reach, at.value = _TRUSTED * sqrt(base), other.next
    is_left = precision.value > _OVERLAP
    task.b_variance = task.b_base / is_left.select(precision.value, FLATTEST)
    task.b_mean = is_left.select(shift.value * task.b_variance, 0.0)
    task.overlap, task.overlap_shift = (
        is_left.select(0.0, precision.value / task.b_base),
        is_left.select(0.0, shift.value),
    )
    task.reach = _TRUSTED * sqrt(task.b_base)


def ask(code: Code, sweep: View, binding: View, forms: View, out: View) -> None:
    """Reports each quantity's mean and variance by its site's number, or if `value` ≥ 0 that count's chance.

    For a function of one variable, the curves on that variable count as they are, and not by their Gaussian messages.
    """
    tilted, nodes = code.local(Tilted), nonlinear_sites.nodes_for(code, binding, site_at(binding, 0))
    for variable in code.range(binding.variables):
        sweep.lists[variable] = 0
    for _, site in _sites(code, binding, SiteUse.ALWAYS):
        task = nonlinear_sites.remembered(binding, site)
        with code.when(binding.tasks.count > 0):
            for variable, gain in _alone(code, binding.nonlinear, site.row + task.is_outer):
                task.nodes, task.gain, task.next, sweep.lists[variable] = (
                    nodes,
                    gain,
                    sweep.lists[variable],
                    task.address,
                )
    for number, site in _sites(code, binding, SiteUse.ASKED):
        site.value = sweep.value
        task = nonlinear_sites.posterior_task(
            code, binding, site, binding.auxiliary, forms.mean + site.row, forms.variance + site.row
        )
        task.is_quantity, task.a_variance, task.b_variance = 1, task.a_base, task.b_base
        with code.when((site.rows == 1) & (task.b_base > 0.0)):
            for variable, gain in _alone(code, binding.auxiliary, site.row):
                task.gain, task.next = gain, sweep.lists[variable]
                _divide_out(code, task)
        tilt(code, task, tilted)
        out.mean[number], out.variance[number] = (tilted.log_mass > -math.inf).select(tilted.y, math.nan), tilted.yy
        with code.when((sweep.value < 0.0) & (task.b_variance * FLATTEST > 0.5 * task.b_base)):
            out.variance[number] = nonlinear_sites.is_heavy(code, task, tilted).select(math.inf, tilted.yy)


def evaluate(code: Code, sweep: View, binding: View, draws: View) -> None:
    """Turns `count` draws of the inputs of quantity number `site`, in `mean` and `variance`, into what `value` asks."""
    site = site_at(binding, sweep.site)
    nodes = nonlinear_sites.nodes_for(code, binding, site)
    nodes.value = sweep.value
    for block in code.range(sweep.count // NODES):
        nodes.u = nodes.mean = draws.mean + block * NODES
        nodes.v = nodes.spread = draws.variance + block * NODES
        code.call(binding.rules[2 * site.rule], nodes)
