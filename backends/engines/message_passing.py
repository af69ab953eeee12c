"""The plan of `ep` or `vmp`: a binder for the part of the model that is fitted, and a forward program for the rest."""

from dataclasses import replace

from funfer.backends.binder import program
from funfer.backends.binder.batchable import Splitting
from funfer.backends.forward.closed_forms import Represented
from funfer.backends.forward.kernel import forward_program
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan


def plan(stages: Stages, represented: Represented) -> Plan:
    separated, extracted, representations, computes_results = represented
    splitting = Splitting(extracted.graph, representations, separated.whole if separated.forward else None)
    splitting.name_variables(stages, extracted, representations)
    fitted = program.plan(extracted, representations, splitting, "vmp" if representations.is_variational else "ep")
    return replace(
        fitted, forward=forward_program(separated, splitting.groups_of_rows), computes_results=computes_results
    )
