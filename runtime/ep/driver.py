"""Expectation propagation from data to an answer: bind, sweep to the fixed point, weigh, and read off the results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import ROUNDED, Answer, Summary
from funfer.runtime.binder.bind import Binders, complaint, is_small
from funfer.runtime.discrete import blame
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.ep import draws
from funfer.runtime.ep.feasibility import Feasibility
from funfer.runtime.ep.grouping import Grouping, group
from funfer.runtime.ep.outgoing import outgoing
from funfer.runtime.ep.results import summarise
from funfer.runtime.ep.state import State
from funfer.runtime.ep.stores.factorised import Factorised
from funfer.runtime.ep.stores.store import Weights
from funfer.runtime.ep.workspace import Workspace
from funfer.runtime.errors import InferenceError, Span, impossible
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import AndersonAcceleration, ConvergenceMonitor, goal, shortfall
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import Exchange, SharedVariables
from funfer.runtime.native.structs import Ints
from funfer.runtime.options import Options
from funfer.runtime.progress import progress
from funfer.runtime.schema import Data

MAX_SWEEPS = 1000
JOINT_BY_DEFAULT = 2000
JOINT_AT_MOST = 20_000
MOST_GATE_WORK = 1e11  # multiplications in one update of one gate

_MOST_WORDS_KEPT = 2**16
_NONE = np.empty(0, np.int64)
_NO_MASS = -1e18
_REACHES = (9.0, 20.0, 45.0, 100.0, 300.0, 1000.0)
_NEAR_THE_EDGE = 1e-6


@dataclass(frozen=True)
class _Fit:
    state: State
    sweeps: int
    distance: float
    shared: SharedVariables | None = None

    @property
    def is_rounded(self) -> bool:
        return self.shared is not None and self.shared.is_rounded(self.state.store.moments()[1])

    @property
    def is_exact(self) -> bool:
        return self.state.is_exact and not self.is_rounded


class Driver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self.plan, self.kernels = plan, kernels
        self._binders, self._rules = Binders(plan), Library(lambda number: plan.rules[int(number)].ir)
        self._spare: list[Workspace] = []

    def run(self, data: Data, options: Options, incoming: Message | None = None) -> Answer:
        """What was `incoming` stands for other rows."""
        compiling = self._compile_seconds()
        small = is_small(data)
        try:
            workspace = (self._spare if small else []).pop()
        except IndexError:
            workspace = self._workspace()
        fit, log_evidence, weights, warnings = self._solve(workspace, data, options, incoming)
        state, summaries = fit.state, self._summaries(data, fit, weights)
        store = "factorised" if isinstance(state.store, Factorised) else "joint"
        note = f"{store} Gaussians" if state.binding.variables > 1 else ""
        if small and len(state.binding.heap) < _MOST_WORDS_KEPT:
            self._spare.append(workspace)
        return Answer(
            engine="ep",
            exact=fit.is_exact,
            converged=fit.distance <= goal(options),
            sweeps=fit.sweeps,
            log_evidence=log_evidence,
            summaries=summaries,
            warnings=shortfall(fit.distance, options) + warnings,
            compile_seconds=self._compile_seconds() - compiling,
            note=note,
            sampler=partial(self._sample, data, options, incoming),
        )

    @np.errstate(all="ignore")
    def exchange(self, data: Data, options: Options, incoming: Message) -> Exchange:
        fit, log_evidence, _, warnings = self._solve(self._workspace(), data, options, incoming)
        state, shared = fit.state, fit.shared
        assert shared
        pairs = zip(state.store.moments(), state.component_moments(), strict=True)
        mean, variance = (np.append(own[shared.variables - 1], others[shared.components]) for own, others in pairs)
        message = outgoing(state.binding, state.store, shared) if self.plan.split.observes(data) else Message()
        is_factorised = isinstance(state.store, Factorised)
        return Exchange(
            shared.incoming, message, log_evidence, fit.distance, fit.is_exact, is_factorised, mean, variance, warnings
        )

    def _compile_seconds(self) -> float:
        return self._binders.seconds + self._rules.seconds + self.kernels.seconds

    def _workspace(self) -> Workspace:
        rules = [(self._rules[str(number)].address, rule.is_closed) for number, rule in enumerate(self.plan.rules)]
        return Workspace(self.plan, self.kernels, np.array(rules, np.int64).ravel())

    def _sample(
        self, data: Data, options: Options, incoming: Message | None, count: int, rng: np.random.Generator
    ) -> dict[str, NDArray[Any]]:
        """It fits again, so that a posterior need not hold on to the messages."""
        fit, _, weights, _ = self._solve(self._workspace(), data, options, incoming)
        with np.errstate(all="ignore"):
            return draws.draw(self.kernels, self.plan, fit.state, self._summaries(data, fit, weights), count, rng)

    @np.errstate(all="ignore")
    def _summaries(self, data: Data, fit: _Fit, weights: Weights) -> dict[str, Summary]:
        return summarise(self.kernels, self.plan, data, fit.state, weights)

    @np.errstate(all="ignore")
    def _solve(
        self, workspace: Workspace, data: Data, options: Options, incoming: Message | None
    ) -> tuple[_Fit, float, Weights, tuple[str, ...]]:
        """The fit, the log evidence, the sites' part in that, and warnings."""
        fit = self._fit_wide_enough(workspace, data, options, incoming)
        log_evidence, weights, is_proper = fit.state.weigh()
        if (number := blame.possible_failure(fit.state)) is not None:
            raise complaint(fit.state.binding, self.plan, data, number)
        if not math.isfinite(log_evidence) or log_evidence < _NO_MASS:
            raise impossible(self._worst(fit.state, weights))
        return fit, log_evidence, weights, tuple(self._doubts(fit, is_proper))

    def _doubts(self, fit: _Fit, is_proper: bool) -> Iterator[str]:
        state = fit.state
        if fit.is_rounded:
            yield ROUNDED
        if not is_proper:
            yield "the posterior is far from Gaussian, perhaps with several peaks, so these figures are rough"
        if self.plan.may_be_symmetric and state.has_twins():
            yield (
                "`ep` has not told some interchangeable components apart, so it reports their average: "
                "give them different priors, or conjugate ones for `vmp`"
            )
        if state.discrete and not state.discrete.is_exact:
            yield "the discrete variables have too many loops to be summed out, so these figures are rough"

    def _fit_wide_enough(self, workspace: Workspace, data: Data, options: Options, incoming: Message | None) -> _Fit:
        """Unbounded counts are cut, and cut again further out for as long as the posterior reaches the cut."""
        binder = self._binders.for_data(data)
        for reach in _REACHES:
            binding = workspace.bind(binder, data, reach, incoming is not None)
            shared = None if incoming is None else SharedVariables(self.plan, binding, incoming)
            fit = self._fit_atoms(partial(self._fit, workspace, binding, options, shared), binding)
            state = fit.state
            if not state.discrete or not len(edges := state.factor_tables.having(Role.EDGE)):
                return fit
            chances = state.discrete.chances(edges)
            if chances.max() < _NEAR_THE_EDGE if state.log_mass > -math.inf else reach >= _REACHES[2]:
                return fit
        origin = state.factor_tables.all["origin"][edges[chances.argmax()]]
        raise InferenceError("`ep` cannot list the values of this count: its tail is too long", self._span(origin))

    def _fit_atoms(self, fit_with: Callable[[Grouping | None, Ints], _Fit], binding: Binding) -> _Fit:
        """Where an observed real turns out to have a possible atom, fits again without its densities."""
        if "factor_tables" not in self.plan.tables:
            return fit_with(None, _NONE)
        factor_tables = FactorTables(binding)
        grouping = group(self.kernels, binding, factor_tables)
        if grouping.work.max(initial=0.0) > MOST_GATE_WORK:
            origin = factor_tables.all["origin"][grouping.sites.member[grouping.sites.start[grouping.work.argmax()]]]
            message = "`ep` cannot do this branch on a random value: it has too many cases and variables inside"
            raise InferenceError(message, self._span(origin), "run each branch as a model, and compare the evidence")
        fit = fit_with(grouping, _NONE)
        assert fit.state.discrete
        atoms, densities = factor_tables.having(Role.ATOM), factor_tables.having(Role.DENSITY)
        possible = factor_tables.all["mark"][atoms[fit.state.discrete.chances(atoms) > 0.0]]
        outweighed = densities[np.isin(factor_tables.all["mark"][densities], possible)]
        if not len(outweighed):
            return fit
        fit.state.withdraw()
        fit = fit_with(grouping, outweighed)
        if fit.state.log_mass == -math.inf:
            message = "`ep` cannot weigh these observations: each has an atom only where another has a density"
            raise InferenceError(message, self._span(factor_tables.all["origin"][outweighed[0]]))
        return fit

    def _fit(
        self,
        workspace: Workspace,
        binding: Binding,
        options: Options,
        shared: SharedVariables | None,
        grouping: Grouping | None,
        ruled_out: Ints,
    ) -> _Fit:
        """Starts again more gently if a sweep leaves no proper posterior."""
        for damping in (1.0, 0.3, 0.05):
            state = State(
                self.kernels,
                binding,
                workspace.store(binding, _is_joint(binding.variables - 1, options), options, shared),
                grouping,
                ruled_out,
            )
            feasibility = Feasibility(binding, state.store)
            fit = _iterate(self.kernels, state, damping, options)
            if (origin := feasibility.contradiction(fit is not None and fit.distance <= 0.1)) is not None:
                raise impossible(self._span(origin))
            if fit:
                return _Fit(state, fit.sweeps, fit.distance, shared)
            state.withdraw()
        hint = "the observations may contradict each other, or leave a posterior with several peaks"
        hint += "; or else fit more rows at a time" * (shared is not None)
        raise InferenceError(
            "`ep` found no Gaussian that fits the posterior", self._worst(state, state.store.weigh()), hint
        )

    def _span(self, origin: int) -> Span:
        return self.plan.origins[origin].span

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


def _iterate(kernels: Library, state: State, damping: float, options: Options) -> _Fit | None:
    limit, store = options.max_sweeps or MAX_SWEEPS, state.store
    if state.is_direct:
        state.sweep(1.0)
    watch, hurry = (
        ConvergenceMonitor(kernels, state.track, damping, isinstance(store, Factorised)),
        AndersonAcceleration(goal(options)),
    )
    if not watch.is_proper:
        return None
    if state.is_direct:
        return _Fit(state, 1 if options.tolerance else limit, 0.0)
    mean = state.track.mean.copy()
    with progress(options, "ep") as show:
        for sweep in range(1, limit + 1):
            share = state.sweep(watch.damping)
            if state.log_mass == -math.inf:
                return _Fit(state, sweep, 0.0)
            watch.see(share)
            if not watch.is_proper:
                return None
            if options.tolerance and watch.distance <= options.tolerance:
                break
            if options.progress:
                show(None if options.tolerance else sweep / limit, f"sweep {sweep}, {watch.distance:.1g} sds to go")
            if isinstance(store, Factorised) and not state.discrete and sweep < limit:
                before, mean = mean, state.track.mean.copy()
                if (step := hurry.step(watch, before, mean, state.track.variance)) is not None:
                    watch.jumped(step := store.translate(step))
                    mean = mean + step
    return _Fit(state, sweep, watch.distance)
