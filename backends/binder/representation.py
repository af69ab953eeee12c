"""How the binder represents each value. What it cannot represent has no rule in message passing, and is refused here.

| Kind | A scalar is |
|---|---|
| `known` | itself |
| `gaussian` | a linear `Form` |
| `event` | an `Event`: a form and an interval |
| `beta`, `dirichlet`, `component` | a Dirichlet's component: one of two, one of a whole vector, or one taken from it |
| `gamma`, `inverse` | a multiple of a Gamma variable, or of its reciprocal |
| `wishart`, `element` | a Wishart's entry: one of a whole matrix, or one taken from it |

Those in the last three rows are `ConjugateValue`s. Whatever depends on discrete variables is *cased*: a table of such
values, one for each case of those variables. A discrete draw is therefore `known` and cased.

Kinds and cases are both found by propagating them forward through the graph until nothing changes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias, TypeVar

from funfer.backends.binder.use_counts import used_repeatedly
from funfer.backends.distributions.table import conjugate_record, has_record
from funfer.backends.nonlinear.expressions import NonlinearFactor
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, copies, inner, read, walk
from funfer.compiler.ir.imp import Location, Operand

Kind: TypeAlias = Literal[
    "known", "gaussian", "event", "beta", "dirichlet", "component", "gamma", "inverse", "wishart", "element"
]
Levels: TypeAlias = frozenset[int]
T = TypeVar("T")

CONJUGATE_KINDS = ("beta", "dirichlet", "component", "gamma", "inverse", "wishart", "element")
_PLAIN: Levels = frozenset()
_CASED: Levels = frozenset([0])
_ONE = imp.Constant(1.0, imp.REAL)
# The kind of each continuous draw that the binder can make a variable of.
_DRAWN: dict[str, Kind] = {
    "Gaussian": "gaussian",
    "MultivariateGaussian": "gaussian",
    "Wishart": "wishart",
    "Beta": "beta",
    "Dirichlet": "dirichlet",
    "Gamma": "gamma",
    "Exponential": "gamma",
    "InverseGamma": "inverse",
}
# A vector or matrix variable has this rank. Taken apart, or mixed with such parts, it is of the second kind.
_WHOLES: dict[Kind, tuple[int, Kind]] = {"dirichlet": (1, "component"), "wishart": (2, "element")}
_WORDS = {
    "gaussian": "a Gaussian value",
    "beta": "a `Beta` draw",
    "dirichlet": "a `Dirichlet` draw",
    "component": "an item of a `Dirichlet` draw",
    "event": "a comparison",
    "wishart": "a `Wishart` draw",
    "element": "a part of a `Wishart` draw",
    "gamma": "a `Gamma` draw",
    "inverse": "the reciprocal of a `Gamma` draw",
}


@dataclass(frozen=True)
class Representation:
    """`cased` holds 0 if the value itself is a table of cases, 1 if each of its items is, and so on."""

    type: imp.Type
    kind: Kind = "known"
    cased: Levels = _PLAIN

    @property
    def is_cased(self) -> bool:
        return 0 in self.cased

    @property
    def leaf(self) -> Representation:
        """The value in one case."""
        return Representation(self.type, self.kind, self.cased - _CASED)

    @property
    def table(self) -> Representation:
        return Representation(self.type, self.kind, self.cased | _CASED)

    @property
    def item(self) -> Representation:
        return Representation(self.type.item, self.kind, frozenset(level - 1 for level in self.cased if level))


FORM = Representation(imp.REAL, "gaussian")


class Representations:
    """`discretised` holds the comparisons that become discrete variables, because something needs their outcome.

    `shared` holds the values that are used more than once, whose noise must therefore become a variable. One that is
    cased becomes a single variable for all its cases, unless it is `pinned`: an observation without noise depends on
    it, and must see whether each case is an atom. Under VMP all are pinned.
    """

    def __init__(self, graph: Graph, is_variational: bool = False) -> None:
        self.is_variational = is_variational
        self._graph, self._nodes = graph, list(walk(graph.body))
        self.discretised: set[Operand] = set()
        self._kinds: dict[Operand, Kind] = {}
        self._cased: dict[Operand, Levels] = {}
        # The first pass finds the events, and so the comparisons to discretise. Those are then no events any more.
        self._solve(self._kinds, self._kinds_made)
        self.discretised = self._needed_outcomes()
        if self.discretised:
            self._kinds.clear()
            self._solve(self._kinds, self._kinds_made)
        self.shared = used_repeatedly(graph, self.discretised)
        self.pinned = self.shared if is_variational else self._pinned()
        self._solve(self._cased, self._levels_made)
        self._refuse_random_lengths()

    def made(self, operand: Operand) -> Representation:
        """As its node computes it."""
        return Representation(operand.type, self._kind(operand), self._cased.get(operand, _PLAIN))

    def held(self, operand: Operand) -> Representation:
        """As its uses find it."""
        own = self.made(operand)
        is_merged = operand.type == imp.REAL and own.kind == "gaussian" and operand in self.shared
        return own.leaf if is_merged and operand not in self.pinned else own

    @property
    def has_cases(self) -> bool:
        return any(self._cased.values())

    @property
    def has_conjugates(self) -> bool:
        return any(kind in CONJUGATE_KINDS for kind in self._kinds.values())

    def may_meet_atoms(self, subgraph: Subgraph, is_guarded: bool = False) -> bool:
        """Whether an observed real might be 0 outright in one case and have a density in another."""
        for node in subgraph.nodes:
            is_cased = any(self.held(operand).is_cased for operand in read(node))
            is_real = isinstance(node, Factor) and node.kind == "observe" and node.inputs[0].type == imp.REAL
            if is_real or (isinstance(node, NonlinearFactor) and node.term.is_point):
                if is_guarded or is_cased:
                    return True
            elif any(self.may_meet_atoms(case, is_guarded or is_cased) for case in inner(node)):
                return True
        return False

    def _kind(self, operand: Operand) -> Kind:
        return self._kinds.get(operand, "known")

    def _solve(self, facts: dict[Operand, T], made: Callable[[Node], Iterator[tuple[Location, T]]]) -> None:
        """Repeats until nothing changes, since a chain's states depend on its own body."""

        def visit(subgraph: Subgraph) -> None:
            for node in subgraph.nodes:
                if isinstance(node, Plate):
                    facts.update(made(node))
                for case in inner(node):
                    visit(case)
                facts.update(made(node))

        has_chains = any(isinstance(node, Plate) and node.states for node in self._nodes)
        while True:
            before = dict(facts)
            visit(self._graph.body)
            if facts == before or not has_chains:
                return

    # Kinds

    def _kinds_made(self, node: Node) -> Iterator[tuple[Location, Kind]]:
        if isinstance(node, Factor) and node.kind not in ("array", "item"):
            kind = self._result(node, [self._kind(operand) for operand in node.inputs])
            yield from ((output, kind) for output in node.outputs)
            return
        for source, target in copies(node):
            kinds = {self._kind(source), self._kind(target)} - {"known"}
            for whole, (rank, loose) in _WHOLES.items():
                if whole in kinds and (target.type.rank < rank or loose in kinds):
                    kinds = kinds - {whole} | {loose}
            if len(kinds) > 1:
                raise _refusal("a value that may be " + " or ".join(sorted(_WORDS[kind] for kind in kinds)), node)
            yield target, kinds.pop() if kinds else "known"

    def _result(self, factor: Factor, kinds: list[Kind]) -> Kind:
        if factor.kind in ("draw", "density"):
            return _drawn(factor, kinds, self.is_variational)
        if isinstance(factor, NonlinearFactor):
            if conjugates := [kind for kind in kinds if kind in CONJUGATE_KINDS]:
                raise _refusal(f"a nonlinear function of {_WORDS[conjugates[0]]}", factor)
            return "gaussian" if factor.kind == "latent" else "known"
        match factor.kind, *kinds:
            case ("not", "event") | ("=", "event", "known") | ("=", "known", "event") if self._passes_events(factor):
                return "event"
            case "mass", *_:
                raise _refusal("a bound on a draw", factor)
            case "length" | "require" | "part" | "row", *_:
                return "known"
            case _ if set(kinds) <= {"known", "event"}:
                return "known"
            case "observe", "gaussian":
                return "known"
            case "*" | "dot", "gaussian", "gaussian" if self.is_variational:
                return "gaussian"
            case "within", "gaussian", *_ if not self.is_variational:
                return "known" if factor.output in self.discretised else "event"
            case "+" | "-" | "negate" | "sum", *_ if set(kinds) <= {"known", "gaussian"}:
                return "gaussian"
            case ("*" | "dot" | "/", "gaussian", "known") | ("*" | "dot", "known", "gaussian"):
                return "gaussian"
            case ("*" | "/", "gamma" | "inverse" as kind, "known") | ("*", "known", "gamma" | "inverse" as kind):
                return kind
            case "/", "known", "gamma" | "inverse":
                return "gamma" if kinds[1] == "inverse" else "inverse"
            case "-", "known", "beta" if factor.inputs[0] == _ONE:
                return "beta"
        what = " and ".join(_WORDS[kind] for kind in kinds if kind in _WORDS)
        operation = {"within": "a comparison", "observe": "an observation"}.get(factor.kind, f"`{factor.kind}`")
        raise _refusal(f"{operation} of {what}", factor)

    def _passes_events(self, node: Node) -> bool:
        """Whether it makes an event of an event: `not e`, or `e = b` for a known b."""
        if not isinstance(node, Factor):
            return False
        return node.kind == "not" or (node.kind == "=" and not self._graph.random.issuperset(node.inputs))

    def _needed_outcomes(self) -> set[Operand]:
        """The comparisons that are branched on or computed with, rather than only observed or returned."""
        needed: list[Operand] = []
        has_choices = False
        for node in self._nodes:
            if self._passes_events(node):
                continue
            if isinstance(node, Gate):
                needed.append(node.selector)
            elif isinstance(node, Factor) and node.kind not in ("observe", "array", "item", "length"):
                needed += node.inputs
                has_choices |= _is_discrete_draw(node)
        needed = [operand for operand in needed if self._kind(operand) == "event"]
        if needed or has_choices:
            # The posterior may be a mixture, whose probabilities cannot be read off its mean and variance.
            needed += self._graph.body.values
        comparisons = {n.output for n in self._nodes if isinstance(n, Factor) and n.kind == "within"}
        sources = dependences(self._graph).sources(needed, through=self._passes_events)
        return {x for x in sources if x in comparisons and self._kind(x) == "event"}

    def _pinned(self) -> set[Operand]:
        observations = (node for node in self._nodes if isinstance(node, Factor) and node.kind == "observe")
        observed = [factor.inputs[0] for factor in observations if factor.inputs[0].type == imp.REAL]
        return dependences(self._graph).sources(
            observed, through=lambda factor: factor.kind not in ("draw", "latent", "within")
        )

    # Cases

    def _levels_made(self, node: Node) -> Iterator[tuple[Location, Levels]]:
        def more(target: Location, levels: Levels) -> tuple[Location, Levels]:
            return target, self._cased.get(target, _PLAIN) | levels

        for source, target in copies(node):
            deeper = target.type.rank - source.type.rank
            # A chain's outputs are its states as they arrive.
            own = self.made(source) if isinstance(node, Plate) and source in node.states else self.held(source)
            yield more(target, frozenset(max(level + deeper, 0) for level in own.cased))
        match node:
            case Gate(selector=chooser) | Factor("item", _, (_, chooser)) | Factor("length", _, (chooser,)):
                is_cased = self.held(chooser).is_cased
            case Factor(kind) if kind != "array":
                is_choice = _is_discrete_draw(node) or node.output in self.discretised
                is_cased = is_choice or any(self.held(operand).cased for operand in node.inputs)
            case _:
                is_cased = False
        yield from (more(output, _CASED) for output in node.outputs if is_cased)

    def _refuse_random_lengths(self) -> None:
        """A loop may run over an array chosen at random. The binder then checks that its choices are of one length."""
        factors = (node for node in self._nodes if isinstance(node, Factor))
        arithmetic = {factor.output for factor in factors if factor.kind not in ("draw", "choice", "item", "within")}
        for plate in self._nodes:
            if isinstance(plate, Plate):
                sources = dependences(self._graph).sources(
                    [plate.count],
                    through=lambda factor: factor.kind != "length",
                    until=lambda x: x not in arithmetic or not self.held(x).is_cased,
                )
                if any(self.held(x).is_cased and x not in arithmetic for x in sources):
                    raise _refusal("a loop of random length", plate)


def _is_discrete_draw(factor: Factor) -> bool:
    return factor.kind in ("draw", "choice") and factor.outputs[0].type in (imp.BOOL, imp.INT)


def _drawn(factor: Factor, kinds: list[Kind], is_variational: bool) -> Kind:
    """The kind of a draw's output. A density has none, and counts as `known`."""
    family, names = factor.detail[0], factor.detail[1:]
    # The binder evaluates the density of a draw that is observed or discrete, and makes a variable of any other.
    is_evaluated = factor.kind == "density" or _is_discrete_draw(factor)
    if not (_can_evaluate(factor, is_variational) if is_evaluated else _can_be_variable(family, is_variational)):
        raise _refusal(f"a draw from `{family}`", factor)
    kinds = ["known" if kind == "event" else kind for kind in kinds]  # it will be discretised
    for_last, for_others = _random_kinds_allowed(factor, is_evaluated, kinds[-1], is_variational)
    roles = ("value", *names) if factor.kind == "density" else names
    allowed = [for_others] * (len(kinds) - 1) + [for_last]
    for role, kind, random_kind in reversed(list(zip(roles, kinds, allowed, strict=True))):
        if kind not in ("known", random_kind):
            raise _refusal(f"a `{family}` whose {role} is {_WORDS[kind]}", factor)
    return "known" if is_evaluated else _DRAWN[family]


def _can_evaluate(factor: Factor, is_variational: bool) -> bool:
    family = factor.detail[0]
    return has_record(factor.detail) or family == "Categorical" or (family == "MultivariateGaussian" and is_variational)


def _can_be_variable(family: str, is_variational: bool) -> bool:
    return is_variational if family == "Wishart" else family in _DRAWN


def _random_kinds_allowed(
    factor: Factor, is_evaluated: bool, last_kind: Kind, is_variational: bool
) -> tuple[Kind | None, Kind | None]:
    """What the last parameter may be if it is not known, and what the other inputs may be."""
    family, last_name = factor.detail[0], factor.detail[-1]
    # EP takes a Gaussian around a form only with a known spread. VMP also takes a conjugate one.
    takes_forms = last_kind == "known" or is_variational
    if family == "Gaussian" and takes_forms:
        return "inverse", "gaussian"
    if family == "MultivariateGaussian" and takes_forms:
        return "wishart" if last_name == "precision" else None, "gaussian"
    if family == "Categorical":
        return "dirichlet", None
    conjugate = conjugate_record(factor.detail) if is_evaluated else None
    return conjugate.prior if conjugate else None, None


def _refusal(what: str, node: Node) -> NoRule:
    return NoRule(what, node.span, operands=[*read(node), *(source for source, _ in copies(node))])
