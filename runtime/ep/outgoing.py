"""The message that EP's rows send to the variables that they share with other rows."""

from dataclasses import replace

import numpy as np

from funfer.runtime.abi.binding import Binding, column
from funfer.runtime.ep.state import State
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables


def outgoing(state: State, shared: SharedVariables) -> Message:
    """It is known only up to a constant factor. EP sends nothing to shared discrete variables."""
    _require_noise(state.binding, shared)
    is_base_block = (
        shared.is_base(state.factor_tables.all["origin"][state.first_sites]) if state.gates else np.empty(0, bool)
    )
    counts = np.append(shared.outgoing_counts(), np.zeros_like(shared.incoming_logs))
    return replace(state.store.outgoing(shared, is_base_block), counts=counts, log_scale=0.0)


def _require_noise(binding: Binding, shared: SharedVariables) -> None:
    """A row without noise has an infinite precision, which a message cannot hold."""
    exact, link = binding.exact, binding.link
    noiseless_links = link.origin[: link.count][column(link, "link", "noise") == 0.0]
    origins = np.concatenate((exact.origin[: exact.count], noiseless_links))
    outside_base = origins[~shared.is_base(origins)]
    if len(outside_base):
        raise shared.obstacle("here a row ties variables together without any noise", outside_base[0])
