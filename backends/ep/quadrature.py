"""The moments of a Gaussian cavity times a nonlinear site, by quadrature that is centred on the posterior.

Along one axis, 16 Gauss–Hermite nodes on the current posterior usually suffice, and the last coefficients of the
interpolating polynomial tell when they do. Otherwise the peak is searched for, and Gauss–Legendre panels are laid out
from it in t, where x = peak ± width sinh t, and halved wherever they are rough. So cliffs, kinks, heavy tails and a
cavity a billion times too wide are all handled.

A comparison may hold only between two nodes, or a second peak lie there, where no test of smoothness can see it. So a
panel is also halved where the site's margin comes nearer to 0 than it moves from one node to the next.

With two inputs, the outer integral is over a and the inner one over b, as `QuadratureTask` defines them. A closed rule
does the inner one itself.
"""

import math
from typing import NamedTuple

from funfer.backends.ep.quadrature_grid import HERMITE, LEGENDRE, Grid, NodeValues
from funfer.backends.ep.quadrature_moments import TiltedMoments, pool, set_empty, set_margins, set_moments
from funfer.backends.llvm.arithmetic import maximum, minimum, sqrt
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, REAL, Cell, Pointer, Value, View
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, exp, log
from funfer.runtime.abi.nonlinear import NODES, QuadratureTask
from funfer.runtime.native.structs import Struct

_SMOOTH_ENOUGH = 3e-5  # the error of a smooth integrand is about its square

# The search for the peak.
_MOST_SEARCHES, _ZOOM = 60, 6.0
_NEAR_THE_TOP = 2.0  # in the log integrand

# The panels, whose lengths are in t.
_PANEL, _FURTHEST = 1.5, 200.0
_MOST_PANELS, _MOST_HALVINGS = 600, 36
_NEGLIGIBLE_TAIL = 1e-12
_SHORTEST_LAST_PANEL = _PANEL / 16  # a shorter one may be negligible just because it is short

# The search for what the margins say may hide between nodes.
_MOST_HALVINGS_FOR_MARGINS, _SDS_SEARCHED = 16, 6.0


class _Axis(Struct):
    """The variable x of one integral, with its cavity N(`mean`, `variance`). In the posterior its mean is 0.

    x is a if the axis `is_outer`, and otherwise b plus the noise. The site's input is `origin` + x.
    """

    is_outer: int
    origin: float
    mean: float
    variance: float
    posterior_variance: float


@subroutine
def tilt(code: Code, task: View, out: View) -> None:
    """Writes the `TiltedMoments` of a task. In them x is a, and y is the quantity, or else b."""
    with code.when((task.a_variance == 0.0) & (task.is_closed == 0)):
        _integrate_b(code, task, code.value(0.0), out)
        out.x = out.xx = out.xy = 0.0
        code.leave()
    axis = code.local(_Axis)
    axis.is_outer = 1
    axis.origin = task.v
    axis.mean, axis.variance = task.a_mean, task.a_variance
    axis.posterior_variance = task.a_posterior_variance
    _integrate(code, task, axis, out)


@subroutine
def _integrate_b(code: Code, task: View, a: Value, out: View) -> None:
    """The inner integral, at that value of a. In its moments y is the quantity, or else b."""
    axis, reached = code.local(_Axis), _within_reach(task, a)
    axis.is_outer = 0
    axis.origin = task.u + task.slope * reached
    axis.mean = task.b_mean + task.b_slope * reached
    axis.variance = task.b_variance + task.noise
    axis.posterior_variance = task.b_posterior_variance + task.noise
    NodeValues(task.nodes.v).value = task.v + a
    _integrate(code, task, axis, out)
    with code.when(task.is_quantity == 0):
        out.y, out.yy = _without_noise(task, axis.mean, out.x - axis.mean, out.xx)


def _within_reach(task: View, x: Value) -> Value:
    return x.code.value(maximum(minimum(x, task.reach), -task.reach))


def _without_noise(task: View, cavity_mean: Value, moved: Value, variance: Value) -> tuple[Value, Value]:
    """The tilted mean and variance of b, given how far the site moved the mean of x = b + noise, and x's variance.

    With k = b_variance / (b_variance + noise), b given x is N(cavity mean + k (x − cavity mean), k noise).
    """
    k = (task.noise > 0.0).select(task.b_variance / (task.b_variance + task.noise), 1.0)
    return cavity_mean + k * moved, k * (task.noise + k * variance)


@subroutine
def _integrate(code: Code, task: View, axis: View, out: View) -> None:
    """Tries the Gauss–Hermite nodes, and then panels. On an axis that does not vary, the nodes are all one point."""
    grid, sd = Grid.on_the_stack(code), sqrt(axis.posterior_variance)
    is_point = ~(axis.variance > 0.0)
    grid.x.value = sd * code.vector(HERMITE.nodes)
    grid.weight.value = is_point.select(1.0 / NODES, sd * code.vector(HERMITE.weights))
    grid.set_polynomials(code, HERMITE)
    _sum_over_grid(code, task, axis, grid.memory, out)
    code.leave_if(is_point)
    with code.when(~(out.roughness < _SMOOTH_ENOUGH) | (out.log_mass == -math.inf) | (out.may_hide != 0)):
        _integrate_by_panels(code, task, axis, grid.memory, out)
    out.log_mass -= LOG_SQRT_TWO_PI + 0.5 * log(axis.variance)  # the cavity's normaliser


@subroutine
def _sum_over_grid(code: Code, task: View, axis: View, grid_memory: Pointer, out: View) -> None:
    grid = Grid(grid_memory)
    _evaluate(code, task, axis, grid_memory)
    set_margins(code, grid, out)
    set_moments(code, grid, task.is_quantity != 0, out)


# The integrand


@subroutine
def _evaluate(code: Code, task: View, axis: View, grid_memory: Pointer) -> None:
    """Fills in the grid at its x. The integrand is the site times the cavity, without the cavity's normaliser."""
    grid = Grid(grid_memory)
    for is_nested in code.either((axis.is_outer != 0) & (task.is_closed == 0)):
        if is_nested:
            _evaluate_by_integrating_b(code, task, grid)
        else:
            for is_outer in code.either(axis.is_outer != 0):
                if is_outer:
                    _evaluate_closed_rule(code, task, grid)
                else:
                    _evaluate_at(code, task, code.value(axis.origin + grid.x.value), grid)
    with code.when((task.is_quantity != 0) & (task.next != 0)):
        multiply_by_listed_sites(code, task, grid_memory)
    from_mean, log_site = grid.x.value - axis.mean, grid.log_integrand.value
    log_cavity = (axis.variance > 0.0).select(-0.5 / axis.variance, 0.0) * from_mean * from_mean
    grid.log_integrand.value = (log_site < math.inf).select(log_site + log_cavity, -math.inf)


def _evaluate_at(code: Code, task: View, u: Value, grid: Grid) -> None:
    """Without a rule, the quantity is u itself, between the two bounds that are given."""
    for has_rule in code.either(task.rule != 0):
        if has_rule:
            _evaluate_rule(code, task, u, grid)
        else:
            is_within = (u >= task.nodes.given[0]) & (u <= task.nodes.given[1])
            grid.log_integrand.value = is_within.select(0.0, -math.inf)
            grid.y_mean.value, grid.y_variance.value, grid.margin.value = u, 0.0, math.inf


def _evaluate_rule(code: Code, task: View, u: Value, grid: Grid) -> None:
    """The task's nodes already hold v."""
    nodes = task.nodes
    NodeValues(nodes.u).value = u
    code.call(task.rule, nodes)
    grid.log_integrand.value = NodeValues(nodes.log).value
    grid.y_mean.value = NodeValues(nodes.mean).value
    grid.y_variance.value = NodeValues(nodes.result_variance).value
    grid.margin.value = NodeValues(nodes.margin).value


def _evaluate_closed_rule(code: Code, task: View, grid: Grid) -> None:
    """At each a, the rule is given the cavity of u plus the noise."""
    a = grid.x.value
    reached = _within_reach(task, a)
    b_mean = task.b_mean + task.b_slope * reached
    NodeValues(task.nodes.v).value = task.v + a
    task.nodes.variance = task.b_variance + task.noise
    _evaluate_rule(code, task, task.u + task.slope * reached + b_mean, grid)
    grid.y_mean.value, grid.y_variance.value = _without_noise(task, b_mean, grid.y_mean.value, grid.y_variance.value)


def _evaluate_by_integrating_b(code: Code, task: View, grid: Grid) -> None:
    """The margin at each a is the one nearest to 0 in the range of those met along b."""
    inner = code.local(TiltedMoments)
    for k in code.range(NODES):
        _integrate_b(code, task, grid.x[k], inner)
        grid.log_integrand[k] = inner.log_mass
        grid.y_mean[k], grid.y_variance[k] = inner.y, inner.yy
        grid.margin[k] = maximum(inner.lowest_margin, minimum(inner.highest_margin, 0.0))


@subroutine
def multiply_by_listed_sites(code: Code, task: View, grid_memory: Pointer) -> None:
    """Multiplies in the sites that a quantity lists, each integrated over the cavity of its other input."""
    grid, listed_grid = Grid(grid_memory), Grid.on_the_stack(code)
    address, axis = code.cell(task.next), code.local(_Axis)
    axis.mean = axis.variance = 0.0  # no cavity along x, since the quantity's own counts once for them all
    with code.repeat(lambda: address.value != 0):
        listed = View(QuadratureTask, address.value)
        listed.nodes.given = listed.given  # the listed tasks share one set of nodes
        axis.is_outer = listed.has_two_inputs
        axis.origin = listed.u
        listed_grid.x.value = grid.x.value * (listed.coefficient / task.coefficient)
        _evaluate(code, listed, axis, listed_grid.memory)
        grid.log_integrand.value += listed_grid.log_integrand.value
        address.value = listed.next
    reached = _within_reach(task, grid.x.value)
    grid.log_integrand.value += (task.overlap_shift - 0.5 * task.overlap * reached) * reached


# Adaptive panels


class _Peak(NamedTuple):
    position: Value
    width: Value


def _find_peak(code: Code, task: View, axis: View, grid: Grid) -> _Peak:
    """Slides and rescales an even grid until several of its nodes are near the top. The width is 0 without any mass."""
    centre, spacing = code.cell(0.0), code.cell(0.5 * sqrt(axis.posterior_variance))
    near_the_top, has_zoomed_in = code.cell(0), code.cell(False)
    logs = grid.log_integrand
    with code.skippable() as stop_if:
        for _ in code.range(_MOST_SEARCHES):
            grid.x.value = centre.value + spacing.value * code.vector([k - NODES // 2 for k in range(NODES)])
            _evaluate(code, task, axis, grid.memory)
            best = code.cell(NODES // 2)
            for k in code.range(NODES):
                best.value = (logs[k] > logs[best.value]).select(k, best.value)
            centre.value = grid.x[best.value]
            near_the_top.value = (logs.value > logs[best.value] - _NEAR_THE_TOP).to(REAL).total().to(INT)

            is_at_edge = (best.value == 0) | (best.value == NODES - 1)
            looks_flat = (near_the_top.value == NODES) & ~has_zoomed_in.value
            is_too_fine = (near_the_top.value == 0) | is_at_edge | looks_flat
            is_at_rounding = spacing.value < 1e-13 * abs(axis.origin + centre.value)
            stop_if(~is_too_fine & ((near_the_top.value >= 3) | is_at_rounding))
            spacing.value *= is_too_fine.select(_ZOOM, 1.0 / _ZOOM)
            has_zoomed_in.value |= ~is_too_fine
    # A Gaussian is near its top for 2 sds on either side.
    return _Peak(centre.value, 0.25 * spacing.value * near_the_top.value.to(REAL))


class _Panels:
    """The panels still to do on one side of the peak, in rising t. The next one begins at `start`.

    A stack holds the lengths of the halves that are waiting. When it runs out, a panel of full length follows.
    """

    def __init__(self, code: Code) -> None:
        self._lengths, self._top = code.scratch(REAL, _MOST_HALVINGS + 2), code.cell(0)
        self._lengths[0] = _PANEL
        self.start = code.cell(0.0)

    @property
    def length(self) -> Value:
        return self._lengths[self._top.value]

    @property
    def is_last_waiting(self) -> Value:
        return self._top.value == 0

    def halve(self) -> None:
        self._lengths[self._top.value] = self._lengths[self._top.value + 1] = 0.5 * self.length
        self._top.value += 1

    def advance(self, is_finished: Value) -> None:
        self.start.value = is_finished.select(_FURTHEST, self.start.value + self.length)
        self._lengths[0] = self.is_last_waiting.select(_PANEL, self._lengths[0])
        self._top.value -= (self._top.value > 0).bits()


@subroutine
def _integrate_by_panels(code: Code, task: View, axis: View, grid_memory: Pointer, out: View) -> None:
    """`out` arrives with the margins that the Gauss–Hermite nodes met."""
    grid, has_margin = Grid(grid_memory), out.lowest_margin < math.inf
    found = _find_peak(code, task, axis, grid)
    set_empty(out)
    # Without any mass in sight, only a margin can lead to some. The panels then spread over the cavity.
    is_lost = found.width == 0.0
    code.leave_if(is_lost & ~has_margin)
    peak = _Peak(is_lost.select(axis.mean, found.position), is_lost.select(sqrt(axis.variance), found.width))
    grid.set_polynomials(code, LEGENDRE)
    budget = code.cell(_MOST_PANELS)
    for side in code.range(2):
        _integrate_side(code, task, axis, grid, peak, (side == 0).select(1.0, -1.0), has_margin, budget, out)


def _integrate_side(
    code: Code, task: View, axis: View, grid: Grid, peak: _Peak, sign: Value, has_margin: Value, budget: Cell, out: View
) -> None:
    """Pools panel after panel into `out`, away from the peak, until the tail is negligible.

    A quantity such as Γ(exp x) outgrows any Gaussian, but only far beyond where its integrand has become negligible.
    Its tail ends in that valley, so a panel that overflows is halved, and the halves that still wait are dropped.
    """
    panels, part = _Panels(code), code.local(TiltedMoments)
    is_smooth_quantity = (task.is_quantity != 0) & ~has_margin
    with code.repeat(lambda: panels.start.value < _FURTHEST):
        length = panels.length
        _lay_panel(code, grid, peak, sign, panels.start.value, length)
        _sum_over_grid(code, task, axis, grid.memory, part)
        budget.value -= 1
        out.lowest_margin = minimum(part.lowest_margin, out.lowest_margin)
        out.highest_margin = maximum(part.highest_margin, out.highest_margin)
        pooled = pool(code, out, part)
        overflows = is_smooth_quantity & (out.yy < math.inf) & (part.log_mass > -math.inf) & ~(pooled.yy < math.inf)
        seeks_valley = overflows & (length > _SHORTEST_LAST_PANEL) & (budget.value > 0)
        for is_halved in code.either(seeks_valley | _needs_halving(part, pooled.importance, length, budget.value)):
            if is_halved:
                panels.halve()
            else:
                with code.when(part.log_mass > -math.inf):
                    pooled.store(out)
                is_negligible = ~(pooled.importance * part.edge > _NEGLIGIBLE_TAIL)
                is_past = _is_past_the_cavity(axis, grid.x[NODES - 1], sign, has_margin)
                may_end = panels.is_last_waiting | (is_smooth_quantity & (length >= _SHORTEST_LAST_PANEL))
                panels.advance(is_finished=may_end & is_past & is_negligible)


def _lay_panel(code: Code, grid: Grid, peak: _Peak, sign: Value, start: Value, length: Value) -> None:
    """Gauss–Legendre nodes in t, at x = peak ± width sinh t. Their weights take the factor |dx / dt| = width cosh t."""
    exp_t = exp(start + 0.5 * length * (1.0 + code.vector(LEGENDRE.nodes)))
    grid.x.value = peak.position + sign * 0.5 * peak.width * (exp_t - 1.0 / exp_t)
    grid.weight.value = 0.25 * length * peak.width * code.vector(LEGENDRE.weights) * (exp_t + 1.0 / exp_t)


def _needs_halving(part: View, importance: Value, length: Value, budget: Value) -> Value:
    """Margins may use only the first half of the budget, so that some is left for what is known to be rough."""
    is_rough = (importance * part.roughness > _SMOOTH_ENOUGH) & (length > _PANEL * 2.0**-_MOST_HALVINGS)
    may_hide = (part.may_hide != 0) & (length > _PANEL * 2.0**-_MOST_HALVINGS_FOR_MARGINS)
    needs_halving: Value = (is_rough & (budget > 0)) | (may_hide & (budget > _MOST_PANELS // 2))
    return needs_halving


def _is_past_the_cavity(axis: View, x: Value, sign: Value, has_margin: Value) -> Value:
    """A likelihood with heavy tails may leave a second peak where the cavity has its own, so the panels go that far.

    They come within an sd of the cavity's mean, or for a site with a margin go several sds beyond it.
    """
    is_past: Value = sign * (x - axis.mean) > has_margin.select(_SDS_SEARCHED, -1.0) * sqrt(axis.variance)
    return is_past
