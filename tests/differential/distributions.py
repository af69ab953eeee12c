"""Every distribution in every parameterisation, drawn and observed, with parameters that may be random."""

from funfer.compiler.ir.families import NAMED

from .writer import Writer, array

_PARAMETERISATIONS = [
    (family, last) for family in NAMED.values() for last in (family.parameters[-1], *family.alternatives)
]


class Distributions(Writer):
    """A draw reaches results and later parameters only squashed into (0, 1), since some have no moments."""

    def write(self):
        for _ in range(self.between(2, 3)):
            family, last = self.pick(*_PARAMETERISATIONS)
            arguments = [self._argument(parameter) for parameter in (*family.parameters[:-1], last)]
            if last in family.alternatives:
                arguments[-1] = f"{last.name} = {arguments[-1]}"
            draw = f"sample ({family.name}({', '.join(arguments)}))"
            seen = {"bool": "true", "int": "1", "position": "1", "real": "0.6"}.get(family.yields)
            if seen and self.results and self.one_in(2):
                self.lines.append(f"observe ({seen} = {draw})")
            else:
                self.results.append(self.let(f"logistic ({self._as_real(family.yields).format(self.let(draw))})"))

    def _as_real(self, sort):
        scalars = {"real": "{}", "bool": "if {} then 1.0 else 0.0", "int": "real {}", "position": "real {}"}
        return scalars.get(sort, "{}.[0].[1]" if sort == "matrix" else "{}.[1]")

    def _argument(self, parameter):
        fraction = self.pick(*self.results, "0.4")
        positive = f"{self.pick('1.5', '2.0')} + {fraction}"
        if parameter.sort == "real":
            if parameter.name == "hi" or parameter.range in ("positive", "non-negative"):
                return positive
            return f"{'0.3 + ' * (parameter.range == 'probability')}0.5 * {fraction}"
        if parameter.sort == "matrix":
            return array([array([positive, "0.5"]), array(["0.5", "1.0"])])
        return self.pick("2", "3") if parameter.sort == "int" else array([positive, "1.0"])
