"""The message that VMP's rows send to the variables that they share: the expected logarithm of their factors."""

from dataclasses import replace

import numpy as np

from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables, without_rounding
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.vmp.state import Variational

# Stands for the weight zero, which could not be divided out again.
RULED_OUT = -1e9


def outgoing(state: Variational, shared: SharedVariables) -> Message:
    gaussians, responsibilities = state.gaussians, state.used_statistics
    is_base_square, is_base_statistic = gaussians.base_squares(shared), np.zeros(state.terms.count, bool)
    if state.choices:
        statistics, factor_tables = state.choices.statistics()
        is_base_statistic[statistics] = shared.is_base(state.factor_tables.all["origin"][factor_tables])
    state.conjugates.publish()
    counts = state.terms.add_counts(
        np.zeros_like(responsibilities.counts), responsibilities, is_base_square, is_base_statistic
    )
    from_base = counts[shared.components]
    counts = np.concatenate((shared.counts_sent(from_base), _log_weights(state, shared)))
    return replace(_gaussians(state, shared, is_base_square), counts=counts, log_scale=0.0)


def _gaussians(state: Variational, shared: SharedVariables, is_base: np.ndarray) -> Message:
    """The posterior over all that is not the rows. Its slope at its own mean is zero, so theirs is minus the rest's."""
    blocks, size = state.gaussians.struct, len(shared.variables)
    place = np.full(blocks.variables, -1)
    place[shared.variables] = np.arange(size)
    pairs, precisions = _block_precisions(state, place, size)

    squares = np.flatnonzero(is_base & (blocks.weight != 0.0))
    terms, owner = spans(blocks.start[squares], np.diff(blocks.start)[squares])
    if (is_product := blocks.right[terms] * blocks.left[terms] > 0).any():
        origin = state.gaussians.origins[squares[owner[is_product][0]]]
        raise shared.obstacle("this product of unknowns is outside the loops over rows", origin)
    variable, weight = place[blocks.left[terms] + blocks.right[terms]], blocks.weight[squares][owner]
    coefficient = blocks.coefficient[terms]
    misses = (blocks.form_mean + blocks.offset)[squares][owner]
    slope = np.bincount(variable % (size + 1), weight * coefficient * misses, size + 1)[:size]

    lengths = np.bincount(owner, minlength=len(squares))
    second, first = spans(starts(lengths)[owner], lengths[owner])
    codes = np.where((variable[first] >= 0) & (variable[second] >= 0), variable[first] * size + variable[second], -1)
    at = np.searchsorted(pairs, codes)
    at[np.append(pairs, -2)[at] != codes] = len(pairs)
    rest = np.bincount(at, weight[first] * coefficient[first] * coefficient[second], len(pairs) + 1)[:-1]

    i, j = np.divmod(pairs, max(size, 1))
    whole, precision = np.zeros((2, size))
    whole[i[i == j]] = precisions[i == j]
    own = without_rounding(precisions - rest, 1e3 * np.sqrt(whole[i] * whole[j]))
    precision[i[i == j]], is_coupling = own[i == j], (i > j) & (own != 0.0)
    return replace(
        shared.incoming,
        anchor=blocks.mean[shared.variables],
        slope=slope * (precision != 0.0),
        precision=precision,
        pairs=pairs[is_coupling],
        couplings=own[is_coupling],
    )


def _block_precisions(state: Variational, place: Ints, size: int) -> tuple[Ints, Reals]:
    """The inverse of the shared variables' covariance, as pairs with i ≥ j in rising order, and its entries there."""
    blocks, members = state.gaussians.struct, state.gaussians.struct.members.member
    members = members[place[members] >= 0]
    _, first, lengths = np.unique(blocks.block[members], return_index=True, return_counts=True)
    pairs, entries = [np.empty(0, np.int64)], [np.empty(0)]
    for length in np.unique(lengths):
        variables = members[first[lengths == length][:, None] + np.arange(length)]
        inverse = np.linalg.inv(blocks.covariance[blocks.row[variables][:, :, None] + blocks.place[variables][:, None]])
        i, j = np.tril_indices(length)
        pairs.append((place[variables[:, i]] * size + place[variables[:, j]]).ravel())
        entries.append(inverse[:, i, j].ravel())
    order = np.argsort(np.concatenate(pairs))
    return np.concatenate(pairs)[order], np.concatenate(entries)[order]


def _log_weights(state: Variational, shared: SharedVariables) -> Reals:
    if not (state.discrete and len(shared.choices)):
        return np.zeros_like(shared.incoming_logs)
    factor_tables, network = state.factor_tables, state.discrete.network
    numbers = np.concatenate((state.discrete.numbers, state.last_sites))
    own = factor_tables.all[numbers]
    first = np.full(len(factor_tables.sizes), -1)
    first[shared.choices] = starts(shared.sizes)[:-1]
    is_from_rows = (
        np.isin(own["role"], (Role.WEIGHT, Role.STATISTIC)) & (own["origin"] >= 0) & ~shared.is_base(own["origin"])
    )
    tables = np.flatnonzero(is_from_rows)
    variables, owner = factor_tables.variables(numbers[tables])
    tables, variables = tables[owner][first[variables] >= 0], variables[first[variables] >= 0]
    for table in tables[own["count"][tables] > 1][:1]:
        raise shared.obstacle("here a row ties a shared discrete variable to another", own["origin"][table])
    entries, places = (spans(at, own["size"][tables])[0] for at in (network.first[tables], first[variables]))
    logs = np.bincount(places, network.log_table[entries], len(shared.incoming_logs))
    return np.maximum(logs, RULED_OUT)
