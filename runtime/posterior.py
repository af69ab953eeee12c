"""What inference returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, TypeVar, cast, overload

import numpy as np

from funfer.runtime.answer import Accuracy
from funfer.runtime.errors import ConvergenceWarning, InferenceError, did_you_mean, printable
from funfer.runtime.marginal import Marginal
from funfer.runtime.options import Options
from funfer.runtime.results.as_table import as_table, status, table
from funfer.runtime.results.report import LabelledResult, Report

T = TypeVar("T")
P = TypeVar("P", bound="Posterior")


class Results:
    """The results whose names share a prefix: `posterior.rows` holds `rows.slope` and `rows.level`.

    It is no `Mapping`, so that `keys`, `values` and `items` stay free as the names of results.
    """

    __slots__ = ("_prefix", "_report", "_views")

    def __init__(self, report: Report, prefix: str = "") -> None:
        self._report, self._prefix = report, prefix
        self._views: dict[str, Marginal | Results] = {}

    def __iter__(self) -> Iterator[str]:
        names = self._report.answer.summaries
        return (name.removeprefix(self._prefix) for name in names if name.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return any(other == name or other.startswith(f"{name}.") for other in self)

    def __getitem__(self, name: str | int) -> Any:
        """A `Marginal`, or for a record or a tuple the results within it."""
        name = str(name)
        if name not in self._views:
            whole = self._prefix + name
            if whole in self._report.answer.summaries:
                self._views[name] = Marginal(self._report.result(whole))
            elif name in self:
                self._views[name] = Results(self._report, f"{whole}.")
            else:
                raise KeyError(self._unknown(name))
        return self._views[name]

    def __getattr__(self, name: str) -> Any:
        # Copying and notebooks probe for private names, also before the slots are filled.
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError:
            raise AttributeError(self._unknown(name)) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *filter(str.isidentifier, {name.partition(".")[0] for name in self})]

    def __repr__(self) -> str:
        return table(self._results())

    def _repr_html_(self) -> str:
        from funfer.runtime.results.as_html import as_html

        return as_html(self._results(), self._remarks())

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __copy__(self) -> Self:
        return self

    def __reduce__(self) -> tuple[type[Self], tuple[Report, str]]:
        """The marginals travel to another process. The model and the engine's state hold native code, and stay."""
        report = replace(self._report, answer=replace(self._report.answer, sampler=None, chains=None))
        report.again = report.resumable = None
        return type(self), (report, self._prefix)

    def _results(self) -> list[LabelledResult]:
        return [self._report.result(self._prefix + name) for name in self]

    def _remarks(self) -> list[str]:
        return []

    def _unknown(self, name: str) -> str:
        known = ", ".join(f"`{other}`" for other in self) or "none"
        return f"there is no result `{self._prefix}{name}`; {did_you_mean(name, self) or f'the results are {known}'}"


class _UnlessAResult(Generic[T]):
    """A property that a result of the same name hides, so that adding it breaks no program with such a result."""

    def __init__(self, compute: Callable[[Posterior], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, posterior: Posterior | None, owner: type) -> T:
        if posterior is None:
            return cast(T, self)
        return cast(T, posterior[self._name]) if self._name in posterior else self._compute(posterior)


def hides_result(name: str) -> bool:
    """Whether an attribute of `Posterior` keeps a result of this name from being one."""
    return hasattr(Posterior, name) and not isinstance(getattr(Posterior, name), _UnlessAResult)


class Posterior(Results):
    """The marginal of each result, as `posterior["skill"]` or `posterior.skill`, and how far to trust them.

    Iterating gives the results' names. One that is also the name of a member below is reached with brackets.
    """

    __slots__ = ("_generator",)
    _generator: np.random.Generator

    @property
    def engine(self) -> str:
        return self._report.answer.engine

    @property
    def exact(self) -> bool:
        """Whether the engine made no approximation."""
        return self._report.is_exact

    @_UnlessAResult
    def accuracy(self) -> Accuracy:
        """How far the answer can be trusted."""
        return accuracy(self)

    @_UnlessAResult
    def accuracy_note(self) -> str:
        """The evidence for the answer, or the doubt about it."""
        return accuracy_note(self)

    @property
    def converged(self) -> bool:
        return bool(self._report.answer.converged)

    @property
    def sweeps(self) -> int | None:
        """`None` for an engine that does not iterate."""
        return self._report.answer.sweeps

    @property
    def log_evidence(self) -> float | None:
        """The logarithm of the observations' probability or density; `None` where the engine has none."""
        return self._report.answer.log_evidence

    @property
    def effective_samples(self) -> float | None:
        """`None` for an engine that does not sample."""
        return self._report.answer.effective_samples

    @_UnlessAResult
    def r_hat(self) -> float | None:
        """The worst over the results; `None` for an engine that runs no chains."""
        return r_hat(self)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._report.warnings

    def sample(self, n: int = 1000, *, seed: int | np.random.Generator | None = None) -> dict[str, Any]:
        """For each result, an array with `n` draws along its first axis, joint as far as the engine knows the joint.

        Without a `seed`, each call continues one stream, which starts from the seed in the run's options.
        """
        from funfer.runtime.results.draws import as_arrays, draw

        draws = draw(self._report, n, self._random(seed))
        return {result.name: as_arrays(result, draws[result.name]) for result in self._results()}

    def prob(self, event: str) -> float:
        """The probability of a Fun expression over the results' names. The model is run again with this question."""
        return float(deliver(self._again((), (event,)))[event].mean)

    def condition(self, observation: str) -> Self:
        """The posterior after one more `observe`, of a Fun expression over the results' names. This one is kept."""
        return deliver(self._again((observation,), ()), type(self))

    def update(self, rows: object = None, /, *, options: Options | None = None, **inputs: object) -> Self:
        """The posterior after more rows. This one is kept.

        Inputs are passed as to `infer`, or a model's one table of observations as `rows`. Other inputs are remembered,
        and so are the options unless new ones are given. A condition that this posterior has already is not counted
        again, and `resume` is not heeded.
        """
        return deliver(self._required(self._report.resumable).update(rows, inputs, options), type(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Stores what was learned, for `resume`. The file is replaced whole or not at all."""
        self._required(self._report.resumable).saving_to(path)()

    @_UnlessAResult
    def to_json(self) -> Callable[[], str]:
        """Call it for what `funfer run --json` prints."""
        return partial(to_json, self)

    def to_pandas(self) -> Any:
        """A `DataFrame` of all results, with a row per item and a row per value of a discrete item."""
        from funfer.runtime.results.as_pandas import long_table

        return long_table(self._results())

    def to_arviz(self, n: int | None = None, *, seed: int | np.random.Generator | None = None) -> Any:
        """Draws in ArviZ's `posterior` group, with the labels as coordinates.

        Without `n`, `nuts` gives its own chains and their `sample_stats`. Otherwise there is one chain, of `n` draws of
        `sample`, or of 1,000.
        """
        from funfer.runtime.results.draws import as_arviz, as_chains

        return as_arviz(self._report, as_chains(self._report, n, self._random(seed)))

    def plot(self, *names: str) -> Any:
        """A Matplotlib `Figure` with a panel for each of these results, or for all."""
        from funfer.runtime.results.plots import plot

        views = [self[name] for name in names] or [self]
        results: list[LabelledResult] = []
        for view in views:
            results += view._results() if isinstance(view, Results) else [view._result]
        return plot(results)

    def __repr__(self) -> str:
        return as_table(self._report)

    def _remarks(self) -> list[str]:
        report = self._report
        notes = [report.accuracy_note] if report.accuracy in ("checked", "unchecked") else []
        return [status(report), *notes, *(f"warning: {text}" for text in self.warnings)]

    def _random(self, seed: int | np.random.Generator | None) -> np.random.Generator:
        if seed is not None:
            return np.random.default_rng(seed)
        if not hasattr(self, "_generator"):
            self._generator = np.random.default_rng(self._report.seed)
        return self._generator

    def _again(self, given: tuple[str, ...], prob: tuple[str, ...]) -> Report:
        for text in (*given, *prob):
            if not isinstance(text, str):
                raise TypeError(f'expected a Fun expression as text, such as "x > 0.0", not a {type(text).__name__}')
        return self._required(self._report.again)(given, prob)

    @staticmethod
    def _required(part: T | None) -> T:
        """A part of the report that a pickled copy lacks."""
        if part is None:
            raise InferenceError("this posterior is a copy without its model and data", hint="ask the original")
        return part


def accuracy(posterior: Posterior) -> Accuracy:
    """As `posterior.accuracy`, which a result of that name hides."""
    return posterior._report.accuracy


def accuracy_note(posterior: Posterior) -> str:
    """As `posterior.accuracy_note`, which a result of that name hides."""
    return posterior._report.accuracy_note


def r_hat(posterior: Posterior) -> float | None:
    """As `posterior.r_hat`, which a result of that name hides."""
    return posterior._report.answer.r_hat


def to_json(posterior: Posterior) -> str:
    """As `posterior.to_json()`, which a result of that name hides."""
    from funfer.runtime.results.as_json import as_json

    return as_json(posterior._report)


@overload
def deliver(report: Report) -> Posterior: ...
@overload
def deliver(report: Report, kind: type[P], depth: int = 1) -> P: ...
def deliver(report: Report, kind: type[Posterior] = Posterior, depth: int = 1) -> Posterior:
    """The posterior, with its warnings issued against the user's line, which is `depth` calls above the caller."""
    # If the engine did not converge, all that it has to say goes into the one `ConvergenceWarning`.
    plain_warnings = report.warnings if report.answer.converged else report.data_warnings
    for text in plain_warnings:
        warnings.warn(printable(text), UserWarning, stacklevel=2 + depth)
    if not report.answer.converged:
        warnings.warn(printable("; ".join(report.engine_warnings)), ConvergenceWarning, stacklevel=2 + depth)
    posterior = kind(report)
    report.commit()  # after the warnings, which the user may have made errors
    return posterior
