"""What the code generator needs to know of a whole inlined program before it starts."""

from collections.abc import Mapping
from itertools import pairwise

from funfer.compiler.analysis.binding_time import decided
from funfer.compiler.ir import anf, types
from funfer.compiler.ir.anf_walk import blocks, program_uses, walk


class Survey:
    """- `named` has the distributions that are only sampled, once, in the block that makes them. They are never built.
    - `observed` has each draw that is only observed, by the next binding, and that binding. It is never made.
    - The program `is_delaying` if any other observation may be of a continuous value.
    """

    def __init__(self, program: anf.Program) -> None:
        self.uses, self.decided = program_uses(program), decided(program)
        self.named: dict[anf.Atom, anf.Let] = {}
        self.observed: dict[anf.Atom, anf.Let] = {}
        lets = list(walk(*program.body.bindings))
        for block in [program.body, *(block for let in lets for block in blocks(let.expression))]:
            self._block([let for let in block.bindings if isinstance(let, anf.Let)])

        def may_be_continuous(*atoms: anf.Atom) -> bool:
            return _holds_real(atoms[0].type, program.variants, set()) and not all(map(self.is_decided, atoms))

        has_query = any(isinstance(let.expression, anf.Query) and may_be_continuous(let.variable) for let in lets)
        self.is_delaying = False
        for let in lets:
            match let.expression:
                case anf.ObserveEqual(left, right) if left not in self.observed:
                    self.is_delaying |= may_be_continuous(left, right)
                case anf.Sample(distribution) if let.variable in self.observed and distribution not in self.named:
                    self.is_delaying |= has_query and may_be_continuous(let.variable)

    def is_decided(self, atom: anf.Atom) -> bool:
        return isinstance(atom, anf.Const) or atom in self.decided

    def _block(self, lets: list[anf.Let]) -> None:
        made = {let.variable: let for let in lets if isinstance(let.expression, anf.Distribution)}
        for let in lets:
            match let.expression:
                case anf.Sample(anf.Var() as distribution) if distribution in made and self.uses[distribution] == 1:
                    self.named[distribution] = made[distribution]
        for draw, after in pairwise(lets):
            match draw.expression, after.expression:
                case anf.Sample(), anf.ObserveEqual(left) if left is draw.variable and self.uses[draw.variable] == 1:
                    self.observed[left] = after


def _holds_real(type: types.Type | None, variants: Mapping[str, types.Cases], seen: set[types.Type]) -> bool:
    if type is None or type in seen:
        return False
    seen.add(type)
    match type:
        case types.Array(item) | types.Dist(item):
            return _holds_real(item, variants, seen)
        case types.Tuple() | types.Record():
            return any(_holds_real(part, variants, seen) for part in types.components(type))
        case types.Variant():
            return any(_holds_real(payload, variants, seen) for _, payload in types.cases(type, variants))
    return type == types.REAL
