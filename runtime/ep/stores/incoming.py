"""An incoming message as one more table of rows, which is how a store with covariances takes it."""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi import new_row_moments
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Reals


class IncomingRows:
    """The `table` has its messages, which never change. `report` is for whatever a store records of each row."""

    def __init__(self, shared: SharedVariables) -> None:
        self._message = message = shared.incoming
        self._variables = shared.variables
        self.table = message.as_rows().about(-message.anchor).renumbered(shared.variables).table()
        self.report = new_row_moments(self.table.count)

    def log_at(self, means: Reals) -> float:
        """The message's term of the log evidence. `means` starts at variable 1."""
        return self._message.at(np.take(means, self._variables - 1)).log_scale
