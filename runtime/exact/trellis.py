"""Exact inference on hidden Markov chains: list the model's trellis, and run a forward and a backward pass over it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from funfer.runtime import schema
from funfer.runtime.abi import LANES, Buffer, records
from funfer.runtime.abi.binding import BindFault
from funfer.runtime.abi.plan import Plan, ResultSpec, TrellisProgram
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.abi.trellis import (
    LAYER_SHIFT,
    MOST_COLUMNS,
    MOST_PATHS,
    MOST_STATES,
    PLACE_MASK,
    Layer,
    Marginals,
    Pass,
    Path,
    PathDraws,
    Trellis,
)
from funfer.runtime.answer import Answer, Summary
from funfer.runtime.binder.bind import affordable, input_words, is_small
from funfer.runtime.discrete.draws import typed
from funfer.runtime.discrete.summaries import MOST_CELLS, checked, discrete_summary, require_listable
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals, address

_REAL, _BOOL = schema.Scalar("real"), schema.Scalar("bool")
_BUFFERS = ("layers", "nodes", "references", "lengths")
_WORDS_PER_ROW = 16  # the first guess at the room needed; what is untouched costs no memory
_MOST_WORDS = PLACE_MASK  # so that references can reach the whole heap, and every layer
_WIDEST_RANGE = 64  # integers that lie further apart are sorted to find the distinct ones
_DRAWN_AT_ONCE = 2**22  # states


class HiddenChains:
    """`tabulators` has the model's own kernel, compiled quickly for small data and well for large."""

    def __init__(self, plan: Plan, program: TrellisProgram, kernels: Library) -> None:
        self._plan, self._program, self._kernels = plan, program, kernels
        self.tabulators = Library(lambda _: program.ir, quick=["small"])

    def answer(self, data: schema.Data) -> Answer | None:
        """`None` if the model has a fault with this data, or too many states. The junction tree then takes over."""
        trellis = self._tabulated(data)
        if trellis is None:
            return None
        arithmetic = "scaled"
        outcome = self._kernels["trellis forward, scaled"](trellis)
        if outcome == Pass.UNDERFLOWED and self._fill(trellis, data):
            arithmetic = "in logs"
            outcome = self._kernels["trellis forward, in logs"](trellis)
        if outcome != Pass.DONE or not math.isfinite(trellis.log_weight):
            return None
        trellis.posterior = np.zeros(trellis.nodes.count)
        self._kernels[f"trellis backward, {arithmetic}"](trellis)
        smoothed = _Smoothed(self._kernels, self._plan, trellis, arithmetic)
        return Answer(
            engine="exact",
            exact=True,
            converged=True,
            sweeps=None,
            log_evidence=trellis.log_weight,
            summaries=smoothed.summaries(data),
            sampler=smoothed.draws,
        )

    def _fill(self, trellis: Trellis, data: schema.Data) -> bool:
        trellis.fault = BindFault.NONE
        trellis.path_count = trellis.reached_count = 0
        trellis.least_log_weight = 0.0
        for name in _BUFFERS:
            getattr(trellis, name).count = 0
        return bool(self.tabulators["small" if is_small(data) else "large"](trellis))

    def _tabulated(self, data: schema.Data) -> Trellis | None:
        """Starts again with more room whenever some runs out."""
        rows = 256 + max((len(leaf.values) for name in self._plan.inputs for leaf in data.columns[name]), default=0)
        trellis = Trellis(
            inputs=np.array(input_words(self._plan, self._program.lookups, data), np.int64),
            paths=np.empty(MOST_PATHS * len(Path.fields), np.int64),
            reached=np.empty(MOST_STATES * (MOST_COLUMNS + 1), np.int64),
        )
        room = dict.fromkeys(("heap", *_BUFFERS), min(_WORDS_PER_ROW * rows, _MOST_WORDS))
        while True:
            trellis.heap = np.empty(room["heap"], np.int64)
            trellis.end = address(trellis.heap) + 8 * room["heap"]
            for name in _BUFFERS:
                setattr(trellis, name, Buffer(room=room[name], items=np.empty(room[name] + LANES, np.int64)))
            if self._fill(trellis, data):
                return trellis
            if trellis.fault == BindFault.NONE:
                return None
            if trellis.fault == BindFault.HEAP_FULL:
                full, more = "heap", trellis.found
            else:
                [full] = (name for name in _BUFFERS if getattr(trellis, name).address == trellis.found)
                more = trellis.limit
            room[full] = affordable(room[full], more, bytes_each=32, most=_MOST_WORDS)


class _Smoothed:
    """A trellis after both passes."""

    def __init__(self, kernels: Library, plan: Plan, trellis: Trellis, arithmetic: str) -> None:
        self._kernels, self._plan, self._trellis, self._arithmetic = kernels, plan, trellis, arithmetic

    def _results(self) -> Iterator[tuple[ResultSpec, tuple[Ints, ...], Ints]]:
        """Each result's offsets, and the references of its items."""
        lengths, references = self._trellis.lengths.items, self._trellis.references.items
        for result in self._plan.results:
            offsets, count = [], 1
            for _ in result.axes:
                offsets.append(starts(lengths[:count]))
                lengths, count = lengths[count:], int(offsets[-1][-1])
            yield result, tuple(offsets), references[:count]
            references = references[count:]

    def summaries(self, data: schema.Data) -> dict[str, Summary]:
        summaries = {}
        for result, offsets, references in self._results():
            blank = Summary(result.type, "Gaussian", result.axes, offsets, None, None)
            summaries[result.name] = self._summary(blank, result, references, data)
        return summaries

    def _summary(self, blank: Summary, result: ResultSpec, references: Ints, data: schema.Data) -> Summary:
        count = len(references)
        marginals = Marginals(count=count, references=references)
        if isinstance(result.type, schema.Index):
            members = data.members[result.type.name]
            marginals.greatest = len(members) - 1
            probs = self._probabilities(result, marginals)
            return dataclasses.replace(blank, family="Categorical", values=members, probs=probs)
        if result.type != _REAL and count:
            marginals.mean, marginals.variance = np.empty(count), np.empty(count)
            self._kernels["trellis moments"](self._trellis, marginals)
            moments = dataclasses.replace(blank, mean=marginals.mean, variance=marginals.variance)
            if result.type == _BOOL:
                return dataclasses.replace(moments, family="Bernoulli")
            width = marginals.greatest - marginals.least + 1
            if width <= _WIDEST_RANGE and count * width <= MOST_CELLS:
                probs = self._probabilities(result, marginals)
                possible = np.flatnonzero(np.ones(count) @ probs)
                values = tuple(marginals.least + place for place in possible.tolist())
                probs = probs if len(values) == probs.shape[1] else probs[:, possible]
                return dataclasses.replace(moments, family="Categorical", values=values, probs=probs)
        return checked(discrete_summary(blank, result, references, self, data), result)

    def _probabilities(self, result: ResultSpec, marginals: Marginals) -> Reals:
        width = marginals.greatest - marginals.least + 1
        require_listable(result, marginals.count, width)
        marginals.probabilities = np.zeros((marginals.count, width))
        self._kernels["trellis probabilities"](self._trellis, marginals)
        return marginals.probabilities

    def cases(self, words: Ints, is_cased: bool) -> tuple[Ints, Ints, Reals]:
        """The values that the items with these references may have, the item of each, and its probability."""
        trellis, layer = self._trellis, words >> LAYER_SHIFT
        first = np.append(records(trellis.layers, Layer)["first"], trellis.nodes.count)
        nodes, item = spans(first[layer], first[layer + 1] - first[layer])
        leaves = trellis.heap[nodes + ((words & PLACE_MASK) - first[layer])[item]]
        probability = trellis.posterior[nodes]
        probability /= np.bincount(item, probability)[item]
        is_possible = probability > 0.0
        return leaves[is_possible], item[is_possible], probability[is_possible]

    def draws(self, count: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        trellis, layers = self._trellis, self._trellis.layers.count // len(Layer.fields)
        results = [(result, references) for result, _, references in self._results()]
        words = {result.name: np.empty((count, len(references)), np.int64) for result, references in results}
        at_once = max(1, _DRAWN_AT_ONCE // layers)
        for done in range(0, count, at_once):
            shape = layers, min(at_once, count - done)
            paths = PathDraws(count=shape[1], levels=rng.random(shape), states=np.empty(shape, np.int64))
            self._kernels[f"trellis draw, {self._arithmetic}"](trellis, paths)
            for result, references in results:
                places = paths.states[references >> LAYER_SHIFT].T + (references & PLACE_MASK)
                words[result.name][done : done + at_once] = trellis.heap[places]
        return {result.name: typed(result, words[result.name]) for result, _ in results}
