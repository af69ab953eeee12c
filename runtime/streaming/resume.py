"""What one fit hands to the next besides its message: the model, the conditions and the inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from funfer.runtime import data, schema
from funfer.runtime.abi.plan import Split
from funfer.runtime.data import rows
from funfer.runtime.errors import DataError, InferenceError
from funfer.runtime.messages.message import Message
from funfer.runtime.model_hash import identity
from funfer.runtime.program import Fit, Program
from funfer.runtime.streaming.checkpoint import Checkpoint


def handed_on(
    fit: Fit, read: schema.Data, message: Message, is_exact: bool, converged: bool, is_rounded: bool
) -> Checkpoint:
    program, past, plan = fit.program, fit.past, fit.learner.plan
    groups = {name: group for group in plan.split.groups for name in group.inputs if group.is_observed}
    remembered = {}
    for declared in program.inputs:
        name, columns = declared.name, read.columns[declared.name]
        if name in groups and groups[name].is_measured:
            # Only the lengths in the first row are needed.
            blank = (replace(c, values=np.zeros_like(c.values)) for c in rows.take(columns, slice(1)))
            remembered[name] = data.as_document(declared.type, tuple(blank), read.members)
        elif name not in groups and (name in plan.split.relevant or not _is_table(declared.type)):
            remembered[name] = data.as_document(declared.type, columns, read.members)
    is_exact, converged = is_exact and (not past or past.is_exact), converged and (not past or past.converged)
    source = program.source
    return Checkpoint(
        identity(source.text),
        source.name,
        plan.engine,
        program.given,
        read.members,
        remembered,
        is_exact,
        converged,
        message,
        is_rounded or bool(past and past.is_rounded),
    )


def _is_table(type: schema.Type) -> bool:
    return isinstance(type, schema.Array) and type.index is None and isinstance(type.item, schema.Record | schema.Tuple)


def continuing(program: Program, engine: str, past: Checkpoint, place: str) -> Program:
    if past.model != identity(program.source.text):
        message = f"this was learned with another model, or another version of it, which was called `{past.name}`"
        hint = "only empty lines may change, and comments that move no code along its line; fit all the rows again"
        raise DataError(message, hint=hint, place=place)
    if engine not in ("auto", past.engine):
        raise InferenceError(f"this was learned by `{past.engine}`, so `{engine}` cannot continue it", place=place)
    return program.also_asking(past.given, ())


def completed(
    program: Program, split: Split, inputs: Mapping[str, object], past: Checkpoint, place: str
) -> tuple[dict[str, object], frozenset[str]]:
    """The inputs with those that are remembered, and the names of the observed ones that have no new rows.

    These do not take their defaults, whose rows have been learned already.
    """
    observed = [group.inputs for group in split.groups if group.is_observed]
    absent = frozenset(name for names in observed if inputs.keys().isdisjoint(names) for name in names)
    added: dict[str, object] = {name: [] for name in absent}
    for declared in program.inputs:
        name = declared.name
        if name in inputs or any(name in names for names in observed):
            continue
        if name in past.remembered:
            added[name] = _recalled(past, name, place)
        elif not declared.has_default:
            added[name] = []
    return {**inputs, **added}, absent


def taken_over(fit: Fit, read: schema.Data, place: str) -> schema.Data:
    """The data, checked against the past's. Where the base measures a first row and there is none, it gets the old."""
    if not (past := fit.past):
        return read
    split = fit.learner.plan.split
    for declared in fit.program.inputs:
        if obstacle := split.fixed.get(declared.name):
            now = data.as_document(declared.type, read.columns[declared.name], read.members)
            if not _extends(now, past.remembered.get(declared.name)):
                message = f"`{declared.name}` cannot change once rows have been learned: {obstacle.reason}"
                raise InferenceError(message, obstacle.span, "leave it out, or fit all the rows again")
    for group in split.groups:
        if group.is_observed and group.is_measured and not any(rows.count(read.columns[n]) for n in group.inputs):
            old = {name: _recalled(past, name, place) for name in group.inputs if name in past.remembered}
            first = fit.program.read(old, read.members, [one for one in fit.program.inputs if one.name in old])
            read = replace(read, columns={**read.columns, **first.columns}, absent=read.absent.union(group.inputs))
    return read


def _recalled(past: Checkpoint, name: str, place: str) -> object:
    return data.from_document(past.remembered[name], f"`{name}`, as remembered from {place}")


def _extends(new: object, old: object) -> bool:
    """Whether they are equal but for the entries of new members."""
    if isinstance(new, dict) and isinstance(old, dict):
        return all(key in new and _extends(new[key], part) for key, part in old.items())
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_extends, new, old))
    return new == old
