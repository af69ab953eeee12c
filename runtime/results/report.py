"""An engine's answer, joined with the data's labels and with all that the user must be told."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.answer import Accuracy, Answer, Floats, Quantile, Summary
from funfer.runtime.errors import InferenceError
from funfer.runtime.options import Options
from funfer.runtime.results.nesting import Nesting


@dataclass(frozen=True, eq=False)
class LabelledResult:
    """One of the model's results, or a part of one such as `skill[Otters]`."""

    name: str
    summary: Summary
    layout: Nesting

    @property
    def axis_names(self) -> list[str]:
        """An index's name, or `index1` and so on for a counted axis and for a second one over the same index."""
        names: list[str] = []
        for position, axis in enumerate(self.summary.axes, 1):
            names.append(f"index{position}" if axis is None or axis.name in names else axis.name)
        return names

    def item(self, position: int) -> LabelledResult:
        layout, part = self.layout.item(position)
        whole, labels = self.summary, self.layout.labels[0]
        summary = replace(
            whole,
            axes=whole.axes[1:],
            offsets=layout.offsets,
            mean=None if whole.mean is None else whole.mean[part],
            variance=None if whole.variance is None else whole.variance[part],
            probs=None if whole.probs is None else whole.probs[part],
            parameters={name: flat[part] for name, flat in whole.parameters.items()},
            quantile=whole.quantile and partial(_shifted, whole.quantile, part.start),
        )
        return LabelledResult(f"{self.name}[{position if labels is None else labels[position]}]", summary, layout)


class Resumable(Protocol):
    """A fit that can be continued with more rows, now or from a file."""

    def saving_to(self, path: str | os.PathLike[str]) -> Callable[[], None]:
        """Prepares the file's content, and gives the call that writes it."""

    def update(self, first: object, named: Mapping[str, object], options: Options | None) -> Report: ...


@dataclass(slots=True, eq=False)
class Report:
    """One is made per call of `infer`, so it does no work until asked."""

    answer: Answer
    members: Mapping[str, tuple[str, ...]]
    data_warnings: tuple[str, ...] = ()
    compile_seconds: float = 0.0
    read_seconds: float = 0.0
    infer_seconds: float = 0.0
    # Runs the model on the same data with more `given` and more `prob`.
    again: Callable[[Sequence[str], Sequence[str]], Report] | None = None
    seed: int = 0
    resumable: Resumable | None = None
    pending_save: Callable[[], None] | None = None

    def __post_init__(self) -> None:
        if self.answer.log_evidence is not None and math.isnan(self.answer.log_evidence):
            raise self._broken("the evidence")

    def commit(self) -> None:
        """Writes the saved posterior, if the run was asked for one.

        This is a run's last step. A run that failed after it would be repeated, and would then count its rows twice.
        """
        save, self.pending_save = self.pending_save, None
        if save:
            save()

    @property
    def engine_warnings(self) -> tuple[str, ...]:
        answer = self.answer
        if answer.converged:
            return answer.warnings
        after = "" if answer.sweeps is None else f" in {counted(answer.sweeps, 'sweep')}"
        return (f"{answer.engine} did not converge{after}, so the answer may be far off", *answer.warnings)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.data_warnings, *self.engine_warnings)

    @property
    def accuracy(self) -> Accuracy:
        return self.answer.accuracy

    @property
    def is_exact(self) -> bool:
        """An exact method that warns, as of a tail that it cut short, has not given an exact answer."""
        return self.accuracy == "exact"

    @property
    def accuracy_note(self) -> str:
        return "; ".join(filter(None, [self._note_of_engine, self.answer.history]))

    @property
    def _note_of_engine(self) -> str:
        engine = self.answer.engine
        if self.accuracy == "rough":
            remedies = () if self.answer.warnings else ("raise `--max-sweeps`, or try another engine",)
            return "; ".join((*self.engine_warnings, *remedies))
        if self.accuracy == "exact":
            return f"{engine} made no approximation"
        if self.accuracy == "checked":
            return self.answer.checked_by
        usual = f"{engine} is approximate here, and nothing has checked it"
        remedy = "" if self.answer.history else "; try `funfer verify` on a few rows"
        return self.answer.unchecked_note or usual + remedy

    def result(self, name: str) -> LabelledResult:
        summary = self.answer.summaries[name]
        signed = [flat for flat in (summary.mean, *summary.parameters.values()) if flat is not None]
        unsigned = [flat for flat in (summary.variance, summary.probs) if flat is not None]
        if any(np.isnan(flat).any() for flat in signed) or not all(flat.min(initial=0) >= 0 for flat in unsigned):
            raise self._broken(f"`{name}`")
        labels = tuple(None if axis is None else axis.cases or self.members[axis.name] for axis in summary.axes)
        return LabelledResult(name, summary, Nesting(labels, summary.offsets))

    def results(self) -> Iterator[LabelledResult]:
        return map(self.result, self.answer.summaries)

    def _broken(self, what: str) -> InferenceError:
        return InferenceError(f"the {self.answer.engine} engine's arithmetic broke down and gave no number for {what}")


def _shifted(quantile: Quantile, start: int, levels: Floats, places: NDArray[np.intp]) -> Floats:
    return quantile(levels, places + start)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
