"""Marginals as pandas tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from funfer.runtime.results.extras import require
from funfer.runtime.results.intervals import DESCRIPTION, described
from funfer.runtime.results.report import LabelledResult


def by_item(result: LabelledResult) -> Any:
    """A row per item, indexed by its labels. The columns describe a number, or else are the values' probabilities."""
    pandas, summary = require("pandas", "to_pandas"), result.summary
    keys, names = _keys(result), result.axis_names
    if len(keys) > 1:
        index = pandas.MultiIndex.from_arrays(keys, names=names)
    else:
        index = pandas.Index(keys[0], name=names[0]) if keys else pandas.Index([result.name], name="name")
    if summary.mean is None:
        return pandas.DataFrame(summary.probs, index, summary.values, copy=True)
    return pandas.DataFrame(described(summary), index, DESCRIPTION)


def long_table(results: Sequence[LabelledResult]) -> Any:
    """The rows and columns of the CSV result. `value` and `probability` are left out when no result has them."""
    pandas = require("pandas", "to_pandas")
    indexes = [f"index{axis + 1}" for axis in range(max((result.layout.rank for result in results), default=0))]
    parts = []
    for result in results:
        summary, size = result.summary, result.layout.size
        # As objects, so that positions and whole values stay whole beside the empty cells of other results.
        keys = {name: pandas.Series(axis, dtype=object) for name, axis in zip(indexes, _keys(result), strict=False)}
        items = pandas.DataFrame({"name": result.name, **keys}, index=pandas.RangeIndex(size))
        rows = []
        if summary.mean is not None:
            rows.append(items.assign(**dict(zip(DESCRIPTION, described(summary).T, strict=True))))
        if summary.values is not None and summary.probs is not None:
            repeated = items.loc[items.index.repeat(len(summary.values))]
            values = pandas.Series(summary.values * size, repeated.index, dtype=object)
            rows.append(repeated.assign(value=values, probability=summary.probs.ravel()))
        parts.append(pandas.concat(rows).sort_index(kind="stable"))
    listed = ["value", "probability"] if any(result.summary.values is not None for result in results) else []
    table = pandas.concat(parts, ignore_index=True) if parts else pandas.DataFrame()
    return table.reindex(columns=["name", *indexes, *DESCRIPTION, *listed])


def _keys(result: LabelledResult) -> list[list[str | int]]:
    """For each axis, every item's label or position."""
    keys = list(result.layout.keys(np.arange(result.layout.size)))
    return [[key[axis] for key in keys] for axis in range(result.layout.rank)]
