"""A model compiled for the No-U-Turn sampler, and the memory of the sampler's kernels.

A *vector* has a number for each coordinate, and is padded with zeros to whole `DENSITY_LANES`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from funfer.runtime.abi.density import Density, DensityProgram
from funfer.runtime.abi.forward import Generator
from funfer.runtime.abi.plan import ForwardProgram
from funfer.runtime.native.structs import Ids, Ints, Reals, Struct

MOST_DEPTH = 10  # a trajectory is doubled at most so many times
STATES = 2 * MOST_DEPTH + 2  # that a trajectory keeps at once, each of three vectors
CLIMB_MEMORY = 8  # past steps that shape the next; a power of two


@dataclass(frozen=True)
class NutsPlan:
    """The outputs of the `density` are the unknowns of the `forward` program, and `bases` has each one's scalar type.

    `random_results` are those that depend on some draw. A model that `is_mixture` may have interchangeable components.
    """

    density: DensityProgram
    forward: ForwardProgram | None
    bases: Mapping[str, str]
    random_results: tuple[str, ...]
    is_mixture: bool
    engine: str = "nuts"


class Metric(Struct):
    """The map A = diag(scales) (I + Σₖ (stretchₖ − 1) uₖ uₖᵀ), where the `directions` uₖ are orthonormal vectors.

    A Aᵀ stands for the posterior's covariance.
    """

    scales: Reals
    rank: int
    directions: Reals
    stretches: Reals


class Transition(Struct):
    """What is recorded of the move to a draw. A table of these is an array of reals."""

    log_density: float
    energy: float
    acceptance: float
    step_size: float
    depth: float
    steps: float
    is_divergent: float


class Chain(Struct):
    """The kernel moves `position` until `transitions` reaches `stop`, or `gradients` reaches `pause`.

    It records one transition in `every`, as a row of `records` and a row of `values`, which has the density's `slots`.
    If it `keeps_points`, it also fills a row of `positions` and of `slopes`, with a vector each.
    """

    density: Density
    evaluate: int  # the address of the density's kernel
    metric: Metric
    context: Generator
    is_cancelled: Ints  # one word, which all the chains of a run share

    position: Reals
    origin: Reals  # where the trajectory began
    candidate: Reals
    states: Reals

    step_size: float
    least_depth: int  # no shorter stretch counts as turned
    most_depth: int
    wanted_acceptance: float  # 0 leaves the step size as it is
    mean_log_step: float  # over these transitions, with more weight on the later ones

    transitions: int
    stop: int
    gradients: int
    pause: int
    divergences: int
    blames: Ints  # for each coordinate, how many divergent trajectories left along it

    every: int
    records: Reals
    slot_count: int
    slots: Ids
    values: Reals
    keeps_points: int
    positions: Reals
    slopes: Reals


class Climb(Struct):
    """The kernel moves `position` uphill, and returns 1 if it came to rest within `most_gradients`.

    It leaves the log density there in `height`, and an estimate of each coordinate's variance in `variances`.

    The `shoulder` is the point on the way at which the climb had reached the posterior's mass. Its *room* is
    its height plus twice the log volume around it, and so is low in the neck of a funnel.
    """

    density: Density
    evaluate: int
    position: Reals
    height: float
    variances: Reals
    gradients: int
    most_gradients: int

    shoulder: Reals
    shoulder_height: float
    shoulder_room: float
    shoulder_variances: Reals

    slope: Reals
    direction: Reals
    moves: Reals  # `CLIMB_MEMORY` vectors
    changes: Reals  # as many: how far the gradient fell over each move


class Batch(Struct):
    """The kernel evaluates the density at `count` `points`, which have a row for each coordinate.

    For each point it fills one of the `heights`, and a row of `values` with the density's `slots`. Those include the
    discrete unknowns, drawn given the point, and mean nothing where the height is −∞.
    """

    density: Density
    evaluate: int
    context: Generator
    count: int
    points: Reals
    heights: Reals
    slot_count: int
    slots: Ids
    values: Reals
