"""Expectation propagation with one site for each batch of rows.

The posterior is the base times `total`, which is the product of the earlier rows' message and each batch's site. A pass
updates every batch in turn, or as many at once as the store has threads:

    cavity = total / site
    new site = the message that the batch's rows send when they are fitted given the base and the cavity
    total = cavity × new site

Between passes, the same convergence monitor and Anderson acceleration as within one fit watch the base's marginals.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from funfer.runtime.answer import Summary
from funfer.runtime.messages.convergence import AndersonAcceleration, ConvergenceMonitor, goal, monitored_list
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.rows import Rows
from funfer.runtime.messages.shared_variables import Exchange
from funfer.runtime.native import blas
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.options import Options
from funfer.runtime.progress import Show, progress
from funfer.runtime.streaming.batch_reader import sampled_rows
from funfer.runtime.streaming.batch_store import BatchStore
from funfer.runtime.streaming.batch_update import BatchUpdater, without_rows
from funfer.runtime.streaming.spool import Spool

MAX_PASSES = 300

# A batch need not be fitted much more finely than the passes still move. Its tolerance is this fraction of the last
# pass's step, within these bounds.
_TOLERANCE_PER_STEP = 0.03
_FINEST_TOLERANCE = 1e-9
_COARSEST_TOLERANCE = 0.03
_SWEEPS_PER_BATCH = 300

_STARTING_ROWS = 10_000
_STARTING_TOLERANCE = 0.01
# A variable that owes less than this fraction of its precision to the batches cannot be moved through them.
_LEAST_INFLUENCE = 1e-6


class FillsIn(Exception):
    """The passes began with covariances, but a batch could not afford them."""


class _SiteArrays(NamedTuple):
    """What is stored of a site. Its keys are those of `total`, and its rows are stored apart."""

    anchor: Reals
    slope: Reals
    precision: Reals
    pairs: Ints
    couplings: Reals
    counts: Reals


class BatchEP:
    """`distance` is the estimated distance from the fixed point, and `warnings` are those of the last pass."""

    def __init__(self, store: BatchStore, updater: BatchUpdater, options: Options, earlier: Message) -> None:
        self._store, self._updater, self._options = store, updater, options
        self._learner = updater.learner
        threads = options.threads or (1 if store.width > 1 else None)
        self._batch_options = replace(
            options, max_sweeps=_SWEEPS_PER_BATCH, threads=threads, progress=False, scheduler=None
        )
        self._initial = self._fit_base(earlier)
        self.total = self._initial.incoming
        self._sites = Spool()
        self._log_scales: dict[int, float] = {}
        # How far acceleration has moved every site. It is added as a site is loaded, so that a jump rewrites none.
        self._drift: Reals = np.zeros(len(self.total.keys))
        self.passes = 0
        self.log_evidence = self._initial.log_evidence
        self.distance = math.inf
        self.is_exact = True
        self.warnings: tuple[str, ...] = ()

    def close(self) -> None:
        self._sites.close()

    def converge(self) -> None:
        options, is_factorised = self._options, self._initial.is_factorised
        is_variational = self._learner.plan.engine == "vmp"
        tolerance, limit = goal(options), options.max_sweeps or MAX_PASSES
        [track] = monitored_list([(self._initial.mean.copy(), self._initial.variance.copy())])
        monitor = ConvergenceMonitor(self._learner.kernels, track, 1.0, is_factorised, may_brake=not is_variational)
        acceleration = AndersonAcceleration(tolerance)
        start = self._break_symmetry() if is_variational else None
        with progress(options, "batches") as show:
            while True:
                worst_batch = self._pass(monitor, show)
                if start is not None:
                    self.total = _divided(self.total, start)
                    start = None

                previous_mean = track.mean.copy()
                base = self._fit_base(self.total)
                self.log_evidence = base.log_evidence
                track.mean[:] = base.mean
                track.variance[:] = base.variance
                monitor.record_sweep(1.0)
                # An exact site does not depend on its cavity, so one pass is enough.
                self.distance = 0.0 if self.is_exact else max(monitor.distance, worst_batch)
                if self.passes == limit or (options.tolerance and self.distance <= tolerance):
                    return

                jump = acceleration.step(monitor, previous_mean, base.mean, base.variance) if is_factorised else None
                if jump is not None:
                    made = self._move_means(jump, base.variance)
                    monitor.jumped(made)
                    track.mean[:] += made

    def row_results(self) -> dict[str, list[Summary]]:
        """Each batch's part of the results that have an item for each row."""
        parts: dict[str, list[Summary]] = {}
        for numbers in self._store.rounds():
            for summaries in self._store.map(self._updater.row_results, numbers, self._cavities(numbers)):
                for name, summary in summaries.items():
                    parts.setdefault(name, []).append(summary)
        return parts

    def _fit_base(self, incoming: Message) -> Exchange:
        options = replace(self._batch_options, tolerance=_FINEST_TOLERANCE, restarts=1)
        with blas.limited_to(options.threads):
            return self._learner.exchange(without_rows(self._learner, self._updater.base), options, incoming)

    def _break_symmetry(self) -> Message | None:
        """Multiplies `total` by the message of a sample from all the batches, and returns it to be divided out again.

        The first batch alone may lack some of a mixture's parts. In the first pass the sample stands for the rest.
        """
        if not self.total.is_flat or len(self._store) < 2:
            return None
        sample = sampled_rows(self._store, _STARTING_ROWS, self._options.seed)
        options = replace(self._batch_options, tolerance=_STARTING_TOLERANCE)
        start = self._updater.update(sample, self.total, options).outgoing
        self.total = self.total.times(start)
        return start

    def _pass(self, monitor: ConvergenceMonitor, show: Show) -> float:
        """Updates every site. Returns the largest distance of any batch's fit from its own fixed point."""
        self.passes += 1
        self.warnings = ()
        tolerance = min(max(_TOLERANCE_PER_STEP * monitor.size, _FINEST_TOLERANCE), _COARSEST_TOLERANCE)
        self._batch_options = replace(self._batch_options, tolerance=tolerance)
        worst = 0.0
        for numbers in self._store.rounds():
            show(numbers[0] / len(self._store), f"pass {self.passes}, {self.distance:.1g} sds to go")
            cavities = self._cavities(numbers)
            fits = self._store.map(self._updater.update, numbers, cavities)
            for number, fit in zip(numbers, fits, strict=True):
                if fit.is_factorised and not self._initial.is_factorised:
                    raise FillsIn
                # The total has not changed since the first cavity of the round was taken from it.
                cavity = cavities[0][0] if number == numbers[0] else _divided(self.total, self._site(number))
                self._replace_site(number, cavity, fit.outgoing, monitor.damping)
                self.is_exact &= fit.is_exact
                self.warnings = tuple(dict.fromkeys((*self.warnings, *fit.warnings)))
                worst = max(worst, fit.distance)
        return worst

    def _cavities(self, numbers: range) -> list[tuple[Message, Options]]:
        """The arguments with which to fit each of these batches."""
        return [(_divided(self.total, self._site(number)), self._batch_options) for number in numbers]

    def _replace_site(self, number: int, cavity: Message, new: Message, damping: float) -> None:
        """With damping d, the site becomes old × (new / old)ᵈ."""
        # A result may be a count whose values vary with the batch. The rows say nothing of it.
        old, new = self._site(number), new.over(self.total.names)
        if damping < 1.0 and number in self._sites:
            new = old.times(_divided(new, old), damping)
        self.total = cavity.times(new)
        self._sites[number] = _SiteArrays(
            new.anchor - self._drift, new.slope, new.precision, new.pairs, new.couplings, new.counts
        )
        self._sites[number, "rows"] = new.rows
        self._log_scales[number] = new.log_scale

    def _site(self, number: int) -> Message:
        if number not in self._sites:
            return Message()
        stored = _SiteArrays(*self._sites[number])
        return replace(
            self.total,
            anchor=stored.anchor + self._drift,
            slope=stored.slope,
            precision=stored.precision,
            pairs=stored.pairs,
            couplings=stored.couplings,
            rows=Rows(*self._sites[number, "rows"]),
            counts=stored.counts,
            log_scale=self._log_scales[number],
        )

    def _move_means(self, jump: Reals, variance: Reals) -> Reals:
        """Moves the Gaussian variables' means, which come first in `jump`. Returns the part of the jump that was made.

        Moving every site by δ moves a mean by ρ δ, where the influence ρ is the sites' fraction of its precision.
        """
        earlier = self._initial.incoming
        gaussians = slice(len(self.total.keys))
        influence = (self.total.diagonal - earlier.diagonal) * variance[gaussians]
        made = np.zeros(len(jump))
        made[gaussians] = jump[gaussians] * (influence > _LEAST_INFLUENCE)
        delta = made[gaussians] / np.maximum(influence, _LEAST_INFLUENCE)

        sites = _divided(self.total, earlier)
        self.total = earlier.times(replace(sites, anchor=sites.anchor + delta))
        self._drift = self._drift + delta
        return made


def _divided(whole: Message, part: Message) -> Message:
    """whole / part, with the variables and the anchor of the whole."""
    return whole.times(part.over(whole.names).at(whole.anchor), -1.0)
