"""Joint draws of the results, as NumPy arrays and for ArviZ."""

from collections.abc import Mapping
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import MarkovChains
from funfer.runtime.errors import InferenceError
from funfer.runtime.results.extras import require
from funfer.runtime.results.report import LabelledResult, Report

_MOST_NUMBERS = 10**9
_USUAL_DRAWS = 1000
_SAMPLE_AXES = ("chain", "draw")


def draw(report: Report, count: int, generator: np.random.Generator) -> Mapping[str, NDArray[Any]]:
    """Per result, a row per draw and a column per item."""
    if isinstance(count, bool) or not isinstance(count, Integral):
        raise TypeError(f"the number of draws must be a whole number, not {count!r}")
    if count < 1:
        raise ValueError(f"the number of draws must be at least 1, not {count}")
    answer, items = report.answer, sum(result.layout.size for result in report.results())
    if answer.sampler is None:
        raise InferenceError("this posterior is a copy with only the marginals", hint="draw from the original")
    if int(count) * max(items, 1) > _MOST_NUMBERS:
        message = f"{count:,} draws of {items:,} items are over the limit of {_MOST_NUMBERS:,} numbers"
        raise InferenceError(message, hint="draw fewer at a time")
    return answer.sampler(int(count), generator)


def as_arrays(result: LabelledResult, flat: NDArray[Any]) -> Any:
    """The draws along the first axis, then the result's own axes. A jagged result gives nested lists of such arrays."""
    summary, layout = result.summary, result.layout
    if summary.mean is None:
        flat = np.array(summary.values, dtype=object)[flat]
    if layout.shape is not None:
        return flat.reshape(len(flat), *layout.shape)

    def draws_first(nested: Any) -> Any:
        return list(map(draws_first, nested)) if isinstance(nested, list) else nested.T

    return draws_first(layout.nested(flat.T))


def as_chains(report: Report, count: int | None, generator: np.random.Generator) -> MarkovChains:
    """A copy of the engine's own, if it has them and no count is given. Otherwise one chain, without statistics."""
    if count is None and report.answer.chains:
        return deepcopy(report.answer.chains)
    draws = draw(report, _USUAL_DRAWS if count is None else count, generator)
    return MarkovChains({name: flat[None] for name, flat in draws.items()}, {})


def as_arviz(report: Report, chains: MarkovChains) -> Any:
    """ArviZ computes with numbers, so a `bool` is 0 or 1, and any other value its position in `values`."""
    arviz, xarray = require("arviz", "to_arviz"), require("xarray", "to_arviz")
    draws, variables, coordinates = chains.draws, {}, dict[str, Any](chain=[0])
    for result in report.results():
        layout, flat, name = result.layout, draws[result.name], _free(result.name, _SAMPLE_AXES)
        axes: dict[str, Any] = {}
        if layout.shape is None:
            axes[f"{name}_item"] = [", ".join(map(str, keys)) for keys in layout.keys(np.arange(layout.size))]
        else:
            for position, (axis, labels) in enumerate(zip(result.axis_names, layout.labels, strict=True)):
                wanted = f"{name}_dim_{position}" if labels is None else axis
                axes[_free(wanted, (*_SAMPLE_AXES, *draws, *axes))] = list(labels or range(layout.shape[position]))
        values = flat.reshape(*flat.shape[:2], *map(len, axes.values()))
        notes = {"values": list(result.summary.values or ())} if result.summary.mean is None else {}
        variables[name] = (*_SAMPLE_AXES, *axes), values.astype(np.int64) if flat.dtype == bool else values, notes
        coordinates |= _numbered(flat) | axes
    attributes = {
        "inference_library": "funfer",
        "engine": report.answer.engine,
        "accuracy": report.accuracy,
        "accuracy_note": report.accuracy_note,
    }
    groups = {"posterior": xarray.Dataset(variables, coordinates, attributes)}
    if chains.statistics:
        statistics = {name: (_SAMPLE_AXES, values) for name, values in chains.statistics.items()}
        groups["sample_stats"] = xarray.Dataset(statistics, _numbered(chains.statistics["lp"]))
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _numbered(draws: NDArray[Any]) -> dict[str, Any]:
    return {axis: np.arange(length) for axis, length in zip(_SAMPLE_AXES, draws.shape, strict=False)}


def _free(name: str, taken: tuple[str, ...]) -> str:
    """Variables and axes share one space of names, in which a slash would start a group."""
    name = name.replace("/", "∕")
    while name in taken:
        name += "_"
    return name
