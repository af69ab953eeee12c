"""Taking the continuous draws out of a loop that a discrete unknown enters, since all its cases must share them.

    for i: (x = latent(m, s);  terms of x and k)       becomes      xs = for i: latent(m, s)
                                                                    for i: (x = xs[i];  terms of x and k)

The first is a *skeleton*: a copy of the loop with only what its draws need. Their priors stay in the second.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from funfer.backends.density.emitter import Emitter, integer
from funfer.backends.density.segments import is_limit
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import NEEDS, Dependences
from funfer.compiler.ir.graph import (
    ABOVE_ALL,
    BELOW_ALL,
    Factor,
    Gate,
    Node,
    Plate,
    Subgraph,
    inner,
    parts,
    rewritten,
    walk,
)
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.ir.renaming import fresh_names, renamed
from funfer.compiler.lowering.leaves import zero
from funfer.compiler.passes.prune import live_part


def is_latent(vertex: object) -> bool:
    return isinstance(vertex, Factor) and vertex.kind == "latent"


def untransformed(latent: Factor) -> Factor:
    """One coordinate serves all the cases, so its transform cannot depend on them."""
    return replace(latent, inputs=(BELOW_ALL, ABOVE_ALL), detail=("bounded",))


def lifted(block: Gate | Plate, discrete: Iterable[Operand]) -> tuple[Sequence[Node], Node]:
    """The skeleton's nodes, and the block that reads them. `discrete` are the values outside it that cases decide."""
    whole = Subgraph((block,), ())
    cases = [part for part in parts(block) if isinstance(part, Factor) and part.kind == "case"]
    decided = Dependences(whole).descendants([*discrete, *cases], NEEDS, lambda vertex: not is_latent(vertex))
    for part in parts(block):
        if not isinstance(part, Factor) and part in decided and any(map(is_latent, parts(part))):
            raise NoRule("continuous draws whose number a discrete unknown decides", part.span)

    def freed(node: Node) -> Node:
        return untransformed(node) if isinstance(node, Factor) and is_latent(node) and node in decided else node

    free = rewritten(whole, lambda body: Subgraph(tuple(map(freed, body.nodes)), body.values))
    factors = (node for node in walk(free) if isinstance(node, Factor) and node not in decided)
    live = Dependences(free).ancestors([factor for factor in factors if factor.kind in ("latent", "order")], NEEDS)
    skeleton, holders = _yielding_draws(live_part(free, (), live))
    names = fresh_names(skeleton)
    [reader] = _reading(whole, {x: names[holder] for x, holder in holders.items()}, ()).nodes
    return renamed(skeleton, names).nodes, reader


def _yielding_draws(subgraph: Subgraph) -> tuple[Subgraph, dict[Operand, Operand]]:
    """The subgraph, and for each draw in it a value of its own that holds that draw, with an axis for each loop."""
    nodes: list[Node] = []
    holders: dict[Operand, Operand] = {}
    for node in subgraph.nodes:
        if isinstance(node, Factor):
            nodes.append(node)
            holders |= {x: x for x in node.outputs if is_latent(node) and not is_limit(node)}
            continue
        cases, inside = zip(*map(_yielding_draws, inner(node)), strict=True)
        types = {draw: holder.type for found in inside for draw, holder in found.items()}
        outputs = tuple(Location("", type.array if isinstance(node, Plate) else type) for type in types.values())
        holders |= zip(types, outputs, strict=True)
        grown = [
            Subgraph(case.nodes, (*case.values, *(found.get(draw, zero(type)) for draw, type in types.items())))
            for case, found in zip(cases, inside, strict=True)
        ]
        if isinstance(node, Gate):
            nodes.append(replace(node, outputs=node.outputs + outputs, then=grown[0], otherwise=grown[1]))
        else:
            nodes += _collecting(replace(node, body=grown[0]), outputs)
    return Subgraph(tuple(nodes), subgraph.values), holders


def _collecting(plate: Plate, arrays: tuple[Location, ...]) -> list[Node]:
    """The plate with these further outputs. A chain becomes a scan with further states, whose first is never read."""
    if plate.repetition == "for":
        return [replace(plate, outputs=plate.outputs + arrays)]
    is_fold = plate.repetition == "fold"
    own = tuple(Location("", x.type.array) for x in plate.outputs) if is_fold else plate.outputs
    states = (*plate.states, *(Location("", array.type.item) for array in arrays))
    starts = (*plate.starts, *(zero(array.type.item) for array in arrays))
    scan = replace(plate, repetition="scan", outputs=own + arrays, states=states, starts=starts)
    lasts = [Factor("item", x, (every, plate.count), plate.span) for x, every in zip(plate.outputs, own, strict=True)]
    return [scan, *lasts] if is_fold else [scan]


def _reading(subgraph: Subgraph, holders: dict[Operand, Operand], loops: tuple[Plate, ...]) -> Subgraph:
    nodes: list[Node] = []
    for node in subgraph.nodes:
        if isinstance(node, Gate):
            then, otherwise = (_reading(case, holders, loops) for case in inner(node))
            nodes.append(replace(node, then=then, otherwise=otherwise))
        elif isinstance(node, Plate):
            nodes.append(replace(node, body=_reading(node.body, holders, (*loops, node))))
        elif not is_latent(node):
            nodes.append(node)
        elif not is_limit(node):
            emit = Emitter(node.span)
            places = [emit("+", loop.position, integer(int(loop.repetition != "for"))) for loop in loops]
            emit.copy(emit.item(holders[node.outputs[0]], *places), node.outputs[0])
            nodes += emit.nodes
    return Subgraph(tuple(nodes), subgraph.values)
