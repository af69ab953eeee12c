"""The gates' messages, and the memory that updating them needs."""

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.conjugates import Component
from funfer.runtime.abi.discrete import FactorNetwork, FactorTable
from funfer.runtime.abi.gates import GATE_LANES, NONLINEAR_WORDS, ActiveSite, Gates
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.ep.grouping import Grouping
from funfer.runtime.ep.stores.dense import Joint
from funfer.runtime.ep.stores.factorised import Factorised
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals, aligned_zeros

_HALVINGS = 12


class Gating:
    def __init__(
        self, kernels: Library, binding: Binding, grouping: Grouping, network: FactorNetwork, store: Joint | Factorised
    ) -> None:
        self._kernel = kernels["gates nonlinear" if grouping.has_curves else "gates"]
        self._binding, self._network, self._store = binding, network, store
        count, sizes = grouping.sites.count, np.diff(grouping.gaussians.start)
        is_joint, largest = isinstance(store, Joint), int(sizes.max())
        message_at = starts(sizes + (sizes * sizes if is_joint else sizes))
        self.struct = gates = Gates(
            first_table=network.given - count,
            sites=grouping.sites,
            gaussians=grouping.gaussians,
            components=grouping.components,
            is_joint=is_joint,
            message_at=message_at,
            message=np.zeros(message_at[-1]),
            outgoing=np.zeros(len(grouping.components.member)),
            moments=np.zeros(2 * (binding.factor_tables.count // len(FactorTable.fields))),
            log_weight=np.zeros(count),
            gaussian_place=np.zeros(binding.variables, np.int64),
            component_place=np.zeros(binding.components.count // len(Component.fields), np.int64),
            chosen=np.zeros(network.variables, np.int64),
            constraint_place=np.zeros(binding.constraint.count, np.int64),
            active=np.empty((np.diff(grouping.sites.start).max() + 1) * len(ActiveSite.fields)),
            curves=np.empty(np.diff(grouping.sites.start).max() * NONLINEAR_WORDS),
            work=aligned_zeros(4 * (largest + 2) * (largest + GATE_LANES)),
            counts=np.zeros(4 * np.diff(grouping.components.start).max() + 1),
        )
        self._pulls = is_joint and largest > 0
        if isinstance(store, Joint):
            gates.mean, gates.covariance, gates.stride = store.dense.mean, store.dense.second, store.dense.stride
            # Where each number of a message belongs in the precision matrix, whose row 0 takes the shifts.
            at, gate = spans(np.zeros(count, np.int64), sizes + sizes * sizes)
            row, column = np.divmod(at, sizes[gate])
            members, first = grouping.gaussians.member, grouping.gaussians.start[gate]
            self._cells = np.where(row > 0, members[first + row - 1], 0) * binding.variables + members[first + column]
            self._pull(gates.message)
        else:
            gates.natural = store.natural

    def sweep(self, damping: float) -> None:
        """In the joint store all gates move at once, and only as far as leaves the posterior proper."""
        gates = self.struct
        before = gates.message.copy() if self._pulls else gates.message
        gates.damping = damping
        self._kernel(gates, self._network, self._binding)
        for _ in range(_HALVINGS if self._pulls and damping else 0):
            if self._pull(gates.message):
                break
            gates.message[:] = 0.5 * (gates.message + before)

    def _pull(self, message: Reals) -> bool:
        size = self._binding.variables
        assert isinstance(self._store, Joint)
        total = np.bincount(self._cells, message, size * size).astype(np.float64, copy=False)
        return not self._pulls or self._store.pull(total.reshape(size, size))
