"""The general programs that have exact answers: those in which a continuous draw is only observed."""

from collections import Counter
from itertools import pairwise

from funfer.backends.exact.general.laws import is_continuous
from funfer.compiler import anf, types
from funfer.compiler.anf_parts import blocks, walk
from funfer.runtime.errors import InferenceError


def observed_draws(program: anf.Program, uses: Counter[anf.Var]) -> dict[anf.Var, anf.Let]:
    """The scalar draws whose one use is the observation that follows them, with that observation."""
    found = {}
    inner = (block for let in walk(*program.body.bindings) for block in blocks(let.expression))
    for block in (program.body, *inner):
        for pair in pairwise(block.bindings):
            match pair:
                case anf.Let(x, anf.Sample()), anf.Let(_, anf.ObserveEqual(left, right)) as observation:
                    if uses[x] == 1 and x in (left, right) and isinstance(x.type, types.Base | types.Index):
                        found[x] = observation
    return found


def refuse_continuous(program: anf.Program, uses: Counter[anf.Var], observed: dict[anf.Var, anf.Let]) -> None:
    """A distribution that is passed around is taken to reach every draw of its type whose source is not evident."""
    lets = list(walk(*program.body.bindings))
    made: dict[anf.Atom, anf.Expression] = {let.variable: let.expression for let in lets}
    families = {x: e.family for x, e in made.items() if isinstance(e, anf.Distribution) and is_continuous(e.family)}
    drawn = Counter(e.distribution for e in made.values() if isinstance(e, anf.Sample))
    passed = {x.type: family for x, family in families.items() if isinstance(x, anf.Var) and uses[x] > drawn[x]}
    for let in lets:
        match let.expression:
            case anf.Sample(source) | anf.General("expectation", (_, source)) if let.variable not in observed:
                is_evident = isinstance(made.get(source), anf.Distribution | anf.Query)
                if family := families.get(source) if is_evident else passed.get(source.type):
                    message = f"`exact` cannot list the values of `{family}`, in a program that is not first-order"
                    hint = "there a continuous draw can only be observed, as in `observe (y = sample d)`"
                    raise InferenceError(message, let.span, hint)
