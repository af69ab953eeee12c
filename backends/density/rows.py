"""Which row of the data each term belongs to: that of the outermost loop around it which runs over an input.

Discrete unknowns that several rows share are summed out in one term, which belongs to none of those rows.
"""

from typing import NamedTuple

from funfer.backends.density.emitter import TERMS
from funfer.compiler.analysis.counts import Counts, LengthOf
from funfer.compiler.ir.graph import Factor, Graph, Plate, walk
from funfer.compiler.ir.imp import Location


class RowLoop(NamedTuple):
    """It has several `tables` if it runs over them side by side."""

    position: Location
    tables: tuple[str, ...]


def row_loops(graph: Graph) -> dict[Factor, RowLoop]:
    """By term."""
    counts, loops = Counts(graph), dict[Factor, RowLoop]()
    for plate in (node for node in walk(graph.body) if isinstance(node, Plate)):
        names = counts.names(plate.count)
        tables = [one.declaration.name for one in graph.inputs if not names.isdisjoint(map(LengthOf, one.locations))]
        for node in walk(plate.body) if tables else ():
            if isinstance(node, Factor) and node.kind in TERMS:
                loops.setdefault(node, RowLoop(plate.position, tuple(tables)))
    return loops
