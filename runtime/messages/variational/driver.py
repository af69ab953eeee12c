"""VMP from data to an answer: bind, try several starts briefly, and take the best to its fixed point."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import Answer
from funfer.runtime.errors import InferenceError
from funfer.runtime.messages import blame
from funfer.runtime.messages.binding import bind, complaint, impossible, is_small
from funfer.runtime.messages.convergence import Watch, tracks
from funfer.runtime.messages.layout import Role
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.plan import Plan
from funfer.runtime.messages.variational import results
from funfer.runtime.messages.variational.state import Variational
from funfer.runtime.options import Options
from funfer.runtime.progress import Show, progress
from funfer.runtime.schema import Data

MAX_SWEEPS = 10_000
_DEFAULT_TOLERANCE = Options().tolerance
_REACH, _NEAR_THE_EDGE = 20.0, 1e-6
_TRIAL_SWEEPS, _TRIAL_GAIN = 100, 1e-3
_STARTS = ((50_000, 6), (500_000, 3))  # by the most values in the data; more than that get one


class VariationalDriver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self._plan, self._kernels = plan, kernels
        self._own = Library(lambda _: plan.binder, quick=["small"])

    @np.errstate(all="ignore")
    def run(self, data: Data, options: Options) -> Answer:
        compiling = self._own.seconds + self._kernels.seconds
        state, sweeps, distance = self._fit(data, options)
        bound, converged = state.bound(), distance <= (options.tolerance or _DEFAULT_TOLERANCE)
        if not math.isfinite(bound):
            raise InferenceError("`vmp` found no finite bound on the evidence", hint="look for values that overflow")
        warnings = []
        if not converged and math.isfinite(distance):
            warnings.append(f"the means and sds may still be {distance:.2g} sds from their fixed point")
        if state.discrete and not state.discrete.is_exact:
            warnings.append("the discrete variables have too many loops to be summed out, so the evidence is no bound")
        return Answer(
            engine="vmp",
            exact=False,
            converged=converged,
            sweeps=sweeps,
            log_evidence=bound,
            summaries=results.summarise(self._plan, data, state),
            warnings=tuple(warnings),
            compile_seconds=self._own.seconds + self._kernels.seconds - compiling,
            note="its sds tend to be too small, and its evidence is a lower bound",
            sampler=partial(self._sample, data, options),
        )

    @np.errstate(all="ignore")
    def _sample(self, data: Data, options: Options, count: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """It fits again, so that a posterior need not hold on to the rows."""
        state = self._fit(data, options)[0]
        state.conjugates.publish()
        return results.draw(self._plan, state, count, rng)

    def bound_state(self, data: Data, options: Options) -> Variational:
        binding = bind(self._own["small" if is_small(data) else "large"], self._plan, data, _REACH)
        return Variational(self._kernels, self._plan, binding, options)

    def _fit(self, data: Data, options: Options) -> tuple[Variational, int, float]:
        state, rng = self.bound_state(data, options), np.random.default_rng(options.seed)
        values = sum(len(column.values) for columns in data.columns.values() for column in columns)
        starts = options.restarts or next((starts for most, starts in _STARTS if values <= most), 1)
        with progress(options, "vmp") as show:
            if starts > 1 and (state.has_choices or state.has_products):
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
                watch = Watch(self._kernels, track, 1.0, may_creep=False, may_brake=False)
                continue
            track.mean[:], track.variance[:] = state.marginals()
            watch.see(1.0)
            if not watch.is_proper or (options.tolerance and watch.distance <= options.tolerance):
                break
            if options.progress:
                show(None, f"sweep {sweep}, {watch.distance:.1g} sds to go")
        return sweep, watch.distance if watch and watch.is_proper else math.inf

    def _raise_faults(self, state: Variational, data: Data) -> None:
        if (number := blame.possible_complaint(state)) is not None:
            raise complaint(state.binding, self._plan, data, number)
        if state.log_mass == -math.inf:
            raise impossible(self._plan.origins[blame.impossible_observation(state)].span)
        if not state.discrete:
            return
        for role, least, what in (
            (Role.EDGE, _NEAR_THE_EDGE, "a count that reaches so far beyond its prior"),
            (Role.ATOM, 0.0, "an observed real that may be 0 outright"),
        ):
            numbers = state.listings.having(role)
            for number in numbers[state.discrete.chances(numbers) > least][:1]:
                span = self._plan.origins[state.listings.all["origin"][number]].span
                raise InferenceError(f"`vmp` has no rule for {what}", span, "`--engine ep` has")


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
