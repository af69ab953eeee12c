"""The No-U-Turn sampler (Hoffman and Gelman, 2014), with multinomial draws from its trajectory (Betancourt, 2017).

A trajectory moves in whitened coordinates z, at the position origin + A z, where A is the `Metric`. The momentum p is
standard Gaussian, the force is Aᵀ times the gradient, and the energy is H = p·p / 2 − log density.

The trajectory is doubled, forwards or backwards in time, until it turns: a stretch from a to b has *turned* if
(z_b − z_a)·p ≤ 0 at either end. Each half that is added is a binary tree of leapfrog steps. It is dropped if one of its
subtrees has turned, if it *diverges*, which is an energy error over 1,000, or if it meets a *wall*, where the density
is 0. A state has the weight exp(−H), and the new half's draw replaces the old one with the chance min(1, new / old).

A subtree is tested by the first and last states of its two halves, and so only those are kept. Step i of a half goes to
a place given by the run of equal bits that ends i. No later step takes that place while the state is still needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from funfer.backends.llvm.arithmetic import maximum, minimum
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.libm import exp, log
from funfer.backends.nuts.space import Space, wide
from funfer.backends.sampling import variates
from funfer.runtime.abi.nuts import MOST_DEPTH, STATES, Transition

_DIVERGENT_ERROR = 1000.0
_MOST_LOG_WEIGHT = 600.0  # so that the weights of a trajectory have a finite sum
_EARLIEST, _LATEST = STATES - 2, STATES - 1  # the places of the trajectory's ends
# After transition t, the log step size moves by gain × t^−decay × (acceptance − wanted), as Robbins and Monro's does.
_GAIN, _DECAY = 2.5, 0.6
_STEP_SIZES = 1e-12, 1e6


class _State(NamedTuple):
    shift: Pointer  # z
    momentum: Pointer
    force: Pointer


def _state(space: Space, chain: View, place: Operand) -> _State:
    return _State(*(space.row(chain.states, 3 * place + part) for part in range(3)))


def _place_of(step: Value) -> Value:
    """An even step ends in from 1 to `MOST_DEPTH` zeros, and an odd one in as many ones."""
    parity = step & 1
    as_even = (step ^ -parity) | (1 << MOST_DEPTH)
    zeros = step.code.intrinsic("ctpop", (as_even & -as_even) - 1)
    return 2 * (zeros - 1) + parity


@subroutine
def _stretch(code: Code, chain: View, vector: Pointer) -> None:
    """Multiplies by the metric's symmetric factor. The directions are orthogonal, so each can be done in turn."""
    space, metric = Space(code, chain), chain.metric
    for k in code.range(metric.rank):
        direction = space.row(metric.directions, k)
        space.add(vector, (metric.stretches[k] - 1.0) * space.dot(direction, vector), direction)


@subroutine
def _is_turned(code: Code, chain: View, first: Value, last: Value, sign: Value) -> Value:
    """`sign` is that of the time from the first place to the last."""
    space = Space(code, chain)
    start, end = _state(space, chain, first), _state(space, chain, last)
    at_start, at_end = space.new_sum(), space.new_sum()
    for i in space.chunks():
        span = end.shift[i] - start.shift[i]
        at_start.value += span * start.momentum[i]
        at_end.value += span * end.momentum[i]
    return ((sign * at_start.value.total() <= 0.0) | (sign * at_end.value.total() <= 0.0)).to(INT)


def run_chain(code: Code, chain: View) -> None:
    _Sampler(code, chain).write()


class _Sampler:
    def __init__(self, code: Code, chain: View) -> None:
        self._code, self._chain, self._space = code, chain, Space(code, chain)
        self._position, self._origin, self._candidate = wide(chain.position), wide(chain.origin), wide(chain.candidate)
        self._scales = wide(chain.metric.scales)
        # Of the transition that is being made:
        self._first_energy, self._energy, self._candidate_energy = code.cell(0.0), code.cell(0.0), code.cell(0.0)
        self._depth, self._steps, self._is_divergent = code.cell(0), code.cell(0), code.cell(False)
        self._acceptances, self._judged = code.cell(0.0), code.cell(0.0)  # over the steps that met no wall

    def write(self) -> None:
        code, chain = self._code, self._chain
        height = code.cell(self._height_of_position())
        with code.repeat(lambda: (chain.transitions < chain.stop) & (chain.gradients < chain.pause)):
            self._start_trajectory(height.value)
            self._double_until_turned()
            height.value = self._height_with_discrete_draws()
            acceptance = self._acceptances.value / maximum(self._judged.value, 1.0)
            chain.transitions += 1
            chain.gradients += self._steps.value + 1
            with code.when(chain.transitions % chain.every == 0):
                self._record(chain.transitions // chain.every - 1, height.value, acceptance)
            with code.when(chain.wanted_acceptance > 0.0):
                self._tune_step_size(acceptance)

    def _state(self, place: Operand) -> _State:
        return _state(self._space, self._chain, place)

    def _copy_state(self, target: Operand, source: Operand) -> None:
        for to, start in zip(self._state(target), self._state(source), strict=True):
            self._space.copy(to, start)

    def _height_of_position(self) -> Value:
        self._space.copy(self._space.point, self._position)
        return self._space.log_density()

    def _height_with_discrete_draws(self) -> Value:
        """The density also draws the discrete unknowns that it sums out, given the position."""
        density = self._chain.density
        density.is_reporting = (self._chain.slot_count > 0).select(1, 0)
        with self._code.when(density.reporting_steps > density.step_count):
            density.context.random = variates.random_word(self._chain)
        height = self._height_of_position()
        density.is_reporting = 0
        return height

    def _set_force(self, state: _State) -> None:
        for i in self._space.chunks():
            state.force[i] = self._scales[i] * self._space.gradient[i]
        _stretch(self._code, self._chain, state.force)

    def _start_trajectory(self, height: Value) -> None:
        code, space, start = self._code, self._space, self._state(_EARLIEST)
        for i in space.chunks():
            self._origin[i], start.shift[i], start.momentum[i] = self._position[i], 0.0, 0.0
        for i in code.range(space.size):
            start.momentum.of(REAL)[i] = variates.gaussian(code, self._chain)
        self._set_force(start)
        self._copy_state(_LATEST, _EARLIEST)
        self._first_energy.value = self._energy.value = 0.5 * space.dot(start.momentum, start.momentum) - height
        self._depth.value, self._steps.value, self._is_divergent.value = 0, 0, False
        self._acceptances.value = self._judged.value = 0.0

    def _double_until_turned(self) -> None:
        code, chain, depth = self._code, self._chain, self._depth
        old_weight = code.cell(1.0)
        with code.skippable() as stop_if, code.repeat(lambda: depth.value < chain.most_depth):
            is_forward = variates.uniform(chain) < 0.5
            near, far = is_forward.select(_LATEST, _EARLIEST), is_forward.select(_EARLIEST, _LATEST)
            sign, count = is_forward.select(1.0, -1.0), code.value(1) << depth.value
            new_weight = self._add_half(near, sign, count, stop_if)
            depth.value += 1
            with code.when(variates.uniform(chain) * old_weight.value < new_weight):
                self._space.copy(self._position, self._candidate)
                self._energy.value = self._candidate_energy.value
            old_weight.value += new_weight
            last = _place_of(count - 1)
            self._test_halves((far, near), (_place_of(code.value(0)), last), count, sign, stop_if)
            self._copy_state(near, last)

    def _add_half(self, end: Value, sign: Value, count: Value, drop_if: Callable[[Value], None]) -> Value:
        """Takes `count` steps on from the place `end`, and draws the `candidate` among them. It gives their weight."""
        code, chain = self._code, self._chain
        weight, previous = code.cell(0.0), code.cell(end)
        for step in code.range(count):
            code.leave_if(is_interrupted(code, every=1) | (chain.is_cancelled[0] != 0))
            place = _place_of(step)
            energy = self._leapfrog(self._state(previous.value), self._state(place), sign * chain.step_size)
            previous.value = place
            own_weight = self._weigh(energy, self._state(place), drop_if)
            weight.value += own_weight
            with code.when(variates.uniform(chain) * weight.value < own_weight):
                self._space.copy(self._candidate, self._space.point)
                self._candidate_energy.value = energy

            half = code.cell(1)  # of each subtree that this step completes
            with code.repeat(lambda: step & half.value != 0):  # noqa: B023
                middle = step - half.value
                earlier = _place_of(middle + 1 - half.value), _place_of(middle)
                self._test_halves(earlier, (_place_of(middle + 1), place), half.value, sign, drop_if)
                half.value *= 2
        return weight.value

    def _test_halves(
        self,
        earlier: tuple[Value, Value],
        later: tuple[Value, Value],
        half: Value,
        sign: Value,
        stop_if: Callable[[Value], None],
    ) -> None:
        """Each is given by the places of its ends. A whole circuit looks like no turn, but either half of it does."""
        code, chain = self._code, self._chain
        with code.when((2 * half) >> chain.least_depth > 0):
            stop_if(_is_turned(code, chain, earlier[0], later[1], sign) != 0)
            with code.when(half > 1):
                for first, last in zip(earlier, later, strict=True):
                    stop_if(_is_turned(code, chain, first, last, sign) != 0)

    def _leapfrog(self, old: _State, new: _State, step_size: Value) -> Value:
        """It gives the new energy, which is NaN at a wall."""
        space, half_step = self._space, 0.5 * step_size
        for i in space.chunks():
            new.momentum[i] = momentum = old.momentum[i] + half_step * old.force[i]
            new.shift[i] = space.point[i] = old.shift[i] + step_size * momentum
        _stretch(self._code, self._chain, space.point)
        for i in space.chunks():
            space.point[i] = self._origin[i] + self._scales[i] * space.point[i]
        height = space.log_density()
        self._set_force(new)
        squares = space.new_sum()
        for i in space.chunks():
            new.momentum[i] = momentum = new.momentum[i] + half_step * new.force[i]
            squares.value += momentum * momentum
        self._steps.value += 1
        kinetic = minimum(0.5 * squares.value.total(), math.inf)
        return (abs(height) < math.inf).select(kinetic - height, math.nan)

    def _weigh(self, energy: Value, state: _State, drop_if: Callable[[Value], None]) -> Value:
        """The state's weight, relative to that of the start."""
        drop_if(energy != energy)
        error = energy - self._first_energy.value
        self._judged.value += 1.0
        with self._code.when(error > _DIVERGENT_ERROR):
            self._note_divergence(state)
            drop_if(self._code.value(True))
        weight = exp(self._code.value(minimum(-error, _MOST_LOG_WEIGHT)))
        self._acceptances.value += minimum(weight, 1.0)
        return weight

    def _note_divergence(self, state: _State) -> None:
        code, chain, momentum = self._code, self._chain, state.momentum.of(REAL)
        fastest = code.cell(0)
        for i in code.range(self._space.size):
            fastest.value = (abs(momentum[i]) > abs(momentum[fastest.value])).select(i, fastest.value)
        chain.blames[fastest.value] += 1
        chain.divergences += 1
        self._is_divergent.value = True

    def _record(self, row: Value, height: Value, acceptance: Value) -> None:
        code, chain, space = self._code, self._chain, self._space
        record = View(Transition, (chain.records + row * len(Transition.fields)).address)
        record.log_density, record.energy, record.acceptance = height, self._energy.value, acceptance
        record.step_size, record.is_divergent = chain.step_size, self._is_divergent.value.to(REAL)
        record.depth, record.steps = self._depth.value.to(REAL), self._steps.value.to(REAL)
        target, source, slots = chain.values + row * chain.slot_count, chain.density.values, chain.slots
        for k in code.range(chain.slot_count):
            target[k] = source[slots[k]]
        with code.when(chain.keeps_points != 0):
            space.copy(space.row(chain.positions, row), self._position)
            space.copy(space.row(chain.slopes, row), space.gradient)

    def _tune_step_size(self, acceptance: Value) -> None:
        chain = self._chain
        count = chain.transitions.to(REAL)
        change = _GAIN * exp(-_DECAY * log(count)) * (acceptance - chain.wanted_acceptance)
        chain.step_size = minimum(maximum(chain.step_size * exp(change), _STEP_SIZES[0]), _STEP_SIZES[1])
        chain.mean_log_step += 3.0 / (count + 2.0) * (log(chain.step_size) - chain.mean_log_step)
