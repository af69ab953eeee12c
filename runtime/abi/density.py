"""A model's log density: what the compiler says of it, and the memory of its two kernels.

`backends/density` explains the words. The setup names a slot by its *column* and its row, as column × 2⁴⁰ + row. The
columns are the segments' outputs in order, from 1. Column 0 has the constants.
"""

from dataclasses import dataclass

from funfer.runtime.abi.forward import Generator
from funfer.runtime.abi.plan import Origin
from funfer.runtime.errors import Span
from funfer.runtime.native.structs import Ids, Ints, Reals, Struct

DENSITY_LANES = 8
ROW_BITS = 40


@dataclass(frozen=True)
class DrawSpec:
    """A draw that has a coordinate in each row of its segment. Numbers are of the segment's outputs and inputs.

    It has a `scale` if its centring may be chosen, and `limits`, lower and upper, if an inequality may bound it.
    """

    name: str
    span: Span
    value: int
    scale: int | None
    limits: tuple[int, ...]


@dataclass(frozen=True)
class TermSpec:
    """`tables` are the inputs to whose rows it belongs, if it does. Its segment's third tape says to which."""

    span: Span
    output: int
    is_prior: bool
    tables: tuple[str, ...]


@dataclass(frozen=True)
class SegmentSpec:
    """Its first tape has its rows. Those of a map have a word for each input, which is a slot if it `is_active`.

    An operation on arrays has the length of each row there, and the items, a word for each input, on the next tape.
    """

    kind: str
    is_active: tuple[bool, ...]
    outputs: int
    is_sink: bool
    is_reporting: bool
    draws: tuple[DrawSpec, ...]
    terms: tuple[TermSpec, ...]


@dataclass(frozen=True)
class StageSpec:
    """If it `is_serial`, it has a tape with the number of the segment that each row in turn belongs to."""

    segments: tuple[int, ...]
    is_serial: bool


@dataclass(frozen=True)
class OutputSpec:
    """A result of the graph. One tape has the lengths of its arrays, level by level, and the next its items' slots."""

    name: str
    rank: int


@dataclass(frozen=True)
class DensityProgram:
    """`setup` and `gradient` are LLVM IR. `inputs` and `lookups` are as in `Plan`.

    The tapes are the constants, the observed orders as pairs of slots, three for each segment, one for each stage,
    and two for each output.
    """

    setup: str
    gradient: str
    inputs: tuple[str, ...]
    lookups: tuple[tuple[str, ...], ...]
    cut_count: Span | None  # the first count whose sum is cut where `runtime/density/cuts.py` says
    origins: tuple[Origin, ...]
    segments: tuple[SegmentSpec, ...]
    stages: tuple[StageSpec, ...]
    outputs: tuple[OutputSpec, ...]


@dataclass(frozen=True)
class TapeNumbers:
    segments: int
    stages: int
    outputs: int

    CONSTANTS = 0
    ORDERS = 1

    def of_segment(self, number: int) -> int:
        return 2 + 3 * number

    def of_stage(self, number: int) -> int:
        return self.of_segment(self.segments) + number

    def of_output(self, number: int) -> int:
        return self.of_stage(self.stages) + 2 * number

    @property
    def count(self) -> int:
        return self.of_output(self.outputs)


class Setup(Struct):
    """The setup appends words to tapes, and only counts those without room. It returns 0 after a fault.

    `inputs` and the fields from `heap` on mean what they do in `Binding`.
    """

    inputs: Ints
    counts: Ints  # of each tape's words
    rooms: Ints
    tapes: Ints  # their addresses
    words_left: int  # a limit on the work, which counts each case too
    cut: int

    heap: Ints
    top: int
    end: int
    fault: int
    origin: int
    found: int
    limit: int
    row: int


class Map(Struct):
    """Every column is padded to whole vectors."""

    count: int
    columns: Ints  # for each input, the address of its known values, or of its slots as 32-bit integers
    consecutive: Ints  # for each active input, its first slot if the others follow that, or else −1
    outputs: Ints  # the first slot of each
    coordinates: Ints  # the first of each draw


class Reduction(Struct):
    """Row k has the items from `start[k]` to `start[k + 1]`. An input is slots or known values, the active first.

    A `dot` whose rows all have the same slots `is_dense`. Its known values are then in blocks of a vector of rows.
    So are the slots of a `sum` or a `logsumexp` whose rows all have one length, with the last row as padding.
    A matrix has a row of items for each time that it was met, and as many outputs.
    """

    count: int
    start: Ints
    slots: Ids
    other_slots: Ids
    known: Reals
    is_dense: int
    output: int  # the first slot


class Density(Struct):
    """The gradient kernel's argument. `position` and the arrays beside it have a vector of padding at their ends.

    `steps` has four words for each: a segment's number, the address of its struct, and a first row and a stop. Those
    before `forward_steps` run forwards, and then those before `step_count` run backwards. The rest, up to
    `reporting_steps`, draw the discrete unknowns from the `context`, and run only if it `is_reporting`.
    """

    size: int
    position: Reals
    gradient: Reals
    log_density: float  # it is −∞ where the model's is no number, or infinite

    centring: Reals  # for each coordinate, from 0 for the non-centred form to 1 for the centred one
    is_inverting: int  # whether to first set the position so that the draws take the `targets` that are numbers
    targets: Reals

    step_count: int
    forward_steps: int
    reporting_steps: int
    is_reporting: int
    context: Generator
    probe: int  # its slot
    near_cut: float  # the sum of its adjoints over the `reports`
    reports: int
    steps: Ints
    keeps_terms: int  # whether to store each term in its slot
    adjoint_count: int  # nothing reads the adjoints of later slots
    values: Reals
    adjoints: Reals
    scratch: Reals
