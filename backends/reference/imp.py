"""The semantics of Imp, 𝓘[[C]]: a transformer of measures on the values of locations."""

from collections.abc import Hashable, Sequence
from functools import partial

from funfer.backends.reference.control import Meaning, branch, loop, sequence
from funfer.backends.reference.operations import assign, condition, decided_by, draw, on_whole_arrays, require
from funfer.compiler.ir import imp
from funfer.compiler.ir.primitives import ON_WHOLE_ARRAYS


def block(random: frozenset[imp.Location], code: imp.Block, targets: Sequence[Hashable]) -> Meaning:
    return sequence([(_statement(random, s), s.span) for s in code.statements], code.values, targets)


def _statement(random: frozenset[imp.Location], statement: imp.Statement) -> Meaning:
    match statement:
        case imp.Assign(target, op, operands) if op in ON_WHOLE_ARRAYS:
            return on_whole_arrays(target, op, operands, decided_by(operands[:1], random))
        case imp.Assign(target, op, operands, _, detail):
            return assign(target, target.type.base, op, operands, detail)
        case imp.Draw(target, family, parameters, operands):
            return draw(target, family, parameters[-1], operands, decided_by(operands, random))
        case imp.Observe(operand):
            return condition(operand, operand.type.base)
        case imp.Require(operand, allowed, what):
            return require(operand, allowed, what, decided_by([operand], random))
        case imp.If(targets, test, then, otherwise):
            return branch(targets, test, partial(block, random, then), partial(block, random, otherwise))
        case imp.Loop(targets, repetition, count, position, states, starts, body):
            return loop(targets, repetition, count, position, (states, starts), partial(block, random, body))
