"""Truncated distributions, `factor`, `logDensity`, the derived families of counts, and the rarer functions."""

from .writer import Writer, array

_REALS = (
    *("Gaussian({}, sd = 1.5)", "StudentT(4.0, {}, 1.0)", "Laplace({}, 1.0)", "Cauchy({}, 1.0)", "LogNormal({}, 1.0)"),
    *("Gamma(2.0, {})", "Exponential({})", "Weibull(1.5, {})", "InverseGamma(3.0, {})", "Beta(2.0, {})"),
    *("HalfGaussian({})", "HalfCauchy({})", "Uniform(0.0, {})"),
)
_COUNTS = (
    *("Poisson({})", "NegativeBinomial({}, 3.0)", "Binomial(4, logit = {})", "BetaBinomial(4, {}, 1.5)"),
    *("Geometric(0.3 * {})", "OrderedLogistic({}, [| 0.0; 1.0; 2.5 |])", "Categorical(logits = [| 0.0; {}; 1.0 |])"),
)
_FUNCTIONS = "tanh {}", "tan (0.3 * {})", "atan2 {} 0.5", "log10 {}", "log1p {}", "expm1 (-{})", "lgamma {}"


class Reweighted(Writer):
    """One unknown between 1 and 2 is the parameter of everything else."""

    def write(self):
        unknown = self.pick("1.0 + 0.5 * real (sample (DiscreteUniform(3)))", "1.0 + sample (Beta(2.0, 2.0))")
        self.results.append(self.let(unknown))
        for _ in range(self.between(1, 2)):
            self.one_of(self._observed, self._drawn, self._weighed, self._mixed, self._counted, self._function)

    def _distribution(self):
        """With a value that it can give."""
        if self.one_in(2):
            plain, seen, bounds = self.pick(*_COUNTS), "1", ("lower = 1", "upper = 2", "1, 3")
        else:
            plain, seen, bounds = self.pick(*_REALS), "0.6", ("lower = 0.25", "upper = 0.9", "0.5, 3.0")
        plain = plain.format(self.results[0])
        return self.pick(f"Truncated({plain}, {self.pick(*bounds)})", plain), seen

    def _log_density(self):
        return "logDensity ({}) {}".format(*self._distribution())

    def _observed(self):
        self.lines.append("observe (sample ({}) = {})".format(*self._distribution()))

    def _drawn(self):
        distribution, seen = self._distribution()
        self.results.append(self.let(f"sample ({distribution}) > {seen}"))

    def _weighed(self):
        place = self.pick("{}", "(for _ in 1 .. 2 do {})", f"(if {self.results[0]} > 1.3 then {{}})")
        self.lines.append(place.format(f"factor ({self._log_density()})"))

    def _mixed(self):
        self.lines.append(f"factor (logSumExp {array([self._log_density(), '-2.0'])})")

    def _counted(self):
        weights = f"{self.pick('', 'logits = ')}{array(['1.0', self.results[0], '0.5'])}"
        self.lines.append(f"observe ([| 1; 2; 0 |] = sample (Multinomial(3, {weights})))")

    def _function(self):
        self.lines.append(f"factor ({self.pick(*_FUNCTIONS, 'gaussianCdf {}').format(self.results[0])})")
