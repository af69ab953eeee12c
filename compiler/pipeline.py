"""The stages from typed ANF to the fused factor graph, each computed when first asked for."""

from collections.abc import Callable
from functools import cached_property

from funfer.compiler.analysis.dependence import analyse
from funfer.compiler.ir import anf, imp
from funfer.compiler.ir.graph import Graph, translate
from funfer.compiler.ir.graph_text import show_graph, show_imp
from funfer.compiler.lowering.lower import lower
from funfer.compiler.passes.censoring import fuse_masses
from funfer.compiler.passes.intervals import fuse
from funfer.compiler.passes.likelihoods import fuse_likelihoods
from funfer.compiler.passes.location_scale import absorb_arithmetic, centre_hierarchies
from funfer.compiler.passes.piecewise import split_pieces
from funfer.compiler.passes.prune import prune
from funfer.compiler.passes.sink import sink_draws
from funfer.runtime.errors import InferenceError

PASSES: tuple[Callable[[Graph], Graph], ...] = (
    prune,
    fuse,
    prune,
    split_pieces,
    centre_hierarchies,
    absorb_arithmetic,
    sink_draws,
    absorb_arithmetic,
    fuse_likelihoods,
    fuse_masses,
)


def to_graph(program: imp.Program) -> Graph:
    return analyse(program.inputs, translate(program.body), program.results)


class Stages:
    def __init__(self, program: anf.Program) -> None:
        self.anf = program

    @cached_property
    def inlined(self) -> anf.Program:
        from funfer.compiler.passes.inline import inline

        return inline(self.anf)

    @cached_property
    def _lowered(self) -> imp.Program | InferenceError:
        """A refusal is kept too: each engine asks, and finding one may take all the steps that lowering allows."""
        try:
            return lower(self.anf)
        except InferenceError as refusal:
            return InferenceError(*refusal.args)

    @property
    def has_graph(self) -> bool:
        """If not, `imp` and `graph` raise an `InferenceError` that says why."""
        return not isinstance(self._lowered, InferenceError)

    @property
    def imp(self) -> imp.Program:
        if isinstance(self._lowered, InferenceError):
            raise InferenceError(*self._lowered.args)
        return self._lowered

    @cached_property
    def graph(self) -> Graph:
        graph = to_graph(self.imp)
        for rewrite in PASSES:
            graph = rewrite(graph)
        return graph

    def show(self, stage: str) -> str:
        if stage == "anf":
            from funfer.compiler.ir import anf_text

            return anf_text.show(self.anf)
        return show_imp(self.imp) if stage == "imp" else show_graph(self.graph)
