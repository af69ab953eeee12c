"""VMP from data to an answer: bind, try several starts briefly, and take the best to its fixed point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import Answer
from funfer.runtime.binder.bind import Binders, bind, complaint
from funfer.runtime.discrete import blame
from funfer.runtime.errors import InferenceError, impossible
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import ConvergenceMonitor, goal, shortfall, tracks
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import Exchange, SharedVariables
from funfer.runtime.options import Options
from funfer.runtime.progress import Show, progress
from funfer.runtime.schema import Data
from funfer.runtime.vmp import results
from funfer.runtime.vmp.outgoing import RULED_OUT, outgoing
from funfer.runtime.vmp.state import Variational

MAX_SWEEPS = 10_000
_REACH, _NEAR_THE_EDGE = 20.0, 1e-6
_TRIAL_SWEEPS, _TRIAL_GAIN = 100, 1e-3
_STARTS = ((50_000, 6), (500_000, 3))  # by the most values in the data; more than that get one


class VariationalDriver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self.plan, self.kernels = plan, kernels
        self._binders = Binders(plan)

    @np.errstate(all="ignore")
    def run(self, data: Data, options: Options, incoming: Message | None = None) -> Answer:
        """What was `incoming` stands for other rows."""
        compiling = self._binders.seconds + self.kernels.seconds
        state, sweeps, distance = self._fit(data, options, incoming)
        bound, warnings = _bound(state, self.plan)
        return Answer(
            engine="vmp",
            exact=False,
            converged=distance <= goal(options),
            sweeps=sweeps,
            log_evidence=bound,
            summaries=results.summarise(self.plan, data, state),
            warnings=shortfall(distance, options) + warnings,
            compile_seconds=self._binders.seconds + self.kernels.seconds - compiling,
            note="its sds tend to be too small, and its evidence is a lower bound",
            sampler=partial(self._sample, data, options, incoming),
        )

    @np.errstate(all="ignore")
    def exchange(self, data: Data, options: Options, incoming: Message) -> Exchange:
        state, _, distance = self._fit(data, options, incoming)
        (bound, warnings), shared, blocks = _bound(state, self.plan), state.shared, state.gaussians.struct
        assert shared
        pairs = zip((blocks.mean, blocks.variance), state.marginals(), strict=True)
        mean, variance = (np.append(own[shared.variables], others[shared.components]) for own, others in pairs)
        if state.discrete:
            # The last listings hold what was heard of each shared discrete variable.
            chances = state.discrete.beliefs(len(state.factor_tables.all) - 1 - np.arange(len(shared.choices)))
            mean, variance = np.append(mean, chances), np.append(variance, np.full(len(chances), 0.25))
        message = outgoing(state, shared) if self.plan.split.observes(data) else Message()
        return Exchange(shared.incoming, message, bound, distance, False, False, mean, variance, warnings)

    @np.errstate(all="ignore")
    def _sample(
        self, data: Data, options: Options, incoming: Message | None, count: int, rng: np.random.Generator
    ) -> dict[str, NDArray[Any]]:
        """It fits again, so that a posterior need not hold on to the rows."""
        state = self._fit(data, options, incoming)[0]
        state.conjugates.publish()
        return results.draw(self.plan, state, count, rng)

    def bound_state(self, data: Data, options: Options, incoming: Message | None = None) -> Variational:
        binder = self._binders.for_data(data)
        binding = bind(binder, self.plan, data, _REACH, records_keys=incoming is not None)
        shared = None if incoming is None else SharedVariables(self.plan, binding, incoming)
        return Variational(self.kernels, self.plan, binding, options, shared)

    def _fit(self, data: Data, options: Options, incoming: Message | None) -> tuple[Variational, int, float]:
        state, rng = self.bound_state(data, options, incoming), np.random.default_rng(options.seed)
        values = sum(len(column.values) for columns in data.columns.values() for column in columns)
        starts = options.restarts or next((starts for most, starts in _STARTS if values <= most), 1)
        with progress(options, "vmp") as show:
            if starts > 1 and not state.is_informed and (state.has_choices or state.has_products):
                _try_starts(state, starts, rng, show)
            else:
                state.begin(rng, must_spread=False)
            sweeps, distance = self._converge(state, options, show)
        self._raise_faults(state, data)
        return state, sweeps, distance

    def _converge(self, state: Variational, options: Options, show: Show) -> tuple[int, float]:
        limit, watch = options.max_sweeps or MAX_SWEEPS, None
        for sweep in range(1, limit + 1):
            state.sweep()
            if state.log_mass == -math.inf:
                return sweep, 0.0
            if not options.tolerance and sweep < limit - 2:
                continue
            if watch is None:
                [track] = tracks([state.marginals()])
                watch = ConvergenceMonitor(self.kernels, track, 1.0, may_creep=False, may_brake=False)
                continue
            track.mean[:], track.variance[:] = state.marginals()
            watch.see(1.0)
            if not watch.is_proper or (options.tolerance and watch.distance <= options.tolerance):
                break
            if options.progress:
                show(None, f"sweep {sweep}, {watch.distance:.1g} sds to go")
        return sweep, watch.distance if watch and watch.is_proper else math.inf

    def _raise_faults(self, state: Variational, data: Data) -> None:
        if (number := blame.possible_failure(state)) is not None:
            raise complaint(state.binding, self.plan, data, number)
        if state.log_mass == -math.inf:
            raise impossible(self.plan.origins[blame.impossible_observation(state)].span)
        if not state.discrete:
            return
        for role, least, what in (
            (Role.EDGE, _NEAR_THE_EDGE, "a count that reaches so far beyond its prior"),
            (Role.ATOM, 0.0, "an observed real that may be 0 outright"),
        ):
            numbers = state.factor_tables.having(role)
            for number in numbers[state.discrete.chances(numbers) > least][:1]:
                span = self.plan.origins[state.factor_tables.all["origin"][number]].span
                raise InferenceError(f"`vmp` has no rule for {what}", span, "`--engine ep` has")


def _bound(state: Variational, plan: Plan) -> tuple[float, tuple[str, ...]]:
    """With warnings."""
    bound = state.bound()
    if not math.isfinite(bound):
        raise InferenceError("`vmp` found no finite bound on the evidence", hint="look for values that overflow")
    if state.shared and state.shared.incoming_logs.any() and state.log_mass < 0.5 * RULED_OUT:
        raise impossible(None)
    return bound, tuple(_doubts(state, plan))


def _doubts(state: Variational, plan: Plan) -> Iterator[str]:
    if state.discrete and not state.discrete.is_exact:
        yield "the discrete variables have too many loops to be summed out, so the evidence is no bound"
    if plan.overconfident:
        yield (
            f"{plan.overconfident}: this choice alone decides which unknowns the observations inform, "
            "so `vmp` may be far too sure of it: use `ep` or a sampler"
        )


def _try_starts(state: Variational, starts: int, rng: np.random.Generator, show: Show) -> None:
    """Leaves the state at the start whose bound is highest once it has almost stopped rising."""
    best, saved = -math.inf, None
    for start in range(starts):
        state.begin(rng, must_spread=start > 0)
        bound = -math.inf
        for sweep in range(_TRIAL_SWEEPS):
            state.sweep()
            if sweep % 4 == 3:
                before, bound = bound, state.bound()
                if not bound - before > _TRIAL_GAIN:
                    break
        show((start + 1) / starts, f"start {start + 1}")
        # A later start must be plainly better, so that one labelling is not swapped for an equal one.
        if saved is None or bound > best + 100 * _TRIAL_GAIN:
            best, saved = bound, state.saved()
    assert saved
    state.restore(saved)
