"""What an engine is given and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.options import Options

Accuracy: TypeAlias = Literal["exact", "checked", "unchecked", "rough"]
Floats: TypeAlias = NDArray[np.float64]
Draws: TypeAlias = Mapping[str, NDArray[Any]]
Quantile: TypeAlias = Callable[[Floats, NDArray[np.intp]], Floats]

ROUNDED = (
    "the rows pin some variables down only together, so what was learned from them has lost its digits: "
    "centre any column that lies far from 0, narrow any very vague prior, or fit all the rows at once"
)


@dataclass(slots=True, eq=False)
class Summary:
    """The marginal of every item of one result, flat. A result that is no array has one item.

    `type` is an item's, or `None` for a list or a variant with payloads. There is one entry of `axes` and of `offsets`
    per enclosing array, outermost first; an axis is `None` when it is counted, and `offsets` are those of a
    `schema.Column`, so the result may be jagged.

    A `real`, `int` or `bool` has `mean` and `variance`. An `int` and all that is not a number have `values` and
    `probs`, with one row per item and one column per value. `parameters` are the family's own, one number per item.

    A `real` whose family has no formula may have `quantile(levels, places)`, with a row per level and a column for each
    of the items at these places. Levels lie from 0 to 1, both included. Intervals, plots and SciPy then follow it.

    The arrays pass to the user, so an engine must not write to them again.
    """

    type: schema.Scalar | schema.Index | None
    family: str
    axes: tuple[schema.Index | None, ...]
    offsets: tuple[NDArray[np.int64], ...]
    mean: Floats | None
    variance: Floats | None
    values: tuple[int | str, ...] | None = None
    probs: Floats | None = None
    parameters: Mapping[str, Floats] = field(default_factory=dict)
    quantile: Quantile | None = None


@dataclass(frozen=True, slots=True, eq=False)
class MarkovChains:
    """Each result's `draws` are by chain, draw and item. The `statistics` are by chain and draw, in ArviZ's names."""

    draws: Draws
    statistics: Mapping[str, NDArray[Any]]


@dataclass(slots=True, eq=False)
class Answer:
    """One run's outcome, with a summary per result in the program's order.

    `compile_seconds` is native compilation done during the call, which is not counted as inference. `note` says how
    the engine worked, such as which store of Gaussians it used. When `converged` is false the user is warned so, and
    `warnings` need only add what the engine knows of the reason. `checked_by` is the evidence that an answer which is
    not `exact` keeps the promise of `checked`, and is empty if there is none. Any warning outweighs it. An
    engine that looked for evidence and found too little may say so, and what to do next, in `unchecked_note`.

    `effective_samples`, `r_hat` and `divergences` are a sampler's diagnostics, each the worst over the results. One
    that has no evidence may give `most_log_mass`, a bound on that of the region which it has explored.

    `sampler` makes that many joint draws: per result, an array with a row per draw and a column per item. Members of an
    index are given as positions. `chains` are the draws that the summaries were made from, if those are kept in order.

    `auto` adds its `reason` for the engine, and the `history` of what else it tried. If this answer has shown an
    earlier one to be wrong, `refuted` names that engine and a result.
    """

    engine: str
    exact: bool
    converged: bool
    sweeps: int | None
    log_evidence: float | None
    summaries: Mapping[str, Summary]
    warnings: tuple[str, ...] = ()
    compile_seconds: float = 0.0
    effective_samples: float | None = None
    r_hat: float | None = None
    most_log_mass: float | None = None
    divergences: int | None = None
    work: float = 0.0  # counted and not timed, in about nanoseconds of one core
    states_left_out: int = 0  # as unread; a sampler would have to draw them all
    note: str = ""
    checked_by: str = ""
    unchecked_note: str = ""
    sampler: Callable[[int, np.random.Generator], Draws] | None = None
    chains: MarkovChains | None = None
    reason: str = ""
    history: str = ""
    refuted: tuple[str, str] | None = None

    @property
    def accuracy(self) -> Accuracy:
        """Convergence alone is no evidence that an approximation is good."""
        if self.warnings or not self.converged:
            return "rough"
        if self.exact:
            return "exact"
        return "checked" if self.checked_by else "unchecked"

    @property
    def is_vouched_for(self) -> bool:
        return self.accuracy in ("exact", "checked")


class Runner(Protocol):
    """A model made ready for one engine. `run` may be called from several threads at once."""

    def run(self, data: schema.Data, options: Options) -> Answer: ...
