"""EP over batches: each has a message, which a visit renews from the product of all the others."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from funfer.runtime.answer import Summary
from funfer.runtime.messages.convergence import AndersonAcceleration, ConvergenceMonitor, goal, tracks
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import Exchange
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options
from funfer.runtime.progress import progress
from funfer.runtime.streaming.batch_reader import sampled
from funfer.runtime.streaming.batch_store import Shelf
from funfer.runtime.streaming.batch_update import Visitor, without_rows
from funfer.runtime.streaming.checkpoint import arrays_of
from funfer.runtime.streaming.spool import Spool

MAX_PASSES = 300
_STARTING_ROWS = 10_000
# A visit settles to this share of the last pass's step, within these bounds.
_SHARE, _FINEST, _COARSEST, _INNER_SWEEPS = 0.03, 1e-9, 0.03, 300


class Passes:
    """`total` is the product of the earlier rows' message and the batches'. `distance` is from the fixed point."""

    def __init__(self, shelf: Shelf, visitor: Visitor, options: Options, earlier: Message) -> None:
        self._shelf, self._visitor, self._options, self._learner = shelf, visitor, options, visitor.learner
        threads = options.threads or (1 if shelf.width > 1 else None)
        self._inner = replace(options, max_sweeps=_INNER_SWEEPS, threads=threads, progress=False, scheduler=None)
        self._before = self._base(earlier)
        self._sites, self._log_scales = Spool(), dict[int, float]()
        self.total = self._before.incoming
        # How far jumps have moved every batch's message.
        self._drift: Reals = np.zeros(len(self.total.keys))
        self.count, self.distance, self.is_exact, self.warnings = 0, math.inf, True, dict[str, None]()

    def close(self) -> None:
        self._sites.close()

    def converge(self) -> None:
        options, is_variational = self._options, self._learner.plan.engine == "vmp"
        tolerance, limit = goal(options), options.max_sweeps or MAX_PASSES
        [track] = tracks([(self._before.mean.copy(), self._before.variance.copy())])
        watch = ConvergenceMonitor(
            self._learner.kernels, track, 1.0, self._before.is_factorised, may_brake=not is_variational
        )
        hurry, start = AndersonAcceleration(tolerance), self._start() if is_variational else None
        with progress(options, "batches") as show:
            for self.count in range(1, limit + 1):
                self._inner = replace(self._inner, tolerance=min(max(_SHARE * watch.size, _FINEST), _COARSEST))
                unsettled, self.warnings = 0.0, {}
                for numbers in self._shelf.rounds():
                    show(numbers[0] / len(self._shelf), f"pass {self.count}, {self.distance:.1g} sds to go")
                    unsettled = max(unsettled, self._round(numbers, watch.damping))
                if start:
                    self.total, start = _without(self.total, start), None
                before, now = track.mean.copy(), self._base(self.total)
                track.mean[:], track.variance[:] = now.mean, now.variance
                watch.see(1.0)
                self.distance = 0.0 if self.is_exact else max(watch.distance, unsettled)
                if self.count == limit or (options.tolerance and self.distance <= tolerance):
                    return
                step = hurry.step(watch, before, now.mean, now.variance) if self._before.is_factorised else None
                if step is not None:
                    watch.jumped(step := self._translate(step, now))
                    track.mean[:] += step

    def results(self) -> dict[str, list[Summary]]:
        """Each batch's part of the results that have an item for each row."""
        parts: dict[str, list[Summary]] = {}
        for numbers in self._shelf.rounds():
            for own in self._shelf.map(self._visitor.results, numbers, self._cavities(numbers)):
                for name, summary in own.items():
                    parts.setdefault(name, []).append(summary)
        return parts

    def _base(self, incoming: Message) -> Exchange:
        options = replace(self._inner, tolerance=_FINEST, restarts=1)
        return self._learner.exchange(without_rows(self._learner, self._visitor.base), options, incoming)

    def _start(self) -> Message | None:
        """Symmetry is broken on rows from every batch, which stand in for those not yet visited in the first pass."""
        if not self.total.is_flat or len(self._shelf) < 2:
            return None
        sample, options = sampled(self._shelf, _STARTING_ROWS, self._options.seed), replace(self._inner, tolerance=0.01)
        start = self._visitor.visit(sample, self.total, options).outgoing
        self.total = self.total.times(start)
        return start

    def _cavities(self, numbers: range) -> list[tuple[Message, Options]]:
        return [(_without(self.total, self._site(number)), self._inner) for number in numbers]

    def _round(self, numbers: range, damping: float) -> float:
        """Returns how far the worst visit was from settling."""
        visits = self._shelf.map(self._visitor.visit, numbers, self._cavities(numbers))
        for number, visit in zip(numbers, visits, strict=True):
            old, new = self._site(number), visit.outgoing
            if damping < 1.0 and number in self._sites:
                new = old.times(_without(new, old), damping)
            self.total = _without(self.total, old).times(new)
            stored = arrays_of(replace(new, anchor=new.anchor - self._drift))
            self._sites[number] = [array for name, array in stored.items() if not name.endswith("keys")]
            self._log_scales[number] = new.log_scale
            self.is_exact &= visit.is_exact
            self.warnings |= dict.fromkeys(visit.warnings)
        return max(visit.distance for visit in visits)

    def _site(self, number: int) -> Message:
        if number not in self._sites:
            return Message()
        anchor, slope, precision, pairs, couplings, counts = self._sites[number]
        keys, count_keys, log_scale = self.total.keys, self.total.count_keys, self._log_scales[number]
        return Message(keys, anchor + self._drift, slope, precision, pairs, couplings, count_keys, counts, log_scale)

    def _translate(self, step: Reals, now: Exchange) -> Reals:
        """Moves the Gaussians' means by moving every batch's message alike. Returns the step made."""
        size, earlier = len(self._drift), self._before.incoming
        learned = (self.total.precision - earlier.precision) * now.variance[:size]
        made = np.append(step[:size] * (learned > 1e-6), np.zeros(len(step) - size))
        move, batches = made[:size] / np.maximum(learned, 1e-6), _without(self.total, earlier)
        self._drift = self._drift + move
        self.total = earlier.times(replace(batches, anchor=batches.anchor + move))
        return made


def _without(whole: Message, part: Message) -> Message:
    return whole.times(part.over(whole.keys, whole.count_keys).at(whole.anchor), -1.0)
