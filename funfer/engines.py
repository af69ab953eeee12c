"""The table of engines."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from funfer.runtime.errors import InferenceError
from funfer.runtime.program import EP_BY_CASES, Fitness

if TYPE_CHECKING:
    from funfer.compiler.pipeline import Stages
    from funfer.runtime.answer import Runner


@dataclass(frozen=True)
class Engine:
    """`module` is imported at first use.

    It has `prepare`. One that `is_general` takes every program. Any other has `stored_plan` too, which gives what lets
    the runtime run a model without the compiler, or `None`.
    """

    name: str
    module: str
    is_general: bool = False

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

    def fitness(self, stages: Stages) -> Fitness:
        if self.is_general:
            return Fitness(can_run=True)
        if self.refusal(stages):
            return Fitness(can_run=False)
        return Fitness(True, importlib.import_module(self.module).stored_plan(stages))


ENGINES = (
    Engine("exact", "funfer.backends.engines.exact"),
    Engine("ep", "funfer.backends.engines.ep"),
    Engine("vmp", "funfer.backends.engines.vmp"),
    Engine("cutset", "funfer.backends.engines.cutset"),
    Engine("nuts", "funfer.backends.engines.nuts"),
    Engine("importance", "funfer.backends.engines.importance", is_general=True),
    Engine("mh", "funfer.backends.engines.mh", is_general=True),
    Engine("reference", "funfer.backends.reference", is_general=True),
)
NAMED = {engine.name: engine for engine in ENGINES}
# With the plans that no user asks for by name.
PLANNERS = NAMED | {EP_BY_CASES: Engine(EP_BY_CASES, "funfer.backends.engines.ep_by_cases")}
# These prepare any program.
SAMPLERS = "importance", "mh"
