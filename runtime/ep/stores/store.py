"""What EP needs of a store: the posterior of the Gaussian variables, with the messages that make it.

The posterior q(x) is proportional to the product of the variables' priors, an incoming message from other rows, a
message for each row of the binding's site tables, and a message for each block of variables that a gate has.
Variables are numbered from 1 and measured from their prior means, as `abi.binding` says.

A run calls `begin`, then `open_blocks` if the model has gates, then `sweep` until the marginals converge, and last
`weigh`. It may read the posterior at any time after `begin`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from funfer.runtime.abi import Groups, MonitoredMarginals, RowMoments, Total
from funfer.runtime.abi.binding import SITES, Binding, FormTable
from funfer.runtime.abi.gates import GaussianBlocks
from funfer.runtime.library import Library
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Reals
from funfer.runtime.options import Options


class SiteEvidence(NamedTuple):
    """The store's part of the log evidence.

    Scale each message so that it has its site's mass under its cavity. The evidence is then the integral of the priors
    times the messages. That product is proportional to q, so at the posterior mean m,

        log evidence = log priors(m) + Σ log message(m) − log q(m).

    `total` is all of this but the priors' term and the blocks' messages. `by_row` gives, for each site table, every
    row's term and, unless it is conjugate, the cavity of its form. That takes time, so it is computed on demand.
    """

    total: float
    by_row: Callable[[], dict[str, RowMoments]]
    has_improper_cavity: bool


class Verdict(NamedTuple):
    """What a store says of its variances: a `warning` if they are likely to be wrong, or else a `note`.

    It has `evidence` if it has found its moments to be those of the Gaussian variables' true posterior.
    """

    evidence: str = ""
    note: str = ""
    warning: str = ""


class Gaussian(Protocol):
    """A fitted q. Row i of every array is variable i, and row 0 holds some finite number."""

    def draw(self, count: int, rng: np.random.Generator) -> Reals:
        """A column for each draw. What it has to factorise, it factorises once."""

    def covariance_times(self, matrix: Reals) -> Reals: ...


class Store(ABC):
    label: ClassVar[str]
    """What the user calls it, in the option `gaussians` and in an answer's note."""

    keeps_covariance: ClassVar[bool]
    """If not, q is a product of marginals: sds come out too small around loops, and messages lose their couplings."""

    has_slow_modes: ClassVar[bool]
    """Whether the means can creep for many sweeps, so that a small step proves little and `translate` is worthwhile."""

    is_reusable: ClassVar[bool]
    """Whether `begin` may follow new data in the same binding, if the counts of variables and rows are as before.

    A store that is not reusable may also take over the site tables' memory, so its binding is not filled again.
    """

    is_direct: bool
    """Whether every site is conjugate and nothing is approximated, so that no sweep changes the exact posterior."""

    operations = 0.0
    """About how many its linear algebra takes in a sweep, beyond those on each row."""

    monitored: list[MonitoredMarginals]
    """The marginals that must converge, as a linked list whose first link has the variables. See `moments`."""

    def __init__(self, kernels: Library, binding: Binding, options: Options) -> None:
        """Lays out memory for the binding's variables and rows."""
        self._kernels, self._binding, self._options = kernels, binding, options
        tables = {name: getattr(binding, name) for name in SITES}
        self._tables: dict[str, FormTable] = {name: table for name, table in tables.items() if table and table.count}
        self._log_prior = Total()
        # With one more for each row. They are counted here because a store may release the rows.
        self.terms = sum(int(table.start[table.count]) + table.count for table in self._tables.values())

    @abstractmethod
    def begin(self, shared: SharedVariables | None) -> None:
        """Forgets every message and block, and starts from the prior, links included, times `shared.incoming`.

        A store that cannot hold that message exactly replaces `shared.incoming` by the one that it does hold.
        """

    @abstractmethod
    def sweep(self, damping: float) -> float:
        """Moves every row's message the fraction `damping` of the way to its update.

        The store may shorten the step to keep q proper. It returns the fraction of the step that it took.
        """

    @abstractmethod
    def translate(self, step: Reals) -> Reals:
        """Moves each variable's mean by its `step` or not at all, leaving the variances. Returns the move made.

        The messages change to match, so that the next sweep goes on from there. The fixed point stays where it is.
        """

    @abstractmethod
    def moments(self) -> tuple[Reals, Reals]:
        """The means and variances of the variables from 1 on, in arrays that a later call may overwrite.

        It also brings `monitored` up to date. If q is improper, some variance is negative or not finite.
        """

    @abstractmethod
    def forms(self, table: FormTable) -> RowMoments:
        """The mean and variance under q of each row's form, without its noise. The forms need not be any site's."""

    @abstractmethod
    def gaussian(self) -> Gaussian:
        """The final q. It is quick to get, may share the store's memory, and holds on to no row or message."""

    @abstractmethod
    def open_blocks(self, groups: Groups) -> GaussianBlocks:
        """Gives each group of variables a flat message, which its caller will change. Groups may overlap or be empty.

        The blocks are coupled if the store `keeps_covariance`. It is called at most once after each `begin`.
        """

    @abstractmethod
    def read_blocks(self, blocks: GaussianBlocks) -> None:
        """Brings the posterior in the blocks up to date with q. If q is improper, what they hold means nothing."""

    @abstractmethod
    def absorb_blocks(self, blocks: GaussianBlocks) -> bool:
        """Brings q up to date with the blocks' messages, which replace their earlier ones.

        It returns False if q cannot be formed because it is improper. The caller may then try other messages.
        """

    @abstractmethod
    def outgoing(self, shared: SharedVariables, is_base_block: NDArray[np.bool_]) -> Message:
        """The product of the messages of the blocks and the rows outside the base, on the shared variables alone.

        The other variables are integrated out, with their priors. The message is anchored at the posterior mean. Its
        `counts` and `log_scale` mean nothing. Every row outside the base must have some noise.
        """

    @abstractmethod
    def weigh(self) -> SiteEvidence:
        """It is called once, and no sweep may follow."""

    def correct_variances(self, sweeps: int) -> Verdict:
        """After `weigh`, a store that has dropped the covariance may recover it, with work in proportion to `sweeps`.

        From then on `moments`, `forms` and `gaussian` follow it.
        """
        return Verdict()

    def log_prior_at_mean(self) -> float:
        """The priors' term of the log evidence, at the means that `moments` last gave."""
        self._kernels["priors"](self._binding, self.monitored[0], self._log_prior)
        return self._log_prior.value
