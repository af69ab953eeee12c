"""What inference returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

from funfer.runtime.errors import ConvergenceWarning, did_you_mean, printable
from funfer.runtime.marginal import Marginal
from funfer.runtime.results.as_table import as_table, table
from funfer.runtime.results.report import Report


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
        return table(self._report.result(self._prefix + name) for name in self)

    def _unknown(self, name: str) -> str:
        known = ", ".join(f"`{other}`" for other in self) or "none"
        return f"there is no result `{self._prefix}{name}`; {did_you_mean(name, self) or f'the results are {known}'}"


class Posterior(Results):
    """The marginal of each result, as `posterior["skill"]` or `posterior.skill`, and how far to trust them.

    Iterating gives the results' names. One that is also the name of a property below is reached with brackets.
    """

    __slots__ = ()

    @property
    def engine(self) -> str:
        return self._report.answer.engine

    @property
    def exact(self) -> bool:
        """Whether the engine made no approximation."""
        return bool(self._report.answer.exact)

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

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._report.warnings

    def __repr__(self) -> str:
        return as_table(self._report)


def deliver(report: Report) -> Posterior:
    """The posterior, with its warnings issued against the line that called this function's caller."""
    for text in report.warnings if report.answer.converged else report.data_warnings:
        warnings.warn(printable(text), UserWarning, stacklevel=3)
    if not report.answer.converged:
        warnings.warn(printable("; ".join(report.engine_warnings)), ConvergenceWarning, stacklevel=3)
    return Posterior(report)
