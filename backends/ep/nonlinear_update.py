"""EP's update of one nonlinear site, from the joint posterior of its inputs u and v.

**The message.** A site of two inputs has three rows, u, v and u + κ v, each with a message of its own. With the
precisions τ₁, τ₂ and τ₃, and the shifts of the first two, they make any Gaussian factor in (u, v):

    Λᵤᵤ = τ₁ + τ₃,    Λᵤᵥ = κ τ₃,    Λᵥᵥ = τ₂ + κ² τ₃.

A site of one input has only the first row, and all that concerns v is 0.

**The coordinates.** Subtracting precisions in (u, v) loses digits when the two are strongly correlated, or far from 0.
So the work is done in (a, b), where v = E v + a and u = E u + s a + b, with s the slope of the posterior's regression
of u on v. There the posterior is two independent Gaussians about 0. Substituting in ½ xᵀ Λ x gives

    Λ_bb = Λᵤᵤ,    Λ_ab = Λᵤᵥ + s Λᵤᵤ,    Λ_aa = Λᵥᵥ + s (2 Λᵤᵥ + s Λᵤᵤ),

and if the factor's gradient at the posterior mean is (gᵤ, gᵥ), its shifts are h_b = gᵤ and h_a = gᵥ + s gᵤ.

**The steps.** Divide the posterior by the message, for the cavity. Integrate the site against that. Take the Gaussian
with the same moments, divide it by the cavity, and go back to (u, v) and to the three rows. A site with a scale does
not match the covariance of a and b: see `_match_moments`. With a `damping` of 0 no message changes, and the update
only gives the site's term of the log evidence.
"""

import math
from typing import NamedTuple

from funfer.backends.ep.nonlinear_tasks import (
    COLLINEAR,
    FLATTEST,
    has_heavy_tail,
    inverse_or_zero,
    posterior_task,
    rebalance,
    save_task,
)
from funfer.backends.ep.quadrature import tilt
from funfer.backends.ep.quadrature_moments import TiltedMoments
from funfer.backends.ep.rows import Natural
from funfer.backends.llvm.arithmetic import maximum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import log
from funfer.runtime.abi.nonlinear import SiteUse

_IMPROPER = -1e-3  # a cavity whose precision is below this multiple of the posterior's is improper beyond rounding
_NEARLY_FLAT = 1e-100  # a store may hold a row as a variance, so the precision of u or v must not be quite 0

_U_ROW, _V_ROW, _SUM_ROW = range(3)


class _RowMessages(NamedTuple):
    """The row u + κ v never has a shift."""

    u_precision: Value
    u_shift: Value
    v_precision: Value
    v_shift: Value
    sum_precision: Value


class _FactorInAB(NamedTuple):
    """exp(a_shift a + b_shift b − ½ (aa a² + 2 ab a b + bb b²))."""

    aa: Value
    ab: Value
    bb: Value
    a_shift: Value
    b_shift: Value

    def over(self, other: "_FactorInAB") -> "_FactorInAB":
        return _FactorInAB(*(own - others for own, others in zip(self, other, strict=True)))


class _Cavity(NamedTuple):
    """What `_set_cavity` finds besides the fields of the task."""

    b_precision: Value  # given a
    is_flat_in_b: Value
    is_improper: Value


def update(
    code: Code,
    binding: View,
    site: View,
    table: View,
    means: Pointer,
    variances: Pointer,
    messages: Pointer,
    damping: Operand,
) -> Value:
    """Moves the site's messages that fraction of the way, and returns its term of the log evidence before the move.

    `means`, `variances` and `messages` begin at the site's first row.
    """
    return _update(code, binding, site, table, means, variances, messages, code.value(damping)).bits(REAL)


@subroutine
def _update(
    code: Code,
    binding: View,
    site: View,
    table: View,
    means: Pointer,
    variances: Pointer,
    messages: Pointer,
    damping: Value,
) -> Value:
    has_two = site.rows > 1
    u_mean, v_mean = means[_U_ROW], means[has_two.select(_V_ROW, _U_ROW)]
    task = posterior_task(code, binding, site, table, means, variances)
    old = _read_messages(messages, has_two)
    cavity = _set_cavity(task, old, site.balance, u_mean, v_mean)
    site.is_improper = cavity.is_improper.bits()
    save_task(code, binding, site, task)

    tilted = code.local(TiltedMoments)
    tilt(code, task, tilted)
    is_weighing = damping == 0.0
    with code.when(is_weighing & cavity.is_flat_in_b):
        site.is_improper |= has_heavy_tail(code, task, tilted).bits()
    with code.when((tilted.log_mass > -math.inf) & (damping > 0.0)):
        a_precision = inverse_or_zero(task.a_variance)
        cavity_factor = _from_regression(task.a_mean, a_precision, task.b_mean, task.b_slope, cavity.b_precision)
        message = _match_moments(site, task, tilted).over(cavity_factor)
        new = _to_rows(message, task.slope, site.balance, u_mean, v_mean)
        _write_messages(code, messages, has_two, old, new, damping)
    return code.value(tilted.log_mass + _log_posterior_over_cavity(task)).bits()


def rebalance_with_messages(code: Code, site: View, table: View, variances: Pointer, messages: Pointer) -> Value:
    """As `rebalance`. The precisions change with the third row, so that their factor in (u, v) stays the same."""
    old_balance = site.balance
    has_changed = rebalance(code, site, table, variances)
    with code.when(has_changed):
        on_u, on_v, on_sum = (Natural.at(messages, row) for row in (_U_ROW, _V_ROW, _SUM_ROW))
        uv = old_balance * on_sum.precision
        on_u.precision += on_sum.precision - uv / site.balance
        on_v.precision += (old_balance - site.balance) * uv
        on_sum.precision = uv / site.balance
    return has_changed


def _read_messages(messages: Pointer, has_two: Value) -> _RowMessages:
    # The first row stands in for those that a site of one input lacks, so that nothing is read beyond it.
    on_u, on_v, on_sum = (Natural.at(messages, has_two.select(row, _U_ROW)) for row in (_U_ROW, _V_ROW, _SUM_ROW))
    return _RowMessages(
        u_precision=on_u.precision,
        u_shift=on_u.shift,
        v_precision=has_two.select(on_v.precision, 0.0),
        v_shift=has_two.select(on_v.shift, 0.0),
        sum_precision=has_two.select(on_sum.precision, 0.0),
    )


def _set_cavity(task: View, message: _RowMessages, balance: Value, u_mean: Value, v_mean: Value) -> _Cavity:
    """Divides the posterior by the message, and writes the result into the task as p(a) p(b | a).

    Here Λ and h are the cavity's. Given a, b has the precision Λ_bb and the mean (h_b − Λ_ab a) / Λ_bb, which is
    `b_mean` + `b_slope` a. Integrating b out leaves a with the precision
    Λ_aa − Λ_ab² / Λ_bb and the shift h_a − Λ_ab h_b / Λ_bb. Where either precision is lost in rounding, or negative,
    the cavity is taken as all but flat about the posterior mean.
    """
    slope = task.slope
    uu = message.u_precision + message.sum_precision
    uv = balance * message.sum_precision
    vv = message.v_precision + balance * uv
    posterior_aa = inverse_or_zero(task.a_posterior_variance)
    posterior_bb = inverse_or_zero(task.b_posterior_variance)
    a_varies, b_varies = posterior_aa > 0.0, posterior_bb > 0.0

    # The posterior's gradient is 0 at its mean, so the cavity's is minus the message's.
    b_shift = uu * u_mean + uv * v_mean - message.u_shift
    a_shift = uv * u_mean + vv * v_mean - message.v_shift + slope * b_shift

    raw_bb = posterior_bb - uu
    informs_b = (raw_bb > FLATTEST * posterior_bb) & b_varies
    bb = informs_b.select(raw_bb, FLATTEST * posterior_bb)
    ab = informs_b.select(-uv - slope * uu, 0.0)
    task.b_variance = inverse_or_zero(bb)
    task.b_mean = informs_b.select(b_shift, 0.0) * task.b_variance
    task.b_slope = -ab * task.b_variance

    a_precision = posterior_aa - vv - slope * (2.0 * uv + slope * uu) + ab * task.b_slope
    informs_a = (a_precision > FLATTEST * posterior_aa) & a_varies
    task.a_variance = inverse_or_zero(informs_a.select(a_precision, FLATTEST * posterior_aa))
    task.a_mean = informs_a.select(a_shift - ab * task.b_mean, 0.0) * task.a_variance

    is_improper_in_b = (raw_bb < _IMPROPER * posterior_bb) & b_varies
    is_improper_in_a = (a_precision < _IMPROPER * posterior_aa) & a_varies
    return _Cavity(b_precision=bb, is_flat_in_b=~informs_b & b_varies, is_improper=is_improper_in_b | is_improper_in_a)


def _match_moments(site: View, task: View, tilted: View) -> _FactorInAB:
    """The Gaussian with the tilted moments, which `TiltedMoments` holds as those of x = a and y = b.

    With a slope k of b on a, the variance of b − k a is yy − 2 k xy + k² xx. The matching slope is xy / xx. A site with
    a scale keeps the cavity's slope instead, so that its message does not couple the two. In a gate it does match:
    the mixture ties a scale to its location, and only matching their covariance can undo that.
    """
    a_varies, b_varies = task.a_posterior_variance > 0.0, task.b_posterior_variance > 0.0
    matches_covariance = a_varies & ((site.is_scaled == 0) | (site.use == int(SiteUse.GATED)))
    b_slope = matches_covariance.select(tilted.xy / tilted.xx, task.b_slope)
    b_variance = maximum(tilted.yy - b_slope * (2.0 * tilted.xy - b_slope * tilted.xx), COLLINEAR * tilted.yy)
    return _from_regression(
        a_mean=tilted.x,
        a_precision=a_varies.select(1.0 / tilted.xx, 0.0),
        b_intercept=tilted.y - b_slope * tilted.x,
        b_slope=b_slope,
        b_precision=b_varies.select(1.0 / b_variance, 0.0),
    )


def _from_regression(
    a_mean: Value, a_precision: Value, b_intercept: Value, b_slope: Value, b_precision: Value
) -> _FactorInAB:
    """Expands −½ a_precision (a − a_mean)² − ½ b_precision (b − b_intercept − b_slope a)²."""
    ab = -b_slope * b_precision
    return _FactorInAB(
        aa=a_precision - b_slope * ab,
        ab=ab,
        bb=b_precision,
        a_shift=a_precision * a_mean + ab * b_intercept,
        b_shift=b_precision * b_intercept,
    )


def _to_rows(factor: _FactorInAB, slope: Value, balance: Value, u_mean: Value, v_mean: Value) -> _RowMessages:
    """Undoes the change of coordinates. A shift is the gradient at the mean plus Λ times the mean."""
    uu = factor.bb
    uv = factor.ab - slope * factor.bb
    vv = factor.aa - slope * (2.0 * factor.ab - slope * factor.bb)
    u_gradient, v_gradient = factor.b_shift, factor.a_shift - slope * factor.b_shift
    return _RowMessages(
        u_precision=uu - uv / balance,
        u_shift=u_gradient + uu * u_mean + uv * v_mean,
        v_precision=vv - balance * uv,
        v_shift=v_gradient + uv * u_mean + vv * v_mean,
        sum_precision=uv / balance,
    )


def _write_messages(
    code: Code, messages: Pointer, has_two: Value, old: _RowMessages, new: _RowMessages, damping: Value
) -> None:
    """An update that is not finite is skipped."""
    damped = _RowMessages(*(before + damping * (after - before) for before, after in zip(old, new, strict=True)))
    on_u, on_v, on_sum = (Natural.at(messages, row) for row in (_U_ROW, _V_ROW, _SUM_ROW))
    is_finite = abs(new.u_precision + new.u_shift + new.v_precision + new.v_shift + new.sum_precision) < math.inf
    with code.when(is_finite):
        on_u.precision = (damped.u_precision == 0.0).select(_NEARLY_FLAT, damped.u_precision)
        on_u.shift = damped.u_shift
        with code.when(has_two):
            on_v.precision = (damped.v_precision == 0.0).select(_NEARLY_FLAT, damped.v_precision)
            on_v.shift = damped.v_shift
            on_sum.precision = damped.sum_precision


def _log_posterior_over_cavity(task: View) -> Value:
    """At the posterior mean, a = b = 0."""

    def term(posterior_variance: Value, mean: Value, variance: Value) -> Value:
        log_ratio = 0.5 * (log(variance / posterior_variance) + mean * mean / variance)
        return (posterior_variance > 0.0).select(log_ratio, 0.0)

    of_a = term(task.a_posterior_variance, task.a_mean, task.a_variance)
    of_b = term(task.b_posterior_variance, task.b_mean, task.b_variance)
    return of_a + of_b
