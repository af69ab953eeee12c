"""Correcting the variances of a factorised fit, and what the answer then says of itself.

1. `screen.py` asks cheaply whether any variance would change. If not, the fit stands.
2. `solver.py` takes out the hubs and the slowest directions.
3. `covariance.py` estimates the rest.
4. If the model is linear and Gaussian, Λ is its true precision, and one more solve checks the means.

The work is counted in passes over the rows, and the random numbers are fixed, so a fit always gets the same answer.
"""

import math
from typing import NamedTuple

import numpy as np

from funfer.runtime.ep.stores.corrected.covariance import GOAL, SOLVED_FORMS, Covariance
from funfer.runtime.ep.stores.corrected.gaussians import ModesAndDiagonal, Solved
from funfer.runtime.ep.stores.corrected.precision import Precision
from funfer.runtime.ep.stores.corrected.screen import seems_right
from funfer.runtime.ep.stores.corrected.solver import Solver, Unsolved
from funfer.runtime.ep.stores.store import Gaussian, Verdict
from funfer.runtime.native.structs import Reals

# Beyond the least that it needs, a correction takes so many passes for each sweep of the fit, or else so much work in
# terms, which is a few tenths of a second.
_PRODUCTS_PER_SWEEP, _FREE_WORK = 0.5, 5e7
_MOST_WORK_PER_SOLVE = 1e7  # of draws; thousands of them then take some seconds
_MOST_MEAN_ERROR = 0.1  # sds, of any form

_REMEDY = "`--gaussians sparse` keeps every covariance, if the factor fits in memory"
_TREE_LIKE = Verdict(
    note="a quick test found that the covariances would change the sds by little, so they were left out, of the draws "
    f"too; the test can miss a small group of unknowns that share most of their rows; {_REMEDY}"
)
_UNSOLVED = Verdict(
    warning="some variables are too strongly correlated for their sds to be corrected, so those are likely to be far "
    f"too small: centre the columns; or else {_REMEDY}"
)


class SweptFit(NamedTuple):
    """The moments are from variable 0 on. Only a linear Gaussian model has `targets`."""

    precision: Precision
    mean: Reals
    variance: Reals
    sweeps: int
    targets: list[Reals] | None
    has_links: bool


class Correction(NamedTuple):
    """It has no `covariance` or `gaussian` if the fit stands as it is."""

    verdict: Verdict
    covariance: Covariance | None = None
    gaussian: Gaussian | None = None


def left_alone(obstacle: str) -> Correction:
    note = f"the sds leave out the covariances, which cannot be recovered in a fit with {obstacle}; {_REMEDY}"
    return Correction(Verdict(note=note))


def correct(fit: SweptFit, forms: int) -> Correction:
    """So many results are `forms` of several terms. For those, and along links, right variances are not enough."""
    precision, rng = fit.precision, np.random.default_rng(0)
    if not (forms or fit.has_links) and seems_right(precision, fit.variance, rng):
        return Correction(_TREE_LIKE)
    most_products = max(_PRODUCTS_PER_SWEEP * fit.sweeps, _FREE_WORK / precision.work)
    try:
        solver = Solver(precision)
        solver.take_out_hubs(0.5 * most_products)
        solver.take_out_slow_modes(0.5 * most_products, rng)
        before = precision.products
        covariance = Covariance(solver, fit.variance, forms > SOLVED_FORMS, most_products, rng)
    except Unsolved:
        return Correction(_UNSOLVED)

    roughly = ModesAndDiagonal(fit.mean, solver.modes, covariance.rest_variance)
    if not covariance.solves:
        note = f"the sds and draws count only the covariances through hubs and common levels; {_REMEDY}"
        return Correction(Verdict(note=note), covariance, roughly)
    done, error = (
        "conjugate gradients corrected the sds for the covariances",
        f"{max(0.5 * covariance.error, 0.01):.0%}",
    )
    if precision.work * (precision.products - before) / covariance.solves > _MOST_WORK_PER_SOLVE:
        note = f"{done} (a variable's to about {error}), but draws keep only those through hubs and common levels"
        return Correction(Verdict(note=f"{note}; {_REMEDY}"), covariance, roughly)
    if covariance.error < GOAL and forms <= SOLVED_FORMS and _mean_error(fit, solver) < _MOST_MEAN_ERROR:
        verdict = Verdict(
            evidence=f"the posterior is Gaussian; {done} (standard error {error}) and confirmed the means"
        )
    else:
        verdict = Verdict(note=f"{done} (a variable's to about {error}), but nothing has checked the rest; {_REMEDY}")
    return Correction(verdict, covariance, Solved(fit.mean, solver))


def _mean_error(fit: SweptFit, solver: Solver) -> float:
    """In sds, of the worst form. It is √(gᵀ Λ⁻¹ g), where g is the gradient of the log posterior at the fit's mean."""
    if fit.targets is None:
        return math.inf
    gradient = fit.precision.shift(fit.targets) - fit.precision.times(fit.mean[:, None])
    step, is_solved = solver.rest_times(gradient)
    step += solver.along_modes(gradient)
    return math.sqrt(abs(gradient[:, 0] @ step[:, 0])) if is_solved else math.inf
