"""EP's update of one curve, from the joint posterior of its inputs.

A curve of two inputs has three rows, u, v and u + v, whose messages together make any Gaussian in (u, v).
"""

import math

from funfer.backends.ep.quadrature import Tilted, tilt
from funfer.backends.evaluator.heap import records
from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import log
from funfer.runtime.abi.nonlinear import NODES, NonlinearSite, QuadratureNodes, QuadratureTask, SiteUse

FLATTEST = 1e-7  # a cavity with less than this share of the posterior's precision is taken as that flat, and centred
_COLLINEAR = 1e-11
_PROBE, _HEAVY = 1e3, 4.0


def site_at(binding: View, number: Operand) -> View:
    return records(binding.nonlinear_sites, NonlinearSite, number)


def nodes_for(code: Code, binding: View, site: View) -> View:
    nodes, memory = code.local(QuadratureNodes), code.scratch(REAL, 6 * NODES)
    nodes.u, nodes.v, nodes.log, nodes.mean, nodes.spread, nodes.margin = (memory + k * NODES for k in range(6))
    nodes.given, nodes.value = (binding.givens.items + site.given).of(REAL), site.value
    return nodes


def new_task(code: Code, binding: View, site: View, table: View, means: tuple[Operand, Operand]) -> View:
    """A task whose posterior has those means of its rows' terms. Its variances and its cavity are still zeros."""
    task, parameters = code.local(QuadratureTask), table.parameter + 2 * site.row
    for name, kind in QuadratureTask.fields.items():
        setattr(task, name, 0.0 if kind is float else 0)
    task.rule, task.is_closed = binding.rules[2 * site.rule], binding.rules[2 * site.rule + 1]
    task.nodes, task.noise, task.u = nodes_for(code, binding, site), parameters[0], parameters[1] + means[0]
    task.reach = math.inf
    task.given, task.is_outer = task.nodes.given, (site.rows > 1).bits()
    with code.when(site.rows > 1):
        task.v = parameters[3] + means[1]
    return task


def posterior_task(code: Code, binding: View, site: View, table: View, mean: Pointer, variance: Pointer) -> View:
    """`mean` and `variance` are those of the site's rows."""
    second, third = (site.rows > 1).bits(), 2 * (site.rows > 1).bits()
    task = new_task(code, binding, site, table, (mean[0], mean[second]))
    task.a_base = (site.rows > 1).select(maximum(variance[second], 0.0), 0.0)
    covariance = 0.5 * (variance[third] - variance[0] - variance[second])
    task.slope = ((task.a_base > 0.0) & (variance[0] > 0.0)).select(covariance / task.a_base, 0.0)
    left = variance[0] - task.slope * covariance
    task.b_base = (left > _COLLINEAR * variance[0]).select(left, 0.0)
    return task


def remembered(binding: View, site: View) -> View:
    number = (site.address - binding.nonlinear_sites.items.address) // (8 * len(NonlinearSite.fields))
    return records(binding.tasks, QuadratureTask, number)


def remember(code: Code, binding: View, site: View, task: View) -> None:
    with code.when(binding.tasks.count > 0):
        copy, words = Pointer.at(remembered(binding, site).address, INT), Pointer.at(task.address, INT)
        for k in code.range(len(QuadratureTask.fields)):
            copy[k] = words[k]


def inverse(variance: Value) -> Value:
    """An input that does not vary gets no message."""
    return (variance > 0.0).select(1.0 / variance, 0.0)


def log_posterior_over_cavity(task: View) -> Value:
    """At the posterior's mean."""
    total = task.address.code.value(0.0)
    for base, mean, variance in (
        (task.a_base, task.a_mean, task.a_variance),
        (task.b_base, task.b_mean, task.b_variance),
    ):
        total += (base > 0.0).select(0.5 * (log(variance / base) + mean * mean / variance), 0.0)
    return total


def is_heavy(code: Code, task: View, tilted: View) -> Value:
    """Whether a flat cavity, whose width is arbitrary, was all that kept the variance finite."""
    flat, narrower = task.b_variance, code.local(Tilted)
    task.b_variance = _PROBE * task.b_base
    tilt(code, task, narrower)
    task.b_variance = flat
    return code.value(tilted.yy > _HEAVY * narrower.yy)


@subroutine
def _refresh(
    code: Code,
    binding: View,
    site: View,
    table: View,
    mean: Pointer,
    variance: Pointer,
    message: Pointer,
    damping: Value,
) -> Value:
    task, has_two = posterior_task(code, binding, site, table, mean, variance), site.rows > 1
    old = [message[k] if k < 2 else has_two.select(message[has_two.select(k, 0)], 0.0) for k in range(5)]
    u, v, slope = mean[0], mean[has_two.bits()], task.slope
    uu, uv, vv = old[0] + old[4], old[4], old[2] + old[4]

    # The cavity's precisions and shifts in (a, b), and then those of a alone.
    shift_b = uu * u + uv * v - old[1]
    own_a, own_b = inverse(task.a_base), inverse(task.b_base)
    has_b = (own_b - uu > FLATTEST * own_b) & (own_b > 0.0)
    shift_a = uv * u + vv * v - old[3] + slope * shift_b
    bb, ab = has_b.select(own_b - uu, FLATTEST * own_b), has_b.select(-uv - slope * uu, 0.0)
    task.b_variance = inverse(bb)
    task.b_mean, task.b_slope = has_b.select(shift_b, 0.0) * task.b_variance, -ab * task.b_variance
    aa = own_a - vv - slope * (2.0 * uv + slope * uu) + ab * task.b_slope
    has_a = (aa > FLATTEST * own_a) & (own_a > 0.0)
    task.a_variance = inverse(has_a.select(aa, FLATTEST * own_a))
    task.a_mean = has_a.select(shift_a - ab * task.b_mean, 0.0) * task.a_variance
    site.is_improper = (((own_b - uu < -1e-3 * own_b) & (own_b > 0.0)) | ((aa < -1e-3 * own_a) & (own_a > 0.0))).bits()
    remember(code, binding, site, task)

    tilted = code.local(Tilted)
    tilt(code, task, tilted)
    with code.when((damping == 0.0) & ~has_b & (own_b > 0.0)):
        site.is_improper |= is_heavy(code, task, tilted).bits()
    with code.when((tilted.log_mass > -math.inf) & (damping > 0.0)):
        # A gate's mixture ties a scale to its location, and only matching their covariance can undo that.
        is_joined = (task.a_base > 0.0) & ((site.is_scaled == 0) | (site.use == int(SiteUse.GATED)))
        lean = is_joined.select(tilted.xy / tilted.xx, task.b_slope)
        left = maximum(tilted.yy - lean * (2.0 * tilted.xy - lean * tilted.xx), _COLLINEAR * tilted.yy)
        new = _natural(
            tilted.x,
            (own_a > 0.0).select(1.0 / tilted.xx, 0.0),
            tilted.y - lean * tilted.x,
            lean,
            (own_b > 0.0).select(1.0 / left, 0.0),
        )
        cavity = _natural(task.a_mean, inverse(task.a_variance), task.b_mean, task.b_slope, bb)
        aa, ab, bb, shift_a, shift_b = (now - before for now, before in zip(new, cavity, strict=True))
        uv, vv = ab - slope * bb, aa - slope * (2.0 * ab - slope * bb)
        fresh = [bb - uv, shift_b + bb * u + uv * v, vv - uv, shift_a - slope * shift_b + uv * u + vv * v, uv]
        is_number = abs(sum(fresh[1:], fresh[0])) < math.inf
        for k, value in enumerate(fresh):
            with code.when(is_number & (has_two | (k < 2))):
                damped = old[k] + damping * (value - old[k])
                # The joint store may hold a row as a variance, so its precision must not be quite 0.
                message[k] = (damped == 0.0).select(1e-100, damped) if k in (0, 2) else damped
    return code.value(tilted.log_mass + log_posterior_over_cavity(task)).bits()


def _natural(a_mean: Value, a_precision: Value, b_mean: Value, b_slope: Value, b_precision: Value) -> list[Value]:
    """The precisions aa, ab and bb and the two shifts, from the law of a and that of b given a."""
    cross = -b_slope * b_precision
    return [
        a_precision - b_slope * cross,
        cross,
        b_precision,
        a_precision * a_mean + cross * b_mean,
        b_precision * b_mean,
    ]


def refresh(
    code: Code,
    binding: View,
    site: View,
    table: View,
    mean: Pointer,
    variance: Pointer,
    message: Pointer,
    damping: Operand,
) -> Value:
    """Moves the site's messages that share of the way, and returns its term of the log evidence before the move."""
    return _refresh(code, binding, site, table, mean, variance, message, code.value(damping)).bits(REAL)
