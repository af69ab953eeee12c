"""Quantities, which are results that are nonlinear functions of one or two Gaussian forms, and corrected marginals.

A quantity is integrated against the posterior of its inputs. For a function of a single variable x, that posterior is
first corrected: the nonlinear sites on x count as they are, and not by their Gaussian messages,

    p(x) ∝ q(x) Π site(x) / message(x).

So a scale, say, has its true skew and tail.
"""

import math
from collections.abc import Iterator

from funfer.backends.ep.nonlinear_tasks import (
    FLATTEST,
    blank_task,
    has_heavy_tail,
    new_nodes,
    posterior_task,
    rebalance,
    rule_address,
    saved_task,
    site_at,
    sites_in_use,
)
from funfer.backends.ep.quadrature import multiply_by_listed_sites, tilt
from funfer.backends.ep.quadrature_grid import Grid, NodeValues
from funfer.backends.ep.quadrature_moments import TiltedMoments
from funfer.backends.ep.rows import parameter
from funfer.backends.llvm.arithmetic import sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.runtime.abi.nonlinear import NODES, QuadratureTask, SiteUse

_LEAST_CAVITY = 0.1  # of the posterior's precision; a cavity with less is trusted only near the posterior
_LEAST_EXACT_CAVITY = 1e-4  # the same, where the messages cannot overlap and only rounding is in doubt
_TRUSTED = 2.5  # sds


def ask(code: Code, sweep: View, binding: View, forms: View, out: View) -> None:
    """Reports each quantity's mean and variance by its site's number, or if `value` ≥ 0 that count's probability.

    `forms` has the posterior of the rows of `auxiliary`.
    """
    tilted = code.local(TiltedMoments)
    _list_sites_by_variable(code, binding, sweep.lists)
    for number, site in sites_in_use(code, binding, SiteUse.ASKED):
        code.leave_if(is_interrupted(code, every=64))
        site.value = sweep.value
        task = posterior_task(code, binding, site, binding.auxiliary, forms.mean + site.row, forms.variance + site.row)
        task.is_quantity = 1
        task.a_variance, task.b_variance = task.a_posterior_variance, task.b_posterior_variance
        with code.when((site.rows == 1) & (task.b_posterior_variance > 0.0)):
            for variable, coefficient in _if_single_variable(code, binding.auxiliary, site.row):
                task.coefficient = coefficient
                task.next = sweep.lists[variable]
                _divide_out_messages(code, task)
        tilt(code, task, tilted)
        out.mean[number] = (tilted.log_mass > -math.inf).select(tilted.y, math.nan)
        out.variance[number] = tilted.yy
        is_cavity_flat = task.b_variance * FLATTEST > 0.5 * task.b_posterior_variance
        with code.when((sweep.value < 0.0) & is_cavity_flat):
            out.variance[number] = has_heavy_tail(code, task, tilted).select(math.inf, tilted.yy)


def rebalance_inputs(code: Code, binding: View, forms: View) -> Value:
    """Returns how many quantities have had their third row changed, so that `forms` is out of date."""
    changed = code.cell(0)
    for _, site in sites_in_use(code, binding, SiteUse.ASKED):
        changed.value += rebalance(code, site, binding.auxiliary, forms.variance + site.row).bits()
    return changed.value


def _if_single_variable(code: Code, table: View, row: Value) -> Iterator[tuple[Value, Value]]:
    """Runs the loop's body on the row's variable and its coefficient, if it has no other term and no noise."""
    first = table.start[row]
    with code.when((table.start[row + 1] == first + 1) & (parameter(table, "nonlinear", row, "noise") == 0.0)):
        yield table.variable[first], table.coefficient[first]


def _list_sites_by_variable(code: Code, binding: View, heads: Pointer) -> None:
    """Links the saved tasks of the sites whose last input is a multiple of one variable, in a list per variable."""
    nodes = new_nodes(code, binding, site_at(binding, 0))  # a saved task's own were on a stack that has gone
    for variable in code.range(binding.variables):
        heads[variable] = 0
    with code.when(binding.tasks.count > 0):
        for _, site in sites_in_use(code, binding, SiteUse.ALWAYS):
            task = saved_task(binding, site)
            for variable, coefficient in _if_single_variable(code, binding.nonlinear, site.row + task.has_two_inputs):
                task.nodes = nodes
                task.coefficient = coefficient
                task.next = heads[variable]
                heads[variable] = task.address


def _divide_out_messages(
    code: Code, task: View, fraction_at_first: Operand = 1.0, shift_at_first: Operand = 0.0
) -> None:
    """Makes a quantity's cavity what is left of the posterior without the messages of the sites that it lists.

    A site's message on its last input is the posterior over its cavity. So it holds the fraction 1 − posterior variance
    / cavity variance of the precision, and dividing by it adds the cavity's shift.

    Where those sites share other variables their messages overlap, and what is left may even be negative. It is then
    trusted only near the posterior, as is the regression of each site's other input on the variable.
    """
    address = code.cell(task.next)
    fraction_left, shift = code.cell(fraction_at_first), code.cell(shift_at_first)
    may_overlap = code.cell(False)
    with code.repeat(lambda: address.value != 0):
        listed = View(QuadratureTask, address.value)
        is_a = listed.has_two_inputs != 0
        may_overlap.value |= is_a
        posterior_variance = is_a.select(listed.a_posterior_variance, listed.b_posterior_variance)
        cavity_mean = is_a.select(listed.a_mean, listed.b_mean)
        cavity_variance = is_a.select(listed.a_variance, listed.b_variance)
        fraction_left.value -= 1.0 - posterior_variance / cavity_variance
        shift.value += cavity_mean / cavity_variance * listed.coefficient / task.coefficient
        listed.reach = _TRUSTED * sqrt(posterior_variance)
        address.value = listed.next
    is_trusted = fraction_left.value > may_overlap.value.select(_LEAST_CAVITY, _LEAST_EXACT_CAVITY)
    task.b_variance = task.b_posterior_variance / is_trusted.select(fraction_left.value, FLATTEST)
    task.b_mean = is_trusted.select(shift.value * task.b_variance, 0.0)
    task.overlap = is_trusted.select(0.0, fraction_left.value / task.b_posterior_variance)
    task.overlap_shift = is_trusted.select(0.0, shift.value)
    task.reach = _TRUSTED * sqrt(task.b_posterior_variance)


def densities(code: Code, request: View, binding: View) -> None:
    """Answers a `DensityRequest`, up to a constant for each variable."""
    _list_sites_by_variable(code, binding, request.lists)
    for k in code.range(request.count):
        code.leave_if(is_interrupted(code, every=64))
        x, logs = request.x + k * request.points, request.log_density + k * request.points
        for has_prior_site in code.either(request.prior_site[k] >= 0):
            if has_prior_site:
                _tilted_first_input(code, binding, site_at(binding, request.prior_site[k]), x, logs, request.points)
            else:
                _cavity_times_listed_sites(code, _task_of_variable(code, request, k), x, logs, request.points)


def corrected_moments(code: Code, request: View, binding: View, out: View) -> None:
    """The mean and variance of each variable of a `DensityRequest`, whose row of `x` holds just its two bounds."""
    _list_sites_by_variable(code, binding, request.lists)
    tilted, nodes = code.local(TiltedMoments), new_nodes(code, binding, site_at(binding, 0))
    for k in code.range(request.count):
        code.leave_if(is_interrupted(code, every=64))
        task = _task_of_variable(code, request, k)
        nodes.given = request.x + 2 * k
        task.nodes, task.is_quantity = nodes, 1
        tilt(code, task, tilted)
        out.mean[k], out.variance[k] = tilted.y, tilted.yy


def _task_of_variable(code: Code, request: View, k: Value) -> View:
    task = blank_task(code)
    task.coefficient, task.b_posterior_variance = 1.0, request.variance[k]
    task.next = request.lists[request.variable[k]]
    _divide_out_messages(code, task, request.fraction_left[k], request.shift[k])
    return task


def _cavity_times_listed_sites(code: Code, task: View, x: Pointer, logs: Pointer, points: Value) -> None:
    grid = Grid.on_the_stack(code)
    for first in code.range(0, points, NODES):
        grid.x.value = NodeValues(x + first).value
        from_mean = grid.x.value - task.b_mean
        grid.log_integrand.value = -0.5 / task.b_variance * from_mean * from_mean
        multiply_by_listed_sites(code, task, grid.memory)
        NodeValues(logs + first).value = grid.log_integrand.value


def _tilted_first_input(code: Code, binding: View, site: View, x: Pointer, logs: Pointer, points: Value) -> None:
    """The cavity of u, times the site's integral over the cavity of v given u. The site's u is one variable.

    In the cavity, u less its posterior mean is c a + `b_mean` + N(0, `b_variance`), where c = `slope` + `b_slope`.
    """
    saved, given_u, tilted = saved_task(binding, site), blank_task(code), code.local(TiltedMoments)
    c = saved.slope + saved.b_slope
    u_mean, u_variance = c * saved.a_mean + saved.b_mean, c * c * saved.a_variance + saved.b_variance
    given_u.rule, given_u.nodes = saved.rule, new_nodes(code, binding, site)
    given_u.has_two_inputs, given_u.reach, given_u.v = 1, math.inf, saved.v
    given_u.a_variance = saved.a_variance * saved.b_variance / u_variance
    given_u.a_posterior_variance = saved.a_posterior_variance
    coefficient = binding.nonlinear.coefficient[binding.nonlinear.start[site.row]]
    for point in code.range(points):
        from_mean = code.value(coefficient * x[point] - u_mean)
        given_u.u = saved.u + coefficient * x[point]
        given_u.a_mean = saved.a_mean + c * saved.a_variance / u_variance * from_mean
        tilt(code, given_u, tilted)
        logs[point] = tilted.log_mass - 0.5 * from_mean * from_mean / u_variance


def evaluate(code: Code, sweep: View, binding: View, draws: View) -> None:
    """Applies the rule of each of the `sites` to its row of draws of the inputs, for what `value` asks.

    `draws.mean` has u and `draws.variance` has v. The rule's mean and variance overwrite them.
    """
    for row in code.range(sweep.rows):
        site = site_at(binding, sweep.sites[row])
        nodes = new_nodes(code, binding, site)
        nodes.value = sweep.value
        for first in code.range(row * sweep.count, (row + 1) * sweep.count, NODES):
            nodes.u = nodes.mean = draws.mean + first
            nodes.v = nodes.result_variance = draws.variance + first
            code.call(rule_address(binding, site), nodes)
