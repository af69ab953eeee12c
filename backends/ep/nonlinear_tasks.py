"""Finding a binding's nonlinear sites, and posing the `QuadratureTask` of each."""

import math
from collections.abc import Iterator

from funfer.backends.binder.nonlinear_sites import set_balance
from funfer.backends.ep.quadrature import tilt
from funfer.backends.ep.quadrature_moments import TiltedMoments
from funfer.backends.ep.rows import parameter
from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.arithmetic import maximum, sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.runtime.abi.binding import PARAMETERS
from funfer.runtime.abi.nonlinear import NODES, NonlinearSite, QuadratureNodes, QuadratureTask, SiteUse

FLATTEST = 1e-7  # a cavity with less than this fraction of the posterior's precision is taken as that flat, and centred
COLLINEAR = 1e-11  # an input with less than this fraction of its variance left, given the other, is a function of it

_MOST_IMBALANCE = 1e4  # the ratio of the sds of u and κ v, either way
_PROBE_WIDTH = 1e3  # the variance of a cavity that probes a tail, as a multiple of the posterior's
_HEAVY = 4.0  # a tail is heavy if a flat cavity gives this many times the tilted variance that the probe gives

# Either table may hold a site's rows.
assert PARAMETERS["nonlinear"] == PARAMETERS["auxiliary"]


def site_at(binding: View, number: Operand) -> View:
    return records(binding.nonlinear_sites, NonlinearSite, number)


def sites_in_use(code: Code, binding: View, use: SiteUse) -> Iterator[tuple[Value, View]]:
    """Loops over the sites with that use, and their numbers."""
    for number in code.range(binding.nonlinear_sites.count // len(NonlinearSite.fields)):
        site = site_at(binding, number)
        with code.when(site.use == int(use)):
            yield number, site


def rule_address(binding: View, site: View) -> Value:
    address: Value = binding.rules[2 * site.rule]
    return address


def _is_closed(binding: View, site: View) -> Value:
    is_closed: Value = binding.rules[2 * site.rule + 1]
    return is_closed


def inverse_or_zero(value: Value) -> Value:
    """An input that does not vary has a variance of 0, and gets no message."""
    return (value > 0.0).select(1.0 / value, 0.0)


def new_nodes(code: Code, binding: View, site: View) -> View:
    """The arguments of the site's rule, on the stack."""
    nodes = code.local(QuadratureNodes)
    for vector in ("u", "v", "log", "mean", "result_variance", "margin"):
        setattr(nodes, vector, code.scratch(REAL, NODES))
    nodes.given = (binding.givens.items + site.given).of(REAL)
    nodes.value = site.value
    return nodes


def blank_task(code: Code) -> View:
    task = code.local(QuadratureTask)
    for name, kind in QuadratureTask.fields.items():
        setattr(task, name, 0.0 if kind is float else 0)
    return task


def new_task(code: Code, binding: View, site: View, table: View, u_mean: Value, v_mean: Value) -> View:
    """A task whose rows' forms have those posterior means. Its slope, variances and cavity are still zeros."""
    task = blank_task(code)
    task.rule = rule_address(binding, site)
    task.is_closed = _is_closed(binding, site)
    task.nodes = new_nodes(code, binding, site)
    task.given = task.nodes.given
    task.has_two_inputs = (site.rows > 1).bits()
    task.reach = math.inf
    task.noise = parameter(table, "nonlinear", site.row, "noise")
    task.u = parameter(table, "nonlinear", site.row, "offset") + u_mean
    with code.when(site.rows > 1):
        task.v = parameter(table, "nonlinear", site.row + 1, "offset") + v_mean
    return task


def rebalance(code: Code, site: View, table: View, variances: Pointer) -> Value:
    """Makes κ v about as wide as u, if it is far from that. Returns whether it did, and so changed the third row.

    Otherwise the covariance would be lost in the rounding of the wider one's variance, as when u is in large units and
    v is the logarithm of a scale.
    """
    has_changed = code.cell(False)
    with code.when(site.rows > 1):
        wanted = code.value(sqrt(variances[0]) / sqrt(variances[1]))
        is_far = (wanted > _MOST_IMBALANCE * site.balance) | (wanted * _MOST_IMBALANCE < site.balance)
        with code.when(is_far & (wanted > 0.0) & (wanted < math.inf)):
            set_balance(code, site, table, wanted)
            has_changed.value = True
    return has_changed.value


def posterior_task(code: Code, binding: View, site: View, table: View, means: Pointer, variances: Pointer) -> View:
    """A task without its cavity, from the posterior of the site's rows: u, and with two inputs v and u + κ v.

    The covariance of u and v is (var(u + κ v) − var u − κ² var v) / 2κ. The slope of u on v is that over var v.
    """
    has_two = site.rows > 1
    v_row, sum_row = has_two.select(1, 0), has_two.select(2, 0)
    task = new_task(code, binding, site, table, means[0], means[v_row])
    u_variance, v_variance = variances[0], variances[v_row]
    covariance = 0.5 * (variances[sum_row] - u_variance - site.balance * site.balance * v_variance) / site.balance
    task.a_posterior_variance = has_two.select(maximum(v_variance, 0.0), 0.0)
    both_vary = (task.a_posterior_variance > 0.0) & (u_variance > 0.0)
    task.slope = both_vary.select(covariance / task.a_posterior_variance, 0.0)
    u_given_v = u_variance - task.slope * covariance
    task.b_posterior_variance = (u_given_v > COLLINEAR * u_variance).select(u_given_v, 0.0)
    return task


def saved_task(binding: View, site: View) -> View:
    site_bytes = 8 * len(NonlinearSite.fields)
    number = (site.address - binding.nonlinear_sites.items.address) // site_bytes
    return records(binding.tasks, QuadratureTask, number)


def save_task(code: Code, binding: View, site: View, task: View) -> None:
    """Keeps a copy for the quantities, if the driver has made room."""
    with code.when(binding.tasks.count > 0):
        copy, words = Pointer.at(saved_task(binding, site).address, INT), Pointer.at(task.address, INT)
        for k in code.range(len(QuadratureTask.fields)):
            copy[k] = words[k]


def has_heavy_tail(code: Code, task: View, tilted: View) -> Value:
    """Whether a flat cavity, whose width is arbitrary, was all that kept the tilted variance finite."""
    flat_variance, under_narrower = task.b_variance, code.local(TiltedMoments)
    task.b_variance = _PROBE_WIDTH * task.b_posterior_variance
    tilt(code, task, under_narrower)
    task.b_variance = flat_variance
    return code.value(tilted.yy > _HEAVY * under_narrower.yy)
