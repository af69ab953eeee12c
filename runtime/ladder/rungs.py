"""The engines that `auto` may try for a model, cheapest first.

Each is made ready only when it is reached, so a model whose first answer is sound pays nothing for the others.
Work is counted in about nanoseconds of one core.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from funfer.runtime.program import Program
from funfer.runtime.schema import Data

if TYPE_CHECKING:
    from funfer.runtime.abi.cutset import CutsetPlan
    from funfer.runtime.abi.plan import Plan

WORK_OF_EFFORT = {"none": 0.0, "normal": 1e10, "high": 6e11}

FITS = ("exact", "ep", "vmp")  # which can give a first answer, but cannot check another's
GENERAL_SAMPLERS = ("importance", "mh")
RUNGS = (*FITS, "cutset", "nuts", *GENERAL_SAMPLERS)
# This rung is no engine of its own. It runs the plan of `nuts`, and only to check another's answer.
AROUND_PEAKS = "importance around the peaks"

# Each ends the sentence "auto chose this engine because …".
MERITS = {
    "exact": "this model has an exact answer",
    "ep": "it has a rule for every factor of this model",
    "vmp": "ep does not suit this model",
    "cutset": "a few global unknowns leave a model that ep answers quickly",
    "nuts": "message passing cannot run this model",
    "importance": "only a sampler can run this model",
    "mh": "only a sampler can run this model",
}

# The least that a run takes for each value of the data. It spares compiling an engine that the effort cannot afford.
_LEAST_WORK_PER_VALUE = {"cutset": 500.0, "nuts": 15_000.0, "importance": 2e7, "mh": 2e7}
# Beyond this many values, some tens of linear fits cost less than the sweeps of one fit with a quadrature in each row.
_VALUES_FOR_CUTSET_FIRST = 20_000
_VALUES_OF_A_TINY_MODEL, _MEMBERS_OF_A_TINY_INDEX = 2_000, 8


def count_values(data: Data) -> int:
    return sum(len(column.values) for columns in data.columns.values() for column in columns)


def may_be_tiny(data: Data) -> bool:
    """An index nearly always has an unknown for each member. This spares compiling a density only to count them."""
    has_few_members = all(len(members) <= _MEMBERS_OF_A_TINY_INDEX for members in data.members.values())
    return has_few_members and count_values(data) <= _VALUES_OF_A_TINY_MODEL


def least_work(engine: str, values: int) -> float:
    return _LEAST_WORK_PER_VALUE[engine] * values


def rungs(program: Program, values: int = 0, is_tiny: bool = True) -> Iterator[str]:
    """Those that can run the model, in the order for data with this many values."""
    candidates = _unique(_candidates(program, values, is_tiny))
    return (rung for rung in candidates if program.can_run("nuts" if rung == AROUND_PEAKS else rung))


def _candidates(program: Program, values: int, is_tiny: bool) -> Iterator[str]:
    yield "exact"
    if values > _VALUES_FOR_CUTSET_FIRST and _has_quadratures(program) and _has_quick_cutset(program):
        yield "cutset"
    yield from program.message_passers()
    if is_tiny and any(map(program.can_run, FITS)):
        yield AROUND_PEAKS
    is_sampling_slow = least_work("nuts", values) > WORK_OF_EFFORT["normal"]
    if _has_quick_cutset(program) or (is_sampling_slow and _cutset(program)):
        yield "cutset"
    yield "nuts"
    if _cutset(program):
        yield "cutset"
    yield from GENERAL_SAMPLERS


def _has_quadratures(program: Program) -> bool:
    plan = cast("Plan | None", program.plan("ep"))
    return plan is not None and bool(plan.rules)


def _cutset(program: Program) -> CutsetPlan | None:
    """With nothing to integrate over, it would only repeat `ep`."""
    plan = cast("CutsetPlan | None", program.plan("cutset"))
    return plan if plan and plan.coordinates else None


def _has_quick_cutset(program: Program) -> bool:
    """Whether its fits need no quadrature and no discrete variables. They are then most often exact too."""
    plan = _cutset(program)
    return plan is not None and not plan.inner.rules and "gated" not in plan.inner.tables


def _unique(names: Iterator[str]) -> Iterator[str]:
    seen = set()
    for name in names:
        if name not in seen:
            seen.add(name)
            yield name
