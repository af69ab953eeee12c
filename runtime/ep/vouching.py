"""Whether a fit of EP is of the class that the calibration suite holds to the promise of `checked`.

The class has no discrete variables, and keeps every covariance. Its sites are log-concave, so the posterior has one
peak and no heavy tail, and what is left to doubt is its shape. `departure.py` measures that. A regression's unknown
noise is not log-concave, and has conditions of its own. The limits below come from `benchmarks/calibration/`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import records
from funfer.runtime.abi.binding import CONJUGATE, TRUNCATED, Binding, column
from funfer.runtime.abi.nonlinear import NonlinearSite, SiteUse
from funfer.runtime.abi.plan import Plan, Shape
from funfer.runtime.ep.departure import worst_departure
from funfer.runtime.ep.state import State
from funfer.runtime.ep.stores.store import SiteEvidence
from funfer.runtime.library import Library

# A skewness of 0.45 moves a probability by 0.03, and leaves about 1% beyond one end of a Gaussian's 95% interval.
MOST_DEPARTURE = 0.3

_MOST_DRIFT = 0.5
_MOST_DISTANCE = 0.01  # from the fixed point, in sds
_WIDEST_EXPONENT = 0.75  # an sd; the moments of exp(u) rest on the tail of a wider u

# For an unknown noise, as fractions of its degrees of freedom.
_MOST_LEVERAGE = 0.15  # the number of coefficients that the rows decide, which widen the noise's corrected marginal
_MOST_MISFIT = 1.0
_MOST_UNRESOLVED_MISFIT = 0.02


@np.errstate(all="ignore")
def checked_by(kernels: Library, plan: Plan, state: State, sites: SiteEvidence, distance: float) -> str:
    """The evidence for a fit to all the rows at once, or nothing. `distance` is that from the fixed point."""
    departure = _departure(kernels, plan, state, sites) if distance <= _MOST_DISTANCE else math.inf
    if not departure <= MOST_DEPARTURE:
        return ""
    return (
        f"the posterior is nearly Gaussian (departure {departure:.2f}, limit {MOST_DEPARTURE}), "
        "and ep has passed its calibration tests on such fits"
    )


@np.errstate(all="ignore")
def checked_with_evidence(kernels: Library, plan: Plan, state: State, sites: SiteEvidence, distance: float) -> str:
    """The same for a fit whose log evidence will weigh a spread or the like, so that its error matters too.

    Each of n variables adds an error of up to about departure² / 12. A spread that they share has a relative sd of
    about 2 / √n, so its posterior moves by some multiple of departure² √n of its sds.
    """
    departure = _departure(kernels, plan, state, sites) if distance <= _MOST_DISTANCE else math.inf
    if not (departure <= MOST_DEPARTURE and departure**2 * math.sqrt(state.binding.variables) <= _MOST_DRIFT):
        return ""
    return f"the posterior is nearly Gaussian (departure {departure:.2f}), and so its evidence is nearly right"


def _departure(kernels: Library, plan: Plan, state: State, sites: SiteEvidence) -> float:
    """It is infinite outside the class."""
    binding = state.binding
    if state.discrete or not state.store.keeps_covariance or binding.outside.count:
        return math.inf
    of_noise = _departure_of_noise(plan, state, sites) if binding.nonlinear_sites.count else 0.0
    if not of_noise <= MOST_DEPARTURE:
        return math.inf
    return of_noise + worst_departure(kernels, binding, state.store, sites)


def _departure_of_noise(plan: Plan, state: State, sites: SiteEvidence) -> float:
    """It is 0 if no noise is unknown, and infinite if some nonlinear site or result is outside the class."""
    binding = state.binding
    terms = records(binding.nonlinear_sites, NonlinearSite)
    shapes = np.array([rule.shape for rule in plan.rules])[terms["rule"]]
    has_unknown_noise = shapes == Shape.UNKNOWN_NOISE
    is_tried = (shapes != Shape.OTHER).all() and not column(binding.nonlinear, "nonlinear", "noise").any()
    if not is_tried or not _are_exponents_narrow(state, terms[shapes == Shape.EXPONENTIAL]):
        return math.inf
    if not has_unknown_noise.any():
        return 0.0
    # A hierarchy has an unknown noise in a prior, and any other likelihood could disagree with the regression's rows.
    is_likelihood = (terms["use"] == SiteUse.ALWAYS) & (terms["start"] == 0.0)
    if (is_likelihood != has_unknown_noise).any() or _has_linear_sites(binding):
        return math.inf
    return _skewness_of_noise(state, sites, terms["row"][has_unknown_noise])


def _has_linear_sites(binding: Binding) -> bool:
    return any(getattr(binding, name).count for name in (*CONJUGATE, *TRUNCATED))


def _are_exponents_narrow(state: State, results: NDArray[np.void]) -> bool:
    if not len(results):
        return True
    last_input = results["row"] + (results["rows"] > 1)
    return bool((state.store.forms(state.binding.auxiliary).variance[last_input] <= _WIDEST_EXPONENT**2).all())


def _skewness_of_noise(state: State, sites: SiteEvidence, rows: NDArray[np.int64]) -> float:
    """For a regression whose sites begin at these rows. It is infinite unless the rows are many and the priors agree.

    With ν degrees of freedom, the logarithm of a variance has the variance 2 / ν and a skewness of about √(2 / ν). The
    coefficients are Gaussian given the noise, so they are nearer still to a Gaussian.

    A prior that lies d sds from the data gives a second peak once d² > 4 ν, where a large noise explains the gap. A fit
    at the first peak has the *misfit* Σ mean² / prior variance = d². A fit at the second has a smaller misfit, but in
    variables that keep most of their prior variance. If that part is under ν / 50, the first peak is the lower one
    unless its noise is smaller by a factor of over 100,000.
    """
    binding, table = state.binding, state.binding.nonlinear
    form_variance = sites.by_row()["nonlinear"].variance
    mean_rows, scale_rows, sum_rows = rows, rows + 1, rows + 2
    prior = binding.prior[1 : binding.variables]

    is_scale = np.zeros(binding.variables, np.bool_)
    is_scale[table.variable[table.start[scale_rows]]] = True
    is_each_scale_one_variable = (table.start[sum_rows] - table.start[scale_rows] == 1).all()
    if not (is_each_scale_one_variable and (is_scale[1:] | np.isfinite(prior)).all()):
        return math.inf

    freedom = 2.0 / form_variance[scale_rows].max()
    precision = table.message[::2]
    leverage = (precision[mean_rows] + precision[sum_rows]) @ form_variance[mean_rows]
    mean, variance = state.store.moments()
    misfit = mean * mean / prior
    is_plain = (
        leverage <= _MOST_LEVERAGE * freedom
        and misfit.sum() <= _MOST_MISFIT * freedom
        and misfit @ (variance / prior) <= _MOST_UNRESOLVED_MISFIT * freedom
    )
    return math.sqrt(2.0 / freedom) if is_plain else math.inf
