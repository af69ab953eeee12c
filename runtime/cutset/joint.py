"""The joint density of the cut coordinates and the data, of which each value is the evidence of one fit of EP."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from funfer.runtime import schema
from funfer.runtime.abi.cutset import Coordinate
from funfer.runtime.answer import Answer
from funfer.runtime.ep.collapsed import CollapsedRows
from funfer.runtime.ep.driver import Driver
from funfer.runtime.ep.stores.choice import Precedent
from funfer.runtime.ep.work import Weighed
from funfer.runtime.errors import Beyond, CostlyResults, FunferError, InferenceError
from funfer.runtime.native import threads
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options

T = TypeVar("T")

_TOLERANCE = 1e-3  # of a fit, whose evidence errs by about its square
_WORTH_A_THREAD = 2e6  # the work of one fit; a smaller one is mostly Python
_FIT_OVER_WEIGHING = 1.7  # the work of a fit with its results, over that of its evidence alone
_WORK_OF_A_FAILURE = 1e5  # until some fit has shown better


class Joint:
    """A point has a number for each coordinate. The density is 0 where the fit has no weight.

    `count` is the number of points so far, and `work` is all that was done. `work_per_point` is that of the density
    at the latest points, and `work_per_fit` that of a fit with its results. At the `failures`, EP found no answer.
    """

    def __init__(
        self,
        inner: Driver,
        coordinates: Sequence[Coordinate],
        data: schema.Data,
        options: Options,
        most_work: float,
        show: Callable[[None, str], None],
    ) -> None:
        self._inner, self._coordinates, self._data = inner, coordinates, data
        self._is_discrete = np.array([coordinate.is_discrete for coordinate in coordinates], bool)
        self._threads, self._most_work, self._show = threads.allowed(options), most_work, show
        self._options = replace(options, threads=1, progress=False, tolerance=max(options.tolerance, _TOLERANCE))
        self._known: dict[bytes, float] = {}
        self._precedent = Precedent()
        self.count, self.work = 0, 0.0
        self.work_per_point = self.work_per_fit = _WORK_OF_A_FAILURE
        self.first_error: FunferError | None = None
        self.failures: list[Reals] = []
        self._collapsed = self._collapse()

    @property
    def work_left(self) -> float:
        return self._most_work - self.work

    def foresee(self, points: int = 0, fits: int = 0) -> None:
        """Gives up at once if so many more would be too much work."""
        if points * self.work_per_point + fits * self.work_per_fit > self.work_left:
            span = self._coordinates[0].span if self._coordinates else None
            raise Beyond("`cutset` would take too long with this data", span, "use `--engine nuts`, or `ep`")

    def _collapse(self) -> CollapsedRows | None:
        """The evidence is analytic in gentle coordinates, so agreeing at one arbitrary point is proof enough."""
        if not (self._coordinates and all(coordinate.is_gentle for coordinate in self._coordinates)):
            return None
        reference, trial = np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(self._coordinates)))
        try:
            collapsed = self._inner.collapsed(self.data_at(reference), self._options, self._precedent)
            if collapsed is None or (quick := collapsed.weigh(self.data_at(trial))) is None:
                return None
            whole = self._inner.weigh(self.data_at(trial), self._options, self._precedent)
        except FunferError:
            return None  # it will come again, if it is an error at the points that matter
        self.work, self.work_per_fit = quick.work + 2 * whole.work, _FIT_OVER_WEIGHING * whole.work
        return collapsed if math.isclose(quick.log_evidence, whole.log_evidence, rel_tol=1e-9, abs_tol=1e-6) else None

    def points(self, discrete: tuple[int, ...], continuous: Reals) -> Reals:
        points = np.empty((len(continuous), len(self._is_discrete)))
        points[:, self._is_discrete], points[:, ~self._is_discrete] = discrete, continuous
        return points

    def data_at(self, point: Reals) -> schema.Data:
        columns = {
            own.input: (
                schema.Column(np.full(1, value, np.int64) if own.is_discrete else np.full(1, value, np.float64)),
            )
            for own, value in zip(self._coordinates, point.tolist(), strict=True)
        }
        data = self._data

        def place(name: str, row: int | None) -> str:
            return "" if name in columns else data.place(name, row)

        return replace(data, columns={**data.columns, **columns}, place=place)

    def log_density(self, discrete: tuple[int, ...], continuous: Reals) -> Reals:
        return self.of_points(self.points(discrete, continuous))

    def of_points(self, points: Reals) -> Reals:
        """The log density, which is remembered."""
        new = {key: point for point in points if (key := point.tobytes()) not in self._known}
        if not new:
            return self._remembered(points)
        self.foresee(len(new))
        self._show(None, f"{self.count:,} fits")
        work, outcomes = 0.0, self._each(self._weigh, list(new.values()), self.work_per_point)
        for (key, point), outcome in zip(new.items(), outcomes, strict=True):
            if isinstance(outcome, FunferError):
                self._known[key], self.first_error = -math.inf, self.first_error or outcome
                self.failures += [] if outcome.is_weightless else [point]
                work += self.work_per_point
            else:
                self._known[key] = outcome.log_evidence
                work += outcome.work
        self.count, self.work, self.work_per_point = self.count + len(new), self.work + work, work / len(new)
        if not self._collapsed:
            self.work_per_fit = _FIT_OVER_WEIGHING * self.work_per_point
        return self._remembered(points)

    def _remembered(self, points: Reals) -> Reals:
        return np.array([self._known[point.tobytes()] for point in points])

    def _weigh(self, point: Reals) -> Weighed | FunferError:
        data = self.data_at(point)
        try:
            quick = self._collapsed and self._collapsed.weigh(data)
            return quick or self._inner.weigh(data, self._options, self._precedent)
        except FunferError as error:
            if error.is_weightless or (isinstance(error, InferenceError) and not isinstance(error, CostlyResults)):
                return error
            raise

    def answers(self, points: Reals) -> list[Answer]:
        def fit(point: Reals) -> Answer:
            return self._inner.run(self.data_at(point), self._options, precedent=self._precedent)

        self.work += len(points) * self.work_per_fit
        return self._each(fit, list(points), self.work_per_fit)

    def _each(self, call: Callable[[Reals], T], points: list[Reals], work_of_one: float) -> list[T]:
        """The outcomes do not depend on the number of threads."""
        count = min(self._threads if work_of_one > _WORTH_A_THREAD else 1, len(points))

        def share(number: int) -> list[T]:
            return [call(point) for point in points[number::count]]

        shares = threads.together([partial(share, number) for number in range(count)])
        return [shares[at % count][at // count] for at in range(len(points))]
