"""What each shared variable means, in terms of the model's source. Its key is made from that.

A variable stands for one value of the source: a draw, or a value that is computed from draws. Its *meaning* is a text
with that value's place and the way that the variable holds it:

    draw 1 at 52-76: Gaussian of its logarithm

The place counts the characters of code, and says which copy of that code it is among those that the observations need.
Passes keep the locations of the values that they leave, so a meaning does not depend on them, nor on the results. If
the model is `keyed_as` another text with the same likelihood, the places are those in that text.

Saved posteriors hold these texts. A variable that comes to mean something else must get another, so that an earlier
message about it is refused instead of misread.
"""

import itertools
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field

from funfer.backends.binder.representation import FORM, Representations
from funfer.backends.nonlinear.extract import Extracted
from funfer.compiler.analysis.likelihood import Likelihood
from funfer.compiler.ir.graph import DRAWS, Factor, Graph, Node, Plate, read
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.pipeline import Stages, graph_of_text
from funfer.runtime.errors import Span
from funfer.runtime.model_hash import code_before, word_for

_CENTRED = "Gaussian of it times its scale"
_GAUSSIAN = ("Gaussian", "mean", "variance")


@dataclass
class KeyWords:
    """The numbers that the binder makes keys from: one for each place in its code that may make shared variables.

    - `during` and `after` a node, and for the positions of the `loops`;
    - where one of the `values` is defined, and where a chain's state is `shortened`.

    The values that are `drawn` have the word of their node. The `held` values must become variables.
    The `scales` are the constants c of the values c exp(u), by their u.
    `meanings` has the texts of those words that belong to the likelihood.
    """

    during: dict[Node, int] = field(default_factory=dict)
    after: dict[Node, int] = field(default_factory=dict)
    loops: dict[Node, int] = field(default_factory=dict)
    values: dict[Location, int] = field(default_factory=dict)
    shortened: dict[Location, int] = field(default_factory=dict)
    drawn: set[Location] = field(default_factory=set)
    held: set[Location] = field(default_factory=set)
    scales: dict[Location, Operand] = field(default_factory=dict)
    meanings: list[str] = field(default_factory=list)


class _Places:
    """The place of each value behind the model's observations."""

    def __init__(self, stages: Stages) -> None:
        source, graph = stages.anf.source, stages.graph_after(())
        self.likelihood = own = Likelihood(graph)
        keyed = Likelihood(graph_of_text(source.name, source.keyed_as)) if source.keyed_as else own
        counterparts = own.counterparts(keyed)
        assert counterparts is not None, "a model is keyed only as one with the same likelihood"
        self._code_before = code_before(source.keyed_as or source.text)
        self._copies: Counter[tuple[str, int, int]] = Counter()
        in_keyed = {value: self._next(made.role, made.span) for value, made in keyed.definitions.items()}
        self.of = {value: in_keyed[counterpart] for value, counterpart in counterparts.items()}
        self._spans = {own.definitions[x].span: keyed.definitions[y].span for x, y in counterparts.items()}

    def _next(self, role: str, span: Span) -> str:
        start, end = self._code_before[span.start], self._code_before[span.end]
        self._copies[role, start, end] += 1
        return f"{role} {self._copies[role, start, end]} at {start}-{end}"

    def add(self, value: Location, node: Node) -> None:
        """For a value that a pass has made."""
        if value not in self.of and node.span in self._spans:
            self.of[value] = self._next(
                f"derived {node.kind if isinstance(node, Factor) else 'block'}", self._spans[node.span]
            )


def places_of_values(stages: Stages) -> dict[Location, str]:
    """Of those behind the model's own observations, before any pass."""
    return _Places(stages).of


def held_draws(stages: Stages) -> list[Location]:
    """The draws, before any pass, that the source holds as they are written."""
    places = _Places(stages)
    held = {meaning.partition(":")[0] for meaning in stages.anf.source.held if not meaning.endswith(_CENTRED)}
    definitions = places.likelihood.definitions
    return [value for value, made in definitions.items() if made.role == "draw" and places.of[value] in held]


class Meanings:
    """Of the variables that the nodes of the `base` make. `observed` holds the vertices behind the observations.

    `written` is the graph that the passes began with.
    """

    def __init__(
        self,
        stages: Stages,
        written: Graph,
        extracted: Extracted,
        representations: Representations,
        base: Sequence[Node],
        observed: Container[object],
    ) -> None:
        self._graph, self._transforms, self._representations = extracted.graph, extracted.transforms, representations
        self._places, self._held = _Places(stages), frozenset(stages.anf.source.held)
        self._written_random = written.random
        self._unobserved = itertools.count()
        self.words = KeyWords(scales={u: own.scale for u, own in self._transforms.items() if own.scale is not None})
        nodes = [node for node in base if not isinstance(node, Factor) or self._touches_random(node)]
        for node in nodes:
            for value in _defined(node):
                if value in observed and value not in self._transforms:
                    self._places.add(value, node)
        for node in nodes:
            self._name_values(node)
        # What a node makes of its inputs is numbered in order, so it depends on which of them are variables already.
        variables = [value for value in representations.shared | self.words.held if value in self._places.of]
        self._variables_word = word_for(
            " ".join(sorted(self._places.of[x] for x in variables if isinstance(x, Location)))
        )
        for node in nodes:
            self._name_node(node)

    def _touches_random(self, factor: Factor) -> bool:
        return not self._graph.random.isdisjoint((*factor.outputs, *read(factor)))

    def _meaning(self, value: Location | None, how: str) -> str | None:
        drawn = self._transforms[value].draw if value and value in self._transforms else value
        return f"{self._places.of[drawn]}: {how}" if drawn in self._places.of else None

    def _word(self, value: Location | None, how: str) -> int:
        """No row says anything about a value outside the likelihood, so any word of its own will do."""
        meaning = self._meaning(value, how)
        if meaning is None:
            return word_for(f"unobserved {next(self._unobserved)}")
        self.words.meanings.append(meaning)
        return word_for(meaning)

    def _name_values(self, node: Node) -> None:
        """A linear value becomes a variable where it is defined, if it is used repeatedly or is held."""
        words, representations = self.words, self._representations
        for value in _defined(node):
            if representations.made(value).leaf != FORM:
                continue
            how = self._how_drawn(node) if _is_draw(node) else "Gaussian"
            if representations.made(value) == FORM and self._meaning(value, how) in self._held:
                words.held.add(value)
            if not _is_draw(node) and (value in representations.shared or value in words.held):
                words.values[value] = self._word(value, how)

    def _name_node(self, node: Node) -> None:
        words, working = self.words, f"working values, among the variables {self._variables_word}"
        if _is_draw(node):
            words.drawn.add(node.outputs[0])
            words.during[node] = self._word(node.outputs[0], self._how_drawn(node))
            return
        named = next((value for value in _defined(node) if value in self._places.of), None)
        words.during[node] = self._word(named, working)
        if not isinstance(node, Factor):
            words.after[node] = self._word(named, f"last {working}")
        if isinstance(node, Plate):
            words.loops[node] = self._word(node.position, "position")
            words.shortened |= {state: self._word(state, "Gaussian of its next value") for state in node.states}

    def _how_drawn(self, draw: Node) -> str:
        assert isinstance(draw, Factor)
        [value], transform = draw.outputs, self._transforms.get(draw.outputs[0])
        kind = self._representations.made(value).kind
        if kind != "gaussian":
            return "discrete" if kind == "known" else f"conjugate {kind}"
        if value.type.rank:
            return "Gaussians of its deviations from its mean"
        if self._is_centred(draw, transform.draw if transform else value):
            return _CENTRED
        return f"Gaussian of its {transform.name}" if transform and transform.name != "value" else "Gaussian"

    def _is_centred(self, draw: Factor, drawn: Location) -> bool:
        """Centring alone gives a location another meaning. It leaves a random spread where the source has none."""
        written = self._places.likelihood.definitions.get(drawn)
        if written is None or written.role != "draw":
            return False
        is_written_random = not self._written_random.isdisjoint(written.operands[:2])
        has_random_spread = draw.kind == "latent" or draw.inputs[-1] in self._graph.random
        return written.operation[1] == _GAUSSIAN and has_random_spread and not is_written_random


def _is_draw(node: Node) -> bool:
    return isinstance(node, Factor) and node.kind in DRAWS


def _defined(node: Node) -> Iterator[Location]:
    if isinstance(node, Plate):
        yield from (node.position, *node.states)
    yield from node.outputs
