"""Running several chains side by side.

Each has its own stream of random numbers and its own share of the budget, so the threads do not affect the draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.density import DENSITY_LANES
from funfer.runtime.abi.forward import Generator
from funfer.runtime.abi.nuts import MOST_DEPTH, STATES, Chain, Metric, Transition
from funfer.runtime.answer import Floats
from funfer.runtime.density.target import Target
from funfer.runtime.jit import Kernel
from funfer.runtime.native.structs import Ids, Ints, aligned_zeros
from funfer.runtime.native.threads import together
from funfer.runtime.nuts.metric import Whitening
from funfer.runtime.nuts.work import SECOND, Budget

RECORD = np.dtype([(name, np.float64) for name in Transition.fields])
_BETWEEN_REPORTS = 0.1 * SECOND


class Stretch(NamedTuple):
    """What the chains recorded, by chain and draw. `records` have the fields of `Transition`.

    `positions` and `slopes` are empty unless they were asked for. `blames` are as in `Chain`.
    """

    records: NDArray[np.void]
    values: Floats
    positions: Floats
    slopes: Floats
    transitions: int
    blames: Ints


def padded(size: int) -> int:
    return size + -size % DENSITY_LANES


class Chains:
    """There is one for each target. `report` is called now and then, on the thread that called `advance`."""

    most_log_mass: float | None = None  # of the region that they explored at the end of the warm-up

    def __init__(
        self,
        kernel: Kernel,
        targets: Sequence[Target],
        seeds: Sequence[int],
        threads: int,
        budget: Budget,
        report: Callable[[], None],
    ) -> None:
        self._kernel, self._threads, self._budget, self._report = kernel, threads, budget, report
        self.targets, self.count, self.size = targets, len(targets), targets[0].size
        self._width = padded(self.size)
        self._is_cancelled = np.zeros(1, np.int64)
        self._chains = [self._new_chain(target, seed) for target, seed in zip(targets, seeds, strict=True)]
        self.positions = [chain.position[: self.size] for chain in self._chains]
        self.has_straggled = np.zeros(self.count, bool)
        self.step_sizes = np.full(self.count, max(self.size, 1) ** -0.25)
        self.whitenings = [Whitening.diagonal(np.ones(self.size))] * self.count
        self.use(self.whitenings[0])

    def _new_chain(self, target: Target, seed: int) -> Chain:
        return Chain(
            density=target.density,
            evaluate=target.kernel.address,
            context=Generator(random=seed),
            is_cancelled=self._is_cancelled,
            position=aligned_zeros(self._width),
            origin=aligned_zeros(self._width),
            candidate=aligned_zeros(self._width),
            states=aligned_zeros(3 * STATES * self._width),
        )

    def use(self, whitening: Whitening, only: int | None = None) -> None:
        """For all the chains, or `only` for the one of that number."""
        rank = len(whitening.stretches)
        scales, directions = aligned_zeros(self._width), aligned_zeros(rank * self._width)
        scales[: self.size] = whitening.scales
        directions.reshape(rank, self._width)[:, : self.size] = whitening.directions
        metric = Metric(scales=scales, rank=rank, directions=directions, stretches=whitening.stretches.copy())
        for k in range(self.count) if only is None else [only]:
            self._chains[k].metric, self.whitenings[k] = metric, whitening

    def share_step_size(self) -> None:
        self.step_sizes[:] = np.exp(np.median(np.log(self.step_sizes)))

    def advance(
        self,
        draws: int,
        slots: Ids,
        *,
        every: int = 1,
        acceptance: float = 0.0,
        most_depth: int = MOST_DEPTH,
        keeps_points: bool = False,
    ) -> Stretch:
        """So many draws of each chain, or fewer if the budget ends. An `acceptance` has the step size tuned to it."""
        records, values = np.zeros((self.count, draws), RECORD), np.empty((self.count, draws, len(slots)))
        positions, slopes = np.empty((2, self.count, draws * keeps_points, self._width))
        for k, (chain, step_size) in enumerate(zip(self._chains, self.step_sizes.tolist(), strict=True)):
            least_depth = math.ceil(math.log2(max(self.whitenings[k].least_time / step_size, 1.0)))
            chain.step_size, chain.mean_log_step = step_size, math.log(step_size)
            chain.wanted_acceptance, chain.least_depth, chain.most_depth = acceptance, least_depth, most_depth
            chain.transitions = chain.gradients = chain.divergences = 0
            chain.stop, chain.every, chain.blames = draws * every, every, np.zeros(self.size + 1, np.int64)
            chain.records, chain.values = records[k].view(np.float64), values[k]
            chain.slots, chain.slot_count = slots, len(slots)
            chain.keeps_points, chain.positions, chain.slopes = keeps_points, positions[k], slopes[k]
        self._run_all()

        if acceptance:
            self.step_sizes[:] = np.exp([chain.mean_log_step for chain in self._chains])
        made = min(chain.transitions for chain in self._chains) // every
        return Stretch(
            records[:, :made],
            values[:, :made],
            positions[:, :made, : self.size],
            slopes[:, :made, : self.size],
            transitions=sum(chain.transitions for chain in self._chains),
            blames=np.sum([chain.blames[: self.size] for chain in self._chains], axis=0),
        )

    def _run_all(self) -> None:
        allowance = -(-self._budget.gradients_left // self.count)
        threads = min(self._threads, self.count)
        shares = [partial(self._run_some, self._chains[k::threads], allowance, k == 0) for k in range(threads)]
        try:
            together(shares)
        except BaseException:
            self._is_cancelled[0] = 1
            raise
        self._budget.spend(sum(chain.gradients for chain in self._chains))

    def _run_some(self, chains: list[Chain], allowance: int, reports: bool) -> None:
        between_reports = self._budget.gradients_in(_BETWEEN_REPORTS)
        try:
            for chain in chains:
                while chain.transitions < chain.stop and chain.gradients < allowance and not self._is_cancelled[0]:
                    chain.pause = min(chain.gradients + between_reports, allowance)
                    self._kernel(chain)
                    if reports:
                        self._report()
        except BaseException:
            self._is_cancelled[0] = 1  # before `together` waits for the other threads
            raise
