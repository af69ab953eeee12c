"""Leaving out of a fit the states of a chain that no site and no result reads.

A rating with a state for every team on every date is read only where a team plays. The unread states between two that
are read merge into one step, and those after the last are dropped. Both are exact, so the posterior and the evidence
stay as they were. `backends/ep/unread.py` has the formula. The variables that are left are numbered again.
"""

import numpy as np

from funfer.runtime.abi import LANES
from funfer.runtime.abi.binding import PARAMETERS, Binding, FormTable
from funfer.runtime.abi.ragged import spans, starts
from funfer.runtime.abi.unread import Fate, Unread
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ids, Ints

FEWEST_UNREAD = 500  # Fewer cost any store little.


def leave_out_unread(kernels: Library, binding: Binding) -> None:
    """The binding must have no keys, since a message knows a variable by its place among those that were made."""
    links, count = binding.link, binding.variables
    if links.count < FEWEST_UNREAD:
        return
    readers = [table for name in PARAMETERS if name != "link" and (table := getattr(binding, name))]
    fate = np.full(count, Fate.UNREAD, np.int32)
    for table in readers:
        fate[_variables_of(table)] = Fate.READ
    if np.count_nonzero(fate[links.variable[links.start[1 : links.count + 1] - 1]] == Fate.UNREAD) < FEWEST_UNREAD:
        return
    unread = Unread(fate=fate, uses=np.zeros(count, np.int32), link=np.full(count, -1, np.int32))
    kernels["unread"](links, unread)

    kept = np.flatnonzero(fate != Fate.GONE)
    number = np.zeros(count, np.int32)
    number[kept] = np.arange(len(kept))
    rows = unread.link[kept].astype(np.int64)
    _keep_rows(links, rows[rows >= 0])
    for table in (links, *readers):
        _variables_of(table)[:] = number[_variables_of(table)]
    binding.made_as, binding.left_out = kept.astype(np.int32), count - len(kept)
    binding.variables = binding.variable_room = len(kept)
    binding.prior, binding.prior_size, binding.slot = binding.prior[kept], binding.prior_size[kept], binding.slot[kept]


def _variables_of(table: FormTable) -> Ids:
    return table.variable[: table.start[table.count]]


def _keep_rows(links: FormTable, rows: Ints) -> None:
    """In new arrays, so that the memory of the others is given back."""
    width = len(PARAMETERS["link"])
    lengths = links.start[rows + 1] - links.start[rows]
    terms, _ = spans(links.start[rows], lengths)
    parameters = links.parameter[: links.count * width].reshape(-1, width)[rows]
    links.start, links.origin = starts(lengths), links.origin[rows]
    links.variable, links.coefficient = links.variable[terms], links.coefficient[terms]
    links.parameter = np.append(parameters, np.zeros(LANES * width))
    links.count = links.room = len(rows)
    links.term_room = len(terms)
