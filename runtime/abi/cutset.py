"""A model compiled for `cutset`."""

from dataclasses import dataclass

from funfer.runtime.abi.plan import Plan
from funfer.runtime.errors import Span


@dataclass(frozen=True)
class Coordinate:
    """`input` is its name among the inner plan's inputs, and `name` the model's for its draw, if it has one.

    One that `is_gentle` is real, and meets the data only as a spread or a factor, so that it has few and broad peaks.
    """

    input: str
    name: str
    span: Span
    is_discrete: bool
    is_gentle: bool

    @property
    def called(self) -> str:
        return f"`{self.name}`" if self.name else f"the draw on line {self.span.line}"


@dataclass(frozen=True)
class CutsetPlan:
    """The `inner` plan's evidence is the joint density of the coordinates and the data.

    The results of `counts` are the numbers of values of the discrete coordinates, under their inputs' names.
    """

    inner: Plan
    coordinates: tuple[Coordinate, ...]
    counts: Plan | None
    engine: str = "cutset"
