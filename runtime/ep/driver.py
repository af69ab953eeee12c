"""Expectation propagation from data to an answer: bind, sweep to the fixed point, weigh, and read off the results.

A fit may be repeated for three reasons, which are three nested loops, from the outside in:

1. An unbounded count was cut too early, so the data is bound again with a longer reach.
2. An observed real turns out to have an atom, so the fit is repeated without that real's densities.
3. A sweep left no proper posterior, so the fit starts again with more damping.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import ROUNDED, Answer, Draws, Summary
from funfer.runtime.binder.bind import Binders, complaint, is_small
from funfer.runtime.discrete import blame
from funfer.runtime.discrete.cuts import result_beyond_the_cut
from funfer.runtime.discrete.factor_tables import FactorTables
from funfer.runtime.ep import draws
from funfer.runtime.ep.collapsed import CollapsedRows, is_linear_gaussian, observed_inputs
from funfer.runtime.ep.feasibility import Feasibility, has_lost_a_prior, misses_a_fixed_form
from funfer.runtime.ep.grouping import Grouping, group
from funfer.runtime.ep.iteration import iterate
from funfer.runtime.ep.kept import Kept
from funfer.runtime.ep.outgoing import outgoing
from funfer.runtime.ep.remains import Remains
from funfer.runtime.ep.results import summarise
from funfer.runtime.ep.rules import rule_addresses
from funfer.runtime.ep.state import Evidence, State
from funfer.runtime.ep.stores.choice import Precedent
from funfer.runtime.ep.stores.store import SiteEvidence, Verdict
from funfer.runtime.ep.unread import leave_out_unread
from funfer.runtime.ep.vouching import checked_by, checked_with_evidence
from funfer.runtime.ep.work import Weighed, work_of
from funfer.runtime.ep.workspace import Workspace
from funfer.runtime.errors import Beyond, InferenceError, Span, impossible
from funfer.runtime.forward.completion import Completer
from funfer.runtime.forward.simulator import Drawable
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import goal, shortfall
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import Exchange, SharedVariables
from funfer.runtime.native.structs import Ints
from funfer.runtime.options import Options
from funfer.runtime.schema import Data

MOST_GATE_WORK = 1e11  # multiplications in one update of one gate

_MOST_WORDS_KEPT = 2**16  # in the heap of a workspace that is kept for the next run
_MOST_VARIABLES_KEPT = 500  # in a covariance matrix that a posterior keeps, unused, beyond the next run
_NO_TABLES = np.empty(0, np.int64)
_FIRST_DAMPINGS = (1.0, 0.3, 0.05)
_ROUGHLY_CONVERGED = 0.1  # sds

# Where an unbounded count is cut, in sds of a Gaussian with the same tail.
_REACHES = (9.0, 20.0, 45.0, 100.0, 300.0, 1000.0)
_REACH_FOR_IMPOSSIBLE = 45.0  # observations that are still impossible at this reach are taken to be so at any
_NEGLIGIBLE_AT_THE_CUT = 1e-6  # a posterior probability


class _Fit(NamedTuple):
    state: State
    sweeps: int
    distance: float
    shared: SharedVariables | None
    evidence: Evidence | None  # if it has been weighed already

    @property
    def is_rounded(self) -> bool:
        return self.shared is not None and self.shared.is_rounded(self.state.store.moments()[1])

    @property
    def is_exact(self) -> bool:
        return self.state.is_exact and not self.is_rounded

    @property
    def work(self) -> float:
        return work_of(self.state, self.sweeps)


def require_same_data(log_evidence: float, first_log_evidence: float) -> None:
    """For a fit that is repeated after `infer` has returned."""
    if not math.isclose(log_evidence, first_log_evidence, rel_tol=1e-9, abs_tol=1e-9):
        message = "the data has been changed since this posterior was fitted, so it has no draws or intervals"
        raise InferenceError(message, hint="give `infer` a copy of an array that you will write to")


class Driver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self.plan, self.kernels = plan, kernels
        self._binders, self._completer = Binders(plan), Completer(plan)
        self._rules = Library(lambda number: plan.rules[int(number)].ir)
        self._spare_workspaces: list[tuple[Workspace, Kept[Remains]]] = []  # each with its last fit
        self._weighing_workspaces: list[Workspace] = []
        self._latest: weakref.ref[Kept[Remains]] | None = None  # the last fit with a large covariance matrix

    def run(
        self, data: Data, options: Options, incoming: Message | None = None, precedent: Precedent | None = None
    ) -> Answer:
        """The `incoming` message stands for other rows. A fit with a `precedent` is one of a series."""
        compiled_before = self.compile_seconds()
        small = is_small(data)
        if precedent is None and (latest := self._latest and self._latest()):
            latest.release()
        workspace = self._spare_workspace() if small else self._new_workspace()
        workspace.precedent, workspace.wants_variances = precedent, True
        fit, evidence = self._solve(workspace, data, options, incoming)
        verdict = self._correct_variances(fit)
        warnings = shortfall(fit.distance, options) + tuple(self._warnings(fit, evidence))
        warnings += (verdict.warning,) if verdict.warning else ()
        # A message from other rows has kept only a Gaussian of them, and nothing of how well that fitted.
        is_judged = incoming is None and not fit.is_exact
        judge = checked_with_evidence if precedent else checked_by
        check = judge(self.kernels, self.plan, fit.state, evidence.sites, fit.distance) if is_judged else ""
        binding = fit.state.binding
        is_reused = small and len(binding.heap) < _MOST_WORDS_KEPT
        kept = self._keep(
            fit, evidence, partial(self._fit_again, data, options, incoming, evidence.log_evidence), is_reused
        )
        summaries = self._summaries(data, fit, evidence, kept)

        def draw(count: int, rng: np.random.Generator, names: Collection[str] | None = None) -> Draws:
            return draws.draw(kept.get(), count, rng, names)

        answer = Answer(
            engine="ep",
            exact=fit.is_exact,
            converged=fit.distance <= goal(options),
            sweeps=fit.sweeps,
            log_evidence=evidence.log_evidence,
            summaries=summaries,
            warnings=warnings,
            compile_seconds=self.compile_seconds() - compiled_before,
            note=f"{fit.state.store.label} Gaussians" if binding.variables > 1 else "",
            checked_by=check or verdict.evidence,
            unchecked_note=verdict.note,
            sampler=draw,
            work=fit.work,
            states_left_out=binding.left_out,
        )
        answer = self._completer.completed(Drawable(answer, draw, binding.variables), data, options)
        if is_reused:
            self._spare_workspaces.append((workspace, kept))
        return answer

    def weigh(self, data: Data, options: Options, precedent: Precedent) -> Weighed:
        """Only the evidence, for one fit of a series."""
        small = is_small(data)
        try:
            workspace = self._weighing_workspaces.pop()
        except IndexError:
            workspace = self._new_workspace()
        workspace.precedent, workspace.wants_variances = precedent, False
        fit, evidence = self._solve(workspace, data, options, None)
        weighed = Weighed(evidence.log_evidence, fit.work)
        if small and len(fit.state.binding.heap) < _MOST_WORDS_KEPT:
            self._weighing_workspaces.append(workspace)
        return weighed

    def collapsed(self, data: Data, options: Options, precedent: Precedent) -> CollapsedRows | None:
        """The rows as sufficient statistics for the other fits of a series, if they are many, linear and Gaussian."""
        if not (inputs := observed_inputs(self.plan, data)):
            return None
        binder = self._binders.for_data(data)

        def bind(workspace: Workspace, some: Data) -> Binding:
            return workspace.bind(binder, some, _REACHES[0], records_keys=False)

        whole = bind(self._new_workspace(), data)
        if not (whole.equal and whole.equal.count > whole.variables > 1 and is_linear_gaussian(whole)):
            return None
        integral = precedent.integral(self.kernels, whole, options)
        rows = CollapsedRows(self._new_workspace, bind, CollapsedRows.first_rows(data, inputs))
        return rows if integral and rows.learned(data, whole, integral) else None

    @np.errstate(all="ignore")
    def exchange(self, data: Data, options: Options, incoming: Message) -> Exchange:
        """Fits some rows, given the message of all the others, for the message that they send back."""
        fit, evidence = self._solve(self._new_workspace(), data, options, incoming)
        state, shared = fit.state, fit.shared
        assert shared
        gaussian_mean, gaussian_variance = state.store.moments()
        component_mean, component_variance = state.component_moments()
        return Exchange(
            incoming=shared.incoming,
            outgoing=outgoing(state, shared) if self.plan.split.observes(data) else Message(),
            log_evidence=evidence.log_evidence,
            distance=fit.distance,
            is_exact=fit.is_exact,
            is_factorised=not state.store.keeps_covariance,
            mean=np.append(gaussian_mean[shared.variables - 1], component_mean[shared.components]),
            variance=np.append(gaussian_variance[shared.variables - 1], component_variance[shared.components]),
            warnings=tuple(self._warnings(fit, evidence)),
        )

    def shared(self, data: Data, incoming: Message) -> SharedVariables:
        """Binds the data, and fits nothing."""
        binding = self._new_workspace().bind(self._binders.for_data(data), data, _REACHES[0], records_keys=True)
        return SharedVariables(self.plan, binding, incoming)

    def _keep(self, fit: _Fit, evidence: Evidence, again: Callable[[], Remains], is_reused: bool) -> Kept[Remains]:
        """A small fit is read only when it is needed. A large one is read at once, so that its rows can be freed."""
        if is_reused:
            return Kept(partial(self._remains, fit, evidence), again)
        remains = self._remains(fit, evidence)
        kept = Kept(lambda: remains, again)
        if fit.state.store.keeps_covariance and fit.state.binding.variables > _MOST_VARIABLES_KEPT:
            self._latest = weakref.ref(kept)
        return kept

    def _fit_again(self, data: Data, options: Options, incoming: Message | None, log_evidence: float) -> Remains:
        """The data may share the caller's arrays. The `log_evidence` of the first fit shows if they have changed."""
        fit, evidence = self._solve(self._new_workspace(), data, options, incoming)
        require_same_data(evidence.log_evidence, log_evidence)
        self._correct_variances(fit)
        return self._remains(fit, evidence)

    @np.errstate(all="ignore")
    def _correct_variances(self, fit: _Fit) -> Verdict:
        return fit.state.store.correct_variances(fit.sweeps)

    @np.errstate(all="ignore")
    def _remains(self, fit: _Fit, evidence: Evidence) -> Remains:
        return Remains(self.kernels, self.plan, fit.state, evidence.sites)

    def compile_seconds(self) -> float:
        return self._binders.seconds + self._rules.seconds + self.kernels.seconds

    def _new_workspace(self) -> Workspace:
        return Workspace(self.plan, self.kernels, rule_addresses(self.plan.rules, self._rules))

    def _spare_workspace(self) -> Workspace:
        # Another thread could take the last one between a test and the `pop`.
        try:
            workspace, last_fit = self._spare_workspaces.pop()
        except IndexError:
            return self._new_workspace()
        return workspace if last_fit.release() else self._new_workspace()

    @np.errstate(all="ignore")
    def _summaries(self, data: Data, fit: _Fit, evidence: Evidence, kept: Kept[Remains]) -> dict[str, Summary]:
        return summarise(self.kernels, self.plan, data, fit.state, evidence.sites, kept)

    @np.errstate(all="ignore")
    def _solve(
        self, workspace: Workspace, data: Data, options: Options, incoming: Message | None
    ) -> tuple[_Fit, Evidence]:
        """Fits and weighs. It is an error if some possible run fails a check, or if no run is possible."""
        fit = self._fit_with_enough_reach(workspace, data, options, incoming)
        evidence = fit.evidence or fit.state.weigh()
        failure = blame.possible_failure(fit.state)
        if failure is not None:
            raise complaint(fit.state.binding, self.plan, data, failure)
        if not math.isfinite(evidence.log_evidence) or misses_a_fixed_form(fit.state, evidence):
            raise impossible(self._least_likely_observation(fit.state, evidence.sites))
        if has_lost_a_prior(fit.state, evidence):
            message = "`ep` has lost a prior in rounding, because this observation lies so far from it"
            span = self._least_likely_observation(fit.state, evidence.sites)
            raise InferenceError(message, span, "widen the prior, or move it nearer to the data")
        return fit, evidence

    def _warnings(self, fit: _Fit, evidence: Evidence) -> Iterator[str]:
        state = fit.state
        if fit.is_rounded:
            yield ROUNDED
        if not evidence.are_cavities_proper:
            yield "the posterior is far from Gaussian, perhaps with several peaks, so these figures are rough"
        if self.plan.may_be_symmetric and state.has_twins():
            yield (
                "`ep` has not told some interchangeable components apart, so it reports their average: "
                "give them different priors, or conjugate ones for `vmp`"
            )
        if state.discrete and not state.discrete.is_exact:
            yield "the discrete variables have too many loops to be summed out, so these figures are rough"

    def _fit_with_enough_reach(
        self, workspace: Workspace, data: Data, options: Options, incoming: Message | None
    ) -> _Fit:
        """Unbounded counts are cut, and cut again further out for as long as the posterior reaches the cut."""
        binder = self._binders.for_data(data)
        for reach in _REACHES:
            binding = workspace.bind(binder, data, reach, records_keys=incoming is not None)
            if incoming is None:
                leave_out_unread(self.kernels, binding)
            shared = None if incoming is None else SharedVariables(self.plan, binding, incoming)
            fit = self._fit_with_atoms(
                partial(self._fit_with_enough_damping, workspace, binding, options, shared), binding, shared
            )
            state = fit.state
            if not state.discrete:
                return fit
            cuts = state.factor_tables.having(Role.EDGE)
            if not len(cuts):
                return fit
            at_the_cut = state.discrete.probabilities(cuts)
            if state.log_mass > -math.inf:
                is_far_enough = at_the_cut.max() < _NEGLIGIBLE_AT_THE_CUT
                is_far_enough = is_far_enough and not result_beyond_the_cut(self.plan, state, at_the_cut.max())
            else:
                is_far_enough = reach >= _REACH_FOR_IMPOSSIBLE
            if is_far_enough:
                return fit
        origin = state.factor_tables.all["origin"][cuts[at_the_cut.argmax()]]
        raise self.plan.too_costly(
            "`ep` cannot list the values of this count: its tail is too long", self._span(origin)
        )

    def _fit_with_atoms(
        self, fit_with: Callable[[Grouping | None, Ints], _Fit], binding: Binding, shared: SharedVariables | None
    ) -> _Fit:
        """An atom outweighs any density. So where an observed real has a possible atom, its densities are ruled out."""
        if "factor_tables" not in self.plan.tables:
            return fit_with(None, _NO_TABLES)
        factor_tables = FactorTables(binding)
        grouping = self._affordable_grouping(binding, factor_tables, shared)
        fit = fit_with(grouping, _NO_TABLES)
        assert fit.state.discrete
        observed_real = factor_tables.all["mark"]
        atoms, densities = factor_tables.having(Role.ATOM), factor_tables.having(Role.DENSITY)
        possible_atoms = atoms[fit.state.discrete.probabilities(atoms) > 0.0]
        outweighed = densities[np.isin(observed_real[densities], observed_real[possible_atoms])]
        if not len(outweighed):
            return fit
        fit.state.withdraw()
        fit = fit_with(grouping, outweighed)
        if fit.state.log_mass == -math.inf:
            message = "`ep` cannot weigh these observations: each has an atom only where another has a density"
            raise InferenceError(message, self._span(factor_tables.all["origin"][outweighed[0]]))
        return fit

    def _affordable_grouping(
        self, binding: Binding, factor_tables: FactorTables, shared: SharedVariables | None
    ) -> Grouping:
        """The rows' gates are kept apart from those of the base, whose messages are not passed on."""
        origins = factor_tables.all["origin"]
        is_base = shared.is_base(origins) if shared else np.zeros(len(origins), bool)
        grouping = group(self.kernels, binding, factor_tables, is_base)
        if grouping.work.max(initial=0.0) > MOST_GATE_WORK:
            first_site = grouping.sites.member[grouping.sites.start[grouping.work.argmax()]]
            raise self.plan.too_costly(
                "`ep` cannot do this branch on a random value: it has too many cases and variables inside",
                self._span(factor_tables.all["origin"][first_site]),
                "run each branch as a model, and compare the evidence",
            )
        return grouping

    def _fit_with_enough_damping(
        self,
        workspace: Workspace,
        binding: Binding,
        options: Options,
        shared: SharedVariables | None,
        grouping: Grouping | None,
        ruled_out: Ints,
    ) -> _Fit:
        """Starts again more gently if a sweep leaves no proper posterior.

        Bold steps may also strand nonlinear sites where they have no mass. Only the gentlest start is believed in that.
        """
        for damping in _FIRST_DAMPINGS:
            store = workspace.store(binding, options, shared, grouping.gaussians if grouping else None)
            state = State(self.kernels, binding, store, grouping, ruled_out)
            feasibility = Feasibility(binding, store)
            convergence = iterate(self.kernels, state, damping, options)
            has_converged = convergence is not None and convergence.distance <= _ROUGHLY_CONVERGED
            origin = feasibility.contradiction(has_converged)
            if origin is not None:
                raise impossible(self._span(origin))
            if convergence is not None:
                evidence = state.weigh() if binding.nonlinear_sites.count and not state.discrete else None
                is_stranded = evidence is not None and not math.isfinite(evidence.log_evidence)
                if not is_stranded or damping == _FIRST_DAMPINGS[-1]:
                    return _Fit(state, convergence.sweeps, convergence.distance, shared, evidence)
            state.withdraw()
        hint = "the observations may contradict each other, or leave a posterior with several peaks"
        if shared is not None:
            hint += "; or else fit more rows at a time"
        span = self._least_likely_observation(state, store.weigh())
        raise Beyond("`ep` found no Gaussian that fits the posterior", span, hint)

    def _span(self, origin: int) -> Span:
        return self.plan.origins[origin].span

    def _least_likely_observation(self, state: State, sites: SiteEvidence) -> Span | None:
        """The observation that the rest of the model makes least likely."""
        if state.log_mass == -math.inf:
            return self._span(blame.impossible_observation(state))
        log_weights = {
            name: np.nan_to_num(report.log_weight, nan=-np.inf)
            for name, report in sites.by_row().items()
            if name != "link"
        }
        if not log_weights:
            return None
        table = min(log_weights, key=lambda name: log_weights[name].min())
        return self._span(int(getattr(state.binding, table).origin[log_weights[table].argmin()]))
