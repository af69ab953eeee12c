"""The message that EP's rows send to the variables that they share."""

from dataclasses import replace

import numpy as np

from funfer.runtime.abi.binding import Binding
from funfer.runtime.ep.stores.dense import Joint
from funfer.runtime.ep.stores.factorised import Factorised
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables, without_rounding


def outgoing(binding: Binding, store: Joint | Factorised, shared: SharedVariables) -> Message:
    for name in ("exact", "link"):
        table = getattr(binding, name)
        is_noiseless = name == "exact" or table.parameter[: 2 * table.count : 2] == 0.0
        for origin in table.origin[: table.count][is_noiseless & ~shared.is_base(table.origin[: table.count])][:1]:
            raise shared.obstacle("here a row ties variables together without any noise", origin)
    gaussians = _coupled(binding, store, shared) if isinstance(store, Joint) else _apart(store, shared)
    return replace(
        gaussians, counts=np.append(shared.counts_sent(), np.zeros_like(shared.incoming_logs)), log_scale=0.0
    )


def _apart(store: Factorised, shared: SharedVariables) -> Message:
    whole = store.natural[shared.variables]
    rest = without_rounding(whole - store.from_outside_rows(shared)[shared.variables], whole)
    mean = whole[:, 1] / whole[:, 0]
    return replace(shared.incoming, anchor=mean, precision=rest[:, 0].copy(), slope=rest[:, 1] - rest[:, 0] * mean)


def _coupled(binding: Binding, store: Joint, shared: SharedVariables) -> Message:
    """The rows' own variables are integrated out. At the posterior mean, the slope along them is zero."""
    (matrix, shift), kept = store.from_rows(shared), shared.variables
    mean, own = np.append(0.0, store.moments()[0]), np.setdiff1d(np.arange(1, binding.variables), kept)
    matrix[own, own] += 1.0 / binding.prior[own]
    across = matrix[np.ix_(own, kept)]
    reduced = matrix[np.ix_(kept, kept)] - across.T @ np.linalg.solve(matrix[np.ix_(own, own)], across)
    pairs = np.flatnonzero(np.tril(reduced, -1))
    return replace(
        shared.incoming,
        anchor=mean[kept],
        slope=(shift - matrix @ mean)[kept],
        precision=reduced.diagonal().copy(),
        pairs=pairs,
        couplings=reduced.ravel()[pairs],
    )
