"""Expectation propagation from data to an answer: bind, sweep to the fixed point, weigh, and read off the results."""

import math
from dataclasses import dataclass

import numpy as np

from funfer.runtime.answer import Answer
from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.frames import Ints, Reals
from funfer.runtime.messages import blame
from funfer.runtime.messages.binding import bind, complaint, impossible
from funfer.runtime.messages.convergence import Hurry, Watch
from funfer.runtime.messages.factorised import Factorised
from funfer.runtime.messages.feasibility import Feasibility
from funfer.runtime.messages.grouping import Grouping, group
from funfer.runtime.messages.layout import Binding, Role
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.listings import Listings
from funfer.runtime.messages.plan import Plan
from funfer.runtime.messages.results import summarise
from funfer.runtime.messages.state import State
from funfer.runtime.messages.store import Weights
from funfer.runtime.options import Options
from funfer.runtime.schema import Data

MAX_SWEEPS = 1000
JOINT_BY_DEFAULT = 2000
JOINT_AT_MOST = 20_000
MOST_GATE_WORK = 1e11  # multiplications in one update of one gate

_DEFAULT_TOLERANCE = Options().tolerance
_SMALL_DATA = 2000  # values
_NO_MASS = -1e18
_REACHES = (9.0, 20.0, 45.0, 100.0, 300.0, 1000.0)
_NEAR_THE_EDGE = 1e-6


@dataclass(frozen=True)
class _Fit:
    state: State
    sweeps: int
    distance: float


class Driver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self._plan, self._kernels = plan, kernels
        self._own = Library(lambda _: plan.binder, quick=["small"])

    def run(self, data: Data, options: Options) -> Answer:
        compiling = self._own.seconds + self._kernels.seconds
        with np.errstate(all="ignore"):
            fit = self._fit_wide_enough(data, options)
            state = fit.state
            log_evidence, weights, is_proper = state.weigh()
            if (number := blame.possible_complaint(state)) is not None:
                raise complaint(state.binding, self._plan, data, number)
            if not math.isfinite(log_evidence) or log_evidence < _NO_MASS:
                raise impossible(self._worst(state, weights))
            summaries = summarise(self._kernels, self._plan, data, state, weights)
        converged = fit.distance <= (options.tolerance or _DEFAULT_TOLERANCE)
        warnings = []
        if not converged and math.isfinite(fit.distance):
            warnings.append(f"the means and sds may still be {fit.distance:.2g} sds from their fixed point")
        if not is_proper:
            warnings.append(
                "the posterior is far from Gaussian, perhaps with several peaks, so these figures are rough"
            )
        if state.discrete and not state.discrete.is_exact:
            warnings.append("the discrete variables have too many loops to be summed out, so these figures are rough")
        store = "factorised" if isinstance(state.store, Factorised) else "joint"
        return Answer(
            engine="ep",
            exact=state.is_exact,
            converged=converged,
            sweeps=fit.sweeps,
            log_evidence=log_evidence,
            summaries=summaries,
            warnings=tuple(warnings),
            compile_seconds=self._own.seconds + self._kernels.seconds - compiling,
            note=f"{store} Gaussians" if state.binding.variables > 1 else "",
        )

    def _fit_wide_enough(self, data: Data, options: Options) -> _Fit:
        """Unbounded counts are cut, and cut again further out for as long as the posterior reaches the cut."""
        values = sum(len(column.values) for columns in data.columns.values() for column in columns)
        for reach in _REACHES:
            fit = self._fit_atoms(
                bind(self._own["small" if values < _SMALL_DATA else "large"], self._plan, data, reach), options
            )
            state = fit.state
            if not state.discrete or not len(edges := state.listings.having(Role.EDGE)):
                return fit
            chances = state.discrete.chances(edges)
            if chances.max() < _NEAR_THE_EDGE if state.log_mass > -math.inf else reach >= _REACHES[2]:
                return fit
        origin = state.listings.all["origin"][edges[chances.argmax()]]
        raise InferenceError("`ep` cannot list the values of this count: its tail is too long", self._span(origin))

    def _fit_atoms(self, binding: Binding, options: Options) -> _Fit:
        """Where an observed real turns out to have a possible atom, fits again without its densities."""
        none = np.empty(0, np.int64)
        if "listings" not in self._plan.tables:
            return self._fit(binding, options, None, none)
        listings = Listings(binding)
        grouping = group(self._kernels, binding, listings)
        if grouping.work.max(initial=0.0) > MOST_GATE_WORK:
            origin = listings.all["origin"][grouping.sites.member[grouping.sites.start[grouping.work.argmax()]]]
            message = "`ep` cannot do this branch on a random value: it has too many cases and variables inside"
            raise InferenceError(message, self._span(origin), "run each branch as a model, and compare the evidence")
        fit = self._fit(binding, options, grouping, none)
        assert fit.state.discrete
        atoms, densities = listings.having(Role.ATOM), listings.having(Role.DENSITY)
        possible = listings.all["mark"][atoms[fit.state.discrete.chances(atoms) > 0.0]]
        outweighed = densities[np.isin(listings.all["mark"][densities], possible)]
        if not len(outweighed):
            return fit
        fit.state.withdraw()
        fit = self._fit(binding, options, grouping, outweighed)
        if fit.state.log_mass == -math.inf:
            message = "`ep` cannot weigh these observations: each has an atom only where another has a density"
            raise InferenceError(message, self._span(listings.all["origin"][outweighed[0]]))
        return fit

    def _fit(self, binding: Binding, options: Options, grouping: Grouping | None, ruled_out: Ints) -> _Fit:
        """Starts again more gently if a sweep leaves no proper posterior."""
        for damping in (1.0, 0.3, 0.05):
            state = State(self._kernels, binding, _is_joint(binding.variables - 1, options), grouping, ruled_out)
            feasibility = Feasibility(binding, state.store)
            fit = _iterate(state, damping, options)
            if (origin := feasibility.contradiction(fit is not None and fit.distance <= 0.1)) is not None:
                raise impossible(self._span(origin))
            if fit:
                return fit
            state.withdraw()
        hint = "the observations may contradict each other, or leave a posterior with several peaks"
        raise InferenceError(
            "`ep` found no Gaussian that fits the posterior", self._worst(state, state.store.weigh()), hint
        )

    def _span(self, origin: int) -> Span:
        return self._plan.origins[origin].span

    def _worst(self, state: State, weights: Weights) -> Span | None:
        """The observation that the rest of the model makes least likely."""
        if state.log_mass == -math.inf:
            return self._span(blame.impossible_observation(state))
        candidates = [
            (np.nan_to_num(report.log_weight, nan=-np.inf), getattr(state.binding, name).origin)
            for name, report in weights.by_row().items()
            if name != "link"
        ]
        if not candidates:
            return None
        log_weights, origins = min(candidates, key=lambda pair: pair[0].min())
        return self._span(int(origins[log_weights.argmin()]))


def _is_joint(variables: int, options: Options) -> bool:
    if options.gaussians == "joint" and variables > JOINT_AT_MOST:
        message = f"the joint store holds at most {JOINT_AT_MOST:,} variables, and this data gives {variables:,}"
        raise InferenceError(message, hint="use `--gaussians factorised`")
    return variables <= JOINT_BY_DEFAULT if options.gaussians == "auto" else options.gaussians == "joint"


def _is_proper(mean: Reals, variance: Reals) -> bool:
    return math.isfinite(mean.sum() + variance.sum()) and variance.min(initial=0.0) >= 0.0


def _iterate(state: State, damping: float, options: Options) -> _Fit | None:
    limit, store = options.max_sweeps or MAX_SWEEPS, state.store
    if state.is_direct:
        state.sweep(1.0)
    mean, prior = state.watched()
    if not _is_proper(mean, prior):
        return None
    if state.is_direct:
        return _Fit(state, 1 if options.tolerance else limit, 0.0)
    watch, hurry = Watch(mean, prior, damping), Hurry()
    for sweep in range(1, limit + 1):
        before = mean
        state.sweep(watch.damping)
        if state.log_mass == -math.inf:
            return _Fit(state, sweep, 0.0)
        mean, variance = state.watched()
        if not _is_proper(mean, variance):
            return None
        # Where a variable has learned far more than its prior knew, the factorised store can creep as slowly.
        hidden = min(float((prior / variance).max(initial=1.0)), 1e3) if isinstance(store, Factorised) else 1.0
        watch.see(mean, variance, hidden)
        if options.tolerance and watch.distance <= options.tolerance:
            break
        if isinstance(store, Factorised) and not state.discrete and sweep < limit:
            step = hurry.step(watch, before, mean, variance)
            if step is not None:
                watch.jumped(step := store.translate(step))
                mean = mean + step
    return _Fit(state, sweep, watch.distance)
