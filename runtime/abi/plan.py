"""A model compiled for message passing: all that the driver needs, and nothing that depends on the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

from funfer.runtime import schema
from funfer.runtime.errors import Beyond, CostlyResults, InferenceError, Span

HIDDEN = "%"  # starts the name of a result that is not the model's own


@dataclass(frozen=True)
class Origin:
    """A place in the model that can fail or make a site.

    `complaint` is a sentence in which `{found}` and `{limit}` stand for the values at fault; `found` is a real if
    `real`. `column` names the leaf of the input `input` that the value was computed from, if there is one. What
    `is_base` lies outside the loops over rows.
    """

    span: Span
    complaint: str = ""
    real: bool = False
    from_data: bool = False
    input: str | None = None
    column: str | None = None
    is_base: bool = False

    @property
    def is_of_parameter(self) -> bool:
        """Whether it complains of what a distribution's parameters must be, and not of a position or a division."""
        return " must " in self.complaint


@dataclass(frozen=True)
class ResultSpec:
    """`kind` is how the binder holds an item, and `is_cased` whether it depends on discrete variables.

    A `quantity` names the `family` that it is closest to, and a `label` the `mixture` whose rows it labels.
    """

    name: str
    type: schema.Scalar | schema.Index
    axes: tuple[schema.Index | None, ...]
    kind: str
    is_cased: bool
    span: Span
    family: str = ""
    mixture: int | None = None


class Shape(IntEnum):
    """What is known of a nonlinear term, for judging a fit."""

    OTHER = 0
    LOG_CONCAVE = 1  # a site of one input
    UNKNOWN_NOISE = 2  # a Gaussian density with the mean u and the variance c exp(v)
    CHANCE = 3  # a result that is the probability of an event about one input
    EXPONENTIAL = 4  # a result that changes no faster than the exponential of its last input


@dataclass(frozen=True)
class NonlinearKernel:
    """The kernel of one nonlinear term, as LLVM IR. `abi.nonlinear` says what it computes.

    `predictions` are the distributions that a result may be drawn from, each as its family and its parameters' names.
    """

    ir: str
    is_closed: bool
    predictions: tuple[tuple[str, ...], ...]
    shape: int  # a `Shape`


@dataclass(frozen=True)
class ForwardResult:
    name: str
    type: schema.Scalar | schema.Index
    axes: tuple[schema.Index | None, ...]
    span: Span


@dataclass(frozen=True)
class ForwardProgram:
    """The kernel that computes `results` from draws of the `unknowns`, which are results of the plan.

    `reported` are the names of the model's own results, of both kinds. `lookups` are as in `Plan`.
    """

    ir: str
    lookups: tuple[tuple[str, ...], ...]
    origins: tuple[Origin, ...]
    unknowns: tuple[str, ...]
    results: tuple[ForwardResult, ...]
    reported: tuple[str, ...]
    may_lose_runs: bool  # whether chance may put a parameter out of its range


@dataclass(frozen=True)
class TrellisProgram:
    """The kernel that lists the states and transitions of a model's hidden chains. `lookups` are as in `Plan`."""

    ir: str
    lookups: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Obstacle:
    """Why rows cannot be learned a batch at a time."""

    reason: str
    span: Span | None

    def error(self) -> InferenceError:
        hint = "fit all the rows at once; rows can be split if they meet only in variables declared outside their loop"
        return InferenceError(f"this model cannot learn from batches of rows: {self.reason}", self.span, hint)


@dataclass(frozen=True)
class RowGroup:
    """Inputs whose rows go together, and the `results` that have an item for each row.

    Unless it `is_observed`, its rows only ask questions. If it `is_measured`, the base reads its first row's lengths.
    """

    inputs: tuple[str, ...]
    results: tuple[str, ...]
    is_observed: bool
    is_measured: bool


@dataclass(frozen=True)
class Choices:
    """The shared discrete draws that have been made `inputs`, whose names are given by the draws' places in the source.

    The results of `counts` are their numbers of values, under those names. `span` is that of the first draw.
    """

    inputs: Mapping[str, str]
    counts: "Plan"
    span: Span


@dataclass(frozen=True)
class Split:
    """`relevant` are the inputs that some observation depends on. The `fixed` ones cannot change between batches.

    Each row depends on all the members of the `whole_indexes`. `meanings` say what the shared variables may stand for.
    """

    groups: tuple[RowGroup, ...]
    relevant: tuple[str, ...]
    fixed: Mapping[str, Obstacle]
    obstacle: Obstacle | None
    whole_indexes: tuple[str, ...]
    meanings: tuple[str, ...] = ()
    choices: Choices | None = None

    def doubts(self, earlier: Mapping[str, tuple[str, ...]], members: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
        """Warnings for a fit that continues from rows which knew only the `earlier` members."""
        return tuple(
            f"each row depends on every member of `{name}`, and the earlier rows were learned without its new members, "
            "so the answer may be far off: fit all the rows again"
            for name in self.whole_indexes
            if 0 < len(earlier.get(name, ())) < len(members.get(name, ()))
        )

    def observes(self, data: schema.Data) -> bool:
        return any(group.is_observed and group.inputs[0] not in data.absent for group in self.groups)


@dataclass(frozen=True)
class Plan:
    """`binder` is LLVM IR, and fills only the `tables` and vectors named.

    It reads the columns of `inputs`, then one integer per entry of `lookups`: the size of an index, or the position of
    the label that follows the index's name. Then comes one for each group of the `split`, which is 0 to skip its rows.
    `overconfident` is the place of a choice that VMP will be too sure of.
    """

    binder: str
    inputs: tuple[str, ...]
    lookups: tuple[tuple[str, ...], ...]
    tables: tuple[str, ...]
    origins: tuple[Origin, ...]
    results: tuple[ResultSpec, ...]
    rules: tuple[NonlinearKernel, ...]
    engine: str
    split: Split
    forward: ForwardProgram | None = None
    computes_results: bool = False  # whether it might do less with the placement `draws`
    may_be_symmetric: bool = False
    overconfident: Span | None = None
    trellis: TrellisProgram | None = None

    def too_costly(self, message: str, span: Span | None, hint: str | None = None) -> InferenceError:
        """The refusal of data that needs too many cases, for which the results may be to blame."""
        return (CostlyResults if self.computes_results else Beyond)(message, span, hint)
