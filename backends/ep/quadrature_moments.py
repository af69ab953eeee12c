"""The moments of an integrand over one grid of nodes, how far to trust them, and how to pool those of two grids."""

import math
from typing import NamedTuple

from funfer.backends.ep.quadrature_grid import Grid
from funfer.backends.llvm.arithmetic import maximum, sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Value, View
from funfer.backends.numerics.special import exp, log
from funfer.runtime.abi.nonlinear import NODES
from funfer.runtime.native.structs import Struct

_LOG_NEGLIGIBLE = -600.0  # a node this far below the highest has no mass
_LAST = NODES - 1


class TiltedMoments(Struct):
    """The mass, and the means and covariances of x, which is integrated over, and of y, which comes with it."""

    log_mass: float
    x: float
    y: float
    xx: float
    xy: float
    yy: float

    roughness: float  # how much of the two highest polynomials the normalised integrand holds
    edge: float  # the integrand at the last node, over its average
    lowest_margin: float
    highest_margin: float
    may_hide: int  # whether, by the margins, a jump or a peak may lie between two nodes


def set_empty(out: View) -> None:
    out.log_mass = -math.inf
    out.x = out.y = out.xx = out.xy = out.yy = out.roughness = out.edge = 0.0


def set_margins(code: Code, grid: Grid, out: View) -> None:
    """Something may hide where a margin is nearer to 0 than it is to a neighbour's."""
    margins = grid.margin.value
    out.lowest_margin = out.highest_margin = math.inf
    out.may_hide = 0
    with code.when(margins.lane(0) < math.inf):
        out.lowest_margin = -(-margins).largest()
        out.highest_margin = margins.largest()
        before = margins.shuffle([max(k - 1, 0) for k in range(NODES)])
        after = margins.shuffle([min(k + 1, _LAST) for k in range(NODES)])
        out.may_hide = (abs(margins) < maximum(abs(margins - before), abs(margins - after))).any().bits()


def set_moments(code: Code, grid: Grid, is_quantity: Value, out: View) -> None:
    """Sums over the nodes. For a quantity, the integrands of y's mean and variance must be smooth and small too."""
    top = grid.log_integrand.value.largest()
    for is_empty in code.either(top == -math.inf):
        if is_empty:
            set_empty(out)
        else:
            _set_moments_with_mass(code, grid, top, is_quantity, out)


def _set_moments_with_mass(code: Code, grid: Grid, top: Value, is_quantity: Value, out: View) -> None:
    logs, weights = grid.log_integrand.value, grid.weight.value
    masses = weights * exp(maximum(logs - top, _LOG_NEGLIGIBLE)) * (logs > top + _LOG_NEGLIGIBLE).to(REAL)
    total = masses.total()
    p = masses * (1.0 / total)
    out.log_mass = top + log(total)

    # Where there is no mass, y may be no number.
    has_mass = masses > 0.0
    x, y = grid.x.value, has_mass.select(grid.y_mean.value, 0.0)
    out.x, out.y = (p * x).total(), (p * y).total()
    dx, dy = x - out.x, has_mass.select(y - out.y, 0.0)
    dy_squared = dy * dy + has_mass.select(grid.y_variance.value, 0.0)
    out.xx, out.xy, out.yy = (p * dx * dx).total(), (p * dx * dy).total(), (p * dy_squared).total()

    def roughness(terms: Value) -> Value:
        return abs((terms * grid.second_highest.value).total()) + abs((terms * grid.highest.value).total())

    out.roughness = roughness(p)
    out.edge = p.lane(_LAST) / weights.lane(_LAST) * weights.total()
    with code.when(is_quantity):
        y_scale = out.yy + 1e-14 * out.y * out.y + 1e-300  # its variance, or else its rounding
        out.roughness += roughness(p * dy) / sqrt(y_scale) + roughness(p * dy_squared) / y_scale
        out.edge *= 1.0 + dy_squared.lane(_LAST) / y_scale


class Pooled(NamedTuple):
    """The moments of a whole and a new part together.

    `importance` is the part's largest share in the mass or in either variance.
    """

    log_mass: Value
    x: Value
    y: Value
    xx: Value
    xy: Value
    yy: Value
    importance: Value

    def store(self, out: View) -> None:
        out.log_mass = self.log_mass
        out.x, out.y = self.x, self.y
        out.xx, out.xy, out.yy = self.xx, self.xy, self.yy


def pool(code: Code, whole: View, part: View) -> Pooled:
    """If the part has the share w of the mass and lies d away, a variance is (1 − w) whole + w (part + (1 − w) d²)."""
    odds = code.value(exp(-abs(whole.log_mass - part.log_mass)))  # of the lighter against the heavier
    is_part_heavier = part.log_mass > whole.log_mass
    share = is_part_heavier.select(1.0, odds) / (1.0 + odds)
    rest = is_part_heavier.select(odds, 1.0) / (1.0 + odds)
    dx, dy = part.x - whole.x, part.y - whole.y
    added_xx = share * (part.xx + rest * (dx * dx))
    added_xy = share * (part.xy + rest * (dx * dy))
    added_yy = share * (part.yy + rest * (dy * dy))
    xx, yy = rest * whole.xx + added_xx, rest * whole.yy + added_yy
    return Pooled(
        log_mass=code.value(maximum(whole.log_mass, part.log_mass) + log(1.0 + odds)),
        x=rest * whole.x + share * part.x,
        y=rest * whole.y + share * part.y,
        xx=xx,
        xy=rest * whole.xy + added_xy,
        yy=yy,
        importance=code.value(maximum(added_yy / yy, maximum(added_xx / xx, share))),
    )
