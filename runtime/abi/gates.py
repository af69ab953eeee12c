"""Gates, and the sites of the case at hand."""

from funfer.runtime.abi import Groups
from funfer.runtime.abi.nonlinear import NonlinearSite
from funfer.runtime.native.structs import Ints, Reals, Struct

GATE_LANES = 8
IN_GATE = -2  # the `site` of a constraint that a gate takes care of


class Gates(Struct):
    """Gate `g` is table `first_table + g` of the network. It has sites, Gaussian variables and components.

    Its message to the Gaussians begins at `message_at[g]`: shifts, then precisions, which are a whole matrix if
    `is_joint`. It then reads `mean` and `covariance`, and otherwise reads and updates `natural`. Its messages to the
    components are in `outgoing`, beside their members. `moments` has a mean and a variance for each listing of shares.
    `log_weight` is its term of the log evidence, and NaN if its cavity was improper.
    """

    first_table: int
    sites: Groups
    gaussians: Groups
    components: Groups
    is_joint: int
    mean: Reals
    covariance: Reals
    stride: int
    natural: Reals
    message_at: Ints
    message: Reals
    outgoing: Reals
    moments: Reals
    log_weight: Reals
    damping: float
    gaussian_place: Ints
    component_place: Ints
    chosen: Ints
    constraint_place: Ints
    active: Reals
    curves: Reals
    work: Reals
    counts: Reals


class ActiveSite(Struct):
    """A row of `gated` in the case at hand: its parameters, its form's posterior, and its own message."""

    lower: float
    upper: float
    width: float
    ends: float
    log_scale: float
    site: float
    noise: float
    stand_in: float
    row: int
    is_open: int
    mean: float
    variance: float
    scale: float
    precision: float
    slope: float
    anchor: float
    level: float


class ActiveNonlinearSite(Struct):
    """A site in the case at hand, with its term of the log mass. The messages of its three rows follow."""

    site: NonlinearSite
    log_weight: float


NONLINEAR_WORDS = len(ActiveNonlinearSite.fields) + 6
