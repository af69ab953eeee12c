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
from funfer.runtime.ep.driver import Driver, Weighed
from funfer.runtime.ep.stores.choice import Precedent
from funfer.runtime.errors import CostlyResults, FunferError, InferenceError
from funfer.runtime.native import blas, threads
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options

T = TypeVar("T")

_TOLERANCE = 1e-3  # of a fit, whose evidence errs by about its square
_WORTH_A_THREAD = 2e6  # the work of one fit; a smaller one is mostly Python


class Joint:
    """A point has a number for each coordinate. `work` is that of all the fits so far, and `fits` is their number.

    The density is 0 where the fit has no weight. `failures` are the points at which EP found no answer.
    """

    def __init__(self, inner: Driver, coordinates: Sequence[Coordinate], data: schema.Data, options: Options) -> None:
        self._inner, self._coordinates, self._data = inner, coordinates, data
        self._threads = threads.allowed(options)
        self._options = replace(options, threads=1, progress=False, tolerance=max(options.tolerance, _TOLERANCE))
        self._known: dict[bytes, float] = {}
        self._precedent = Precedent()
        self.work, self.fits = 0.0, 0
        self.first_error: FunferError | None = None
        self.failures: list[Reals] = []

    @property
    def work_per_fit(self) -> float:
        return self.work / max(self.fits, 1)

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

    def log_density(self, points: Reals) -> Reals:
        new = {point.tobytes(): point for point in points if point.tobytes() not in self._known}
        for (key, point), outcome in zip(new.items(), self._each(self._weigh, list(new.values())), strict=True):
            if isinstance(outcome, FunferError):
                self._known[key], self.first_error = -math.inf, self.first_error or outcome
                if not outcome.is_weightless:
                    self.failures.append(point)
            else:
                self._known[key] = outcome.log_evidence
                self.work, self.fits = self.work + outcome.work, self.fits + 1
        return np.array([self._known[point.tobytes()] for point in points])

    def _weigh(self, point: Reals) -> Weighed | FunferError:
        try:
            return self._inner.weigh(self.data_at(point), self._options, self._precedent)
        except FunferError as error:
            if error.is_weightless or (isinstance(error, InferenceError) and not isinstance(error, CostlyResults)):
                return error
            raise

    def answers(self, points: Reals) -> list[Answer]:
        answers = self._each(
            lambda point: self._inner.run(self.data_at(point), self._options, precedent=self._precedent), list(points)
        )
        self.work += sum(answer.work for answer in answers)
        return answers

    def _each(self, call: Callable[[Reals], T], points: list[Reals]) -> list[T]:
        """The outcomes do not depend on the number of threads."""
        count = min(self._threads if self.work_per_fit > _WORTH_A_THREAD else 1, len(points))

        def share(number: int) -> list[T]:
            return [call(point) for point in points[number::count]]

        with blas.limited_to(1):
            shares = threads.together([partial(share, number) for number in range(count)])
        return [shares[at % count][at // count] for at in range(len(points))]
