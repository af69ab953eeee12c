"""Gaussian programs with several sites that are not conjugate, so that EP is approximate."""

from .gaussian import Linear


class LogConcave(Linear):
    """Every site is log-concave, so the posterior has one mode and EP should be close to it."""

    def write(self):
        for _ in range(self.between(1, 2)):
            self._scalar()
        for _ in range(self.between(2, 3)):
            self.lines.append(self.one_of(*self.sites()))
        if self.one_in(2):
            self.results.append(f"({self.gaussian(self.form())} > {self.number()})")

    def sites(self):
        return self._inequality, self._probit, self._logistic, self._count, self._laplace

    def _rows(self, type, *values):
        """The head of a loop over one or two rows, each with a covariate `x` and a response `y` among `values`."""
        rows = [{"x": self.pick(1.0, -0.5, 0.75), "y": self.pick(*values)} for _ in range(self.between(1, 2))]
        return f"for row in {self.given(f'{{ x: real; y: {type} }}[]', rows)} do"

    def _predictor(self):
        return f"(row.x * {self.form()} + 0.5 * {self.form()})"

    def _inequality(self):
        return f"observe ({self.gaussian(self.form())} {self.pick('>', '<')} {self.number()})"

    def _probit(self):
        return f"{self._rows('bool', True, False)} observe (row.y = ({self.gaussian(self._predictor())} > 0.0))"

    def _logistic(self):
        return f"{self._rows('bool', True, False)} observe (row.y = sample (Bernoulli(logit = {self._predictor()})))"

    def _count(self):
        return f"{self._rows('int', 1, 0, 2, 3)} observe (row.y = sample (Poisson(exp (0.5 * {self._predictor()}))))"

    def _laplace(self):
        return f"observe ({self.number()} = sample (Laplace({self.form()}, 1.5)))"


class UnknownScale(LogConcave):
    """Those sites, and readings whose mean and spread are both unknown."""

    def write(self):
        self._scalar()
        prior, spread = self.pick(
            ("Gamma(4.0, rate = 4.0)", "precision = {}"),
            ("Gamma(6.0, rate = 4.0)", "sd = {}"),
            ("LogNormal(0.0, 0.125)", "sd = {}"),
            ("Gaussian(0.0, 0.25)", "exp {}"),
        )
        self.results.append(scale := self.let(f"sample ({prior})"))
        reading = f"sample (Gaussian({self._predictor()}, {spread.format(scale)}))"
        self.lines.append(f"{self._rows('real', 0.5, -1.0, 1.5)} observe (row.y = {reading})")
        if self.one_in(2):
            self.lines.append(self.one_of(*self.sites()))


class Multimodal(LogConcave):
    """No site is log-concave, so the posterior may have several modes, which one Gaussian cannot follow."""

    def sites(self):
        return self._outlier, self._clutter, self._far_from_zero, self._product

    def _outlier(self):
        return f"observe ({self.pick('2.5', '-3.0')} = sample (Cauchy({self.form()}, 0.75)))"

    def _clutter(self):
        self.results.append(is_clutter := self.let(f"sample (Bernoulli({self.probability()}))"))
        reading = f"if {is_clutter} then sample (Gaussian(0.0, 9.0)) else {self.gaussian(self.form())}"
        return f"observe ({self.pick('2.5', '-3.0')} = ({reading}))"

    def _far_from_zero(self):
        return f"observe (abs {self.gaussian(self.form())} > 1.5)"

    def _product(self):
        return f"observe ({self.number()} = {self.gaussian(f'{self.form()} * {self.form()}')})"
