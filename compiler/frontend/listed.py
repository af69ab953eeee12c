"""Distributions as plain data, for a program that looks inside them.

`logDensity` and `Truncated` need a distribution's family and arguments, and the engines know nothing of the derived
families. In a program that uses any of those, a `dist<T>` is a variant. It has a case for each parameterisation that
the program can make and that gives a `T`, and the case's payload is the tuple of the arguments.
"""

from collections.abc import Iterator
from typing import NamedTuple

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.scope import Builtin, Typing
from funfer.compiler.ir import types as t
from funfer.compiler.ir.families import FAMILIES, WRITTEN, Family, Sort, truncated_name

_MATRIX = t.Array(t.Array(t.REAL))


class Spelling(NamedTuple):
    """A family, and the names of its arguments."""

    family: str
    parameters: tuple[str, ...]

    @property
    def signature(self) -> Family:
        return WRITTEN.get(self.family) or FAMILIES[self.family]

    @property
    def is_derived(self) -> bool:
        """Whether the front end spells it out in terms of other families."""
        return self.family not in FAMILIES or self.parameters[-1] == "logits"

    @property
    def as_taken(self) -> "Spelling":
        """With the last parameter as the engines take it."""
        taken, _ = self.signature.converted(self.parameters[-1], 1.0)
        return Spelling(self.family, (*self.parameters[:-1], taken))

    def truncated(self, has_upper: bool) -> "Spelling":
        """Of a distribution of numbers."""
        if self.family == "Uniform":
            return self
        if not self.signature.is_scalar:
            return CATEGORICAL
        base = self.signature.base
        has_upper |= bool(base) and isinstance(self.signature.support.upper, str)
        family = FAMILIES[truncated_name(base or self.family, has_upper)]
        return Spelling(family.name, (*(one.name for one in family.parameters[:-1]), self.as_taken.parameters[-1]))

    def argument_types(self, drawn: t.Type) -> list[t.Type]:
        return [_types(drawn)[self.signature.parameter(name).sort] for name in self.parameters]


CATEGORICAL, QUERY = Spelling("Categorical", ("weights",)), Spelling("query", ())


def _types(drawn: t.Type) -> dict[Sort, t.Type]:
    """The type of each sort, in a family that gives that type."""
    index = drawn if isinstance(drawn, t.Index) else drawn.index if isinstance(drawn, t.Array) else None
    return {
        "bool": t.BOOL,
        "int": t.INT,
        "real": t.REAL,
        "vector": t.Array(t.REAL),
        "matrix": _MATRIX,
        "weights": t.Array(t.REAL, index),
        "counts": t.Array(t.INT, index),
        "position": index or t.INT,
    }


class Listing:
    """The spellings of one program. It `is_needed` only if the program looks inside a distribution."""

    def __init__(self, typing: Typing) -> None:
        made = dict(_spellings(typing))
        self.has_derived = any(spelling.is_derived for spelling in made.values())
        looks_inside = bool(typing.truncations) or Builtin("logDensity") in typing.meanings.values()
        self.is_needed = self.has_derived or looks_inside
        self._kept = list(dict.fromkeys(spelling for node, spelling in made.items() if node not in typing.sampled))
        self._truncates = bool(typing.truncations)
        self._has_query = any(isinstance(node, s.Prefixed) and node.keyword == "query" for node in typing.terms)

    def cases(self, drawn: t.Type) -> list[Spelling]:
        own = [spelling for spelling in self._kept if _types(drawn)[spelling.signature.yields] == drawn]
        if self._truncates and drawn in (t.INT, t.REAL):
            own += [spelling.truncated(has_upper) for spelling in own for has_upper in (False, True)]
        # A variant needs some case, even where the program makes no such distribution.
        return [*dict.fromkeys(own), *([QUERY] if self._has_query or not own else [])]

    def variant(self, drawn: t.Type) -> t.Cases:
        def payload(spelling: Spelling) -> t.Type:
            return t.Tuple((t.Dist(drawn),) if spelling == QUERY else tuple(spelling.argument_types(drawn)))

        return tuple((spelling.family, payload(spelling)) for spelling in self.cases(drawn))


def _spellings(typing: Typing) -> Iterator[tuple[s.Node, Spelling]]:
    for node, (family, arguments) in typing.distributions.items():
        placed = sorted(arguments, key=lambda argument: argument.place)
        yield node, Spelling(family.name, tuple(argument.parameter.name for argument in placed))
    for use, meaning in typing.meanings.items():
        if isinstance(meaning, Family):
            yield use, Spelling(meaning.name, tuple(parameter.name for parameter in meaning.parameters))
