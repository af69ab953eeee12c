"""Beta, Gamma, Dirichlet and Gaussian variables with their conjugate factors, alone and inside gates."""

from .gaussian import Linear
from .writer import array


class Conjugate(Linear):
    def write(self):
        for _ in range(self.between(1, 2)):
            prior, likelihood = self.part()
            self.results.append(name := self.let(prior))
            self.lines += [likelihood(name) for _ in range(self.between(1, 2))]

    def part(self):
        """A draw from a prior, and a function that writes a conjugate observation of a variable so drawn."""
        a, b = self.positive(), self.positive()
        gamma = f"Gamma(1.0 + {a}, {self.pick('0.5', 'rate = 2.0', 'rate = 1.5')})"
        prior, likelihood = self.pick(
            (f"Beta({a}, {b})", self._trials),
            (gamma, self._events),
            (f"Dirichlet({array([a, b, '1.0'])})", self._choices),
            (
                f"Gaussian({self.number()}, {a})",
                lambda mean: self._seen(self.number(), "row.x", f"Gaussian({mean}, {b})"),
            ),
        )
        return f"(sample ({prior}))", likelihood

    def _seen(self, value, cell, distribution):
        if cell and self.one_in(3):
            return self.each_row(f"observe ({cell} = sample ({distribution}))")
        return f"(observe ({value} = sample ({distribution})))"

    def _trials(self, p):
        return self.one_of(
            lambda: self._seen(self.truth(), "row.flag", f"Bernoulli({p})"),
            lambda: self._seen(self.between(0, 3), "", f"Binomial(3, {p})"),
            lambda: self._seen(self.between(0, 2), "", f"Geometric({p})"),
        )

    def _events(self, rate):
        return self.one_of(
            lambda: self._seen(self.between(0, 3), "row.count", f"Poisson({rate})"),
            lambda: self._seen(self.between(0, 3), "", f"Poisson({self.pick('0.5', '1.5')} * {rate})"),
            lambda: self._seen(self.probability(), "", f"Exponential({rate})"),
            lambda: self._seen(self.number(), "row.x", f"Gaussian({self.number()}, precision = {rate})"),
        )

    def _choices(self, weights):
        return self._seen(self.between(0, 2), "row.count % 3", f"Categorical({weights})")


class Gated(Conjugate):
    """One tree of gates, whose cases each have exact evidence. They share at most one Gaussian."""

    def write(self):
        self.shared = []
        if self.one_in(2):
            self.share(
                self.gaussian(self.number()), lambda mean: f"(observe ({self.number()} = {self.gaussian(mean)}))"
            )
        self.lines.append(self.gate(2))

    def share(self, prior, likelihood):
        self.results.append(name := self.let(prior))
        self.shared.append(lambda: likelihood(name))

    def selector(self, distribution):
        self.results.append(name := self.let(f"sample ({distribution})"))
        return name

    def gate(self, depth):
        if self.one_in(4):
            k = self.selector(f"Categorical({self.weights(3)})")
            return "(match {} with | 0 -> {} | 1 -> {} | _ -> {})".format(k, *(self._case(depth - 1) for _ in range(3)))
        b = self.selector(f"Bernoulli({self.probability()})")
        return f"(if {b} then {self._case(depth - 1)} else {self.pick(self._case(depth - 1), '()', '(observe false)')})"

    def _case(self, depth):
        return self.one_of(self._local, *self.shared, *[lambda: self.gate(depth)] * (depth > 0))

    def _local(self):
        name, (prior, likelihood) = self.fresh(), self.part()
        return f"(let {name} = {prior} in {'; '.join(likelihood(name) for _ in range(self.between(1, 2)))})"


class Mixed(Gated):
    """Gates that share variables of any family and yield values. EP is in general approximate here."""

    def write(self):
        self.shared = []
        self.share(*self.part())
        self.terms.append(self.let(self.gaussian(self.number())))
        self.lines.append(self.gate(1))
        for _ in range(self.between(1, 2)):
            self.results.append(name := self.let(self.one_of(self._branch, self._position, self._threshold)))
            self.terms.append(name)
        self.lines.append(self.one_of(self.measurement, self._atom))

    def _atom(self):
        """Where the value may be the constant, that outweighs the density of the other case."""
        b = self.selector(f"Bernoulli({self.probability()})")
        return f"observe ((if {b} then {self.gaussian(self.form())} else {self.pick('1.0', '0.0')}) = 1.0)"

    def _branch(self):
        b = self.selector(f"Bernoulli({self.probability()})")
        return f"if {b} then {self.gaussian(self.form())} else {self.one_of(self.form, self.number)}"

    def _position(self):
        return f"{array([self.form(), self.gaussian('1.0')])}.[{self.selector('DiscreteUniform(2)')}]"

    def _threshold(self):
        return f"if {self.gaussian(self.form())} > {self.number()} then {self.form()} else {self.gaussian('0.0')}"
