"""Carrying on from a saved posterior of format 1.

Its keys count the nodes of the graph that holds all the model's results. So its own text is compiled twice in that
way, once with those keys and once with today's. Both programs make the same variables in the same order, and binding
the base with each gives the translation.
"""

from __future__ import annotations

from dataclasses import replace

from funfer.runtime import schema
from funfer.runtime.answer import ROUNDED
from funfer.runtime.messages.cases import Likelihood
from funfer.runtime.messages.message import Message
from funfer.runtime.messages.reduction import compressed
from funfer.runtime.options import Options
from funfer.runtime.program import Program
from funfer.runtime.streaming.batch_update import without_rows
from funfer.runtime.streaming.checkpoint import FORMAT, Checkpoint

# Rounding may have left a precision matrix slightly indefinite. Raising its diagonal by this fraction mends that.
_ROUNDING = 2e-14


def migrated(past: Checkpoint, program: Program, data: schema.Data) -> Checkpoint:
    """The `program` is the past's own, and the `data` has what it remembers."""
    old, new = (program.placing(placement).learner(past.engine) for placement in ("format 1", "whole"))
    base, earlier = without_rows(old, data), past.likelihood.messages[()]
    before, after = old.shared(base, earlier), new.shared(base, Message())
    flat = after.incoming
    message = replace(
        before.incoming, keys=flat.keys, meaning=flat.meaning, origin=flat.origin, count_keys=flat.count_keys
    )
    is_rounded = past.is_rounded
    if past.engine == "ep" and len(message.pairs):
        message = replace(message, precision=message.precision + _ROUNDING * abs(message.precision))
        # The earliest files do not say whether their precision matrix has lost its digits.
        is_rounded = is_rounded or ROUNDED in new.exchange(base, Options(progress=False), message).warnings
        message = message.of_rows(message.anchor, compressed(message.as_rows()))
    likelihood = Likelihood({(): message})
    return replace(past, format=FORMAT, likelihood=likelihood, meanings=new.plan.split.meanings, is_rounded=is_rounded)
