"""The plan of `ep` or `vmp`: a binder for the part of the model that is fitted, and a forward program for the rest."""

from collections.abc import Collection
from dataclasses import replace

from funfer.backends.binder import program
from funfer.backends.binder.batchable import Splitting
from funfer.backends.forward.closed_forms import Represented
from funfer.backends.forward.kernel import forward_program
from funfer.compiler.ir.graph import Graph
from funfer.compiler.ir.imp import Location
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan


def plan(
    stages: Stages, represented: Represented, written: Graph | None = None, chosen: Collection[Location] = ()
) -> Plan:
    """`written` is the graph that the passes began with, if the `chosen` inputs have replaced some of its draws."""
    separated, extracted, representations, computes_results = represented
    splitting = Splitting(extracted.graph, representations, separated.whole if separated.forward else None, chosen)
    splitting.name_variables(stages, written or stages.graph_after(()), extracted, representations)
    fitted = program.plan(extracted, representations, splitting, "vmp" if representations.is_variational else "ep")
    return replace(
        fitted, forward=forward_program(separated, splitting.groups_of_rows), computes_results=computes_results
    )
