"""A model compiled for message passing: all that the driver needs, and nothing that depends on the data."""

from dataclasses import dataclass

from funfer.runtime import schema
from funfer.runtime.errors import Span


@dataclass(frozen=True)
class Origin:
    """A place in the model that can fail or make a site.

    `complaint` is a sentence in which `{found}` and `{limit}` stand for the values at fault; `found` is a real if
    `real`. `column` names the leaf of the input `input` that the value was computed from, if there is one.
    """

    span: Span
    complaint: str = ""
    real: bool = False
    from_data: bool = False
    input: str | None = None
    column: str | None = None


@dataclass(frozen=True)
class Result:
    """`kind` is how the binder holds an item, and `is_cased` whether it depends on discrete variables.

    A `quantity` names the `family` that it is closest to.
    """

    name: str
    type: schema.Scalar | schema.Index
    axes: tuple[schema.Index | None, ...]
    kind: str
    is_cased: bool
    span: Span
    family: str = ""


@dataclass(frozen=True)
class Rule:
    """A curve's kernel, as LLVM IR."""

    ir: str
    is_closed: bool


@dataclass(frozen=True)
class Plan:
    """`binder` is LLVM IR, and fills only the `tables` and vectors named.

    It reads the columns of `inputs`, then one integer per entry of `lookups`: the size of an index, or the position of
    the label that follows the index's name.
    """

    binder: str
    inputs: tuple[str, ...]
    lookups: tuple[tuple[str, ...], ...]
    tables: tuple[str, ...]
    origins: tuple[Origin, ...]
    results: tuple[Result, ...]
    rules: tuple[Rule, ...]
    engine: str
    may_be_symmetric: bool = False
