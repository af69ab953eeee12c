"""The signs that a variational fit is too sure of itself. docs/engines.md says how their thresholds were measured.

VMP updates each group of unknowns as if the others were known. Where two groups have the canonical correlation c, a
sweep shrinks the distance to the fixed point by the factor ρ = c², and along that direction q has only 1 − ρ of the
true variance. So the *contraction* ρ, which the last sweeps show for nothing, says how much too small an sd can be.

It misses two things. An incoming message hides the dependence within the rows that it stands for, so mixtures are also
judged by their *overlap*, which is the same for a batch as for all the rows. And a Gaussian whose precision is a Gamma
variable of shape a is in truth a Student's t, of whose variance q has only 1 − 1 / a.
"""

from collections.abc import Sequence

import numpy as np

from funfer.runtime.abi.plan import Plan
from funfer.runtime.errors import Span
from funfer.runtime.native.structs import Reals
from funfer.runtime.vmp.state import VariationalState

# An sd that is 0.8 of the truth lacks 0.36 of the variance.
_MOST_CONTRACTION = 0.36
_MOST_MISSING_VARIANCE = 0.4
# With choices the slowest direction spreads over several parameters, and each loses less.
_MOST_CONTRACTION_OF_MIXTURE = 0.55
_MOST_CONTRACTION_OF_CHOICES = 0.65
_MOST_OVERLAP = 0.15

_SWEEPS_COMPARED = 3
_LEAST_STEP = 1e-9  # in sds; a smaller one may be rounding
_FEWEST_ROWS = 5.0  # of a part, for its overlap to be judged

_TRY_NUTS = "`--engine nuts` can do better, but takes longer"
_TRY_EP = "use `--engine ep`, or more data"


def contraction(steps: Sequence[float]) -> float:
    """The factor by which each of the last few steps was shorter than the one before."""
    last = [step for step in steps if step > _LEAST_STEP][-_SWEEPS_COMPARED - 1 :]
    return float((last[-1] / last[0]) ** (1 / (len(last) - 1))) if len(last) > 1 else 0.0


def overlap(responsibilities: Reals) -> float:
    """The most, over the parts, of Σ r (1 − r) / Σ r (1 − r̄): 0 if each row's part is plain, and 1 if none tells."""
    rows = responsibilities.sum(axis=0)
    before = rows * (1.0 - rows / len(responsibilities))
    after = (responsibilities * (1.0 - responsibilities)).sum(axis=0)
    is_judged = before >= _FEWEST_ROWS
    return float((after[is_judged] / before[is_judged]).max(initial=0.0))


def too_sure(plan: Plan, state: VariationalState, contraction: float) -> tuple[str, ...]:
    """A warning with the likeliest cause, or none."""
    overlaps = {mixture.origin: overlap(mixture.sampled_responsibilities()) for mixture in state.mixtures}
    is_slow_mixture = bool(overlaps) and not state.has_products and contraction > _MOST_CONTRACTION_OF_MIXTURE
    if is_slow_mixture or max(overlaps.values(), default=0.0) > _MOST_OVERLAP:
        span = plan.origins[max(overlaps, key=overlaps.__getitem__)].span
        return _warning(span, "the data leaves open which component some rows belong to", _TRY_NUTS)
    if state.has_products:
        return _of_products(state, contraction) or _of_vague_precisions(state)
    if state.has_choices:
        return _of_stored_choices(plan, state, contraction) or _of_vague_precisions(state)
    return _of_gaussians(state, contraction) or _of_vague_precisions(state)


def _of_products(state: VariationalState, contraction: float) -> tuple[str, ...]:
    """Two factors can trade scale, which slows the fit but leaves their product alone. So only factors are doubted."""
    gaussians, blocks = state.gaussians, state.gaussians.blocks
    term = np.repeat(np.arange(blocks.terms), np.diff(blocks.start))  # of each monomial
    is_bilinear = (blocks.left > 0) & (blocks.right > 0)
    has_product = np.bincount(term, is_bilinear, blocks.terms) > 0
    is_lone_factor = ~has_product[term] & gaussians.is_in_product[np.maximum(blocks.left, blocks.right)]
    is_in_result = gaussians.precision[term] == 0.0
    if contraction <= _MOST_CONTRACTION or not (is_lone_factor & is_in_result).any():
        return ()
    span = gaussians.span(term[is_bilinear.argmax()])
    return _warning(span, "the data decides this product better than either of its sides", _TRY_NUTS)


def _of_stored_choices(plan: Plan, state: VariationalState, contraction: float) -> tuple[str, ...]:
    if not state.choices or contraction <= _MOST_CONTRACTION_OF_CHOICES:
        return ()
    span = plan.origins[state.factor_tables.all["origin"][state.choices.least_certain_table()]].span
    return _warning(span, "the data leaves open which case holds here, and other unknowns depend on that", _TRY_NUTS)


def _of_gaussians(state: VariationalState, contraction: float) -> tuple[str, ...]:
    if contraction <= _MOST_CONTRACTION:
        return ()
    leverages = _leverages(state)
    if leverages.any():
        span = state.gaussians.span(int(leverages.argmax()))
        return _warning(span, "the data says little about each value that has this unknown variance", _TRY_EP)
    return _warning(None, "the Gaussian unknowns are correlated, but were fitted apart", "use `--engine ep`")


def _of_vague_precisions(state: VariationalState) -> tuple[str, ...]:
    """A Gaussian that owes the share h of its precision to a Gamma variable lacks about h / a of its variance."""
    conjugates, component = state.conjugates, state.gaussians.component
    terms = np.flatnonzero(np.isin(component, conjugates.gamma_rates))
    rates, leverages = component[terms], _leverages(state)[terms]
    shapes = conjugates.counts[rates - 1]
    shares = np.minimum(np.bincount(rates, leverages)[rates], 1.0)
    is_vague = shares / shapes > _MOST_MISSING_VARIANCE
    if not is_vague.any():
        return ()
    span = state.gaussians.span(terms[is_vague.argmax()])
    return _warning(span, "this unknown variance rests on very few values", _TRY_EP)


def _leverages(state: VariationalState) -> Reals:
    """For each quadratic term with an unknown precision, weight × Var r: its share in deciding its own residual."""
    blocks = state.gaussians.blocks
    return np.where(state.gaussians.component >= 0, blocks.weight * blocks.form_variance, 0.0)


def _warning(span: Span | None, cause: str, remedy: str) -> tuple[str]:
    place = f"{span}: " if span else ""
    return (f"{place}{cause}, so the sds from `vmp` may be much too small: {remedy}",)
