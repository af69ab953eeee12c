"""A rare choice that no sample makes leaves no trace in the diagnostics, and yet the observations may favour it.

So the program's text is searched for rare choices. A chance may reach its draw through any number of calls, so any
constant that could be the chance, or the odds, of a rare choice is taken for one. That can only withhold a `checked`.
"""

from collections.abc import Iterator

from funfer.compiler.ir import anf, anf_walk

_CHOICES = ("Bernoulli", "Binomial", "Categorical", "Geometric", "Poisson")


def rarest_chance(program: anf.Program) -> float:
    expressions = [let.expression for let in anf_walk.walk(*program.body.bindings)]
    if not any(isinstance(one, anf.Distribution) and one.family in _CHOICES for one in expressions):
        return 1.0
    chances = (min(abs(x), abs(1.0 - x), 1.0 / abs(x)) for one in expressions for x in _reals(one) if x not in (0, 1))
    return min(chances, default=1.0)


def _reals(expression: anf.Expression) -> Iterator[float]:
    for atom in (*anf_walk.operands(expression), *(block.value for block in anf_walk.blocks(expression))):
        if isinstance(atom, anf.Const) and isinstance(atom.value, float):
            yield atom.value
