"""Expectation propagation from data to an answer: bind, sweep to the fixed point, weigh, and read off the results."""

import math
from dataclasses import dataclass

import numpy as np

from funfer.runtime.answer import Answer
from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.frames import Reals
from funfer.runtime.messages.binding import bind, impossible
from funfer.runtime.messages.convergence import Mixing, Watch
from funfer.runtime.messages.factorised import Factorised
from funfer.runtime.messages.feasibility import Feasibility
from funfer.runtime.messages.joint import Joint
from funfer.runtime.messages.layout import Binding
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.plan import Plan
from funfer.runtime.messages.results import summarise
from funfer.runtime.messages.store import Store, Weights
from funfer.runtime.options import Options
from funfer.runtime.schema import Data

MAX_SWEEPS = 1000
JOINT_BY_DEFAULT = 2000
JOINT_AT_MOST = 20_000

_DEFAULT_TOLERANCE = Options().tolerance
_NO_MASS = -1e18
_SETTLED = 1e-6


@dataclass(frozen=True)
class _Fit:
    store: Store
    sweeps: int
    distance: float


class Driver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self._plan, self._kernels = plan, kernels
        self._own = Library(lambda _: plan.binder)

    def run(self, data: Data, options: Options) -> Answer:
        compiling = self._own.seconds + self._kernels.seconds
        binding = bind(self._own["binder"], self._plan, data)
        joint = _is_joint(binding.variables - 1, options)
        with np.errstate(all="ignore"):
            fit = self._fit(binding, joint, options)
            weights = fit.store.weigh()
            log_evidence = self._log_evidence(binding, fit.store, weights)
            summaries = summarise(self._kernels, self._plan, data, binding, fit.store, weights)
        converged = fit.distance <= (options.tolerance or _DEFAULT_TOLERANCE)
        warnings = []
        if not converged and math.isfinite(fit.distance):
            warnings.append(f"the means and sds may still be {fit.distance:.2g} sds from their fixed point")
        if weights.improper:
            warnings.append(
                "the posterior is far from Gaussian, perhaps with several peaks, so these figures are rough"
            )
        return Answer(
            engine="ep",
            exact=fit.store.is_direct,
            converged=converged,
            sweeps=fit.sweeps,
            log_evidence=log_evidence,
            summaries=summaries,
            warnings=tuple(warnings),
            compile_seconds=self._own.seconds + self._kernels.seconds - compiling,
            note=f"{'joint' if joint else 'factorised'} Gaussians",
        )

    def _fit(self, binding: Binding, joint: bool, options: Options) -> _Fit:
        """Starts again more gently if a sweep leaves no proper posterior."""
        for damping in (1.0, 0.3, 0.05):
            store = (Joint if joint else Factorised)(self._kernels, binding)
            feasibility = Feasibility(binding, store)
            fit = _iterate(store, damping, options)
            if (origin := feasibility.contradiction(fit is not None and fit.distance <= 0.1)) is not None:
                raise impossible(self._plan.origins[origin].span)
            if fit:
                return fit
        hint = "the observations may contradict each other, or leave a posterior with several peaks"
        raise InferenceError(
            "`ep` found no Gaussian that fits the posterior", self._worst(binding, store.weigh()), hint
        )

    def _log_evidence(self, binding: Binding, store: Store, weights: Weights) -> float:
        mean, prior = store.moments()[0], binding.prior[1 : binding.variables]
        priors = np.where(prior < np.inf, np.log(2 * np.pi * prior) + mean * mean / prior, 0.0)
        total = float((weights.variables - 0.5 * priors).sum()) + weights.total
        if not math.isfinite(total) or total < _NO_MASS:
            raise impossible(self._worst(binding, weights))
        return total

    def _worst(self, binding: Binding, weights: Weights) -> Span | None:
        """The observation that the rest of the model makes least likely."""
        candidates = [
            (np.nan_to_num(report.log_weight, nan=-np.inf), getattr(binding, name).origin)
            for name, report in weights.by_row().items()
            if name != "link"
        ]
        if not candidates:
            return None
        log_weights, origins = min(candidates, key=lambda pair: pair[0].min())
        return self._plan.origins[int(origins[log_weights.argmin()])].span


def _is_joint(variables: int, options: Options) -> bool:
    if options.gaussians == "joint" and variables > JOINT_AT_MOST:
        message = f"the joint store holds at most {JOINT_AT_MOST:,} variables, and this data gives {variables:,}"
        raise InferenceError(message, hint="use `--gaussians factorised`")
    return variables <= JOINT_BY_DEFAULT if options.gaussians == "auto" else options.gaussians == "joint"


def _is_proper(mean: Reals, variance: Reals) -> bool:
    return math.isfinite(mean.sum() + variance.sum()) and variance.min(initial=0.0) >= 0.0


def _iterate(store: Store, damping: float, options: Options) -> _Fit | None:
    limit = options.max_sweeps or MAX_SWEEPS
    mean, prior = store.watched()
    if not _is_proper(mean, prior):
        return None
    if store.is_direct:
        return _Fit(store, 1 if options.tolerance else limit, 0.0)
    watch, mixing = Watch(mean, prior, damping), None
    for sweep in range(1, limit + 1):
        before = mean
        store.sweep(watch.damping)
        mean, variance = store.watched()
        if not _is_proper(mean, variance):
            return None
        # Where a variable has learned far more than its prior knew, the factorised store can creep as slowly.
        hidden = min(float((prior / variance).max(initial=1.0)), 1e3) if isinstance(store, Factorised) else 1.0
        watch.see(mean, variance, hidden)
        if options.tolerance and watch.distance <= options.tolerance:
            break
        if isinstance(store, Factorised) and (mixing or watch.is_slow) and sweep < limit and watch.distance > _SETTLED:
            mixing = mixing or Mixing(np.sqrt(variance))
            step = mixing.step(before, mean)
            # A jump costs a pass over the messages, so it must go further than the next sweeps would.
            if (step * step / variance).max() > 4.0 * watch.size**2:
                step = store.translate(step)
                watch.jumped(step)
                mean = mean + step
    return _Fit(store, sweep, watch.distance)
