"""A scalar draw as a transform of one coordinate, with its prior as a term. `transforms` has the formulas."""

from collections.abc import Sequence

from funfer.backends.density.emitter import Emitter, real
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor
from funfer.compiler.ir.imp import Location, Operand


class ScalarDraws:
    """`name` is what the model calls the draw that these are, or are part of."""

    def __init__(self, emit: Emitter, name: str) -> None:
        self._emit, self._name = emit, name

    def draw(
        self,
        detail: Sequence[str],
        parameters: Sequence[Operand],
        is_limited: bool = False,
        output: Location | None = None,
    ) -> Location:
        emit, family = self._emit, FAMILIES[detail[0]]
        output = output or Location(self._name, imp.REAL)
        if family.name == "LogNormal" and not is_limited:
            logarithm = self.draw(("Gaussian", *detail[1:]), parameters)
            emit.nodes.append(Factor("exp", output, (logarithm,), emit.span))
            return output
        inputs: list[Operand]
        if family.is_symmetric and not is_limited:
            *_, location, spread = parameters
            transform, inputs = (
                "line",
                [location, emit("sqrt", spread) if family.symmetric_spread == "variance" else spread],
            )
        else:
            ends = (family.bound(end, parameters) for end in (family.support.lower, family.support.upper))
            transform, inputs = "bounded", [real(end) if isinstance(end, float) else end for end in ends]
        if is_limited:
            inputs += [emit("latent", detail=("limit", side)) for side in ("lower", "upper")]
        emit.nodes.append(Factor("latent", output, tuple(inputs), emit.span, (transform,)))
        emit.effect("prior", emit("log_density", output, *parameters, detail=detail))
        return output

    def standard_gaussian(self) -> Location:
        return self.draw(("Gaussian", "mean", "variance"), (imp.ZERO, imp.ONE))
