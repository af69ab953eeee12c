"""Discrete programs whose factor graph has no cycle, so that EP is belief propagation and exact."""

from .writer import Writer, array


class Tree(Writer):
    """A statement mentions at most one variable of each connected component, once, and so joins those components."""

    def __init__(self, draw):
        super().__init__(draw)
        self._components, self._joined = [], []

    def write(self):
        # One chain at most, since the reference lists all its paths.
        ways = [lambda: self._define("bool"), lambda: self._define("int"), self._observe, self._chain]
        for _ in range(self.between(2, 5)):
            way = self.pick(*ways)
            way()
            if way == self._chain:
                ways.pop()
            self._components.append(self._joined)
            self._joined = []
        self.results = self.results or ["true"]

    def _use(self, type):
        """Each `int` is 0, 1 or 2."""
        free = [(name, component) for component in self._components for name, held in component if held == type]
        if not free:
            return self._prior(type)
        name, component = self.pick(*free)
        self._components.remove(component)
        self._joined += component
        return name

    def _prior(self, type):
        if type == "bool":
            return self._flip(self.probability())
        spellings = ("DiscreteUniform(3)", f"Binomial(2, {self.probability()})", f"Categorical({self.weights(3)})")
        return f"(sample ({self.pick(*spellings)}))"

    def _flip(self, probability):
        return f"(sample (Bernoulli({probability})))"

    def _depending(self, on):
        return self._flip(f"if {on} then {self.probability()} else {self.pick('0.1', '0.9')}")

    def _bool(self):
        return self.one_of(
            lambda: self._depending(self._use("bool")),
            lambda: self._flip(f"{array(self.probability() for _ in range(3))}.[{self._use('int')}]"),
            lambda: f"({self._use('bool')} {self.pick('&&', '||', '=', '<>')} {self._use('bool')})",
            lambda: f"({self._use('int')} {self.pick('<', '>=', '=', '<>')} {self._use('int')})",
            lambda: f"(not {self._use('bool')})",
        )

    def _int(self):
        return self.one_of(
            lambda: f"(if {self._use('bool')} then {self._use('int')} else {self._use('int')})",
            lambda: f"(({self._use('int')} {self.pick('+', '*')} {self._use('int')}) % 3)",
            lambda: f"({self.pick('min', 'max')} {self._use('int')} {self._use('int')})",
            lambda: f"(sample (Categorical({array(self.weights(3) for _ in range(3))}.[{self._use('int')}])))",
            lambda: f"(match {self._use('int')} with | 0 -> {self._prior('int')} | 1 -> 2 | _ -> {self._use('int')})",
        )

    def _define(self, type):
        name = self.let(self._bool() if type == "bool" else self._int())
        self._joined.append((name, type))
        self.results.append(name)

    def _observe(self):
        observation = f"observe ({self.truth()} = {self._bool()})"
        self.lines.append(f"if {self._use('bool')} then {observation}" if self.one_in(2) else observation)

    def _chain(self):
        step = f"let next = {self._depending('state')} in observe (row.flag = {self._depending('next')}); next"
        kind = self.pick("scan", "fold")
        self.results.append(self.let(f"Array.{kind} (fun state row -> {step}) {self._use('bool')} {self.table}"))
