"""Which results message passing answers by itself, with the moments that joint draws of its fit would give.

An unknown itself always stays in the fitted graph. A result that is computed from unknowns stays only if it adds
nothing that the engine would have to approximate:

- Under EP, it may be a linear function of Gaussians, a comparison or a smooth function of those, one prediction, one
  branch on a comparison, or any function of discrete variables.
- Under VMP, where every draw takes part in the fit, its own draws may only be noise.

The engine must also have a rule for it, and must represent the likelihood's unknowns as it would without it.
"""

from collections import Counter
from collections.abc import Callable, Set
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from funfer.backends.binder.representation import Representations
from funfer.backends.forward.separation import Separated, Separator
from funfer.backends.nonlinear.expressions import NonlinearFactor
from funfer.backends.nonlinear.extract import Extracted
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import COPIES, Vertex, dependences
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, read, walk
from funfer.compiler.ir.imp import ZERO, Operand
from funfer.runtime.schema import Placement

Represent: TypeAlias = Callable[[Graph], tuple[Extracted, Representations]]

_COPYING = ("array", "item", "length", "position", "same_length")
_GAUSSIANS = ("Gaussian", "MultivariateGaussian")


class Represented(NamedTuple):
    """`computes_results` says that some result which stays is more than an unknown, so that it may prove too costly."""

    separated: Separated
    extracted: Extracted
    representations: Representations
    computes_results: bool


def separated(
    graph: Graph, represent: Represent, placement: Placement, is_variational: bool, leaving: Set[int] = frozenset()
) -> Represented:
    """Raises `NoRule` if the engine cannot fit the likelihood. The results at the places `leaving` never stay."""
    separator = Separator(graph)
    results = [_Result(separator, value) for value in graph.body.values]
    unknowns = {at for at, result in enumerate(results) if not result.steps} - leaving
    closed = {at for at, result in enumerate(results) if result.steps and result.has_closed_form(is_variational)}
    if placement == "draws":
        closed = set()

    def attempt(staying: set[int], keeps_whole: bool = False) -> Represented:
        parts = separator.separate(staying, keeps_whole)
        return Represented(parts, *represent(parts.fitted), computes_results=staying != unknowns)

    # Where the unknowns cannot be handed over, the engine may still have a rule for the whole graph.
    try:
        staying = unknowns | _harmless(
            closed, lambda some: attempt(unknowns | some), attempt(unknowns) if closed else None
        )
        return attempt(staying, keeps_whole=placement in ("whole", "format 1"))
    except NoRule as refusal:
        if leaving:
            raise
        with suppress(NoRule):
            return Represented(Separated(graph, graph, None, {}), *represent(graph), computes_results=False)
        raise refusal


def _harmless(candidates: set[int], attempt: Callable[[set[int]], Represented], plain: Represented | None) -> set[int]:
    """Those of the results that leave the latent variables as they are in the `plain` fit, which has none of them."""
    if plain is None:
        return candidates

    def are_harmless(some: set[int]) -> bool:
        try:
            return _latent_variables(attempt(some)) == _latent_variables(plain)
        except NoRule:
            return False

    if are_harmless(candidates):
        return candidates
    each = {at for at in candidates if len(candidates) > 1 and are_harmless({at})}
    return each if len(each) < 2 or are_harmless(each) else set()


def _latent_variables(represented: Represented) -> Counter[object]:
    factors = (node for node in walk(represented.extracted.graph.body) if isinstance(node, NonlinearFactor))
    return Counter((factor.span, factor.term) for factor in factors if factor.kind == "latent")


class _Result:
    """`steps` are the nodes outside the likelihood that draw, compute or choose a random value for it."""

    def __init__(self, separator: Separator, value: Operand) -> None:
        self._separator, self._graph, self._reals = separator, separator.graph, separator.reals
        self._is_real, needed = value.type.base == "real", separator.needs([value])
        self._own = needed - separator.likelihood
        self._draws = separator.draws_in(needed)
        self.steps = [node for node in self._own if isinstance(node, Factor | Gate | Plate) and self._is_step(node)]
        # A gate of the likelihood may have further outputs.
        gates = (node for node in needed - self._own if isinstance(node, Gate) and self._is_step(node))
        self.steps += [gate for gate in gates if not self._own.isdisjoint(gate.outputs)]

    def _is_step(self, node: Node) -> bool:
        random = self._graph.random
        if not isinstance(node, Factor):
            return read(node)[0] in random
        if node.kind == "item":
            return node.inputs[1] in random
        return node.output in random and node.kind not in _COPYING

    def has_closed_form(self, is_variational: bool) -> bool:
        factors = [step for step in self.steps if isinstance(step, Factor)]
        if any(FAMILIES[draw.detail[0]].base for draw in self._separator.draws_in(factors)):
            return False  # a truncated distribution has no closed moments
        if is_variational:
            return all(map(self._is_noise, self._separator.draws_in(factors))) and not self._selections
        if any(map(self._may_lose_runs, self._separator.draws_in(factors))):
            return False
        if self._is_real and any(map(self._may_have_no_moments, factors)):
            return False
        continuous = self._reals.continuous
        comparisons = [factor for factor in factors if factor.kind == "within"]
        if comparisons and not all(map(self._is_gaussian, comparisons)):
            return False
        choices = [
            draw
            for draw in self._separator.draws_in(factors)
            if draw.output not in continuous and not continuous.isdisjoint(draw.inputs)
        ]
        return self._keeps_dependence(self._computed_with(comparisons), self._computed_with(choices))

    @property
    def _selections(self) -> list[Node]:
        """The steps that choose at random between continuous values."""
        choosing = (step for step in self.steps if not isinstance(step, Factor) or step.kind == "item")
        return [step for step in choosing if self._own.intersection(step.outputs) & self._reals.continuous]

    def _is_noise(self, draw: Factor) -> bool:
        """Whether its parameters are known, but for a Gaussian's mean."""
        parameters = draw.inputs[1:] if draw.detail[0] == "Gaussian" else draw.inputs
        return self._graph.random.isdisjoint(parameters)

    def _may_lose_runs(self, draw: Factor) -> bool:
        """Whether its parameters may be out of range by chance. EP would not pass that on to the unknowns."""
        separator = self._separator
        if self._graph.random.isdisjoint(draw.inputs):
            return False
        for lower, upper, _ in FAMILIES[draw.detail[0]].inequalities(draw.inputs):
            if lower not in (0.0, ZERO) or upper not in self._reals.positive:
                return True
        parameters = separator.needs(draw.inputs)
        checks = (check for check in separator.checks if check.span == draw.span and check not in separator.likelihood)
        ranges = (check for check in checks if isinstance(check, Factor) and check.kind == "require")
        return not all(separator.ranges.holds_but_for_data(check) for check in ranges if check.inputs[0] in parameters)

    def _may_have_no_moments(self, factor: Factor) -> bool:
        """Quadrature would give some number for a function with a pole, or one that is undefined in places."""
        reals = self._reals
        if factor.kind == "/":
            return factor.inputs[1] in reals.continuous and factor.inputs[1] not in reals.positive
        if factor.kind in ("tan", "log_density"):
            return factor.output in reals.continuous
        return factor.kind in ("log", "log10", "log1p", "sqrt", "**") and factor.output in reals.maybe_nan

    def _is_gaussian(self, comparison: Factor) -> bool:
        """Whether the draws that it compares are Gaussian. EP has only the moments of any other."""
        likelihood = self._separator.likelihood
        sources = dependences(self._graph).sources(
            comparison.inputs, through=lambda factor: factor.kind != "draw" or factor not in likelihood
        )
        compared = (draw for draw in self._draws if draw.output in sources and draw.output in self._reals.continuous)
        return all(draw.detail[0] in _GAUSSIANS for draw in compared)

    def _computed_with(self, factors: list[Factor]) -> list[Factor]:
        """Those whose outputs go into another step, and not only into the result."""
        inputs = [x for step in self.steps for x in read(step) if not (isinstance(step, Factor) and step.kind == "not")]
        negations = {step.outputs[0]: read(step)[0] for step in self.steps if _is_negation(step)}
        sources = dependences(self._graph).sources(inputs, along=COPIES)
        sources |= dependences(self._graph).sources((negations[x] for x in sources if x in negations), along=COPIES)
        return [factor for factor in factors if factor.output in sources]

    def _keeps_dependence(self, comparisons: list[Factor], choices: list[Factor]) -> bool:
        """Each of these makes a discrete variable from continuous ones, and EP then takes the two kinds as independent.

        That loses nothing if the result has only one such variable, and joins it to continuous values only linearly.
        """
        links = {comparison.inputs[0] for comparison in comparisons} | {choice.outputs[0] for choice in choices}
        if not links:
            return True
        if len(links) > 1 or any(map(self._is_gathered, (*comparisons, *choices))):
            return False
        if choices:
            return not self._selections
        outputs = [output for step in self.steps for output in step.outputs]
        return self._reals.nonlinear.isdisjoint(outputs) and all(
            draw.detail[0] in _GAUSSIANS or self._reals.continuous.isdisjoint((*draw.inputs, *draw.outputs))
            for draw in self._separator.draws_in(self.steps)
        )

    def _is_gathered(self, factor: Factor) -> bool:
        """Whether a step outside some loop around the factor, or the loop's next repeat, may use its many outputs."""
        around = self._separator.around
        plates = [block for block in around[factor] if isinstance(block, Plate)]
        if not plates:
            return False
        after: set[Vertex] = set(dependences(self._graph).dependents(plates[-1].outputs))
        return any(plate.states for plate in plates) or any(not after.isdisjoint(read(step)) for step in self.steps)


def _is_negation(node: Node) -> bool:
    return isinstance(node, Factor) and node.kind == "not"
