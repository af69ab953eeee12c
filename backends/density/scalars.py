"""A scalar draw as a transform of one coordinate, with its prior as a term. `transforms` has the formulas."""

from collections.abc import Sequence

from funfer.backends.density.emitter import Emitter, real
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import ABOVE_ALL, BELOW_ALL, Factor
from funfer.compiler.ir.imp import Location, Operand


def meets_constraints(emit: Emitter, detail: Sequence[str], parameters: Sequence[Operand]) -> Operand:
    holds: Operand = imp.TRUE
    for *sides, _ in FAMILIES[detail[0]].inequalities(parameters):
        lower, upper = (real(side) if isinstance(side, float) else side for side in sides)
        holds = emit("min", holds, emit("<", lower, upper))
    return holds


class ScalarDraws:
    """`name` is what the model calls the draw that these are, or are part of.

    A draw `is_optional` in a branch that chance decides. Its prior is a term even where that branch is not taken.
    """

    def __init__(self, emit: Emitter, name: str, is_optional: bool) -> None:
        self._emit, self._name, self._is_optional = emit, name, is_optional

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
        if self._is_optional and any(isinstance(parameter, Location) for parameter in parameters):
            parameters = self._made_valid(detail, parameters)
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

    def _made_valid(self, detail: Sequence[str], parameters: Sequence[Operand]) -> list[Operand]:
        """The branch may be what keeps the parameters in range. Elsewhere standard ones keep the prior proper."""
        emit, family = self._emit, FAMILIES[detail[0]]
        is_valid, standard = meets_constraints(emit, detail, parameters), list[Operand]()
        for name, parameter in zip(detail[1:], parameters, strict=True):
            is_positive = family.parameter(name).range == "positive"
            is_in_range = emit(
                "within", parameter, imp.ZERO if is_positive else BELOW_ALL, ABOVE_ALL, detail=("<", "<")
            )
            if family.parameter(name).range != "extended":
                is_valid = emit("min", is_valid, is_in_range)
            standard.append(imp.ONE if is_positive or name == family.support.upper else imp.ZERO)
        emit.effect("weigh", emit("log_indicator", is_valid))
        return [emit("select", is_valid, *pair) for pair in zip(parameters, standard, strict=True)]

    def standard_gaussian(self) -> Location:
        return self.draw(("Gaussian", "mean", "variance"), (imp.ZERO, imp.ONE))
