"""Sweeping a state of EP until it reaches its fixed point."""

import math
from typing import NamedTuple

from funfer.runtime.ep.state import State
from funfer.runtime.library import Library
from funfer.runtime.messages.convergence import AndersonAcceleration, ConvergenceMonitor, goal
from funfer.runtime.options import Options
from funfer.runtime.progress import progress

MAX_SWEEPS = 1000


class Convergence(NamedTuple):
    """`distance` estimates how far the marginals still are from the fixed point, in sds."""

    sweeps: int
    distance: float


def iterate(kernels: Library, state: State, damping: float, options: Options) -> Convergence | None:
    """Starts with that damping. Returns `None` if a sweep leaves no proper posterior."""
    limit = options.max_sweeps or MAX_SWEEPS
    if state.is_direct:
        state.weigh_unlikely_cases()
        state.sweep(1.0)
        if not kernels["are proper"](state.monitored):
            return None
        # A tolerance of 0 asks for every sweep, and the others would change nothing.
        return Convergence(sweeps=1 if options.tolerance else limit, distance=0.0)

    monitor = ConvergenceMonitor(kernels, state.monitored, damping, state.store.has_slow_modes)
    if not monitor.is_proper:
        return None
    # A jump moves only the rows' messages, and would leave those of gates and discrete variables behind.
    jumps = _Jumps(state, monitor, options) if state.store.has_slow_modes and not state.discrete else None
    with progress(options, "ep") as show:
        for sweep in range(1, limit + 1):
            taken = state.sweep(monitor.damping)
            if state.log_mass == -math.inf:
                return Convergence(sweep, distance=0.0)
            monitor.record_sweep(taken)
            if not monitor.is_proper:
                return None
            if options.tolerance and monitor.distance <= options.tolerance:
                break
            if options.progress:
                show(None if options.tolerance else sweep / limit, f"sweep {sweep}, {monitor.distance:.1g} sds to go")
            if jumps and sweep < limit:
                jumps.after_sweep()
    return Convergence(sweep, monitor.distance)


class _Jumps:
    """Moves the store's means between sweeps, to where Anderson acceleration expects them to end."""

    def __init__(self, state: State, monitor: ConvergenceMonitor, options: Options) -> None:
        self._store, self._variables, self._monitor = state.store, state.store.monitored[0], monitor
        self._acceleration = AndersonAcceleration(goal(options))
        self._mean_before_sweep = self._variables.mean.copy()

    def after_sweep(self) -> None:
        mean = self._variables.mean.copy()
        proposed = self._acceleration.step(self._monitor, self._mean_before_sweep, mean, self._variables.variance)
        if proposed is not None:
            made = self._store.translate(proposed)
            self._monitor.jumped(made)
            mean = mean + made
        self._mean_before_sweep = mean
