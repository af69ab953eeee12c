"""Linear Gaussian programs, alone and with one site that is not conjugate.

Noise is about as large as the priors, so that the reference's weighted samples stay useful.
"""

from .writer import Writer, array


class Linear(Writer):
    def __init__(self, draw):
        super().__init__(draw)
        self.terms = []

    def write(self):
        self._scalar()
        for _ in range(self.between(1, 3)):
            self.one_of(self._scalar, self._array, self._walk, self._chain, self._teams, self._function, self._record)
        for _ in range(self.between(0, 2)):
            self.lines.append(self.one_of(self.measurement, self._regression))

    def gaussian(self, mean):
        spread = self.pick("1.0", "2.0", "sd = 1.25", "precision = 0.8")
        return f"(sample (Gaussian({mean}, {spread})))"

    def form(self):
        """A linear form in which no term cancels."""
        if not self.terms:
            return self.number()
        first, second = self.pick(*self.terms), self.pick(*self.terms)
        return self.one_of(
            lambda: first,
            lambda: f"({self.number()} - {first})",
            lambda: f"(0.75 * {first} {self.pick('+', '-')} {second} / 4.0)",
            lambda: f"(dot [| -0.25; 0.5 |] [| {first}; {second} |])",
            lambda: f"(if {self.given('bool', self.one_in(2))} then {first} else -{second})",
        )

    def measurement(self):
        reading, value = self.gaussian(self.form()), self.number()
        return "(observe ({}))".format(
            self.pick(
                f"{value} = {reading}",
                f"{reading} - {value}",
                f"{value} - 2.0 * {reading}",
                f"({reading}, 1) = ({value}, 1)",
            )
        )

    def _report(self, value, *terms):
        name = self.let(value)
        self.terms += [term.format(name) for term in terms]
        if not self.results or not self.one_in(4):
            self.results.append(name)
        return name

    def _scalar(self):
        self._report(self.gaussian(self.form()), "{}")

    def _array(self):
        draws = f"[| for i in 0 .. 1 -> {self.gaussian(f'{self.form()} + 0.5 * real i')} |]"
        self._report(self.pick(draws, array([self.form(), self.gaussian("0.0")])), "{}.[1]", "(0.25 * {}.[0])")

    def _walk(self):
        step = f"(fun state row -> {self.gaussian('0.5 * state + row.x')}) {self.form()} {self.table}"
        if self.one_in(2):
            self._report(f"Array.fold {step}", "{}")
        else:
            self._report(f"Array.scan {step}", f"{{}}.[{len(self.rows)}]", "(Array.sum {} / 4.0)")

    def _chain(self):
        index, times = self.times
        step = f"(fun last gap -> {self.gaussian('0.5 * last + 0.25 * gap')})"
        states = self._report(f"Array.chain {index} {self.form()} {step}", f"{{}}.[{times}.[0]]")
        part = self.pick("Date.weekday t", "Date.month t", "Date.year t") if index == "Day" else "int t"
        seen = self.gaussian(f"{states}.[t] + 0.25 * real ({part} % 3)")
        self.lines.append(f"for t in {index} do if t > {times}.[0] then observe ({self.number()} = {seen})")

    def _teams(self):
        table, (index, column) = self.table, self.pick(("Team", "team"), ("Level", "level"))
        effects = self._report(f"[| for k in {index} -> {self.gaussian('0.0')} |]")
        self.lines.append(f"for row in {table} do observe (row.x = {self.gaussian(f'{effects}.[row.{column}]')})")

    def _function(self):
        name = self.fresh("f")
        self.lines.append(f"let {name} x = {self.gaussian('0.5 * x')}")
        self._report(f"{name} {self.form()} - 0.5 * {name} {self.form()}", "{}")

    def _record(self):
        self._report(f"{{ a = {self.form()}; b = ({self.gaussian('0.0')}, 1.0) }}", "{}.a", "{}.b.1")

    def _regression(self):
        seen = f"observe (y = {self.gaussian(f'row.x * {self.form()}')})"
        return self.each_row(f"(match row.y with | Some y when row.level <> High -> {seen} | _ -> ())")


class Pinned(Linear):
    """Some programs end with an observation that has no noise."""

    def write(self):
        super().write()
        if self.one_in(3):
            self.lines.append(f"observe ({self.form()} = {self.number()})")


class Inequality(Linear):
    """With one site that is not Gaussian, EP's means, variances and evidence are exact."""

    def write(self):
        super().write()
        x = self.let(self.gaussian(self.form()) if self.one_in(2) else self.form())
        low, high = self.pick("(-0.5)", "(-1.5)", "0.0"), self.pick("1.0", "0.75", "2.0")
        less, more = self.pick("<", "<="), self.pick(">", ">=")
        event = self.one_of(
            lambda: f"{x} {more} {low}",
            lambda: f"{high} {more} {x}",
            lambda: f"{x} {less} {self.gaussian(self.form())}",
            lambda: f"{low} {less} {x} && {x} {less} {high}",
            lambda: f"{x} {less} {low} || {x} {more} {high}",
            lambda: f"abs {x} {self.pick(less, more)} {high}",
        )
        self.one_of(
            lambda: self.lines.append(f"observe ({event})"),
            lambda: self.lines.append(f"observe (not ({event}))"),
            lambda: self.lines.append(f"observe (({event}) = {self.given('bool', self.one_in(2))})"),
            lambda: self.lines.extend([f"observe ({x} {less} {high})", f"observe ({x} {more} {low})"]),
            lambda: self.results.append(f"({event})"),
        )


class Extremum(Linear):
    """The one site is `min`, `max` or `abs`."""

    def write(self):
        super().write()
        x, y = self.form(), self.one_of(lambda: self.gaussian(self.form()), self.number)
        value = self.let(self.pick(f"max {x} {y}", f"min {y} {x}", f"abs {x}"))
        self.results.append(value)
        if self.one_in(2):
            self.lines.append(f"observe ({self.number()} = {self.gaussian(value)})")
