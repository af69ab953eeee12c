"""Climbing to a peak of the density by L-BFGS (Nocedal and Wright, 2006, chapter 7).

Each move s, over which the gradient fell by y, also updates the diagonal D from which the two-loop recursion starts
(Gilbert and Lemaréchal, 1989). So the coordinates may have any units. With a = Σ D y², b = Σ s y and c = Σ s² / D,

    1 / Dᵢ  ←  a / (b Dᵢ)  +  yᵢ² / b  −  a sᵢ² / (b c Dᵢ²).

The mass of a posterior lies about size / 2 below its summit, and in the neck of a funnel the height grows without end.
So the point at which the climb slows to that pace is kept, as its *shoulder*. It is given up if the climb later gains
much more, both in height and in *room*, which is height + Σ log (D / κ). Here κ is the mean curvature in the units of
D, so the sum is at most the log determinant of the local covariance. Going down a neck loses room, and leaves the
shoulder behind.
"""

import math

from funfer.backends.llvm.arithmetic import maximum, minimum, sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.hashing import mix
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.backends.llvm.values import INT, REAL, Operand, Pointer, Value, View
from funfer.backends.numerics.special import log
from funfer.backends.nuts.space import Space, wide
from funfer.runtime.abi.density import DENSITY_LANES
from funfer.runtime.abi.nuts import CLIMB_MEMORY

_FIRST_MOVE = 0.1
_LEAST_RISE, _MOST_SLOPE = 1e-4, 0.9  # Wolfe's conditions, as shares of what the first slope promises
_MOST_TRIALS = 40  # along one line
_NEGLIGIBLE_RISE, _CALM_MOVES = 1e-7, 3  # it is at rest after so many such rises in a row
_MOVES_PER_STAGE = 6
_ESCAPE = 4.0  # for each coordinate; the estimate of its log variance may be nearly so far off
_PROBE = 1e-3  # in sds
_VARIANCES = 1e-100, 1e100


def climb(code: Code, run: View) -> None:
    _Climber(code, run).write()


class _Climber:
    def __init__(self, code: Code, run: View) -> None:
        self._code, self._run, self._space = code, run, Space(code, run)
        self._position, self._slope = wide(run.position), wide(run.slope)
        self._direction, self._variances = wide(run.direction), wide(run.variances)
        self._remembered = code.cell(0)  # all the moves so far, of which the last few are kept
        self._curvatures = code.scratch(REAL, CLIMB_MEMORY)  # Σ s y of each
        self._has_shoulder, self._most_room = code.cell(False), code.cell(-math.inf)
        self._height_before_stage = code.cell(-math.inf)

    def write(self) -> None:
        code, run, space = self._code, self._run, self._space
        space.copy(space.point, self._position)
        run.height, run.gradients = space.log_density(), 1
        code.leave_if(~(abs(run.height) < math.inf))
        space.copy(self._slope, space.gradient)
        for i in space.chunks():
            self._variances[i] = 1.0
        self._height_before_stage.value = run.height
        self._keep_as_shoulder(-math.inf)
        is_at_rest = self._move_until_at_rest()
        self._look_for_shoulder()
        code.leave(is_at_rest.to(INT))

    def _move_until_at_rest(self) -> Value:
        """Whether it did come to rest."""
        code, run, space = self._code, self._run, self._space
        moves, calm = code.cell(0), code.cell(0)
        with code.repeat(lambda: (calm.value < _CALM_MOVES) & (run.gradients < run.most_gradients)):
            self._choose_direction()
            height = self._search_line()
            for has_risen in code.either(height > run.height):
                if not has_risen:
                    calm.value = _CALM_MOVES
                    continue
                calm.value = (height - run.height < _NEGLIGIBLE_RISE).select(calm.value + 1, 0)
                run.height = height
                self._remember_move()
                space.copy(self._position, space.point)
                space.copy(self._slope, space.gradient)
                moves.value += 1
                with code.when(moves.value % _MOVES_PER_STAGE == 0):
                    self._look_for_shoulder()
        return calm.value >= _CALM_MOVES

    def _look_for_shoulder(self) -> None:
        """After each stage. The first stage that rises by less than size / 2 ends on it, unless room was lost."""
        code, run, size = self._code, self._run, self._space.size.to(REAL)
        is_slow = run.height - self._height_before_stage.value < 0.5 * size
        self._height_before_stage.value = run.height
        room = run.height + self._log_variance() - size * log(maximum(self._mean_curvature(), 1.0))
        margin, most_room = _ESCAPE * (size + 2.0), self._most_room.value
        has_escaped = (run.height > run.shoulder_height + margin) & (room > most_room + margin)
        is_on_the_way = ~self._has_shoulder.value & (room > most_room - (size + 2.0))
        self._has_shoulder.value = is_slow | (self._has_shoulder.value & ~has_escaped)
        with code.when(is_on_the_way | has_escaped):
            self._most_room.value = maximum(room, most_room)
            self._keep_as_shoulder(room)

    def _mean_curvature(self) -> Value:
        """κ, from a short move of √D in each coordinate, with scrambled signs."""
        run, space, probe = self._run, self._space, self._direction
        for i in self._code.range(space.size):
            sign = (mix(run.gradients, i) < 0).select(-_PROBE, _PROBE)
            run.direction[i] = sign * sqrt(run.variances[i])
        for i in space.chunks():
            space.point[i] = self._position[i] + probe[i]
        space.log_density()
        run.gradients += 1
        fall = space.dot(self._slope, probe) - space.dot(space.gradient, probe)
        return abs(fall) / (_PROBE**2 * space.size.to(REAL))

    def _log_variance(self) -> Value:
        """Summed over the coordinates. None counts as wider than its prior."""
        space = self._space
        logs, lane = space.new_sum(), self._code.vector(range(DENSITY_LANES))
        for i in space.chunks():
            is_coordinate = lane < (space.size - DENSITY_LANES * i).to(REAL)
            logs.value += is_coordinate.select(log(minimum(self._variances[i], 1.0)), 0.0)
        return logs.value.total()

    def _keep_as_shoulder(self, room: Operand) -> None:
        run = self._run
        run.shoulder_height, run.shoulder_room = run.height, room
        self._space.copy(wide(run.shoulder), self._position)
        self._space.copy(wide(run.shoulder_variances), self._variances)

    def _pair(self, number: Value) -> tuple[Value, Pointer, Pointer]:
        """Where that move is kept, with its s and y."""
        place = number & (CLIMB_MEMORY - 1)
        return place, self._space.row(self._run.moves, place), self._space.row(self._run.changes, place)

    def _choose_direction(self) -> None:
        """The two-loop recursion. The place of the oldest move is spare, for `_remember_move` to try the next in."""
        code, space, direction = self._code, self._space, self._direction
        stop = self._remembered.value
        first = (stop < CLIMB_MEMORY).select(0, stop - (CLIMB_MEMORY - 1))
        weights = code.scratch(REAL, CLIMB_MEMORY)
        space.copy(direction, self._slope)
        for number in code.range(stop - 1, first - 1, -1):
            place, move, change = self._pair(number)
            weights[place] = space.dot(move, direction) / self._curvatures[place]
            space.add(direction, -weights[place], change)
        for i in space.chunks():
            direction[i] *= self._variances[i]
        for number in code.range(first, stop):
            place, move, change = self._pair(number)
            space.add(direction, weights[place] - space.dot(change, direction) / self._curvatures[place], move)

    def _search_line(self) -> Value:
        """The height at a point that meets Wolfe's conditions, or else at the last one tried."""
        code, run, space = self._code, self._run, self._space
        promised = space.dot(self._slope, self._direction)
        cautious = _FIRST_MOVE / sqrt(space.dot(self._direction, self._direction))
        length = code.cell((self._remembered.value == 0).select(cautious, 1.0))
        too_short, too_long, height = code.cell(0.0), code.cell(math.inf), code.cell(-math.inf)
        with code.skippable() as stop_if:
            stop_if(~(promised > 0.0))
            for trial in code.range(_MOST_TRIALS):
                code.leave_if(is_interrupted(code, every=1))
                for i in space.chunks():
                    space.point[i] = self._position[i] + length.value * self._direction[i]
                found, slope = space.log_density(), space.dot(space.gradient, self._direction)
                run.gradients += 1
                is_finite = (abs(found) < math.inf) & (abs(slope) < math.inf)
                has_risen = is_finite & (found >= run.height + _LEAST_RISE * length.value * promised)
                height.value = has_risen.select(found, -math.inf)
                # Against a wall the slope never flattens, so a rise is enough once half the trials are spent.
                stop_if(has_risen & ((slope < _MOST_SLOPE * promised) | (trial >= _MOST_TRIALS // 2)))
                too_short.value = has_risen.select(length.value, too_short.value)
                too_long.value = has_risen.select(too_long.value, length.value)
                between = too_short.value + 0.25 * (too_long.value - too_short.value)
                length.value = (too_long.value < math.inf).select(between, 4.0 * length.value)
        return height.value

    def _remember_move(self) -> None:
        """Unless the density was not concave along it."""
        space, variances = self._space, self._variances
        place, move, change = self._pair(self._remembered.value)
        sums = space.new_sum(), space.new_sum(), space.new_sum()
        for i in space.chunks():
            move[i] = s = space.point[i] - self._position[i]
            change[i] = y = self._slope[i] - space.gradient[i]
            for total, term in zip(sums, (variances[i] * y * y, s * y, s * s / variances[i]), strict=True):
                total.value += term
        a, b, c = (total.value.total() for total in sums)
        with self._code.when((b > 0.0) & (a < math.inf)):
            self._curvatures[place] = b
            self._remembered.value += 1
            for i in space.chunks():
                s, y, old = move[i], change[i], variances[i]
                precision = (a / old * (1.0 - s * s / (c * old)) + y * y) / b
                variances[i] = minimum(maximum(1.0 / precision, _VARIANCES[0]), _VARIANCES[1])
