"""Linear Gaussian programs with one site that needs quadrature, in the spellings that the passes rewrite."""

from .gaussian import Linear


class Site(Linear):
    def write(self):
        self._scalar()
        self.lines.append(self.one_of(self._link, self._noise, self._censored, self._ordered))

    def _link(self):
        x = self.form()
        distribution = self.pick(f"logit = {x}", f"logistic {x}", f"1.0 / (1.0 + exp (-{x}))")
        return f"observe ({self.given('bool', self.one_in(2))} = sample (Bernoulli({distribution})))"

    def _reading(self):
        distribution, x = self.pick("StudentT(4.0, {}, 1.5)", "Cauchy({}, 2.0)", "Laplace({}, 1.5)"), self.form()
        noise = f"(sample ({distribution.format(self.pick('0.0', '0.5'))}))"
        return self.pick(
            f"(sample ({distribution.format(x)}))", f"({x} + {noise})", f"({x} - (-2.0) * {noise})", f"(-{noise} - {x})"
        )

    def _noise(self):
        return f"observe ({self.number()} = {self._reading()})"

    def _censored(self):
        x, flag = self.let(self._reading()), self.given("bool", self.one_in(2))
        return self.pick(
            f"observe ({x} > 0.5)",
            f"observe (not ({x} > 0.5))",
            f"observe (({x} < 0.5) = {flag})",
            f"observe (-1.0 < {x} && {x} < 1.5)",
            f"(if {flag} then observe ({x} = 0.5) else observe ({x} > 0.5))",
        )

    def _ordered(self):
        """Only in a loop are both bounds fused into one site."""
        cut = self.let(self.form())
        return f"(for _ in 1 .. 1 do (let x = sample (Gaussian(0.0, 2.0)) in observe ({cut} < x && x < 2.5)))"
