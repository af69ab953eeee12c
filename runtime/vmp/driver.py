"""VMP from data to an answer: bind, try several starts briefly, and take the best to its fixed point."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import Answer
from funfer.runtime.binder.bind import Binders, bind, complaint
from funfer.runtime.discrete import blame
from funfer.runtime.discrete.stopped import blame_first_fault
from funfer.runtime.errors import InferenceError, impossible
from funfer.runtime.forward.completion import Completer
from funfer.runtime.forward.simulator import Drawable
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import ConvergenceMonitor, goal, monitored_list, shortfall
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import Exchange, SharedVariables
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options
from funfer.runtime.progress import Show, progress
from funfer.runtime.schema import Data
from funfer.runtime.vmp import doubts, results
from funfer.runtime.vmp.draws import JointDraws
from funfer.runtime.vmp.outgoing import RULED_OUT, outgoing
from funfer.runtime.vmp.state import EVENT_VARIANCE, VariationalState

MAX_SWEEPS = 10_000

# An unbounded count is cut where its prior's tail is like a Gaussian's at `_REACH` standard deviations.
_REACH = 20.0
_MOST_EDGE_PROBABILITY = 1e-6

# A trial start ends once its bound gains less than `_TRIAL_GAIN` between two checks.
_TRIAL_SWEEPS = 100
_SWEEPS_PER_CHECK = 4
_TRIAL_GAIN = 1e-3
# A later start must be better by this much, so that one labelling is not swapped for an equal one.
_CLEAR_GAIN = 0.1


class _Solution(NamedTuple):
    """`distance` is the estimated distance from the fixed point, in sds. `doubts` explains the `contraction`."""

    state: VariationalState
    sweeps: int
    distance: float
    contraction: float = 0.0


class VariationalDriver:
    def __init__(self, plan: Plan, kernels: Library) -> None:
        self.plan, self.kernels = plan, kernels
        self._binders, self._completer = Binders(plan), Completer(plan)

    @np.errstate(all="ignore")
    def run(self, data: Data, options: Options, incoming: Message | None = None) -> Answer:
        """The `incoming` message stands for other rows."""
        compiling = self._binders.seconds + self.kernels.seconds
        state, sweeps, distance, contraction = self._fit(data, options, incoming)
        bound, summaries = _checked_bound(state), results.summarise(self.plan, data, state)
        draw = JointDraws(self.kernels, self.plan, state, summaries)
        answer = Answer(
            engine="vmp",
            exact=False,
            converged=distance <= goal(options),
            sweeps=sweeps,
            log_evidence=bound,
            summaries=summaries,
            warnings=shortfall(distance, options) + self._warnings(state, contraction),
            compile_seconds=self._binders.seconds + self.kernels.seconds - compiling,
            note="its sds tend to be too small, and its evidence is a lower bound",
            sampler=draw,
        )
        return self._completer.completed(Drawable(answer, draw, state.binding.variables), data, options)

    @np.errstate(all="ignore")
    def exchange(self, data: Data, options: Options, incoming: Message) -> Exchange:
        """Fits these rows given the incoming message, and finds their outgoing one."""
        state, _, distance, contraction = self._fit(data, options, incoming)
        bound, shared = _checked_bound(state), state.shared
        assert shared
        mean, variance = _shared_moments(state, shared)
        message = outgoing(state, shared) if self.plan.split.observes(data) else Message()
        return Exchange(
            shared.incoming,
            message,
            log_evidence=bound,
            distance=distance,
            is_exact=False,
            is_factorised=False,
            mean=mean,
            variance=variance,
            warnings=self._warnings(state, contraction),
        )

    def shared(self, data: Data, incoming: Message) -> SharedVariables:
        """Binds the data, and fits nothing."""
        return SharedVariables(self.plan, self._bind(data, records_keys=True), incoming)

    def new_state(self, data: Data, options: Options, incoming: Message | None = None) -> VariationalState:
        binding = self._bind(data, records_keys=incoming is not None)
        shared = None if incoming is None else SharedVariables(self.plan, binding, incoming)
        return VariationalState(self.kernels, self.plan, binding, options, shared)

    def _bind(self, data: Data, records_keys: bool) -> Binding:
        blame = partial(blame_first_fault, self.kernels)
        return bind(self._binders.for_data(data), self.plan, data, _REACH, blame, records_keys=records_keys)

    def _fit(self, data: Data, options: Options, incoming: Message | None) -> _Solution:
        state = self.new_state(data, options, incoming)
        rng = np.random.default_rng(options.seed)
        starts = options.restarts or _default_starts(data)
        has_local_optima = state.has_choices or state.has_products
        with progress(options, "vmp") as show:
            if starts > 1 and has_local_optima and not state.is_informed:
                _try_starts(state, starts, rng, show)
            else:
                state.begin(rng, must_break_symmetry=False)
            solution = self._converge(state, options, show)
        self._raise_faults(state, data)
        return solution

    def _converge(self, state: VariationalState, options: Options, show: Show) -> _Solution:
        limit = options.max_sweeps or MAX_SWEEPS
        # A tolerance of 0 asks for every sweep. The last three are then enough to estimate the distance.
        first_monitored = 1 if options.tolerance else limit - 2
        monitor, steps = None, []
        for sweep in range(1, limit + 1):
            state.sweep()
            if state.log_mass == -math.inf:
                return _Solution(state, sweep, 0.0)
            if sweep < first_monitored:
                continue
            if monitor is None:
                [track] = monitored_list([state.monitored_moments()])
                monitor = ConvergenceMonitor(self.kernels, track, 1.0, may_creep=False, may_brake=False)
                continue
            track.mean[:], track.variance[:] = state.monitored_moments()
            monitor.record_sweep(1.0)
            steps.append(monitor.size)
            if not monitor.is_proper or (options.tolerance and monitor.distance <= options.tolerance):
                break
            if options.progress:
                show(None, f"sweep {sweep}, {monitor.distance:.1g} sds to go")
        distance = monitor.distance if monitor and monitor.is_proper else math.inf
        # Far from the fixed point, the steps say nothing of it.
        return _Solution(state, sweep, distance, doubts.contraction(steps) if distance <= goal(options) else 0.0)

    def _raise_faults(self, state: VariationalState, data: Data) -> None:
        if (number := blame.possible_failure(state)) is not None:
            raise complaint(state.binding, self.plan, data, number)
        if state.log_mass == -math.inf:
            raise impossible(self.plan.origins[blame.impossible_observation(state)].span)
        if not state.discrete:
            return
        for role, allowed, what in (
            (Role.EDGE, _MOST_EDGE_PROBABILITY, "a count that reaches so far beyond its prior"),
            (Role.ATOM, 0.0, "an observed real that may be 0 outright"),
        ):
            numbers = state.factor_tables.having(role)
            if len(likely := numbers[state.discrete.probabilities(numbers) > allowed]):
                span = self.plan.origins[state.factor_tables.all["origin"][likely[0]]].span
                raise InferenceError(f"`vmp` has no rule for {what}", span, "`--engine ep` has")

    def _warnings(self, state: VariationalState, contraction: float) -> tuple[str, ...]:
        warnings = []
        if state.discrete and not state.discrete.is_exact:
            warnings.append("the discrete variables have too many loops to be summed out, so the evidence is no bound")
        if self.plan.overconfident:
            warnings.append(
                f"{self.plan.overconfident}: this choice alone decides which unknowns the observations inform, "
                "so `vmp` may be far too sure of it: use `ep` or a sampler"
            )
        return tuple(warnings) or doubts.too_sure(self.plan, state, contraction)


def _checked_bound(state: VariationalState) -> float:
    bound = state.bound()
    if not math.isfinite(bound):
        raise InferenceError("`vmp` found no finite bound on the evidence", hint="look for values that overflow")
    shared = state.shared
    if shared and _shared_beliefs(state, shared)[shared.incoming_logs < 0.5 * RULED_OUT].sum() > 0.5:
        raise impossible(None)  # these rows allow only values that other rows have ruled out
    return bound


def _shared_beliefs(state: VariationalState, shared: SharedVariables) -> Reals:
    """The probability of each value of each shared discrete variable. The last factor tables are their messages."""
    if not state.discrete:
        return np.empty(0)
    count = len(state.factor_tables.all)
    return state.discrete.beliefs(np.arange(count - len(shared.choices), count))


def _shared_moments(state: VariationalState, shared: SharedVariables) -> tuple[Reals, Reals]:
    """The means and variances that must settle between batches: Gaussian, then conjugate, then discrete."""
    blocks = state.gaussians.blocks
    conjugate_mean, conjugate_variance = state.conjugate_moments()
    probabilities = _shared_beliefs(state, shared)
    event_variance = np.full(len(probabilities), EVENT_VARIANCE)
    return (
        np.concatenate((blocks.mean[shared.variables], conjugate_mean[shared.components], probabilities)),
        np.concatenate((blocks.variance[shared.variables], conjugate_variance[shared.components], event_variance)),
    )


def _default_starts(data: Data) -> int:
    """Larger data gets fewer, since each costs more."""
    values = sum(len(column.values) for columns in data.columns.values() for column in columns)
    if values <= 50_000:
        return 6
    return 3 if values <= 500_000 else 1


def _try_starts(state: VariationalState, starts: int, rng: np.random.Generator, show: Show) -> None:
    """Leaves the state at the start whose bound is highest. Only the first may start from the priors."""
    best_bound, best = -math.inf, None
    for start in range(starts):
        state.begin(rng, must_break_symmetry=start > 0)
        bound = _climb(state)
        show((start + 1) / starts, f"start {start + 1}")
        if best is None or bound > best_bound + _CLEAR_GAIN:
            best_bound, best = bound, state.snapshot()
    assert best
    state.restore(best)


def _climb(state: VariationalState) -> float:
    """Sweeps until the bound has almost stopped rising, and returns it."""
    bound = -math.inf
    for _ in range(_TRIAL_SWEEPS // _SWEEPS_PER_CHECK):
        for _ in range(_SWEEPS_PER_CHECK):
            state.sweep()
        previous, bound = bound, state.bound()
        if not bound - previous > _TRIAL_GAIN:  # NaN stops it too
            break
    return bound
