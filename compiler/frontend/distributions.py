"""Making, drawing from, weighing by and truncating distributions, spelled out in ANF.

A use goes straight to the family's code where the distribution is evident, and otherwise branches on its case in the
variant of `listed`. What needs more than a scalar formula is written in Fun, in `prelude/Family.fun`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from funfer.compiler.frontend.emit import FALSE, TRUE, UNIT, Branch, Emitter, integer, position_in
from funfer.compiler.frontend.ground import Grounding
from funfer.compiler.frontend.listed import CATEGORICAL, QUERY, Spelling
from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Const, Var
from funfer.compiler.ir.families import LOGISTIC_STRETCH, WEIGHT, Family, Range
from funfer.runtime.errors import CompileError, Span

# Applies the prelude's function of that name.
CallPrelude: TypeAlias = Callable[[str, Sequence[Atom], Span], Atom]
_Use: TypeAlias = Callable[[Atom], Atom]

_NEVER = Const(-math.inf, t.REAL)


class Made(NamedTuple):
    """A distribution whose family is known. The one argument of a `QUERY` is the query itself."""

    spelling: Spelling
    arguments: tuple[Atom, ...]
    drawn: t.Type


def factor(out: Emitter, log_weight: Atom, span: Span) -> Atom:
    weight = anf.Distribution(WEIGHT.name, _names(WEIGHT), (log_weight,))
    drawn = out.let(anf.Sample(out.let(weight, t.Dist(t.BOOL), span)), t.BOOL, span)
    out.let(anf.Observe(drawn), t.UNIT, span)
    return UNIT


def _itself(value: Atom) -> Atom:
    return value


def _names(family: Family) -> tuple[str, ...]:
    return tuple(parameter.name for parameter in family.parameters)


class Distributions:
    def __init__(self, out: Emitter, ground: Grounding, call: CallPrelude) -> None:
        self._out, self._ground, self._call = out, ground, call
        self._evident: dict[anf.Expression | None, Made] = {}

    # Values

    def value(self, made: Made, span: Span) -> Atom:
        out, listing = self._out, self._ground.listing
        if not listing.is_needed:
            return self._for_engines(made, span)
        case = anf.Construct(listing.cases(made.drawn).index(made.spelling), out.pack(made.arguments, span))
        self._evident[case] = made
        return out.let(case, self._ground.distribution(made.drawn), span)

    def by_family(self, distribution: Atom, span: Span, use: Callable[[Made], Atom]) -> Atom:
        out = self._out
        if made := self._evident.get(out.definitions.get(distribution)):
            return use(made)
        drawn = self._ground.drawn(distribution.type)

        def in_case(case: int, spelling: Spelling) -> Atom:
            payload = out.payload(distribution, case, span)
            return use(
                Made(
                    spelling, tuple(out.project(payload, n, span) for n in range(len(spelling.parameters) or 1)), drawn
                )
            )

        branches = [
            Branch(partial(out.let, anf.IsCase(distribution, case), t.BOOL, span), partial(in_case, case, one), span)
            for case, one in enumerate(self._ground.listing.cases(drawn))
        ]
        return out.choose(branches[:-1], branches[-1].body)

    def for_engines(self, distribution: Atom, span: Span) -> Atom:
        """The same distribution, as a value that an engine can draw from."""
        if isinstance(distribution.type, t.Dist):
            return distribution
        return self.by_family(distribution, span, partial(self._for_engines, span=span))

    def _for_engines(self, made: Made, span: Span) -> Atom:
        if made.spelling == QUERY:
            return made.arguments[0]
        if made.spelling.is_derived:
            return self._out.let(
                anf.Query(self._out.block(partial(self.draw, made, span), span)), t.Dist(made.drawn), span
            )
        return self._out.let(anf.Distribution(*made.spelling, made.arguments), t.Dist(made.drawn), span)

    # Draws and observations

    def draw(self, made: Made, span: Span, made_at: Span | None = None) -> Atom:
        if made.spelling == QUERY or not made.spelling.is_derived:
            return self._out.let(anf.Sample(self._for_engines(made, made_at or span)), made.drawn, span)
        if made.spelling.signature.is_discrete:
            return self.draw(Made(CATEGORICAL, (self._weights(made, span),), made.drawn), span)
        self._check(made, span)
        drawn = self._call(f"Family._draw{made.spelling.family}", self._normalised(made, span), span)
        if drawn.type == made.drawn:
            return drawn
        key = position_in(made.arguments[-1])  # the counts of a `Multinomial` take the index of its weights
        return self._out.loop(
            self._out.length(made.arguments[-1], span), key, lambda: self._out.item(drawn, key, span), span
        )

    def observe(self, made: Made, seen: Atom, span: Span) -> Atom:
        if made.spelling.family == "OrderedLogistic":
            # Each kind of grade is weighed in its own branch, so that an engine can use the rule that suits it.
            self._check(made, span)
            x, cuts = made.arguments
            return self._log_ordered(seen, x, cuts, span, partial(factor, self._out, span=span))
        if made.spelling != QUERY and made.spelling.is_derived:
            return factor(self._out, self.log_density(made, seen, span), span)
        self._out.let(anf.ObserveEqual(seen, self.draw(made, span)), t.UNIT, span)
        return UNIT

    def _weights(self, made: Made, span: Span) -> Atom:
        """Of a family that picks a position."""
        out = self._out
        if made.spelling == CATEGORICAL:
            return made.arguments[0]
        self._check(made, span)
        if made.spelling.family == "Categorical":
            return self._call("softmax", made.arguments, span)
        x, cuts = made.arguments
        count, k = out.primitive("+", [out.length(cuts, span), integer(1)], span), Var("", t.INT)
        return out.loop(count, k, lambda: out.primitive("exp", [self._log_ordered(k, x, cuts, span)], span), span)

    def _normalised(self, made: Made, span: Span) -> tuple[Atom, ...]:
        """The arguments, with a `Multinomial`'s logits as weights."""
        if made.spelling.family == "Multinomial" and made.spelling.parameters[-1] == "logits":
            return made.arguments[0], self._call("softmax", made.arguments[1:], span)
        return made.arguments

    # Densities

    def log_density(self, made: Made, x: Atom, span: Span) -> Atom:
        spelling = _named(made, "logDensity", span)
        self._check(made, span)
        if spelling.signature.is_scalar:
            return self._out.let(anf.LogDensity(*spelling.as_taken, self._as_taken(made, span), x), t.REAL, span)
        if spelling.family == "OrderedLogistic":
            return self._log_ordered(x, made.arguments[0], made.arguments[1], span)
        is_alternative = spelling.parameters[-1] != spelling.signature.parameters[-1].name
        by = spelling.parameters[-1].title() if is_alternative else ""
        if made.drawn == t.INT:
            last = self._out.primitive("-", [self._out.length(made.arguments[0], span), integer(1)], span)
            return self._within(
                x, last, lambda: self._call(f"Family._logCategorical{by}", [*made.arguments, x], span), span
            )
        return self._call(f"Family._log{spelling.family}{by}", [*made.arguments, x], span)

    def _within(
        self, k: Atom, last: Atom, log_probability: Callable[[], Atom], span: Span, use: _Use = _itself
    ) -> Atom:
        out = self._out
        holds = out.both(out.primitive(">=", [k, integer(0)], span), lambda: out.primitive("<=", [k, last], span), span)
        return out.branch(holds, log_probability, lambda: use(_NEVER), span)

    def _log_ordered(self, k: Atom, x: Atom, cuts: Atom, span: Span, use: _Use = _itself) -> Atom:
        """Each grade reads only the cuts on either side of it, and only through their differences.

        `use` is applied to the log probability in each branch.
        """
        out, last = self._out, self._out.length(cuts, span)

        def less(a: Atom, b: Atom) -> Atom:
            return out.primitive("-", [a, b], span)

        def is_below_cut(holds: Atom, position: Atom) -> Atom:
            logit = less(out.item(cuts, position, span), x)
            return use(out.let(anf.LogDensity("Bernoulli", ("logit",), (logit,), holds), t.REAL, span))

        def between() -> Atom:
            upper = out.item(cuts, k, span)
            stretch = less(upper, x), less(upper, out.item(cuts, less(k, integer(1)), span))
            density = anf.LogDensity(LOGISTIC_STRETCH.name, _names(LOGISTIC_STRETCH), stretch, TRUE)
            return use(out.let(density, t.REAL, span))

        def where(a: Atom, b: Atom, body: Callable[[], Atom]) -> Branch:
            return Branch(partial(out.primitive, "=", [a, b], span), body, span)

        ends = [
            where(last, integer(0), lambda: use(Const(0.0, t.REAL))),
            where(k, integer(0), lambda: is_below_cut(TRUE, k)),
            where(k, last, lambda: is_below_cut(FALSE, less(k, integer(1)))),
        ]
        return self._within(k, last, partial(out.choose, ends, between), span, use)

    def _as_taken(self, made: Made, span: Span) -> tuple[Atom, ...]:
        _, last = made.spelling.signature.converted(
            made.spelling.parameters[-1],
            made.arguments[-1],
            lambda x: self._out.primitive("*", [x, x], span),
            lambda x: self._out.primitive("/", [Const(1.0, t.REAL), x], span),
        )
        return *made.arguments[:-1], last

    # Checks

    def _require(self, value: Atom, allowed: Range, what: str, span: Span) -> Atom:
        if isinstance(value.type, t.Array):
            self._out.each(value, "", lambda item: self._require(item, allowed, what, span), span)
        else:
            self._out.let(anf.Require(value, allowed, what), t.UNIT, span)
        return UNIT

    def _check(self, made: Made, span: Span) -> None:
        """What an engine would check at a draw."""
        (name, parameters), family, arguments = made.spelling, made.spelling.signature, made.arguments
        for parameter, argument in zip(parameters, arguments, strict=True):
            self._require(argument, family.parameter(parameter).range, f"the `{parameter}` of `{name}`", span)
        for lower, upper, inequality in family.inequalities(arguments):
            assert not isinstance(upper, float)
            gap = upper if isinstance(lower, float) else self._out.primitive("-", [upper, lower], span)
            if gap.type == t.REAL:  # a bound may be infinite
                gap = self._out.primitive("tanh", [gap], span) if family.base else gap
            self._require(gap, "positive", f"`{inequality.upper}` less `{inequality.lower}` in `{name}`", span)
        if name == "OrderedLogistic":
            rises = self._call("Family._rises", arguments[1:], span)
            self._require(rises, "positive", f"in `{name}`, each rise of the `cuts`", span)
        elif parameters[-1] == "weights":
            total = self._out.primitive("sum", arguments[-1:], span)
            self._require(total, "positive", f"the sum of the `weights` of `{name}`", span)
        elif name in ("Wishart", "InverseWishart"):
            spare = self._call("Family._spareDegrees", arguments, span)
            self._require(spare, "positive", f"`df` less the number of rows, plus 1, in `{name}`", span)

    # Bounds

    def truncated(self, made: Made, lower: Atom | None, upper: Atom | None, span: Span) -> Made:
        spelling = _named(made, "Truncated", span)
        family, target = spelling.signature, spelling.truncated(has_upper=upper is not None)
        if not family.is_scalar:
            weights = self._weights(made, span)
            ends = lower or integer(0), upper or self._out.length(weights, span)
            return Made(target, (self._call("Family._masked", [weights, *ends], span),), made.drawn)

        def end(bound: Atom | float) -> Atom | None:
            """Of the support; `None` if it is infinite and a count's."""
            if not isinstance(bound, float):
                return bound
            return Const(bound, t.REAL) if made.drawn == t.REAL else integer(0) if bound == 0.0 else None

        least, greatest = (end(family.bound(x, made.arguments)) for x in (family.support.lower, family.support.upper))
        if family.is_discrete:
            upper = upper and self._successor(upper, span)
            greatest = greatest and (greatest if family.support.excludes_upper else self._successor(greatest, span))
        tightest = self._tighter("max", lower, least, span), self._tighter("min", upper, greatest, span)
        bounds = tuple(bound for bound in tightest if bound)
        if target.family == "Uniform":
            self._check(made, span)
            return Made(target, bounds, made.drawn)
        if spelling != spelling.as_taken:
            given = spelling.parameters[-1]
            self._require(made.arguments[-1], "positive", f"the `{given}` of `{family.name}`", span)
        own = self._as_taken(made, span)[len(bounds) - len(target.parameters) :]
        return Made(target, (*bounds, *own), made.drawn)

    def _successor(self, count: Atom, span: Span) -> Atom:
        return self._out.primitive("+", [count, integer(1)], span)

    def _tighter(self, op: str, asked: Atom | None, own: Atom | None, span: Span) -> Atom | None:
        """Constants stay constants, since the engines choose a transform by them."""
        if not asked or not own:
            return asked or own
        if isinstance(asked, Const) and isinstance(own, Const):
            return (max if op == "max" else min)(asked, own, key=lambda bound: bound.value or 0)
        if isinstance(own, Const) and math.isinf(own.value or 0):
            return asked
        return self._out.primitive(op, [asked, own], span)


def _named(made: Made, function: str, span: Span) -> Spelling:
    if made.spelling == QUERY:
        hint = "write the distribution here, or name it with a plain `let`"
        raise CompileError(f"`{function}` needs a named distribution, but this may be a `query`", span, hint)
    return made.spelling
