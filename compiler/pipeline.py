"""The stages from typed ANF to the form that each engine runs, and each engine's list of passes.

    ANF ──lower──→ Imp ──translate──→ factor graph ──GRAPH_PASSES[engine]──→ the engine's graph
     └──ANF_PASSES[engine]──→ the engine's ANF

Every pass keeps the program's meaning, so a list may leave out any that its engine has no use for.
A pass should also keep the meaning of each location that it leaves, since saved posteriors name variables by those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, TypeVar

from funfer.compiler import frontend
from funfer.compiler.analysis.dependence import analyse
from funfer.compiler.ir import anf, imp
from funfer.compiler.ir.graph import Graph, translate
from funfer.compiler.ir.graph_text import show_graph, show_imp
from funfer.compiler.lowering.lower import lower
from funfer.compiler.passes.censoring import fuse_masses
from funfer.compiler.passes.centring import centre_hierarchies
from funfer.compiler.passes.inline import inline
from funfer.compiler.passes.intervals import fuse_intervals
from funfer.compiler.passes.inverses import invert_known_matrices
from funfer.compiler.passes.likelihoods import fuse_likelihoods
from funfer.compiler.passes.location_scale import absorb_arithmetic
from funfer.compiler.passes.offsets import isolate_counts
from funfer.compiler.passes.piecewise import split_pieces
from funfer.compiler.passes.prune import prune
from funfer.compiler.passes.sink import sink_draws
from funfer.compiler.passes.truncation import observe_bounds
from funfer.compiler.passes.vectors import fuse_vectors
from funfer.runtime.errors import InferenceError, Source
from funfer.runtime.schema import Placement

Form = TypeVar("Form", Graph, anf.Program)


@dataclass(frozen=True)
class Pass(Generic[Form]):
    name: str
    rewrite: Callable[[Form], Form]


INLINE = Pass("inline", inline)

PRUNE = Pass("prune", prune)
INVERSES = Pass("inverses", invert_known_matrices)
INTERVALS = Pass("intervals", fuse_intervals)
PIECEWISE = Pass("piecewise", split_pieces)
CENTRING = Pass("centring", centre_hierarchies)
LOCATION_SCALE = Pass("location and scale", absorb_arithmetic)
SINK = Pass("sink", sink_draws)
OFFSETS = Pass("offsets", isolate_counts)
LIKELIHOODS = Pass("likelihoods", fuse_likelihoods)
CENSORING = Pass("censoring", fuse_masses)
BOUNDS = Pass("bounds", observe_bounds)
ALL_NOISE = Pass("location and scale of all noise", partial(absorb_arithmetic, takes_noise=True))
ALL_CENSORING = Pass("all censoring", partial(fuse_masses, takes_any=True))
VECTORS = Pass("vectors", partial(fuse_vectors, families=("MultivariateGaussian", "Dirichlet", "Wishart")))

# Comparisons become intervals, which leaves dead code behind, and `min`, `max` and `abs` become gates on intervals.
_COMPARISONS = (PRUNE, INVERSES, INTERVALS, PRUNE, PIECEWISE)
# Each draw takes in its arithmetic, and again once it is inside the gate that uses it. Then it fuses with what is
# observed of it.
_OBSERVATIONS = (LOCATION_SCALE, SINK, LOCATION_SCALE, LIKELIHOODS, CENSORING)

GRAPH_PASSES: dict[str, tuple[Pass[Graph], ...]] = {
    "exact": (*_COMPARISONS, CENTRING, *_OBSERVATIONS, OFFSETS, LIKELIHOODS, BOUNDS),
    "ep": (*_COMPARISONS, CENTRING, *_OBSERVATIONS),
    "vmp": (*_COMPARISONS, CENTRING, *_OBSERVATIONS),
    # A gradient needs no gates for `min`, `max` and `abs`. Each draw that is fused away saves a coordinate, and the
    # difference of two Gaussians takes three rounds to become one. The sampler chooses each hierarchy's centring.
    "nuts": (
        PRUNE,
        INVERSES,
        INTERVALS,
        PRUNE,
        CENTRING,
        ALL_NOISE,
        SINK,
        *[ALL_NOISE] * 3,
        LIKELIHOODS,
        ALL_CENSORING,
        VECTORS,
    ),
    # `reference` answers from the ANF as written. `verify` checks that answer against the meaning of this graph.
    "reference": (*_COMPARISONS, CENTRING, *_OBSERVATIONS),
}

ANF_PASSES: dict[str, tuple[Pass[anf.Program], ...]] = {
    # For a program that has no factor graph.
    "exact": (INLINE,),
    # `importance` and `mh` run the same native code.
    "samplers": (INLINE,),
}


def to_graph(program: imp.Program) -> Graph:
    """The factor graph before any pass."""
    return analyse(program.inputs, translate(program.body), program.results)


def graph_of_text(name: str, text: str, given: Sequence[str] = ()) -> Graph:
    """That of another model, before any pass."""
    return to_graph(lower(frontend.to_anf(Source(name, text), given=given)))


def after_passes(graph: Graph, engine: str) -> Graph:
    """For a graph that is not the program's own."""
    for one in GRAPH_PASSES[engine]:
        graph = one.rewrite(graph)
    return graph


class _Rewrites(Generic[Form]):
    """A program after any list of passes. Lists that start alike share that part of the work."""

    def __init__(self, original: Form) -> None:
        self._after: dict[tuple[Pass[Form], ...], Form] = {(): original}

    def after(self, passes: tuple[Pass[Form], ...]) -> Form:
        if passes not in self._after:
            self._after[passes] = passes[-1].rewrite(self.after(passes[:-1]))
        return self._after[passes]


class Stages:
    """The forms of one program, each computed when first asked for."""

    def __init__(self, program: anf.Program, placement: Placement = "closed") -> None:
        self.anf, self.placement = program, placement
        self._programs = _Rewrites(program)

    def anf_for(self, engine: str) -> anf.Program:
        return self.anf_after(ANF_PASSES[engine])

    def anf_after(self, passes: tuple[Pass[anf.Program], ...]) -> anf.Program:
        return self._programs.after(passes)

    def graph_for(self, engine: str) -> Graph:
        return self.graph_after(GRAPH_PASSES[engine])

    def graph_after(self, passes: tuple[Pass[Graph], ...]) -> Graph:
        return self._graphs.after(passes)

    @cached_property
    def _graphs(self) -> _Rewrites[Graph]:
        return _Rewrites(to_graph(self.imp))

    @cached_property
    def _lowered(self) -> imp.Program | InferenceError:
        """A refusal is kept too: each engine asks, and finding one may take all the steps that lowering allows."""
        try:
            return lower(self.anf)
        except InferenceError as refusal:
            return InferenceError(*refusal.args)

    @property
    def has_graph(self) -> bool:
        """If not, asking for Imp or a graph raises an `InferenceError` that says why."""
        return not isinstance(self._lowered, InferenceError)

    @property
    def imp(self) -> imp.Program:
        if isinstance(self._lowered, InferenceError):
            raise InferenceError(*self._lowered.args)
        return self._lowered

    def show(self, stage: str) -> str:
        """`stage` is `anf`, `imp` or `graph`. The graph is that of `ep`."""
        if stage == "anf":
            from funfer.compiler.ir import anf_text

            return anf_text.show(self.anf)
        return show_imp(self.imp) if stage == "imp" else show_graph(self.graph_for("ep"))
