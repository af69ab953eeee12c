"""The gates' messages, and the sweep that updates them. `backends.ep.gates` has the rule."""

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component
from funfer.runtime.abi.discrete import FactorNetwork, FactorTable
from funfer.runtime.abi.gates import GATE_LANES, NONLINEAR_WORDS, ActiveSite, Gates
from funfer.runtime.ep.grouping import Grouping
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals, aligned_zeros

_MOST_HALVINGS = 12


class GateSites:
    def __init__(
        self, kernels: Library, binding: Binding, grouping: Grouping, network: FactorNetwork, store: Store
    ) -> None:
        self._kernel = kernels["gates nonlinear" if grouping.has_nonlinear_sites else "gates"]
        self._binding, self._network, self._store = binding, network, store
        self._blocks = store.open_blocks(grouping.gaussians)
        count = grouping.sites.count
        most_sites = np.diff(grouping.sites.start).max()
        most_gaussians = int(np.diff(grouping.gaussians.start).max())
        most_components = np.diff(grouping.components.start).max()
        self._gates = Gates(
            first_table=network.given - count,
            sites=grouping.sites,
            gaussians=self._blocks,
            components=grouping.components,
            count_message=np.zeros(len(grouping.components.member)),
            query_moments=np.zeros(2 * (binding.factor_tables.count // len(FactorTable.fields))),
            log_weight=np.zeros(count),
            gaussian_place=np.zeros(binding.variables, np.int64),
            component_place=np.zeros(binding.components.count // len(Component.fields), np.int64),
            chosen=np.zeros(network.variables, np.int64),
            constraint_place=np.zeros(binding.constraint.count, np.int64),
            active_sites=np.empty((most_sites + 1) * len(ActiveSite.fields)),
            active_nonlinear_sites=np.empty(most_sites * NONLINEAR_WORDS),
            # Four padded matrices with a vector each, and four more vectors.
            matrices=aligned_zeros(4 * (most_gaussians + 2) * (most_gaussians + GATE_LANES)),
            # Each component's count in the cavity and in the case, and its mean and variance in the mixture.
            counts=np.zeros(4 * most_components + 1),
        )

    def sweep(self, damping: float) -> None:
        """Updates every gate. The step of the Gaussian messages is halved until it leaves the posterior proper."""
        blocks = self._blocks
        old_shift, old_precision = blocks.shift.copy(), blocks.precision.copy()
        self._run(damping)
        for _ in range(_MOST_HALVINGS):
            if self._store.absorb_blocks(blocks):
                break
            blocks.shift[:] = 0.5 * (blocks.shift + old_shift)
            blocks.precision[:] = 0.5 * (blocks.precision + old_precision)

    def weigh(self) -> Reals:
        """Each gate's term of the log evidence, or NaN if its cavity is improper. It renews the discrete messages."""
        self._run(damping=0.0)
        return self._gates.log_weight

    def _run(self, damping: float) -> None:
        self._store.read_blocks(self._blocks)
        self._gates.damping = damping
        self._kernel(self._gates, self._network, self._binding)

    @property
    def query_moments(self) -> tuple[Reals, Reals]:
        """By factor table, the mean and variance of a conjugate query that depends on a gate's case."""
        return self._gates.query_moments[0::2], self._gates.query_moments[1::2]
