"""What some rows say about all the variables that they share, of which a few discrete ones may be held apart.

Those are the *choices* c. A *case* gives each of them a value, and has a message m_c about the other variables θ:

    p(rows | c, θ) ≈ m_c(θ)

Each message has its constant, so that the cases can be weighed against one another. Most models have no choices, and
so one case, which is `()`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from funfer.runtime.messages.message import Message

Case: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Likelihood:
    """`choices` has each one's number of values, by its place in the source. An impossible case has no message."""

    messages: Mapping[Case, Message]
    choices: Mapping[str, int] = field(default_factory=dict)
