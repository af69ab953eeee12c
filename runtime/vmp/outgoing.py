"""The message that VMP's rows send to the variables that they share with other batches.

It is exp(E log of the rows' factors), with the rows' own variables averaged out. At a fixed point q is the product of
that message, the factors outside the rows (the *base*) and the incoming message. So for the continuous variables the
message is found by dividing q by the other two, which needs no pass over the rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.abi.vmp import MeanFieldBlocks
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables, without_rounding
from funfer.runtime.native.structs import Ints, Reals
from funfer.runtime.vmp.gaussians import GaussianPosterior
from funfer.runtime.vmp.state import VariationalState

# The log weight that stands for a weight of zero, which could not be divided out again.
RULED_OUT = -1e9
# How much more rounding error than usual is allowed for in a precision that comes from inverting a covariance.
_INVERSION_ERROR = 1e3


def outgoing(state: VariationalState, shared: SharedVariables) -> Message:
    is_base_term = state.gaussians.is_base_term(shared)
    counts = np.concatenate((_conjugate_counts(state, shared, is_base_term), _discrete_log_weights(state, shared)))
    return replace(_gaussian_message(state.gaussians, shared, is_base_term), counts=counts, log_scale=0.0)


def _conjugate_counts(state: VariationalState, shared: SharedVariables, is_base_term: NDArray[np.bool_]) -> Reals:
    """The components of q, less the fixed ones and those from the base's factors on other variables."""
    is_base_factor = np.zeros(state.log_joint.factor_count, bool)
    if state.choices:
        origins = state.factor_tables.all["origin"][state.choices.table_of_factor]
        is_base_factor[state.choices.factors] = shared.is_base(origins)
    from_base = np.zeros_like(state.used_statistics.counts)
    state.log_joint.add_counts(from_base, state.used_statistics, is_base_term, is_base_factor)
    state.conjugates.publish()
    return shared.outgoing_counts(from_base[shared.components])


class _BaseTerms(NamedTuple):
    """The quadratic terms −½ w r² that are not the rows', with an item for each summand a × x of a residual r."""

    term: Ints  # counted among these terms alone
    variable: Ints  # the place of x among the shared variables, or −1
    coefficient: Reals
    weight: Reals
    mean_residual: Reals


def _gaussian_message(
    gaussians: GaussianPosterior, shared: SharedVariables, is_base_term: NDArray[np.bool_]
) -> Message:
    """The message is anchored at the mean of q, where log q has no slope. So the rows' slope is minus the base's.

    With sums over the base's terms, the slope for xᵢ is Σ w aᵢ E r, and the precision is that of q less Σ w aᵢ aⱼ.
    """
    blocks, size = gaussians.blocks, len(shared.variables)
    place = np.full(blocks.variables, -1)
    place[shared.variables] = np.arange(size)
    base = _base_terms(gaussians, shared, is_base_term, place)
    is_shared = base.variable >= 0
    slopes = base.weight * base.coefficient * base.mean_residual
    slope = np.bincount(base.variable[is_shared], slopes[is_shared], size)

    pairs, of_posterior = _posterior_precisions(blocks, place, size)
    i, j = np.divmod(pairs, max(size, 1))
    is_diagonal = i == j
    posterior_diagonal = np.zeros(size)
    posterior_diagonal[i[is_diagonal]] = of_posterior[is_diagonal]
    magnitude = _INVERSION_ERROR * np.sqrt(posterior_diagonal[i] * posterior_diagonal[j])
    of_rows = without_rounding(of_posterior - _base_precisions(base, pairs, size), magnitude)

    precision = np.zeros(size)
    precision[i[is_diagonal]] = of_rows[is_diagonal]
    is_coupling = ~is_diagonal & (of_rows != 0.0)
    return replace(
        shared.incoming,
        anchor=blocks.mean[shared.variables],
        slope=slope * (precision != 0.0),
        precision=precision,
        pairs=pairs[is_coupling],
        couplings=of_rows[is_coupling],
    )


def _base_terms(
    gaussians: GaussianPosterior, shared: SharedVariables, is_base_term: NDArray[np.bool_], place: Ints
) -> _BaseTerms:
    blocks = gaussians.blocks
    terms = np.flatnonzero(is_base_term & (blocks.weight != 0.0))
    monomials, owner = spans(blocks.start[terms], np.diff(blocks.start)[terms])
    left, right = blocks.left[monomials], blocks.right[monomials]
    if (is_product := (left > 0) & (right > 0)).any():
        origin = gaussians.origins[terms[owner[is_product][0]]]
        raise shared.obstacle("this product of unknowns is outside the loops over rows", origin)
    return _BaseTerms(
        term=owner,
        variable=place[np.maximum(left, right)],  # the other side is the constant
        coefficient=blocks.coefficient[monomials],
        weight=blocks.weight[terms[owner]],
        mean_residual=(blocks.form_mean + blocks.offset)[terms[owner]],
    )


def _base_precisions(base: _BaseTerms, pairs: Ints, size: int) -> Reals:
    """Σ w aᵢ aⱼ at each of the pairs, which are i × size + j in rising order."""
    # `first` and `second` run over all the ordered pairs of summands within each term.
    lengths = np.bincount(base.term)
    second, first = spans(starts(lengths)[base.term], lengths[base.term])
    i, j = base.variable[first], base.variable[second]
    codes = i * size + j
    places = np.searchsorted(pairs, codes)
    is_listed = (i >= 0) & (j >= 0) & (np.append(pairs, -1)[places] == codes)
    products = base.weight[first] * base.coefficient[first] * base.coefficient[second]
    return np.bincount(places[is_listed], products[is_listed], len(pairs)).astype(np.float64)


def _posterior_precisions(blocks: MeanFieldBlocks, place: Ints, size: int) -> tuple[Ints, Reals]:
    """The shared variables' inverse covariance: the pairs i ≥ j within a block, in rising order, and its entries."""
    members = blocks.members.member[place[blocks.members.member] >= 0]
    _, first, lengths = np.unique(blocks.block[members], return_index=True, return_counts=True)
    pairs, entries = [np.empty(0, np.int64)], [np.empty(0)]
    for length in np.unique(lengths):
        # A row for each block that has this many shared variables.
        variables = members[first[lengths == length][:, None] + np.arange(length)]
        covariances = blocks.covariance[blocks.row[variables][:, :, None] + blocks.place[variables][:, None]]
        i, j = np.tril_indices(length)
        pairs.append((place[variables[:, i]] * size + place[variables[:, j]]).ravel())
        entries.append(np.linalg.inv(covariances)[:, i, j].ravel())
    all_pairs = np.concatenate(pairs)
    order = np.argsort(all_pairs)
    return all_pairs[order], np.concatenate(entries)[order]


def _discrete_log_weights(state: VariationalState, shared: SharedVariables) -> Reals:
    """For each value of each shared discrete variable, the sum of the rows' log tables over that variable."""
    if not (state.discrete and len(shared.choices)):
        return np.zeros_like(shared.incoming_logs)
    factor_tables, network = state.factor_tables, state.discrete.network
    first_value = np.full(len(factor_tables.sizes), -1)
    first_value[shared.choices] = starts(shared.sizes)[:-1]

    numbers = state.network_tables()
    facts = factor_tables.all[numbers]
    has_weights = np.isin(facts["role"], (Role.WEIGHT, Role.STATISTIC))
    is_from_rows = (facts["origin"] >= 0) & ~shared.is_base(facts["origin"])
    row_tables = np.flatnonzero(has_weights & is_from_rows)
    variables, owner = factor_tables.variables(numbers[row_tables])
    is_shared = first_value[variables] >= 0
    tables, variables = row_tables[owner[is_shared]], variables[is_shared]
    if len(ties := tables[facts["count"][tables] > 1]):
        raise shared.obstacle("here a row ties a shared discrete variable to another", facts["origin"][ties[0]])

    entries, _ = spans(network.first[tables], facts["size"][tables])
    values, _ = spans(first_value[variables], facts["size"][tables])
    log_weights = np.bincount(values, network.log_table[entries], len(shared.incoming_logs))
    # Only ratios matter. Without its common factor, a far outlier is not mistaken for a weight of zero.
    largest = np.maximum.reduceat(log_weights, starts(shared.sizes)[:-1])
    log_ratios: Reals = log_weights - np.repeat(np.where(largest > -np.inf, largest, 0.0), shared.sizes)
    return np.maximum(log_ratios, RULED_OUT)
