"""The table of engines."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from funfer.runtime.errors import InferenceError

if TYPE_CHECKING:
    from funfer.compiler.pipeline import Stages
    from funfer.runtime.answer import Runner
    from funfer.runtime.stored import StoredPlan


@dataclass(frozen=True)
class Engine:
    """`module` is imported at first use.

    It has `prepare`, `stored_plan` if it `stores`, and `defers_to` if it `defers`.
    `merit` ends the sentence "auto chose this engine because …".
    """

    name: str
    module: str
    merit: str
    stores: bool = False
    defers: bool = False

    def prepare(self, stages: Stages) -> Runner:
        """Refuses with an `InferenceError`."""
        runner: Runner = importlib.import_module(self.module).prepare(stages)
        return runner

    def refusal(self, stages: Stages) -> InferenceError | None:
        """Why it cannot run the model, or `None` when it can."""
        try:
            self.prepare(stages)
        except InferenceError as refusal:
            return refusal
        return None

    def stored_plan(self, stages: Stages) -> StoredPlan | None:
        """What lets the runtime run this model without the compiler; `None` if it needs the source."""
        return importlib.import_module(self.module).stored_plan(stages) if self.stores else None

    def defers_to(self, stages: Stages) -> tuple[str, str] | None:
        """The name of a later engine that `auto` should try first, and why."""
        return importlib.import_module(self.module).defers_to(stages) if self.defers else None


# In the order in which `auto` tries them.
ENGINES = (
    Engine("exact", "funfer.backends.engines.exact", "this model has an exact answer", stores=True, defers=True),
    Engine(
        "ep", "funfer.backends.engines.ep", "it has a rule for every factor of this model", stores=True, defers=True
    ),
    Engine("vmp", "funfer.backends.engines.vmp", "ep cannot run this model", stores=True),
    Engine("nuts", "funfer.backends.engines.nuts", "message passing cannot run this model", stores=True),
    Engine("reference", "funfer.backends.reference", "no faster engine can run this model"),
    Engine("importance", "funfer.backends.engines.importance", "only a sampler can run this model"),
    Engine("mh", "funfer.backends.engines.mh", "only a sampler can run this model"),
    Engine(
        "cutset", "funfer.backends.engines.cutset", "a few global unknowns are all that ep cannot take", stores=True
    ),
)
NAMED = {engine.name: engine for engine in ENGINES}
# These prepare any program.
SAMPLERS = "importance", "mh"
