"""General programs with continuous draws, and real observations that are reached through functions and branches."""

from .writer import Writer


class Continuous(Writer):
    def write(self):
        self._reals, self._coin = [], self.let(self._flip())
        self.results.append(self._coin)
        for _ in range(self.between(1, 2)):
            self._reals.append(self.one_of(self._lazy, self._mem, self._walk, self._closure, self._process))
        for _ in range(self.between(1, 2)):
            self.lines.append(self.one_of(self._reading, self._each, self._either, self._passed, self._bound))
        self.results += [*self._reals, f"{self._real()} > 0.25"]

    def _flip(self):
        return f"sample (Bernoulli({self.probability()}))"

    def _real(self):
        return self.pick(*reversed(self._reals), self.number())

    def _prior(self):
        law = self.pick(
            f"Gaussian({self._real()}, {self.positive()})",
            f"Uniform(-1.0, {self.positive()})",
            f"Beta({self.positive()}, 2.0)",
            f"Laplace({self._real()}, 0.5)",
            f"Gamma({self.positive()}, 0.5)",
        )
        return f"sample ({law})"

    def _lazy(self):
        x = self.fresh()
        self.lines.append(f"let {x} = lazy (let x = {self._prior()} in {self.pick('()', self._seen('x'))}; x)")
        return self.pick(f"(force {x})", f"(if {self._coin} then force {x} else 0.5)")

    def _mem(self):
        f = self.let(f"mem (fun (b: bool) -> {self._prior()})")
        return self.pick(f"({f} true)", f"({f} {self._coin})", f"({f} {self._coin} - 0.5 * {f} false)")

    def _process(self):
        f = self.let(f"dpmem {self.positive()} (fun () -> {self._prior()})")
        return self.let(f"{f} () + 0.5 * {f} ()")

    def _walk(self):
        f = self.fresh("f")
        stop = self.pick("n = 0", f"n = 0 || {self._flip()}", "n = 0 || x > 0.5")
        self.lines.append(f"let rec {f} n x = if {stop} then x else {f} (n - 1) (0.5 * x + {self._prior()})")
        return self.let(f"{f} {self.between(1, 2)} {self._real()}")

    def _closure(self):
        f = self.let(f"(let a = {self._prior()} in if {self._flip()} then (fun x -> a + x) else (fun x -> a * x))")
        return f"({f} {self.pick('1.0', '(-0.5)')})"

    def _noisy(self, mean):
        return "sample ({})".format(
            self.pick("Gaussian({}, 2.0)", "Laplace({}, 1.5)", "StudentT(4.0, {}, 1.0)")
        ).format(mean)

    def _seen(self, mean, value=None):
        value, noisy = value or self.number(), self._noisy(mean)
        return self.pick(
            f"observe ({value} = {noisy})",
            f"observe ({noisy} - {value})",
            f"observe ({value} = 2.0 * {noisy} + 0.5)",
            f"observe ({value} = {mean} + {self._noisy('0.0')})",
            f"observe ((fun m -> {self._noisy('m')}) {mean} = {value})",
            f"observe ({value} = (if {self._flip()} then {noisy} else {self._noisy('0.0')}))",
        )

    def _reading(self):
        return self._seen(self._real())

    def _each(self):
        f, values = self.fresh("f"), "; ".join(self.number() for _ in range(self.between(1, 2)))
        seen = self._seen(self._real(), "y")
        return f"let rec {f} ys = match ys with | [] -> () | y :: rest -> ({seen}; {f} rest)\n{f} [{values}]"

    def _either(self):
        other = self.one_of(self._reading, lambda: "()")
        return f"if {self.pick(self._coin, self._flip(), f'{self._real()} > 0.0')} then {self._reading()} else {other}"

    def _passed(self):
        first, second = (f"(fun m -> {self._seen('m')})" for _ in range(2))
        return f"(if {self._coin} then {first} else {second}) {self._real()}"

    def _bound(self):
        return f"observe ({self._real()} < 0.75 || {self._flip()})"
