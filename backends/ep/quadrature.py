"""The moments of a Gaussian cavity times a curve, by quadrature that is centred on the posterior.

Along one line, 16 Gauss–Hermite nodes on the current posterior usually suffice, and the last coefficients of the
interpolating polynomial tell when they do. Otherwise the peak is searched for, and Gauss–Legendre panels are laid out
from it in t, where x = peak + width sinh t, and halved wherever they are rough. So cliffs, kinks, heavy tails and a
cavity a billion times too wide are all handled. Two inputs are integrated one inside the other.

A comparison may hold only between two nodes, or a second peak lie there, where no test of smoothness can see it. So a
panel is also halved where the curve's margin comes nearer to 0 than it moves from one node to the next.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e, legendre

from funfer.backends.llvm.arithmetic import maximum, minimum, sqrt
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Pointer, Value, View
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI, exp, log
from funfer.runtime.abi.nonlinear import NODES, QuadratureTask
from funfer.runtime.native.structs import Struct

_SMOOTH_ENOUGH = 3e-5  # the error of a smooth integrand is about its square
_NEGLIGIBLE = 1e-12
_PANEL, _FURTHEST, _MOST_PANELS, _DEEPEST = 1.5, 200.0, 600, 36
_SEARCHES, _ZOOM = 60, 6.0
_DEEPEST_SEARCH, _SDS_SEARCHED = 16, 6.0  # for what a margin says may hide between nodes
_MARGINS, _VECTORS = 7, 8  # in `work`


def _rule(nodes: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> list[list[float]]:
    """Nodes, weights, and the two highest orthonormal polynomials at the nodes."""
    last = basis[:, -2:] / np.sqrt(weights @ basis[:, -2:] ** 2 / weights.sum())
    return [nodes.tolist(), weights.tolist(), *last.T.round(12).tolist()]


# Rounded, so that the generated code does not depend on the last bit that some LAPACK gives.
_Z, _W = (np.array([float(f"{x:.13e}") for x in part]) for part in hermite_e.hermegauss(NODES))
_T, _V = (np.array([float(f"{x:.13e}") for x in part]) for part in legendre.leggauss(NODES))
_HERMITE = _rule(_Z, _W, hermite_e.hermevander(_Z, NODES - 1))
_LEGENDRE = _rule(_T, _V, legendre.legvander(_T, NODES - 1))


class Tilted(Struct):
    """The mass, and the means and covariances of x, which is integrated over, and of y, which comes with it.

    `lowest` and `highest` are the margins that were met, and by them something `may_hide` between the nodes.
    """

    log_mass: float
    x: float
    y: float
    xx: float
    xy: float
    yy: float
    roughness: float
    edge: float
    lowest: float
    highest: float
    may_hide: int


class _Line(Struct):
    """x is a if it `is_outer`. Otherwise it is b plus the noise, and the curve's input is `origin` + x."""

    is_outer: int
    origin: float
    mean: float
    variance: float
    base: float


def _vector(pointer: Pointer, k: int = 0) -> Value:
    return pointer.lanes(NODES)[k]


def _within_reach(task: View, x: Value) -> Value:
    return x.code.value(maximum(minimum(x, task.reach), -task.reach))


def _without_noise(task: View, mean: Value, shift: Value, spread: Value) -> tuple[Value, Value]:
    """The moments of b, given those of b plus the noise as a shift from the cavity's mean."""
    share = (task.noise > 0.0).select(task.b_variance / (task.b_variance + task.noise), 1.0)
    return mean + share * shift, share * (task.noise + share * spread)


@subroutine
def _inner(code: Code, task: View, a: Value, out: View) -> None:
    """Integrates over b. Then y is the quantity, or else b."""
    line = code.local(_Line)
    near = _within_reach(task, a)
    line.is_outer, line.origin, line.mean = 0, task.u + task.slope * near, task.b_mean + task.b_slope * near
    line.variance, line.base = task.b_variance + task.noise, task.b_base + task.noise
    task.nodes.v.lanes(NODES)[0] = task.v + a
    _integrate(code, task, line, out)
    with code.when(task.is_quantity == 0):
        out.y, out.yy = _without_noise(task, line.mean, out.x - line.mean, out.xx)


@subroutine
def _evaluate(code: Code, task: View, line: View, work: Pointer) -> None:
    """`work` holds vectors of x, and gets the log integrand, the mean and variance of y, and the margins."""
    nodes, x, vectors = task.nodes, _vector(work), work.lanes(NODES)
    for is_nested in code.either((line.is_outer != 0) & (task.is_closed == 0)):
        if is_nested:
            inner = code.local(Tilted)
            for k in code.range(NODES):
                _inner(code, task, work[k], inner)
                work[NODES + k], work[2 * NODES + k], work[3 * NODES + k] = inner.log_mass, inner.y, inner.yy
                work[_MARGINS * NODES + k] = maximum(inner.lowest, minimum(inner.highest, 0.0))
            continue
        near = _within_reach(task, x)
        mean = task.b_mean + task.b_slope * near
        for is_outer in code.either(line.is_outer != 0):
            nodes.u.lanes(NODES)[0] = task.u + task.slope * near + mean if is_outer else line.origin + x
            if is_outer:
                nodes.v.lanes(NODES)[0], nodes.variance = task.v + x, task.b_variance + task.noise
            code.call(task.rule, nodes)
            moments = _vector(nodes.mean), _vector(nodes.spread)
            vectors[1], vectors[_MARGINS] = _vector(nodes.log), _vector(nodes.margin)
            vectors[2], vectors[3] = _without_noise(task, mean, *moments) if is_outer else moments
    with code.when((task.is_quantity != 0) & (task.next != 0)):
        _correct(code, task, work)
    cavity = (line.variance > 0.0).select(-0.5 / line.variance, 0.0) * (x - line.mean) * (x - line.mean)
    vectors[1] = (vectors[1] < math.inf).select(vectors[1] + cavity, -math.inf)


@subroutine
def _correct(code: Code, task: View, work: Pointer) -> None:
    """Multiplies in the curves that a quantity lists, each summed over the cavity of its other input."""
    at, line, own = code.cell(task.next), code.local(_Line), code.scratch(REAL, _VECTORS * NODES)
    with code.repeat(lambda: at.value != 0):
        other = View(QuadratureTask, at.value)
        other.nodes.given, line.is_outer, line.origin, line.mean, line.variance = (
            other.given,
            other.is_outer,
            other.u,
            0.0,
            0.0,
        )
        own.lanes(NODES)[0] = _vector(work) * (other.gain / task.gain)
        _evaluate(code, other, line, own)
        work.lanes(NODES)[1] += _vector(own, 1)
        at.value = other.next
    near = _within_reach(task, _vector(work))
    work.lanes(NODES)[1] += (task.overlap_shift - 0.5 * task.overlap * near) * near


def _empty(out: View) -> None:
    out.log_mass = -math.inf
    out.x = out.y = out.xx = out.xy = out.yy = out.roughness = out.edge = 0.0


def _may_cross(margins: Value) -> Value:
    before, after = ([min(max(k + step, 0), NODES - 1) for k in range(NODES)] for step in (-1, 1))
    return (abs(margins) < maximum(*(abs(margins - margins.shuffle(lanes)) for lanes in (before, after)))).any()


@subroutine
def _batch(code: Code, task: View, line: View, work: Pointer, out: View) -> None:
    """The moments over the nodes in `work`, whose vectors 4 to 6 hold weights and two polynomials to test with."""
    _evaluate(code, task, line, work)
    x, logs, y, spread, weights, *tests = (_vector(work, k) for k in range(7))
    top, margins = logs.largest(), _vector(work, _MARGINS)
    out.lowest, out.highest, out.may_hide = math.inf, math.inf, 0
    with code.when(margins.lane(0) < math.inf):
        out.lowest, out.highest = -(-margins).largest(), margins.largest()
        out.may_hide = _may_cross(margins).bits()
    with code.when(top == -math.inf):
        _empty(out)
        code.leave()
    masses = weights * exp(maximum(logs - top, -600.0)) * (logs > top - 600.0).to(REAL)
    total = masses.total()
    p, is_live = masses * (1.0 / total), masses > 0.0
    y, spread = is_live.select(y, 0.0), is_live.select(spread, 0.0)
    out.log_mass, out.x, out.y = top + log(total), (p * x).total(), (p * y).total()
    x, y = x - out.x, is_live.select(y - out.y, 0.0)
    out.xx, out.xy, out.yy = (p * x * x).total(), (p * x * y).total(), (p * (y * y + spread)).total()

    def roughness(values: Value) -> Value:
        return abs((values * tests[0]).total()) + abs((values * tests[1]).total())

    out.roughness = roughness(p)
    out.edge = p.lane(NODES - 1) / weights.lane(NODES - 1) * weights.total()
    with code.when(task.is_quantity != 0):
        unit = out.yy + 1e-14 * out.y * out.y + 1e-300
        out.roughness += roughness(p * y) / sqrt(unit) + roughness(p * (y * y + spread)) / unit
        out.edge *= 1.0 + (y * y + spread).lane(NODES - 1) / unit


def _merged(code: Code, whole: View, part: View) -> tuple[dict[str, Value], Value]:
    """The moments of both together, and the part's largest share in the mass or in either variance."""
    odds = code.value(exp(-abs(whole.log_mass - part.log_mass)))
    share = (part.log_mass > whole.log_mass).select(1.0, odds) / (1.0 + odds)
    rest, dx, dy = (part.log_mass > whole.log_mass).select(odds, 1.0) / (1.0 + odds), part.x - whole.x, part.y - whole.y
    merged = {"log_mass": code.value(maximum(whole.log_mass, part.log_mass) + log(1.0 + odds))}
    merged |= {"x": rest * whole.x + share * part.x, "y": rest * whole.y + share * part.y}
    importance = share
    for name, apart in (("xx", dx * dx), ("xy", dx * dy), ("yy", dy * dy)):
        own = share * (getattr(part, name) + rest * apart)
        merged[name] = rest * getattr(whole, name) + own
        if name != "xy":
            importance = code.value(maximum(own / merged[name], importance))
    return merged, importance


def _find_peak(code: Code, task: View, line: View, work: Pointer) -> tuple[Value, Value]:
    """Slides and rescales a grid until several of its nodes are near the top. Returns the peak and its width."""
    centre, step, near = code.cell(0.0), code.cell(0.5 * sqrt(line.base)), code.cell(0)
    has_zoomed = code.cell(False)
    with code.skippable() as done:
        for _ in code.range(_SEARCHES):
            work.lanes(NODES)[0] = centre.value + step.value * code.vector([k - NODES // 2 for k in range(NODES)])
            _evaluate(code, task, line, work)
            logs, best = work + NODES, code.cell(NODES // 2)
            for k in code.range(NODES):
                best.value = (logs[k] > logs[best.value]).select(k, best.value)
            near.value = (_vector(logs) > logs[best.value] - 2.0).to(REAL).total().to(best.value.type)
            centre.value, is_at_edge = work[best.value], (best.value == 0) | (best.value == NODES - 1)
            is_too_close = (near.value == 0) | is_at_edge | ((near.value == NODES) & ~has_zoomed.value)
            done(~is_too_close & ((near.value >= 3) | (step.value < 1e-13 * abs(line.origin + centre.value))))
            step.value *= is_too_close.select(_ZOOM, 1.0 / _ZOOM)
            has_zoomed.value |= ~is_too_close
    return centre.value, 0.25 * step.value * near.value.to(REAL)


@subroutine
def _adapt(code: Code, task: View, line: View, work: Pointer, out: View) -> None:
    (peak, width), has_margin = _find_peak(code, task, line, work), out.lowest < math.inf
    _empty(out)
    code.leave_if((width == 0.0) & ~has_margin)
    peak, width = (width == 0.0).select(line.mean, peak), (width == 0.0).select(sqrt(line.variance), width)
    nodes, weights, work.lanes(NODES)[5], work.lanes(NODES)[6] = map(code.vector, _LEGENDRE)
    part, lengths, budget = code.local(Tilted), code.scratch(REAL, _DEEPEST + 2), code.cell(_MOST_PANELS)
    for side in code.range(2):
        sign, at, depth = (side == 0).select(1.0, -1.0), code.cell(0.0), code.cell(0)
        lengths[0] = _PANEL
        with code.repeat(lambda: at.value < _FURTHEST), code.skippable() as again:  # noqa: B023
            length = lengths[depth.value]
            growth = exp(at.value + 0.5 * length * (1.0 + nodes))
            work.lanes(NODES)[0] = peak + sign * 0.5 * width * (growth - 1.0 / growth)
            work.lanes(NODES)[4] = 0.25 * length * width * weights * (growth + 1.0 / growth)
            _batch(code, task, line, work, part)
            budget.value -= 1
            out.lowest, out.highest = minimum(part.lowest, out.lowest), maximum(part.highest, out.highest)
            merged, share = _merged(code, out, part)
            is_rough = (share * part.roughness > _SMOOTH_ENOUGH) & (length > _PANEL * 2.0**-_DEEPEST)
            may_hide = (part.may_hide != 0) & (length > _PANEL * 2.0**-_DEEPEST_SEARCH)
            with code.when((is_rough & (budget.value > 0)) | (may_hide & (budget.value > _MOST_PANELS // 2))):
                lengths[depth.value] = lengths[depth.value + 1] = 0.5 * length
                depth.value += 1
                again(code.value(True))
            with code.when(part.log_mass > -math.inf):
                for name, value in merged.items():
                    setattr(out, name, value)
            # A likelihood with heavy tails may leave a second peak where the cavity has its own.
            is_past = sign * (work[NODES - 1] - line.mean) > has_margin.select(_SDS_SEARCHED, -1.0) * sqrt(
                line.variance
            )
            is_over = (depth.value == 0) & is_past & ~(share * part.edge > _NEGLIGIBLE)
            at.value = is_over.select(_FURTHEST, at.value + length)
            lengths[0] = (depth.value == 0).select(_PANEL, lengths[0])
            depth.value -= (depth.value > 0).bits()


@subroutine
def _integrate(code: Code, task: View, line: View, out: View) -> None:
    work, sd = code.scratch(REAL, _VECTORS * NODES), sqrt(line.base)
    nodes, weights, *tests = _HERMITE
    flattened = [float(f"{w * math.exp(0.5 * z * z):.13e}") for z, w in zip(nodes, weights, strict=True)]
    vectors, is_point = work.lanes(NODES), ~(line.variance > 0.0)
    vectors[0], vectors[4] = sd * code.vector(nodes), is_point.select(1.0 / NODES, sd * code.vector(flattened))
    vectors[5], vectors[6] = map(code.vector, tests)
    _batch(code, task, line, work, out)
    code.leave_if(is_point)
    with code.when(~(out.roughness < _SMOOTH_ENOUGH) | (out.log_mass == -math.inf) | (out.may_hide != 0)):
        _adapt(code, task, line, work, out)
    out.log_mass -= LOG_SQRT_TWO_PI + 0.5 * log(line.variance)


@subroutine
def tilt(code: Code, task: View, out: View) -> None:
    """x is a, and y is the quantity, or else b."""
    with code.when((task.a_variance == 0.0) & (task.is_closed == 0)):
        _inner(code, task, code.value(0.0), out)
        out.x = out.xx = out.xy = 0.0
        code.leave()
    line = code.local(_Line)
    line.is_outer, line.origin, line.mean, line.variance, line.base = (
        1,
        task.v,
        task.a_mean,
        task.a_variance,
        task.a_base,
    )
    _integrate(code, task, line, out)
