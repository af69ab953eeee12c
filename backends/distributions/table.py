"""Every scalar distribution's record, by its parameterisation: the family and the name of its last parameter.

A factor's `detail` is its family followed by the names of its parameters. The families that take or give arrays have
no record. Each engine that runs one has code of its own for it, and refuses it otherwise.
"""

import operator
from collections.abc import Sequence
from dataclasses import fields
from functools import reduce
from typing import Any

from funfer.backends.distributions import bounded, counts, positive, symmetric, trials
from funfer.backends.distributions.record import Conjugate, Continuous, Distribution
from funfer.backends.distributions.truncated import truncated_records
from funfer.backends.numerics.primitives import RANGES
from funfer.compiler.ir.families import FAMILIES

RECORDS: dict[tuple[str, str], type[Distribution]] = {
    (record.family, fields(record)[-1].name): record
    for record in (*trials.RECORDS, *counts.RECORDS, *symmetric.RECORDS, *positive.RECORDS, *bounded.RECORDS)
}
RECORDS |= dict(truncated_records(RECORDS))


def has_record(detail: Sequence[str]) -> bool:
    return FAMILIES[detail[0]].is_scalar


def record_for(detail: Sequence[str]) -> type[Distribution]:
    return RECORDS[detail[0], detail[-1]]


def continuous_record(detail: Sequence[str]) -> type[Continuous]:
    record = record_for(detail)
    if not issubclass(record, Continuous):
        raise TypeError(f"`{record.family}` is not continuous")
    return record


def conjugate_record(detail: Sequence[str]) -> type[Conjugate] | None:
    """`None` if the last parameter has no conjugate prior among the Betas and the Gammas."""
    record = record_for(detail) if has_record(detail) else None
    return record if record and issubclass(record, Conjugate) else None


def are_valid(detail: Sequence[str], parameters: Sequence[Any]) -> Any:
    """Whether scalar parameters, as floats or as traced values, are in their ranges and meet the constraints."""
    family = FAMILIES[detail[0]]
    conditions = [lower < upper for lower, upper, _ in family.inequalities(parameters)]
    for name, value in zip(detail[1:], parameters, strict=True):
        conditions.append(RANGES[family.parameter(name).range].holds(value))
    return reduce(operator.and_, conditions)
